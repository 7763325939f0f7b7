"""Sizing a run from device time, and the precision that is promised for it."""

from dataclasses import astuple

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import depolarizing_error

from benchmarks.budget import RECIPE, error_bars, first_layer, rehearse
from qiskit_lowdeg import LowDegreeNoiseTomography, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.experiment.helpers import fake
from tests.planning.layers import layer_of

for_budget = LowDegreeNoiseTomography.for_budget


def seconds_of(experiment):
    return experiment.job_info()["Estimated device seconds"]


@pytest.mark.parametrize("interleave", ["mixed", None, "z", "twirl"])
@pytest.mark.slow
def test_a_simulated_run_gives_the_predicted_error_bars_and_no_flag(interleave):
    backend = fake("FakeFez")
    layer = first_layer(backend, 4)
    experiment = for_budget(layer, backend, 25, interleave=interleave)
    assert 24 < seconds_of(experiment) <= 25
    estimate, noise = rehearse(experiment, layer, seed=1)
    ratios = np.divide(error_bars(estimate, backend), astuple(experiment.expected_precision(noise)))
    assert np.all(np.abs(np.log(ratios)) < np.log(1.3)), ratios
    assert not estimate.gates().flag.any()
    fidelity = estimate.process_fidelity
    assert fidelity.value == pytest.approx(noise.process_fidelity, abs=4 * fidelity.stderr)
    by_default = LowDegreeNoiseTomography(layer, backend)
    assert fidelity.stderr < by_default.expected_precision().fidelity / 3


def rehearsed(experiment, layer, noise, couplers=(), **changes):
    options = {name: experiment.experiment_options[name] for name in RECIPE} | changes
    settings = draw_settings(layer, experiment.experiment_options.num_settings, seed=1, **options)
    snapshots = simulate(layer, noise, settings, experiment.run_options.shots, seed=1)
    return estimate_noise(layer, snapshots, coupling_map=couplers)


def test_crosstalk_that_spoils_most_blocks_keeps_the_run_as_shallow_as_the_fit_needs():
    layer, couplers = QuantumCircuit(4), [(1, 2), (1, 3)]
    layer.ecr(0, 1)
    noise = PlantedNoise(4).add_rotation("ZZ", [1, 2], 0.2).add_rotation("ZZ", [1, 3], 0.2)
    experiment = for_budget(layer, None, 15, noise=noise.add_readout_error(0.01), interleave=None)
    depths = experiment.experiment_options.repetitions
    for more in (), (16,):
        gates = rehearsed(experiment, layer, noise, couplers, repetitions=depths + more).gates()
        assert gates.flag.str.contains("too deep").any() == bool(more)


@pytest.mark.parametrize(
    ("options", "interleave", "twirled"),
    [
        ({"repetitions": None}, "mixed", (32, 128, 128)),
        ({"interleave": None}, None, None),
        ({"repetitions": (0, 1, 2)}, None, None),
        ({"repetitions": (0, 1, 2), "interleave": "mixed"}, "mixed", (32, 128, 128)),
        ({"repetitions": (0, 1, 2), "twirled_repetitions": [4, 16]}, "mixed", (4, 16)),
    ],
)
def test_the_run_is_mixed_unless_a_mode_or_the_depths_are_given(options, interleave, twirled):
    with pytest.warns(UserWarning, match="Without a backend, the run is sized by IBM's usual"):
        chosen = for_budget(layer_of(1), None, 30, **options).experiment_options
    assert (chosen.interleave, chosen.twirled_repetitions) == (interleave, twirled)


def test_a_budget_too_small_for_a_twirl_runs_what_fits_and_says_what_may_be_missed():
    with pytest.warns(UserWarning, match="too small for twirled rows.*coherent leakage"):
        experiment = for_budget(layer_of(2, "cz"), fake("FakeFez"), 3)
    assert seconds_of(experiment) <= 3
    assert set(experiment._settings().kinds) == {"repeated"}


@pytest.mark.parametrize(("width", "gate"), [(2, ("rzz", 0.3)), (1, ("u", 0.3, 0.4, 0.5))])
def test_a_gate_that_allows_no_full_twirl_is_forecast_as_it_is_analysed(width, gate):
    layer = layer_of(width, *gate)
    noise = PlantedNoise(width).add_channel(depolarizing_error(0.005, width), range(width))
    experiment = for_budget(layer, None, 15, noise=noise.add_readout_error(0.01))
    found = rehearsed(experiment, layer, noise).process_fidelity.stderr
    assert found == pytest.approx(experiment.expected_precision(noise).fidelity, rel=0.3)


