"""Settings that were not drawn as the estimator would draw them, and other bad input."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SuperOp, random_quantum_channel

from qiskit_lowdeg import Settings, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate
from tests.analysis.cases import coverage, cz_layer, measure
from tests.exact import chi_of, every_setting, sampled, within


def analyse(prep, sign, meas, shots=32):
    layer, planted = cz_layer(4)
    planted.add_rotation("XY", [0, 1], 0.3).add_rotation("ZX", [1, 3], 0.2)
    snapshots = simulate(layer, planted, Settings(prep, sign, meas), shots, seed=1)
    return estimate_noise(layer, snapshots), planted


def uniform(count=3000):
    rng = np.random.default_rng(0)
    return [rng.integers(size, size=(count, 4)) for size in (3, 2, 3)]


def test_biased_bases_are_weighted_rightly():
    prep, sign, _ = uniform()
    meas = np.random.default_rng(1).choice(3, size=prep.shape, p=[0.6, 0.2, 0.2])
    noise, planted = analyse(prep, sign, meas)
    assert within(noise.marginal([0, 1]), planted.marginal([0, 1]))
    assert within(noise.chi("IIII", "XIZI"), planted.chi("IIII", "XIZI"))


def test_a_suited_design_is_recognised_when_its_record_is_lost():
    layer, planted = cz_layer(4, infidelity=0.05)
    given = measure(layer, planted, 3000, 32, (1,), "pauli").snapshots
    bare = Snapshots(given.prep_basis, given.prep_sign, given.meas_basis, given.outcomes)
    assert within(estimate_noise(layer, bare).chi("IIII", "IIII"), 0.95**2)


def test_a_suited_design_with_another_layer():
    layer, planted = cz_layer(2)
    noise = estimate_noise(QuantumCircuit(2), measure(layer, planted, 2000, 32, (1,)).snapshots)
    assert within(noise.chi("II", "ZZ"), -0.25 * (1 - 0.005 * 16 / 15))


@pytest.mark.parametrize("spoil", ["one sign", "one basis", "matched bases"])
def test_what_a_design_cannot_determine_is_named(spoil):
    prep, sign, meas = uniform()
    sign = sign * (spoil != "one sign")
    meas = {"one basis": 0 * meas + 2, "matched bases": prep}.get(spoil, meas)
    noise, _ = analyse(prep, sign, meas)
    with pytest.raises(ValueError, match=r"cannot determine.*qubits \[0, 1\]"):
        noise.chi("IIII", "IIYX")
    assert noise.errors().value.isna().any()
    assert any("cannot determine" in text for text in noise.warnings)


def test_the_same_basis_on_two_blocks_is_refused():
    prep, sign, meas = uniform(200)
    meas[:, 3] = meas[:, 0]
    with pytest.raises(ValueError, match="qubits 0 and 3 are correlated"):
        analyse(prep, sign, meas)


def test_shots_listed_as_settings_do_not_shrink_the_error_bars():
    noise, _ = analyse(*uniform(400), shots=64)
    given = noise.snapshots
    rows = [np.repeat(a, 64, axis=0) for a in (given.prep_basis, given.prep_sign, given.meas_basis)]
    flat = estimate_noise(noise.layer, Snapshots(*rows, given.outcomes.reshape(-1, 1, 4)))
    first, second = (n.chi("IIII", "IIYX") for n in (noise, flat))
    assert second.value == pytest.approx(first.value)
    assert second.stderr == pytest.approx(first.stderr, rel=0.1)


def test_unequal_shots_are_weighted_by_their_number():
    layer, planted = cz_layer(4)
    long, short = (measure(layer, planted, 1000, n, seed=n).snapshots for n in (300, 3))
    alone = estimate_noise(layer, long).process_fidelity
    merged = estimate_noise(layer, Snapshots.concatenate([long, short])).process_fidelity
    assert within(merged, 0.995**2)
    assert merged.stderr < 1.2 * alone.stderr


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("states", [4, 6])
@pytest.mark.slow
def test_complete_designs_get_error_bars_from_their_counts(width, states):
    layer = QuantumCircuit(width)
    layer.sx(0)
    noise = 0.2 * SuperOp(random_quantum_channel(2**width, seed=1)) + 0.8 * SuperOp(
        np.eye(4**width)
    )
    prep, sign, meas = every_setting(width)
    kept = np.all((sign == 0) | (prep == 2), axis=1) | (states == 6)
    settings, rng = (prep[kept], sign[kept], meas[kept]), np.random.default_rng(2)
    gaps, errors = [], []
    for _ in range(60 if width == 1 else 4):
        shots = rng.integers(300, 1500, size=kept.sum())
        outcomes = sampled(noise.dot(Operator(layer)), settings, shots, rng)
        result = estimate_noise(layer, Snapshots(*settings, outcomes)).marginal(range(width))
        gaps.append((result.value - chi_of(noise)).real)
        errors.append(result.stderr.real)
    assert 0.92 < coverage(gaps, errors) < 0.98


def test_few_settings_warn_and_one_is_refused():
    layer, planted = cz_layer(4)
    assert any("Only 10 settings" in text for text in measure(layer, planted, 20, 8).warnings)
    with pytest.raises(ValueError, match="at least 2 settings"):
        estimate_noise(QuantumCircuit(1), Snapshots([[0]], [[0]], [[0]], np.zeros((1, 50, 1), int)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"degree": 0}, "degree must be at least 1"),
        ({"degree": 1.5}, "integer"),
        ({"degree": 4}, "past the limit of 3"),
        ({"site": "during"}, "'during'"),
        ({"dual": "best"}, "'best'"),
        ({"average": "mode"}, "'mode'"),
        ({"preparation_error": 0.6}, "0.6"),
        ({"preparation_error": [0.01] * 2}, "2 entries for 6 qubits"),
        ({"physical_qubits": [1, 2, 3, 4, 5, 5]}, "Qubit 5 is repeated"),
        ({"layer": QuantumCircuit(3)}, "3 qubits, but the snapshots have 6"),
        ({"snapshots": np.zeros(3)}, "ndarray"),
    ],
)
def test_bad_options_are_named(options, message):
    layer, planted = cz_layer(6)
    arguments = {"layer": layer, "snapshots": simulate(layer, planted, 8, 1, seed=1)}
    with pytest.raises(ValueError, match=message):
        estimate_noise(**arguments | options)


def test_depths_without_one_are_not_drawn():
    layer, planted = cz_layer(2)
    with pytest.raises(ValueError, match="must include 1"):
        draw_settings(layer, 8, repetitions=(0, 2))
    with pytest.raises(ValueError, match=r"holds only \[0\]"):
        estimate_noise(layer, simulate(layer, planted, 8, 1, repetitions=(0,), seed=1))
