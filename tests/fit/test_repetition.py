import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary
from qiskit_aer.noise import amplitude_damping_error

from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg._fit import solver
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.analysis.cases import (
    DEPTHS,
    assert_standard_normal,
    assert_terms,
    coverage,
    cz_layer,
    found,
    measure,
    term,
)
from tests.exact import within

ANGLES = {("Z", (0,)): 0.05, ("X", (3,)): 0.02, ("ZZ", (1, 2)): 0.01}


def target_case():
    layer, planted = cz_layer(4)
    for (pauli, qubits), angle in ANGLES.items():
        planted.add_rotation(pauli, qubits, angle)
    return layer, planted.add_readout_error(0.01)


def test_repetition_shrinks_the_errors_fivefold():
    layer, planted = target_case()
    once = measure(layer, planted, 4200, 256, (0, 1, 1))
    repeated = measure(layer, planted, 4200, 256, DEPTHS, slow_noise=False)
    # The bound on an infidelity's error rises from 0.07 to 0.16 over √shots if slow noise is free.
    free = estimate_noise(layer, repeated.snapshots).process_fidelity
    assert 1.2 < free.stderr / repeated.process_fidelity.stderr < 0.16 / 0.07 * 1.15
    assert within(repeated.process_fidelity, planted.process_fidelity)
    assert "across depths" in repeated.process_fidelity.method
    assert once.process_fidelity.stderr > 5 * repeated.process_fidelity.stderr
    before, after = (term(n.errors(), "coherent", "ZZ", (1, 2)) for n in (once, repeated))
    assert before.stderr > 5 * after.stderr
    assert after.amplified and not before.amplified
    assert not term(repeated.errors(), "coherent", "X", (3,)).amplified
    for qubits in [0, 1], [2, 1]:
        wide, narrow = once.marginal(qubits), repeated.marginal(qubits)
        assert within(narrow, planted.marginal(qubits))
        assert wide.stderr[0, 15].imag > 4 * narrow.stderr[0, 15].imag
    assert once.marginal([0, 1]).stderr[0, 0].real > 4 * repeated.marginal([0, 1]).stderr[0, 0].real
    assert not repeated.warnings


@pytest.mark.slow
def test_intervals_cover():
    layer, planted = target_case()
    tables, scores = [], []
    for seed in range(12):
        noise = measure(layer, planted, 1200, 128, (0, 1, 4, 32), seed=seed)
        table = noise.errors()
        truth = [
            ANGLES.get((row.pauli, row.qubits), 0) * (row.kind == "coherent")
            + (row.kind == "pauli" and not row.crosstalk) * 0.005 / 15
            for row in table.itertuples()
        ]
        tables.append(table.assign(value=table.value - truth))
        crosstalk, fidelity = term(tables[-1], "coherent", "ZZ", (1, 2)), noise.process_fidelity
        scores.append(crosstalk.value / crosstalk.stderr)
        scores.append((fidelity.value - planted.process_fidelity) / fidelity.stderr)
    table = pd.concat(tables)
    unbounded = table[table.kind != "pauli"]
    rates = table[(table.kind == "pauli") & ~table.crosstalk]
    for rows in unbounded.query("not amplified"), table.query("amplified and not crosstalk"):
        assert 0.92 < coverage(rows.value, rows.stderr) < 0.98
    assert coverage(rates.value, rates.stderr) > 0.92  # most of these intervals span a bound
    assert 9.9 < np.sum(np.square(scores)) < 45.6  # the central 99% of χ² with 24 degrees


