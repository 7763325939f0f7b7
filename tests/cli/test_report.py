import re
from html.parser import HTMLParser

import numpy as np
import pytest

from qiskit_lowdeg._cli.report import report
from qiskit_lowdeg._cli.results import work_out
from tests.results.cases import three_qubits
from tests.results.reported_device import DURATION, calibrated

pytestmark = pytest.mark.usefixtures("no_figures")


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
    return Page(report([work_out(noise, {"layer": "layer"})], ""))


def test_the_verdict_opens_the_page_and_gates_come_before_terms():
    assert list(page_of(calibrated()).sections)[1:] == [
        *("Can this be trusted?", "What costs the most fidelity?", "What to do next"),
        *("Error budget", "Gates and idle qubits", "ZZ on the couplers", "Qubits"),
        *("Error terms", "The run"),
    ]


def test_a_worse_gate_stands_out_under_both_numberings():
    worse, other, _ = page_of(calibrated()).sections["Gates and idle qubits"]
    assert (worse["physical qubits"], worse["layer qubits"]) == ("13 12", "2 3")
    assert worse["style"] == "marked" and worse["comparison"].startswith("worse")
    assert other["style"] is None and other["reported"] in ("1.87 %", "1.88 %")  # 15/16 of 2%


def test_frequencies_and_lifetimes_are_in_a_labs_units():
    sections = page_of(calibrated()).sections
    coupler, idle = sections["ZZ on the couplers"][0], sections["Qubits"][-1]
    assert len(sections["ZZ on the couplers"]) == 4 and coupler["physical qubits"] == "12 20"
    assert agrees(coupler["ZZ"], 0.03 / np.pi / DURATION / 1e3, "kHz")
    assert agrees(idle["detuning"], -0.04 / (2 * np.pi) / DURATION / 1e3, "kHz")
    assert agrees(idle["T1"], 20, "µs") and idle["T1"].endswith("(20)")
    assert agrees(idle["T2"], 15, "µs") and idle["T2"].endswith("(15)")


def test_what_is_not_known_is_not_shown():
    html = report([work_out(three_qubits(), {"layer": "layer"})], "")
    sections = Page(html).sections
    assert "kHz" not in html and "reported" not in sections["Gates and idle qubits"][0]
    unmeasured = [row["cause"] for row in sections["Error budget"] if "not" in row["infidelity"]]
    assert unmeasured == ["slow noise", "leakage"]


def test_several_layers_share_one_page():
    layers = work_out(calibrated(), {"layer": "even"}), work_out(three_qubits(), {"layer": "<b>"})
    page = Page(report(layers, "Noise of <i>"))
    even, odd = page.sections["Noise of <i>"]
    assert (even["worse than reported"], odd["worse than reported"]) == ("1 of 3", "not compared")
    assert {"Noise of even", "Noise of <b>"} <= set(page.sections) and not page.tags & {"b", "i"}
