"""What the analysis finds in a layer that measures, and what it refuses."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from scipy import stats

from qiskit_lowdeg import (
    CancelCoherentErrors,
    Snapshots,
    draw_settings,
    estimate_noise,
    plan_experiment,
)
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.page import report_page
from qiskit_lowdeg.plots._standard import standard_figures
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.measuring import cases
from tests.measuring.cases import angle, estimate, expected_errors, layer_of, planted, pulls, run

KINDS = "measure", "measure reset", "reset"


@pytest.mark.parametrize("instructions", KINDS)
def test_the_measured_qubit_and_its_neighbour(instructions):
    noise, truth = estimate(instructions), expected_errors(instructions)
    (row,) = noise.measurements().to_dict("records")
    assert (row["qubit"], row["instruction"], row["flag"]) == (1, instructions, "")
    assert {name for name in row if "_" in name and not np.isnan(row[name])} == {
        name + end for name in truth for end in ("", "_stderr")
    }
    assert np.abs(pulls(row, truth)).max() < 3.5
    for pauli, qubits, value in ("Z", (0,), cases.Z_ANGLE), ("ZZ", (0, 1), cases.ZZ_ANGLE):
        found = angle(noise, pauli, qubits)
        assert found.value == pytest.approx(value, abs=3.5 * found.stderr)
        assert found.stderr < (0.01 if "reset" in instructions else 0.003)
    gates = noise.gates()
    assert gates.qubits.tolist() == [(0,), (2,)] and not noise.warnings
    infidelity = 1 - planted().marginal([0])[0, 0].real
    assert gates.infidelity[0] == pytest.approx(infidelity, abs=3.5 * gates.infidelity_stderr[0])
    wrong = sum(value / (1 if name == "reset_error" else 2) for name, value in truth.items())
    fidelity = noise.process_fidelity
    assert fidelity.value == pytest.approx(
        (1 - infidelity) * (1 - wrong), abs=3.5 * fidelity.stderr
    )
    growth = noise._growth()
    assert np.abs((growth.infidelity - growth.fitted) / growth.stderr).max() < 4


def test_a_reset_is_known_only_as_well_as_the_preparation():
    noise = estimate("measure reset")
    open_ = noise.measurements().iloc[0]
    # Preparation error may be anything from none to its true value plus the least misread.
    assert open_.reset_error_stderr == pytest.approx((cases.PREPARATION + 0.01) / 2, rel=0.2)
    stated = estimate_noise(noise.layer, noise.snapshots, preparation_error=cases.PREPARATION)
    row = stated.measurements().iloc[0]
    assert row.reset_error_stderr < open_.reset_error_stderr / 5
    assert np.abs(pulls(row, expected_errors("measure reset"))).max() < 3.5


@pytest.mark.slow
def test_error_bars_cover_on_many_qubits_and_only_the_far_victim_is_found():
    measured = range(0, 40, 2)
    layer, noise = layer_of("measure", 40, measured), PlantedNoise(40)
    for qubit in measured:
        noise.add_pauli_error("X", [qubit], 0.004).add_pauli_error("Z", [qubit + 1], 0.003)
    noise.add_rotation("ZZ", [2, 37], 0.02).add_readout_error(0.01, 0.002)
    found = run(layer, noise, 2, shots=16)
    truth = {"misread_0": 0.00996, "misread_1": 0.001992, "flip_0": 0.004, "flip_1": 0.004}
    scores = np.ravel([pulls(row, truth) for row in found.measurements().to_dict("records")])
    assert 1e-3 < stats.chi2.cdf(scores @ scores, len(scores)) < 1 - 1e-3
    assert abs(scores.mean()) < 3.5 / np.sqrt(len(scores))
    table = found.errors().query("crosstalk and kind == 'coherent'")
    assert table[table.significant][["pauli", "qubits"]].values.tolist() == [["ZZ", (2, 37)]]
    victim = angle(found, "ZZ", (2, 37))
    assert victim.value == pytest.approx(0.02, abs=3.5 * victim.stderr)
    on_bits = table[[min(q % 2 for q in qubits) == 0 for qubits in table.qubits]][1:]
    assert len(on_bits) == 20 * 20 * 3 - 1
    assert 0.8 < np.std(on_bits.value / on_bits.stderr) < 1.1


@pytest.mark.slow
def test_a_gate_is_turned_by_a_measured_qubit_in_a_mixed_run():
    layer = layer_of("measure", 3, [0])
    layer.cz(1, 2)
    noise = PlantedNoise(3).add_rotation("ZZ", [0, 2], 0.2).add_pauli_error("XY", [1, 2], 0.004)
    drawn = draw_settings(layer, 1600, interleave="mixed", twirled_repetitions=(16,), seed=3)
    found = estimate_noise(layer, simulate(layer, noise, drawn, 16, seed=3))
    turn, gate = angle(found, "ZZ", (0, 2)), found.gates().iloc[0]
    assert turn.value == pytest.approx(0.2, abs=3.5 * turn.stderr) and turn.stderr < 0.002
    infidelity = 1 - noise.marginal([1, 2])[0, 0].real
    assert gate.infidelity == pytest.approx(infidelity, abs=3.5 * gate.infidelity_stderr)
    # No record was wrong, which does not show that none can be.
    row = found.measurements().iloc[0]
    assert 0 <= row.misread_0 < row.misread_0_stderr < 1e-4


def disturbed(change):
    """Return the estimate after ``change`` has turned chances that grow by layer into flips."""
    data, rng = estimate("measure").snapshots, np.random.default_rng(4)
    flips = [change(rng.random(x.shape) < 0.002 * np.arange(x.shape[1])) for x in data.records[1]]
    records = [x ^ flipped for x, flipped in zip(data.records[1], flips, strict=True)]
    data = Snapshots.from_settings(data.settings, data.outcomes, records={1: records})
    return estimate_noise(layer_of("measure"), data)


def test_misreads_that_grow_along_the_circuit_are_those_of_the_first_layer():
    row = disturbed(lambda events: events).measurements().iloc[0]
    assert np.abs(pulls(row, expected_errors("measure"))).max() < 3.5 and not row.flag


def test_flips_that_grow_along_the_circuit_are_flagged():
    noise = disturbed(lambda events: np.cumsum(events, axis=1) % 2)
    assert noise.measurements().flag.tolist() == ["misfit"]
    assert "The records of qubit 1" in noise.process_fidelity.warning


def test_drift_of_a_neighbour_widens_its_angle_with_the_measured_qubit():
    layer, parts = layer_of("measure"), []
    for seed, turn in enumerate((-0.03, 0.03)):
        drawn = draw_settings(layer, 900, repetitions=cases.DEPTHS, interleave="z", seed=seed)
        parts.append(simulate(layer, planted().add_rotation("Z", [0], turn), drawn, 32, seed=seed))
    noise = estimate_noise(layer, Snapshots.concatenate(parts), coupling_map=[(0, 1)])
    found = angle(noise, "ZZ", (0, 1))
    assert noise.gates().drift_pvalue[0] < 1e-4
    assert found.value == pytest.approx(cases.ZZ_ANGLE, abs=3.5 * found.stderr)


def test_the_report_and_the_map_show_the_measured_qubit():
    noise = estimate("measure")
    assert "its state turns" in str(noise) and "misreads" in str(noise)
    page = report_page([LayerReport(noise._results, {"layer": "x"}, qubits=noise.qubits())], "")
    assert "Measurements and resets" in page and "Decouple the qubits that wait" in page
    legend = standard_figures(noise)["device_map"].legends[0]
    assert "measured or reset" in [text.get_text() for text in legend.get_texts()]


def test_a_layer_of_gates_has_an_empty_table():
    table = run(QuantumCircuit(1), PlantedNoise(1), 0, 200, 1, (0, 1)).measurements()
    assert table.empty and "misread_0_stderr" in table


@pytest.mark.parametrize(
    "ask",
    [
        lambda noise: noise.chi("III", "III"),
        lambda noise: noise.reconstruct(),
        lambda noise: noise.marginal([0, 1]),
        lambda noise: noise.average_gate_fidelity,
        lambda noise: noise.to_noise_model(),
        lambda noise: noise.to_pauli_lindblad_map(),
        lambda noise: CancelCoherentErrors(noise),
        lambda noise: estimate_noise(noise.layer, noise.snapshots, site="gate"),
        lambda noise: draw_settings(noise.layer, 100, interleave="twirl"),
        lambda noise: draw_settings(noise.layer, 100, repetitions=(1, 2)),
        lambda noise: plan_experiment(noise.layer, 0.01, precision=0.01, entry=("III", "III")),
        lambda noise: simulate(noise.layer, planted(), draw_settings(QuantumCircuit(3), 100), 1),
    ],
)
def test_what_has_no_meaning_is_refused(ask):
    with pytest.raises(ValueError, match="measures or resets"):
        ask(estimate("measure"))


def test_records_must_be_those_of_the_layer():
    data = estimate("measure").snapshots
    with pytest.raises(ValueError, match=r"measures qubits \[\], but .* of qubits \[1\]"):
        estimate_noise(QuantumCircuit(3), data)
    with pytest.raises(ValueError, match=r"measures qubits \[1\], but .* of qubits \[\]"):
        estimate_noise(layer_of("measure"), Snapshots.from_settings(data.settings, data.outcomes))


@pytest.mark.slow
def test_the_angles_beside_a_reset_are_covered():
    """Twelve independent pairs in one layer; the angle of each is seen in the first layer alone."""
    pairs = [(qubit, qubit + 1) for qubit in range(0, 24, 2)]
    layer, noise = layer_of("measure reset", 24, [b for _, b in pairs]), PlantedNoise(24)
    for pair in pairs:
        noise.add_rotation("ZZ", pair, 0.06).add_rotation("Z", pair[:1], -0.02)
    noise.add_readout_error(0.01).add_preparation_error(0.005)
    found = run(layer, noise, 5, 2400, coupling_map=pairs)
    rows = [(angle(found, "ZZ", pair), 0.06) for pair in pairs]
    scores = np.array([(row.value - truth) / row.stderr for row, truth in rows])
    gates, truth = found.gates(), 1 - noise.marginal([0])[0, 0].real
    for each in scores, ((gates.infidelity - truth) / gates.infidelity_stderr).to_numpy():
        assert stats.chi2.cdf(each @ each, len(each)) < 1 - 1e-3
        assert abs(each.mean()) < 3.5 / np.sqrt(len(each))
