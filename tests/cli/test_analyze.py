import csv
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qpy
from qiskit.circuit import Gate

from qiskit_lowdeg import draw_settings, estimate_noise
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
