"""The planner's predictions against the scatter and the error bars of the real analysis."""

import numpy as np
import pytest
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg import draw_settings, entry_variance, estimate_noise, plan_experiment
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.planning.layers import layer_of


def runs(layer, noise, count, num_settings, shots, repetitions, design="balanced", **options):
    for seed in range(count):
        settings = draw_settings(
            layer, num_settings, repetitions=repetitions, design=design, seed=seed
        )
        yield estimate_noise(layer, simulate(layer, noise, settings, shots, seed=seed), **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "repetitions", "design", "dual"),
    [
        ("III", (0, 1), "balanced", "optimal"),
        ("XZI", (0, 1), "balanced", "optimal"),
        ("IIZ", (1,), "uniform", "shadow"),
    ],
)
def test_an_entry_scatters_as_predicted(right, repetitions, design, dual):
    layer, count = layer_of(3, "rzz", 0.6), 60
    noise = PlantedNoise(3).add_rotation("ZX", [1, 2], 0.3).add_pauli_error("XX", [0, 2], 0.02)
    noise.add_channel(amplitude_damping_error(0.05), [0])
    calibrated = 0 in repetitions
    if calibrated:
        noise.add_readout_error(0.01, 0.05)
    variance = entry_variance(
        layer, noise, "III", right, design=design, dual=dual, calibrated=calibrated
    )
    predicted = variance.stderr(600, 32, 600 * calibrated)
    results = runs(layer, noise, count, 600 * len(repetitions), 32, repetitions, design, dual=dual)
    entries = [result.chi("III", right) for result in results]
    for part in (np.real, np.imag):
        misses = part([entry.value - variance.value for entry in entries])
        bars = part([entry.stderr for entry in entries])
        # The root mean square of n normal values has a relative error of 1 / √(2n).
        assert np.sqrt(np.mean(misses**2)) == pytest.approx(part(predicted), 4 / np.sqrt(2 * count))
        assert np.sqrt(np.mean(bars**2)) == pytest.approx(part(predicted), 0.06)


@pytest.mark.parametrize(
    ("repetitions", "precision"), [((0, 1), 0.004), ((0, 1, 2, 4, 8, 16, 32), 0.0006)]
)
@pytest.mark.slow
def test_a_planned_run_reaches_its_precision(repetitions, precision):
    layer, count = layer_of(2, "cz"), 10
    noise = PlantedNoise(2).add_channel(depolarizing_error(0.005, 2), [0, 1])
    noise.add_readout_error(0.005, 0.015)
    plan = plan_experiment(layer, noise, precision, repetitions=repetitions)
    results = runs(layer, noise, count, plan.num_settings, plan.shots, plan.repetitions)
    fidelities = [result.process_fidelity for result in results]
    assert np.mean([each.stderr for each in fidelities]) == pytest.approx(plan.stderr, rel=0.25)
    # More than three misses in ten have a chance of 0.1%.
    assert sum(abs(each.value - noise.process_fidelity) > precision for each in fidelities) <= 3


def test_a_planned_mixed_run_has_the_planned_error_bar():
    layer = layer_of(2, "cz")
    noise = PlantedNoise(2).add_channel(depolarizing_error(0.005, 2), [0, 1])
    plan = plan_experiment(layer, noise.add_readout_error(0.01), 1.2e-4, interleave="mixed")
    rows = {"repetitions": plan.repetitions, "twirled_repetitions": plan.twirled_repetitions}
    settings = draw_settings(layer, plan.num_settings, interleave="mixed", seed=1, **rows)
    found = estimate_noise(layer, simulate(layer, noise, settings, plan.shots, seed=1))
    assert found.process_fidelity.stderr == pytest.approx(1.2e-4 / 1.96, rel=0.3)