def test_amplified_terms_ignore_unmodelled_preparation_error():
    layer, planted = target_case()
    noise = measure(layer, planted.add_preparation_error(0.01), 4200, 256, DEPTHS)
    for row in noise.errors().query("amplified").itertuples():
        truth = ANGLES.get((row.pauli, row.qubits), 0) * (row.kind == "coherent")
        truth += (row.kind == "pauli" and not row.crosstalk) * 0.005 / 15
        assert abs(row.value - truth) < 4 * row.stderr, row
    assert within(noise.process_fidelity, planted.process_fidelity)


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.slow
def test_large_angles_on_gates_that_are_neither_clifford_nor_self_inverse(site):
    layer = QuantumCircuit(5)
    layer.unitary(random_unitary(4, seed=5), [0, 1])
    layer.rzz(0.7, 2, 3)
    layer.sx(4)
    planted = PlantedNoise(5).add_rotation("XY", [0, 1], 0.15).add_rotation("ZZ", [2, 3], -0.4)
    planted.add_rotation("X", [4], 0.25).add_readout_error(0.01, 0.03)
    truth = {
        ("coherent", "XY", (0, 1)): 0.15,
        ("coherent", "ZZ", (2, 3)): -0.4,
        ("coherent", "X", (4,)): 0.25,
    }
    noise = measure(layer, planted, 2800, 64, DEPTHS, site=site)
    assert_terms(noise, truth)
    assert term(noise.errors(), "coherent", "ZZ", (2, 3)).stderr < 1e-3
    assert within(noise.process_fidelity, planted.process_fidelity)


@pytest.mark.parametrize("angle", [0.015, 0.12])
def test_growing_crosstalk_is_not_dephasing(angle):
    layer, planted = cz_layer(5, 1, infidelity=0)
    pairs = [(1, 2), (2, 3), (0, 4)]
    for pair in pairs:
        planted.add_rotation("ZZ", pair, angle)
    planted.add_channel(amplitude_damping_error(0.004), [4]).add_readout_error(0.01)
    noise = measure(layer, planted, 4200, 128, DEPTHS)
    truth = {("coherent", "ZZ", pair): angle for pair in pairs}
    assert_terms(noise, truth | {("nonunital", "Z", (4,)): 0.004})
    assert within(noise.process_fidelity, planted.process_fidelity)
    assert not noise.warnings


@pytest.mark.parametrize("kind", ["coherent", "pauli"])
def test_crosstalk_that_the_gate_mixes_is_not_charged_to_the_blocks(kind):
    layer, planted = cz_layer(3, infidelity=0)
    if kind == "coherent":
        planted.add_rotation("XZ", [0, 2], 0.012)
    else:
        planted.add_pauli_error("XX", [0, 2], 0.002)
    noise = measure(layer, planted.add_readout_error(0.01), 2100, 128, DEPTHS)
    assert all(len(qubits) == 2 for _, _, qubits in found(noise.errors(false_alarm=1e-3)))
    assert noise.errors().significant.any() or any("show crosstalk" in w for w in noise.warnings)


def test_readout_is_learned_from_the_depths_without_calibration():
    layer, planted = cz_layer(3)
    noise = measure(layer, planted.add_readout_error(0.03), 3000, 128, (1, 2, 4, 8, 16))
    assert within(noise.process_fidelity, 0.995)
    assert noise.process_fidelity.stderr < 1e-3


def runs(layer, pieces):
    return Snapshots.concatenate(
        simulate(layer, noise, count, 128, repetitions=depths, seed=seed)
        for seed, (noise, depths, count) in enumerate(pieces)
    )


def test_noise_with_memory_is_flagged_on_its_block():
    layer = cz_layer(4)[0]
    pieces = [
        (cz_layer(4)[1].add_pauli_error("X", [2], 2e-4 * depth), depth, 400) for depth in DEPTHS
    ]
    noise = estimate_noise(layer, runs(layer, pieces))
    assert list(noise.gates().flag) == ["", "misfit"]
    assert noise.gates().chi2[0] < 1.5
    assert any("memory" in text and "[2, 3]" in text for text in noise.warnings)
    assert "memory" in noise.process_fidelity.warning
    assert "memory" in noise.marginal([2]).warning
    assert noise.marginal([0, 1]).warning is None


