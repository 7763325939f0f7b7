import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import process_fidelity
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeManilaV2
from scipy import stats

from qiskit_lowdeg import entry_variance, plan_experiment, recommend_repetitions
from qiskit_lowdeg._planning.guess import as_noise
from qiskit_lowdeg._planning.hopeless import hopeless_variance
from tests.planning.layers import layer_of

FIDELITY = ("", []), ("", [])
DEEP = (0, 1, 2, 4, 8, 16, 32)


@pytest.fixture(scope="module")
def manila():
    return FakeManilaV2()


def test_a_plan_is_the_smallest_that_reaches_the_precision():
    layer, entry = layer_of(4, "cz"), ("IIII", "IIZZ")
    options = {"marginal": [0, 1], "readout_error": 0.01}
    plan = plan_experiment(
        layer, 0.01, 2e-4, confidence=0.99, entry=entry, repetitions=(0, 1, 1), **options
    )
    variance, third = entry_variance(layer, 0.01, *entry, **options), plan.num_settings // 3
    errors = [variance.stderr(2 * n, 64, n) for n in (third, third - 1)]
    enough, fewer = (max(error.real, error.imag) for error in errors)
    assert enough <= 2e-4 / stats.norm.ppf(0.995) < fewer
    assert plan.stderr == pytest.approx(enough)
    assert f"{plan.num_settings:,} settings × 64 shots" in str(plan)


def test_the_median_of_means_gets_a_guarantee_from_chebyshevs_inequality():
    plan = plan_experiment(layer_of(1), 0, 0.01, entry=("I", "X"), average="median_of_means")
    one_group_misses = 16 * plan.stderr**2 / 0.01**2
    assert stats.binom.sf(7, 16, one_group_misses) == pytest.approx(0.05, rel=0.01)


def test_the_bound_for_one_use_is_the_best_duals_variance():
    layer, options = layer_of(2, "cz"), {"shots": 1, "repetitions": (1,), "design": "uniform"}
    plan = plan_experiment(layer, 0.005, 1e-3, **options)
    assert plan.num_settings * plan.stderr**2 == pytest.approx(0.0276, rel=0.02)


def test_a_block_of_three_is_planned_from_its_dual():
    layer = QuantumCircuit(3)
    layer.ccx(0, 1, 2)
    plan = plan_experiment(layer, 0.01, 0.003)
    of_entry = plan_experiment(layer, 0.01, 0.003, entry=FIDELITY)
    # The search for the fidelity's settings stops within 0.4% of the fewest.
    assert plan.num_settings == pytest.approx(of_entry.num_settings, rel=0.004)
    assert recommend_repetitions(layer, 0.001) == (0, 1)


def test_a_layer_of_t_gates_is_hopeless_as_a_whole_but_not_in_parts():
    layer = layer_of(100, "t")
    with pytest.warns(UserWarning, match=r"hopeless.*marginal\(\)"):
        plan = plan_experiment(layer, 0.001, 0.01, entry=FIDELITY)
    assert "10^" in str(plan)
    assert plan.warning in str(plan)
    for options in ({"entry": FIDELITY, "marginal": [0, 1]}, {}):
        assert plan_experiment(layer, 0.001, 0.01, **options).warning is None


def test_a_plan_too_large_to_run_says_so():
    with pytest.warns(UserWarning, match="more than one experiment can hold"):
        plan_experiment(layer_of(2, "cz"), 0.01, 1e-7)


@pytest.mark.parametrize(
    ("layer", "hopeless"),
    [
        (layer_of(156, "cz"), False),
        (layer_of(15, "t"), False),
        (layer_of(17, "t"), True),
        (layer_of(20, "rzz", 0.3), False),
        (layer_of(156, "rzz", 0.3), True),
    ],
)
def test_the_quick_warning_agrees_with_the_exact_variance(layer, hopeless):
    exact = entry_variance(layer, 0, *FIDELITY, design="uniform", calibrated=False)
    assert (exact.within.real > 1000) == hopeless
    assert (hopeless_variance(layer) is not None) == hopeless


