import json
import pickle
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._report.page import report_page
from qiskit_lowdeg._report.summary import report_text
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn, three_qubits
from tests.results.reported_device import DURATION, calibrated

pytestmark = pytest.mark.usefixtures("no_figures")
GATES, QUBITS = (
    "Gates and idle qubits, the worst first",
    "Qubits, with reported figures in brackets",
)


class Page(HTMLParser):
    """The headings, and under each the rows of its tables as dictionaries."""

    def __init__(self, html):
        super().__init__()
        self.sections, self.tags, self._text = {}, set(), ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self._text = ""
        if tag == "tr":
            self._cells, self._style = [], dict(attributes).get("class")

    def handle_data(self, data):
        self._text += data

    def handle_endtag(self, tag):
        if tag in ("h1", "h2"):
            self._rows = self.sections.setdefault(self._text, [])
        elif tag in ("th", "td"):
            self._cells.append(self._text)
        elif tag == "thead":
            self._header = self._cells
            self._rows.pop()
        elif tag == "tr":
            header = getattr(self, "_header", ())
            self._rows.append(dict(zip(header, self._cells, strict=False), style=self._style))


def agrees(cell, truth, unit):
    value, stderr = map(float, re.match(rf"(\S+) ± (\S+) {unit}", cell).groups())
    return abs(value - truth) < 4 * stderr < abs(truth)


def page_of(noise):
    return Page(report_page([work_out(noise, {"layer": "layer"})], ""))


def test_the_verdict_opens_the_page_and_gates_come_before_terms():
    assert list(page_of(calibrated()).sections)[1:] == [
        *("Can this be trusted?", "What costs the most fidelity?", "What to do next"),
        *("Error budget", GATES, "ZZ on the couplers", QUBITS),
        *("Error terms", "The run"),
    ]


def test_a_worse_gate_stands_out_under_both_numberings():
    worse, other, _ = page_of(calibrated()).sections[GATES]
    assert (worse["physical qubits"], worse["layer qubits"]) == ("13 12", "2 3")
    assert worse["style"] == "marked" and worse["comparison"].startswith("worse")
    assert other["style"] is None and other["reported"] in ("1.87 %", "1.88 %")  # 15/16 of 2%


def test_frequencies_and_lifetimes_are_in_a_labs_units():
    sections = page_of(calibrated()).sections
    coupler, idle = sections["ZZ on the couplers"][0], sections[QUBITS][-1]
    assert len(sections["ZZ on the couplers"]) == 4 and coupler["physical qubits"] == "12 20"
    assert agrees(coupler["ZZ"], 0.03 / np.pi / DURATION / 1e3, "kHz")
    assert agrees(idle["detuning"], -0.04 / (2 * np.pi) / DURATION / 1e3, "kHz")
    assert agrees(idle["T1"], 20, "µs") and idle["T1"].endswith("(20)")
    assert agrees(idle["T2"], 15, "µs") and idle["T2"].endswith("(15)")


def test_what_is_not_known_is_not_shown():
    html = report_page([work_out(three_qubits(), {"layer": "layer"})], "")
    sections = Page(html).sections
    assert "kHz" not in html and "reported" not in sections[GATES][0]
    unmeasured = [row["cause"] for row in sections["Error budget"] if "not" in row["infidelity"]]
    assert unmeasured == ["slow noise"]


def test_a_flag_stands_beside_every_number_that_it_touches():
    noise = pickle.loads(pickle.dumps(calibrated()))  # a copy that has computed nothing
    noise._results.flags = ["", "misfit", ""]
    results = work_out(noise, {"layer": "layer"})
    sections = page_of(noise).sections
    for name in GATES, "ZZ on the couplers", QUBITS, "Error terms":
        rows = sections[name]
        touched = [bool({"12", "13"} & set(row["physical qubits"].split())) for row in rows]
        assert any(touched) and not all(touched)
        assert [row["flag"] == "misfit (error bars do not hold)" for row in rows] == touched
        assert [row["style"] == "marked" for row in rows] == touched
    for text in report_text([results], ""), str(noise):
        assert re.search(r"ZZ rotation.*kHz.*error bars do not hold", text)
        assert "Warning: The model does not describe" in text
    verdict = judge(results)
    assert verdict.trust.startswith("In part") and not results.gates.worse.any()
    assert not any("crosstalk" in sentence for sentence in verdict.findings)


def test_what_is_not_resolved_is_a_bound_and_never_negative():
    sections = page_of(calibrated()).sections
    absent = [row for row in sections["Error budget"] if row["cause"] in ("slow noise", "leakage")]
    cells = [row[name] for row in absent for name in ("infidelity", "share")]
    cells += [row["coherent share"] for row in sections[GATES] if row["gate"] == "cz"]
    assert len(cells) == 6 and all(re.fullmatch(r"< [\d.]+ %", cell) for cell in cells)
    assert not any(row["leakage"].startswith("-") for row in sections[QUBITS])


def test_a_directed_gate_keeps_its_direction():
    layer = layer_of(6, ("ecr", 1, 0), ("ecr", 2, 3), ("cz", 5, 4))
    noise = learn(layer, PlantedNoise(6), 300, 8, degree=1, physical_qubits=range(10, 16))
    shown = {row["physical qubits"]: row["layer qubits"] for row in page_of(noise).sections[GATES]}
    assert shown == {"11 10": "1 0", "12 13": "2 3", "14 15": "4 5"}
    assert re.search("ecr +11 10 ", str(noise))


def test_the_terminal_follows_the_page():
    text = report_text([work_out(calibrated(), {"layer": "layer"})], "")
    parts = "be trusted? Yes", "What to do", "Error budget", "worse, ×", "µs (20)", "error terms"
    places = [text.index(part) for part in parts]
    assert places == sorted(places)
    assert re.search(r"gate +physical qubits .* layer qubits\n +cz +13 12 .* 2 3\n", text)


def test_several_layers_share_each_output(tmp_path, capsys):
    layers = work_out(calibrated(), {"layer": "even"}), work_out(three_qubits(), {"layer": "=<b>"})
    files = {kind: tmp_path / kind for kind in ("html", "json", "csv", "gates_csv")}
    outputs.deliver(layers, files, title="Noise of <i>")
    page = Page(files["html"].read_text("utf-8"))
    even, odd = page.sections["Noise of <i>"]
    assert (even["worse than reported"], odd["worse than reported"]) == ("1 of 3", "not compared")
    assert {"Noise of even", "Noise of =<b>"} <= set(page.sections) and not page.tags & {"b", "i"}
    assert capsys.readouterr().out.count("Error budget") == 2

    gates, errors = pd.read_csv(files["gates_csv"]), pd.read_csv(files["csv"])
    assert list(gates.layer) == ["even"] * 3 + ["'=<b>"] * 2
    assert list(gates.loc[1, ["qubits", "physical_qubits", "worse"]]) == ["2 3", "13 12", True]
    assert len(errors) == len(calibrated().errors()) + len(three_qubits().errors())
    documents = json.loads(files["json"].read_text("utf-8"))["layers"]
    for document, noise in zip(documents, [calibrated(), three_qubits()], strict=True):
        infidelity = sum(row["infidelity"] or 0 for row in document["budget"])
        assert infidelity == pytest.approx(1 - noise.process_fidelity.value)
        assert [row["physical_qubit"] for row in document["qubits"]] == [*noise.physical_qubits]