@pytest.mark.parametrize("depths", [(0, 1), (0, 1, 4, 16)])
def test_drift_is_flagged_on_its_block(depths):
    layer = cz_layer(4)[0]
    size = 0.15 / depths[-1]
    pieces = [(cz_layer(4)[1].add_rotation("Z", [0], a), depths, 1200) for a in (0, size)]
    assert list(estimate_noise(layer, runs(layer, pieces)).gates().flag) == ["drift", ""]


def test_a_depth_whose_phase_cannot_be_unwrapped_is_left_out():
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.1)
    noise = measure(QuantumCircuit(1), planted, 600, 8, (0, 1, 200))
    row = term(noise.errors(), "coherent", "Z", (0,))
    assert abs(row.value - 0.1) < 4 * row.stderr
    assert noise.gates().flag[0] == "too deep"


def test_growth_follows_the_fit():
    layer, planted = cz_layer(2)
    growth = measure(layer, planted, 1400, 64, DEPTHS)._growth()
    truth = 15 / 16 * (1 - (1 - 0.005 * 16 / 15) ** growth.repetitions)
    assert np.all(np.abs(growth.infidelity - truth) < 4 * growth.stderr)
    np.testing.assert_allclose(growth.fitted, truth, rtol=0.1)


@pytest.mark.parametrize(
    ("kind", "pauli", "size", "depths"),
    [
        ("coherent", "ZZ", 1.0, (0, 1)),
        ("pauli", "XX", 0.2, (0, 1)),
        ("pauli", "XX", 0.2, (0, 1, 2, 4, 8)),
        ("pauli", "ZZ", 0.03, DEPTHS),
    ],
)
def test_strong_crosstalk_is_fitted(kind, pauli, size, depths):
    layer, planted = cz_layer(3, infidelity=0)
    (planted.add_rotation if kind == "coherent" else planted.add_pauli_error)(pauli, [1, 2], size)
    noise = measure(layer, planted.add_readout_error(0.01), 2100, 64, depths)
    assert_terms(noise, {(kind, pauli, (1, 2)): size})
    assert within(noise.process_fidelity, planted.process_fidelity)


