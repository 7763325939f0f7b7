import csv
import gzip
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Gate

from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg._analysis import stored
from qiskit_lowdeg.simulation import PlantedNoise, simulate

ANALYZE = "analyze data --layer layer.qasm"
MARKUP = "<img src=x onerror=document.write(6*7)>&amp;"


@pytest.fixture(scope="module")
def planted():
    layer = QuantumCircuit(3)
    layer.cx(0, 1)
    noise = PlantedNoise(3).add_rotation("ZZ", [1, 2], 0.2).add_readout_error(0.01)
    snapshots = simulate(layer, noise, draw_settings(layer, 600, seed=1), 32, seed=2)
    return snapshots, estimate_noise(layer, snapshots)


@pytest.fixture(autouse=True)
def data(lowdeg, planted):
    planted[0].save("data")


def rows_of(path, **options):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, **options))


def test_the_table_names_the_fault_on_physical_qubits(lowdeg):
    status, out, err = lowdeg(f"{ANALYZE} --qubits 41,42,7")
    assert (status, err) == (0, "")
    value, stderr = re.search(r"ZZ rotation +42 7 +(\S+) ± (\S+) mrad +crosstalk", out).groups()
    assert abs(float(value) - 200) < 4 * float(stderr)


def test_the_files_hold_the_librarys_numbers(lowdeg, planted):
    noise = planted[1]
    status, out, _ = lowdeg(f"{ANALYZE} --json - --csv errors.csv --gates-csv gates.csv")
    assert status == 0
    result = json.loads(out, parse_constant=pytest.fail)
    assert result["process_fidelity"]["value"] == pytest.approx(noise.process_fidelity.value)
    for rows in result["errors"], rows_of("errors.csv"):
        assert [float(row["value"]) for row in rows] == pytest.approx(list(noise.errors().value))
    assert rows_of("errors.csv")[0]["qubits"] == "1 2"
    for rows in result["gates"], rows_of("gates.csv"):
        infidelities = [float(row["infidelity"]) for row in rows]
        assert infidelities == pytest.approx(list(noise.gates().infidelity))


def test_a_table_of_counts_gives_the_same_result(lowdeg, planted):
    planted[0].to_csv("counts")
    result = json.loads(lowdeg("analyze counts --layer layer.qasm --json -").out)
    assert result["process_fidelity"]["value"] == pytest.approx(planted[1].process_fidelity.value)


def test_options_reach_the_estimator(lowdeg):
    result = json.loads(lowdeg(f"{ANALYZE} --site before --degree 1 --json -").out)
    assert (result["site"], result["degree"]) == ("before", 1)
    loose = json.loads(lowdeg(f"{ANALYZE} --false-alarm 0.99 --json -").out)
    assert loose["false_alarm"] == 0.99
    assert lowdeg(f"{ANALYZE} --preparation-error 0.7").refused("preparation_error")


@pytest.mark.parametrize("name", ["counts.csv.gz", "counts.xlsx", "workbook", "cirq.csv"])
def test_other_tables_give_the_same_result(lowdeg, planted, name):
    planted[0].to_csv("counts")
    rows, option = rows_of("counts"), ""
    if name == "counts.csv.gz":
        Path(name).write_bytes(gzip.compress(Path("counts").read_bytes()))
    elif name == "cirq.csv":
        option = "--bit-order reversed"
        with open(name, "w", newline="") as file:
            writer = csv.DictWriter(file, list(rows[0]))
            writer.writeheader()
            writer.writerows({**row, "outcome": row["outcome"][::-1]} for row in rows)
    else:
        book = pytest.importorskip("openpyxl").Workbook()
        for row in [list(rows[0]), *(list(row.values()) for row in rows)]:
            book.active.append(row)
        book.save(name)
    result = json.loads(lowdeg(f"analyze {name} --layer layer.qasm {option} --json -").out)
    assert result["process_fidelity"]["value"] == pytest.approx(planted[1].process_fidelity.value)


def test_stored_couplers_and_duration_are_used_unless_flags_replace_them(lowdeg, monkeypatch):
    def record(*_, **options):
        calls.append([options.get(name) for name in ("coupling_map", "duration", "slow_noise")])
        raise ValueError("enough")

    calls, snapshots = [], Snapshots.load("data")
    snapshots.metadata.update(coupling_map=[[0, 1]], duration=1e-7)
    snapshots.save("data")
    monkeypatch.setattr(stored, "estimate_noise", record)
    lowdeg(ANALYZE)
    lowdeg(f"{ANALYZE} --qubits 41,42,7 --coupling-map 7-42 --duration 84ns --no-slow-noise")
    lowdeg(f"{ANALYZE} --coupling-map none")
    assert calls == [
        [[[0, 1]], 1e-7, None],
        [[[2, 1]], pytest.approx(84e-9), False],
        [[], 1e-7, None],
    ]
    assert lowdeg(f"{ANALYZE} --qubits 41,42,7 --coupling-map 0-1").refused("not physical qubits")