def test_the_reported_error_of_the_pulses_widens_the_forecast():
    backend, layer = fake("FakeFez"), layer_of(1)
    layer.delay(68, unit="ns")
    experiment = LowDegreeNoiseTomography(layer, backend, interleave="mixed", num_settings=2000)
    perfect = PlantedNoise.from_backend(layer, backend)
    # The counts of errors are Poissonian, and those of the pulses come in two kinds of row.
    ratio = 1 + 2 * 3 * backend.target["sx"][0,].error / (1 - perfect.process_fidelity)
    expected = np.sqrt(ratio) * experiment.expected_precision(perfect).gate
    assert experiment.expected_precision().gate == pytest.approx(expected, rel=0.3)


def a_bad_gate(noise):
    return noise.add_channel(depolarizing_error(0.2, 2), [2, 3])


def a_bad_readout(noise):
    return noise.add_readout_error([0, 0, 0, 0.42])


@pytest.mark.parametrize("fault", [a_bad_gate, a_bad_readout])
@pytest.mark.slow
def test_one_fault_sets_neither_the_depth_nor_the_promise_for_the_rest(fault):
    layer = layer_of(4, "cz")
    noise = PlantedNoise(4).add_readout_error(0.01)
    for pair in [0, 1], [2, 3]:
        noise.add_channel(depolarizing_error(0.004, 2), pair)
    sound = for_budget(layer, None, 25, noise=noise)
    of_sound = sound.expected_precision(noise)
    assert of_sound.worst_qubits == ()

    with pytest.warns(UserWarning, match=r"too deep for qubits \[12, 13\]"):
        experiment = for_budget(layer, None, 25, noise=fault(noise), physical_qubits=range(10, 14))
    for name in "repetitions", "twirled_repetitions":
        assert max(experiment.experiment_options[name]) == max(sound.experiment_options[name])
    promised = experiment.expected_precision(noise)
    assert "Qubits [12, 13] are measured far worse" in str(promised)
    assert promised.gate == pytest.approx(of_sound.gate, rel=0.15)

    good, bad = rehearsed(experiment, layer, noise).gates().itertuples()
    assert good.infidelity_stderr == pytest.approx(promised.without_worst, rel=0.3)
    assert not good.flag
    truth = 1 - noise.marginal([2, 3])[0, 0].real
    assert bad.infidelity == pytest.approx(truth, abs=4 * bad.infidelity_stderr)


def test_given_depths_shots_and_waits_are_kept():
    options = {"repetitions": (0, 1, 4), "shots": 100, "rep_delay": 1e-3}
    experiment = for_budget(layer_of(2, "cz"), fake("FakeBerlin"), 200, **options)
    assert experiment.experiment_options.repetitions == (0, 1, 4)
    assert (experiment.run_options.shots, experiment.run_options.rep_delay) == (100, 1e-3)
    # One job costs 2 s, and a shot the wait and 0.1 ms.
    assert experiment.experiment_options.num_settings == pytest.approx(198 / 0.11, rel=0.01)


def test_a_long_budget_is_split_into_jobs_that_ibm_takes():
    experiment = for_budget(layer_of(2, "cz"), None, 5 * 3600, repetitions=(0, 1, 2))
    info = experiment.job_info()
    assert 0.99 < seconds_of(experiment) / (5 * 3600) <= 1
    assert info["Maximum number of circuits per job"] * info["Shots per setting"] <= 10**7


def test_a_block_of_three_is_not_repeated():
    layer = QuantumCircuit(3)
    layer.ccx(0, 1, 2)
    assert for_budget(layer, None, 25).experiment_options.repetitions == (0, 1)


@pytest.mark.filterwarnings("ignore:'swap' on physical")
def test_a_translated_gate_is_expected_to_have_the_error_of_all_its_native_gates():
    backend, options = fake("FakeManilaV2"), {"repetitions": (0, 1, 2, 4)}
    swap, three = layer_of(2, "swap"), layer_of(2, "cx")
    three.cx(1, 0)
    three.cx(0, 1)
    expected = LowDegreeNoiseTomography(swap, backend, **options).expected_precision()
    of_three = LowDegreeNoiseTomography(swap, **options).expected_precision(
        PlantedNoise.from_backend(three, backend)
    )
    assert expected.gate == pytest.approx(of_three.gate, rel=0.05)


@pytest.mark.parametrize(
    ("seconds", "options", "message"),
    [
        (0, {}, "positive number"),
        ("25", {}, "positive number"),
        (float("nan"), {}, "positive number"),
        (1, {}, r"too small.*takes 2\.8 s"),
        (25, {"num_settings": 100}, "leave out num_settings"),
        (25, {"depths": (0, 1)}, r"no options \['depths'\]"),
        (25, {"interleave": "x"}, "interleave must be"),
        (25, {"noise": -1}, "noise must be"),
    ],
)
def test_bad_input(seconds, options, message):
    with pytest.raises(ValueError, match=message):
        for_budget(layer_of(2, "cz"), None, seconds, **options)