def test_depths_added_in_one_step_give_what_one_at_a_time_does(monkeypatch):
    layer, planted = cz_layer(3)
    planted.add_rotation("ZZ", [1, 2], 0.01).add_rotation("Z", [0], 0.03).add_readout_error(0.01)
    leaps, leap, tables = [], solver.Solver._leap, []
    monkeypatch.setattr(solver.Solver, "_leap", lambda *x: leaps.append(leap(*x)) or leaps[-1])
    for limit in solver.CLOSE_PHASE, 0:
        monkeypatch.setattr(solver, "CLOSE_PHASE", limit)
        errors = measure(layer, planted, 2800, 256, DEPTHS, coupling_map=[(1, 2)]).errors()
        tables.append(errors.set_index(["kind", "pauli", "qubits"]).sort_index())
    assert any(leaps)
    assert (abs(tables[0].value - tables[1].value) < tables[1].stderr / 2).all()
    np.testing.assert_allclose(tables[0].stderr, tables[1].stderr, rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("interleave", [None, "z"])
def test_what_two_depths_without_calibration_leave_open_stays_open(interleave):
    """Readout, dephasing and slow noise trade against each other, however many the shots.

    The joint flip does not depend on how they share the loss of signal.
    """
    layer, planted = cz_layer(4, infidelity=0)
    planted.add_pauli_error("ZZ", [1, 2], 0.02).add_rotation("ZZ", [1, 2], 0.01)
    planted.add_readout_error(0.04)
    bars = []
    for shots in 100, 1600:
        settings = draw_settings(layer, 2000, repetitions=(1, 4), interleave=interleave, seed=0)
        noise = estimate_noise(layer, simulate(layer, planted, settings, shots, seed=1))
        flip = term(noise.errors(), "pauli", "ZZ", (1, 2))
        assert abs(flip.value - 0.02) < 4 * flip.stderr < 0.004
        bars.append(noise.gates().infidelity_stderr)
    np.testing.assert_allclose(*bars, rtol=0.15)


def test_weak_flips_between_blocks_do_not_lower_the_fidelity():
    """Counted in both of their blocks, they would lower it by 0.012."""
    planted, couplers = PlantedNoise(31), [(qubit, qubit + 1) for qubit in range(30)]
    for pair in couplers:
        planted.add_pauli_error("ZZ", pair, 4e-4)
    planted.add_readout_error(0.01)
    options = {"slow_noise": False, "coupling_map": couplers}
    fidelity = measure(QuantumCircuit(31), planted, 1400, 64, DEPTHS, **options).process_fidelity
    assert within(fidelity, planted.process_fidelity, sigmas=3)
    assert fidelity.stderr < 0.012 / 6


@pytest.mark.slow
def test_a_joint_flips_error_bar_holds_when_few_settings_inform_it():
    layer, planted = cz_layer(3, infidelity=0)
    planted.add_pauli_error("ZZ", [0, 2], 0.004).add_readout_error(0.01)
    runs = (measure(layer, planted, 600, 128, (0, 1, 4, 16), seed=seed) for seed in range(12))
    rows = [term(noise.errors(), "pauli", "ZZ", (0, 2)) for noise in runs]
    assert_standard_normal([(row.value - 0.004) / row.stderr for row in rows])


@pytest.mark.parametrize("seed", range(4))
def test_crosstalk_that_only_a_deep_depth_shows_does_not_wrap(seed):
    layer, planted = cz_layer(3)
    planted.add_rotation("ZZ", [1, 2], 0.06).add_readout_error(0.01)
    noise = measure(layer, planted, 900, 32, (0, 1, 16), seed=seed)
    row = term(noise.errors(), "coherent", "ZZ", (1, 2))
    assert abs(row.value - 0.06) < 4 * row.stderr
    assert within(noise.process_fidelity, planted.process_fidelity)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("depths", "turns"), [((0, 1, 16), 0.5), ((0, 1, 4, 17, 127), 0.5), (DEPTHS, 1)]
)
def test_half_a_turn_of_crosstalk_is_not_a_rotation_of_each_block(depths, turns, seed):
    """ZZ by π is Z on each qubit, so only the shallower depths tell the two apart."""
    layer, planted = cz_layer(4, infidelity=0)
    angle = 2 * np.pi * turns / depths[-1]
    planted.add_rotation("ZZ", [1, 2], angle).add_readout_error(0.01)
    errors = measure(layer, planted, 120 * len(depths), 64, depths, seed=seed).errors()
    for pauli, qubits, truth in [("ZZ", (1, 2), angle), ("Z", (1,), 0), ("Z", (2,), 0)]:
        row = term(errors, "coherent", pauli, qubits)
        assert abs(row.value - truth) < 4 * row.stderr, row


def test_weak_rotations_on_every_link_do_not_lower_the_fidelity():
    """Each is under the threshold; taken for dephasing, together they would cost about 0.008."""
    planted = PlantedNoise(48).add_readout_error(0.01)
    for qubit in range(47):
        planted.add_rotation("ZZ", [qubit, qubit + 1], 0.004)
    fidelity = measure(QuantumCircuit(48), planted, 1024, 64, DEPTHS).process_fidelity
    assert within(fidelity, np.cos(0.002) ** (2 * 47), sigmas=3)
    assert fidelity.stderr < 0.004


@pytest.mark.parametrize(
    "rotations",
    [{(0, 1): "ZZ", (1, 2): "XX"}, {(0, 1): "ZZ", (1, 2): "ZZ", (0, 2): "ZZ"}],
    ids=["clash", "triangle"],
)
def test_tangled_crosstalk_gives_no_false_flips(rotations):
    planted = PlantedNoise(3).add_readout_error(0.01)
    for qubits, pauli in rotations.items():
        planted.add_rotation(pauli, qubits, 0.04)
    noise = measure(QuantumCircuit(3), planted, 2100, 256, DEPTHS)
    assert_terms(noise, {("coherent", pauli, qubits): 0.04 for qubits, pauli in rotations.items()})