def test_site_gate_gives_the_chi_of_each_noisy_gate(lowdeg):
    status, out, _ = lowdeg(
        f"{ANALYZE} --qubits 4,7,9 --site gate --json r.json --csv chi.csv --html chi.html"
    )
    assert status == 0 and re.search("physical qubits .* layer qubits", out)
    assert re.search(r"cx +4 7 +ZX, ZX +0\.2\d+ ± \S+ +0\.250 +0 1", out)
    assert "ZX, ZX" in Path("chi.html").read_text("utf-8")
    rows = json.loads(Path("r.json").read_text())["chi"]
    assert len(rows) == len(rows_of("chi.csv")) == 16 * 17 // 2 + 4 * 5 // 2
    # CX = (II + ZI + IX - ZX) / 2, with the control's letter first. The planted ZZ rotation moves
    # sin²(0.1) of each qubit's weight, which is at most 0.01 in any entry.
    amplitude = {"II": 0.5, "ZI": 0.5, "IX": 0.5, "ZX": -0.5, "I": 1}
    for row in rows:
        ideal = amplitude.get(row["left"], 0) * amplitude.get(row["right"], 0)
        assert row["real_ideal"] == pytest.approx(ideal)
        assert abs(row["real"] - ideal) < 4.5 * row["real_stderr"] + np.sin(0.1) ** 2


def test_nothing_is_overwritten_unasked(lowdeg):
    Path("old.csv").write_text("mine")
    assert lowdeg(f"{ANALYZE} --json new.json --csv old.csv").refused("--force")
    assert lowdeg(f"{ANALYZE} --json new.json --csv ./new.json").refused("same file")
    assert lowdeg(f"{ANALYZE} --json new.json --csv nowhere/x").refused("directory is missing")
    assert lowdeg(f"{ANALYZE} --csv data --force").refused("is an input")
    assert Path("old.csv").read_text() == "mine"
    assert not Path("new.json").exists()
    assert lowdeg(f"{ANALYZE} --csv old.csv --force").status == 0
    assert rows_of("old.csv")[0]["pauli"] == "ZZ"


def test_a_truncated_file(lowdeg):
    Path("data").write_bytes(Path("data").read_bytes()[:-50])
    assert lowdeg(ANALYZE).refused("truncated")


def named_layer(name):
    """Write the layer with its cx under another name."""
    gate = Gate(name, 2, [])
    gate.definition = QuantumCircuit(2)
    gate.definition.cx(0, 1)
    layer = QuantumCircuit(3)
    layer.append(gate, [0, 1])
    with open("<b>.qpy" if os.name == "posix" else "b.qpy", "wb") as file:
        qpy.dump(layer, file)
    return file.name


def test_names_stay_text_in_csv_and_on_the_terminal(lowdeg):
    layer = named_layer("=1+1;@A1\x1b[2J")
    status, out, _ = lowdeg("analyze data --gates-csv gates.csv --layer", layer)
    assert status == 0
    assert rows_of("gates.csv")[0]["gate"] == "'=1+1;'@A1?[2J"
    assert "=1+1" in out and "\x1b" not in out


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def check_report(html, layer):
    page = Page(html)
    assert MARKUP in page.text and f"Noise of {layer}" in page.text
    assert "ZZ rotation" in page.text
    assert not page.tags & {"script", "link", "b"}
    assert len(page.sources) >= 2
    assert all(source.startswith("data:image/png;base64,iVBOR") for source in page.sources)


def test_the_report_is_self_contained_and_names_stay_text(lowdeg, tmp_path):
    layer = named_layer(MARKUP)
    assert lowdeg("analyze data --html report.html --layer", layer).status == 0
    check_report(Path("report.html").read_text(encoding="utf-8"), layer)
    if not (browser := shutil.which("chromium")):
        pytest.skip("The file passed; checking it in a browser too needs chromium.")
    flags = ["--headless", "--dump-dom", "--no-first-run", "--disable-gpu", "--disable-quic"]
    flags += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *flags, f"--user-data-dir={tmp_path / 'profile'}"]
    page = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, timeout=120
    )
    check_report(page.stdout.decode(), layer)
