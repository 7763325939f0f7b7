import math
import re
from html.parser import HTMLParser

from qiskit import QuantumCircuit

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import (
    HOSTILE,
    learn,
    named_gate,
    repeated,
    significant,
    three_qubits,
    undetermined,
)
from tests.results.reported_device import DURATION, calibrated


def test_it_gives_the_fidelity_and_the_errors_on_physical_qubits():
    noise = three_qubits()
    text = str(noise)
    assert f"Process fidelity: {noise.process_fidelity}" in text
    (line,) = [line for line in text.splitlines() if "XZ rotation" in line]
    angle = significant(noise)["coherent", "XZ", (1, 2)].value
    assert line.split()[2:4] == ["3", "1"] and "crosstalk" in line
    assert f"{1000 * angle:.1f} ± " in line
    assert "Warning" not in text and len(text.splitlines()) < 20


def test_both_forms_carry_the_warnings():
    noise = learn(
        QuantumCircuit(1), PlantedNoise(1), 300, repetitions=(1,), notes=["Job 7 failed."]
    )
    for form in str(noise), noise._repr_html_():
        assert "No single error is significant" in form
        assert "Job 7 failed." in form and "no calibration rows" in form


def test_a_users_text_stays_text():
    class Page(HTMLParser):
        tags, text = (), ""

        def handle_starttag(self, tag, attributes):
            self.tags += (tag,)

        def handle_data(self, data):
            self.text += data

    noise, page = named_gate(), Page()
    noise = estimate_noise(noise.layer, noise.snapshots, notes=["<script>\x1b[2J"])
    page.feed(noise._repr_html_())
    assert HOSTILE in page.text and "<script>" in page.text
    assert not {"i", "script"} & set(page.tags)
    assert HOSTILE in str(noise) and "\x1b" not in str(noise)


def test_results_that_the_data_cannot_give_do_not_stop_it():
    assert "cannot determine" in str(undetermined())
    whole = str(estimate_noise(repeated().layer, repeated().snapshots, site="gate"))
    assert "Noisy gate" in whole and "Process fidelity" not in whole


def test_repr_runs_no_fit():
    noise = estimate_noise(repeated().layer, repeated().snapshots)
    assert "2 qubits" in repr(noise)
    assert "_fit" not in vars(noise)


def test_gates_come_before_terms_which_are_in_kilohertz():
    for form in str(calibrated()), calibrated()._repr_html_():
        assert form.index("worse, ×") < form.index("ZZ rotation")
        assert re.search("physical qubits.*layer qubits.*13 12.*2 3", form, re.S)
        value, stderr = re.search(r"ZZ rotation.*?([\d.]+) ± ([\d.]+) kHz", form).groups()
        assert abs(float(value) - 0.03 / math.pi / DURATION / 1e3) < 4 * float(stderr)