@pytest.mark.parametrize(("angle", "pauli", "chance"), [(1.0, "ZZ", 0.01), (0, "XX", 0.1)])
def test_a_marginal_across_blocks_composes_large_errors(angle, pauli, chance):
    planted = PlantedNoise(2).add_rotation("Z", [0], angle).add_pauli_error(pauli, [0, 1], chance)
    noise = measure(QuantumCircuit(2), planted.add_readout_error(0.01), 4000, 256, (0, 1, 2, 4))
    assert within(noise.marginal([0, 1]), planted.marginal([0, 1]))


@pytest.mark.parametrize("site", ["after", "before"])
def test_a_marginal_across_blocks_keeps_the_sign_and_order_of_crosstalk(site):
    layer, planted = cz_layer(3)
    planted.add_rotation("XZ", [1, 2], 0.2).add_readout_error(0.01)
    chi = measure(layer, planted, 4000, 256, (0, 1, 2, 4), site=site).marginal([2, 1])
    assert within(chi, planted.marginal([2, 1]))
    # ZX on [2, 1] is Pauli 3 + 4 × 1. Its entry, (i/2) sin θ, must stand clear of zero.
    assert chi.value[0, 7].imag > 10 * chi.stderr[0, 7].imag


def test_a_flip_on_three_blocks_is_counted_once():
    planted = PlantedNoise(3).add_pauli_error("ZZZ", [0, 1, 2], 0.02).add_readout_error(0.01)
    fidelity = measure(QuantumCircuit(3), planted, 11200, 256, DEPTHS).process_fidelity
    assert within(fidelity, 0.98)
    assert not within(fidelity, 0.96) and not within(fidelity, 1.0)
    assert "whole-layer estimator on those qubits gives" in fidelity.warning


def test_a_third_pair_of_flips_does_not_change_the_estimator():
    pairs, errors = [(0, 1), (1, 2), (0, 2)], []
    for count in 2, 3:
        planted = PlantedNoise(3).add_readout_error(0.01)
        for pair in pairs[:count]:
            planted.add_pauli_error("ZZ", pair, 0.002)
        fidelity = measure(QuantumCircuit(3), planted, 2800, 128, DEPTHS).process_fidelity
        assert within(fidelity, 0.998**count) and fidelity.warning is None
        errors.append(fidelity.stderr)
    assert errors[1] < 1.5 * errors[0]


def test_an_error_that_odd_depths_show_once_is_not_charged_to_the_measurement():
    layer = QuantumCircuit(1)
    layer.x(0)
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.1).add_readout_error(0.01)
    noise = measure(layer, planted, 2000, 128, (0, 1, 3, 9, 27))
    assert_terms(noise, {("coherent", "Z", (0,)): 0.1})


def test_decay_that_the_gate_echoes_is_not_silently_called_flips():
    layer = QuantumCircuit(1)
    layer.x(0)
    planted = PlantedNoise(1).add_channel(amplitude_damping_error(0.002), [0])
    noise = measure(layer, planted.add_readout_error(0.01), 2100, 128, DEPTHS)
    assert found(noise.errors()) == {("pauli", "X", (0,)), ("pauli", "Y", (0,))}
    assert any("may be decay" in text for text in noise.warnings)


@pytest.mark.slow
def test_echoed_crosstalk_at_the_threshold_is_within_the_error_bars():
    """Only depth 1 sees it, at about three errors, so only some runs call it significant."""
    layer = QuantumCircuit(2)
    layer.x(0)
    planted = PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.14).add_readout_error(0.01)
    gaps, errors = [], []
    for seed in range(40):
        noise = measure(layer, planted, 800, 16, (0, 1, 4, 16), seed=seed)
        gaps.append(noise.process_fidelity.value - np.cos(0.07) ** 2)
        errors.append(noise.process_fidelity.stderr)
    assert coverage(gaps, errors) >= 34 / 40  # 95% intervals cover less in 0.3% of such series
    assert np.median(errors) < np.sin(0.07) ** 2  # no wider than the effect that they allow for
