"""Each kind of run says what it cannot show, and does so without a warning."""

import pytest
from qiskit import QuantumCircuit

from benchmarks._on_transmons import measure as on_transmons
from benchmarks._transmons import Device
from benchmarks.one_use import PLAIN
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import measure

DEPTHS = 0, 1, 2, 4, 8


def words(noise):
    return " ".join(str(noise).split())


@pytest.mark.parametrize(
    ("interleave", "depths", "holds", "note"),
    [
        (None, DEPTHS, "only the errors that add up", "coherent leakage"),
        ("z", DEPTHS, "only the errors that add up", "coherent leakage"),
        (
            "twirl",
            DEPTHS,
            "the layer together with the twirl's pulses",
            "the layer alone is better",
        ),
        ("mixed", DEPTHS, "one use of the bare layer", None),
        (None, (0, 1), None, None),
    ],
)
def test_the_method_the_summary_and_the_verdict_say_what_is_held(interleave, depths, holds, note):
    planted = PlantedNoise(1).add_pauli_error("Z", [0], 0.002).add_readout_error(0.01)
    noise = measure(QuantumCircuit(1), planted, 1500, 32, depths, interleave=interleave)
    trust = judge(LayerReport(noise._results)).trust
    assert not noise.warnings
    assert noise.process_fidelity.warning is None
    assert trust.startswith(f"Yes, for {holds}" if holds else "Yes. ")
    for result in noise.process_fidelity, noise.marginal([0]):
        assert holds in result.method if holds else "describes" not in result.method
    assert note in words(noise) if note else "Note:" not in words(noise)


def test_a_gate_that_allows_part_of_a_twirl_is_named():
    layer = QuantumCircuit(3)
    layer.rzz(0.3, 1, 2)
    noise = measure(layer, PlantedNoise(3), 1500, 16, (0, 1, 2), interleave="mixed")
    assert "only the errors that add up" in noise.process_fidelity.method
    assert "The gates on qubits [1, 2] allow no twirl, or only part of one" in words(noise)


def test_over_rotating_pulses_fake_no_rotation():
    layer = QuantumCircuit(1)
    layer.id(0)
    device = Device(1, 0, **PLAIN, sx_over_rotation=0.01)
    noise = on_transmons(layer, device, num_settings=1000, shots=1000, repetitions=(0, 1))
    angles = noise.errors().query("kind == 'coherent'")
    assert angles.stderr.max() < 0.005 and not angles.significant.any()


def test_a_rotation_that_other_preparing_pulses_could_fake_says_so():
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.03)
    noise = measure(QuantumCircuit(1), planted, 1000, 1000, (0, 1))
    assert len(noise.errors().query("kind == 'coherent' and significant"))
    assert "could be an error of the pulses that prepare and measure" in words(noise)
    assert not any("Compensate" in step for step in judge(LayerReport(noise._results)).steps)


@pytest.mark.parametrize(
    ("angle", "depths", "interleave", "noted"),
    [(0.3, (0, 1), None, False), (0.03, DEPTHS, None, False), (0.05, DEPTHS, "twirl", True)],
)
def test_a_large_or_an_amplified_rotation_is_the_layers(angle, depths, interleave, noted):
    planted = PlantedNoise(1).add_rotation("X", [0], angle)
    noise = measure(QuantumCircuit(1), planted, 1500, 64, depths, interleave=interleave)
    assert noise.errors().significant[0]
    assert ("pulses?" in words(noise)) == noted
    assert ("or of the twirl's pulses" in words(noise)) == noted