def test_a_backends_errors_make_the_guess(manila):
    layer = QuantumCircuit(3)
    layer.cx(1, 0)
    noise, properties = as_noise(layer, manila, None, [3, 4, 0], with_zz=False), manila.properties()
    aers = NoiseModel.from_backend(manila)._local_quantum_errors["cx"][4, 3]
    assert noise.marginal([0, 1])[0, 0] == pytest.approx(process_fidelity(aers))
    decay = thermal_relaxation_error(
        properties.t1(0), properties.t2(0), properties.gate_length("cx", [4, 3])
    )
    assert noise.marginal([2])[0, 0] == pytest.approx(process_fidelity(decay))
    assert [(flip.given_0 + flip.given_1) / 2 for flip in noise._readout] == pytest.approx(
        [properties.readout_error(qubit) for qubit in (3, 4, 0)]
    )


def test_a_delay_relaxes_and_a_foreign_gate_counts_as_a_native_one(manila):
    foreign, native, waiting = layer_of(2, "cz"), layer_of(2, "cx"), QuantumCircuit(1)
    assert as_noise(foreign, manila).process_fidelity == as_noise(native, manila).process_fidelity
    waiting.delay(5, unit="us")
    decay = thermal_relaxation_error(manila.properties().t1(0), manila.properties().t2(0), 5e-6)
    assert as_noise(waiting, manila).process_fidelity == pytest.approx(process_fidelity(decay))


def test_a_simulator_without_reported_errors_is_noiseless():
    assert as_noise(layer_of(4, "iswap"), AerSimulator()).process_fidelity == pytest.approx(1)


def test_uncoupled_and_dead_pairs_are_refused(manila):
    with pytest.raises(ValueError, match=r"no gate on physical qubits \[0, 4\]"):
        recommend_repetitions(layer_of(2, "cx"), manila, physical_qubits=[0, 4])
    fez = FakeFez()
    dead = next(pair for pair, gate in fez.target["cz"].items() if gate.error == 1)
    with pytest.raises(ValueError, match="reports an error of 1"):
        plan_experiment(layer_of(2, "cz"), fez, 0.01, physical_qubits=dead)


def test_depths_follow_the_errors(manila):
    layer = layer_of(4, "cx")
    deepest = [recommend_repetitions(layer, error)[-1] for error in (0, 0.005, 0.05, 0.2)]
    assert deepest == [64, 32, 4, 1]
    worst = 1.25 * max(manila.target["cx"][pair].error for pair in [(0, 1), (2, 3)])
    assert 0.1 < worst * recommend_repetitions(layer, manila)[-1] < 0.28


def test_the_recommended_depths_beat_shallower_ones():
    layer, options = layer_of(2, "cz"), {"readout_error": 0.01, "slow_noise": False}
    once, short, deep = (
        plan_experiment(layer, 0.005, 1e-4, repetitions=depths, **options).num_settings
        for depths in ((0, 1, 1), DEEP[:4], recommend_repetitions(layer, 0.005))
    )
    assert once > 4 * short > 25 * deep


def test_a_twirl_needs_far_fewer_shots_for_the_fidelity():
    layer, totals = layer_of(2, "cz"), []
    for mode in None, "twirl":
        depths = recommend_repetitions(layer, 0.005, interleave=mode)
        plan = plan_experiment(layer, 0.005, 5e-5, repetitions=depths, interleave=mode)
        totals.append(plan.num_settings)
    assert totals[0] > 10 * totals[1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"precision": 0}, "precision must be"),
        ({"confidence": 95}, "confidence must be"),
        ({"shots": 0}, "shots must be"),
        ({"repetitions": (0, 2)}, "must include 1"),
        ({"entry": "II"}, "a pair"),
        ({"marginal": [0]}, "give entry"),
        ({"interleave": "x"}, "interleave must be"),
        ({"average": "median"}, "average must be"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        plan_experiment(layer_of(2, "cz"), 0.01, **{"precision": 0.01} | change)
