import numpy as np
import pytest

from qiskit_lowdeg import DeviceNoise, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.circuits.cases import circuit_of, learn

GATES = circuit_of(3, ("cz", 0, 1)), circuit_of(3, ("cz", 1, 2))
PREPARATION = 0.012


def planted(*flips):
    noise = PlantedNoise(3).add_preparation_error(PREPARATION).add_readout_error(0.01, 0.03)
    for flip in flips:
        noise.add_pauli_error(*flip)
    return noise


def x_rates(layer):
    """The rates of X on the first gate's qubit 1, alone and with Z on qubit 0."""
    return layer.blocks[0].fitted["rates"][np.array([4, 7]) - 1]


def test_a_clean_gate_fixes_the_gauge_of_a_noisy_one():
    # The noisy gate has X and Y errors that its own run cannot tell from preparation error.
    flips = [(pauli, [1], 0.015) for pauli in "XY"]
    noisy, clean = (
        learn(layer, noise, 3000, 1000, repetitions=(0, 1, 2, 4), seed=seed)
        for seed, layer, noise in [(1, GATES[0], planted(*flips)), (2, GATES[1], planted())]
    )
    alone, joined = DeviceNoise(noisy)._model, DeviceNoise([noisy, clean])._model
    truth = [-np.log(1 - 2 * 0.015) / 2, 0]
    before, after = x_rates(alone.layers[0]), x_rates(joined.layers[0])
    assert np.all(np.abs(before.value - truth) > 0.002)
    assert np.all(np.abs(after.value - truth) < 3 * after.stderr)
    assert after.stderr.max() < before.stderr.min() / 4
    # Their sum is measured, whatever the gauge.
    assert after.value.sum() == pytest.approx(before.value.sum(), abs=2e-4)
    first, second = (layer.block_of[1] for layer in joined.layers)
    assert first.fitted.model["preparation"][1] == pytest.approx(joined.preparation[1].value)
    assert second.fitted.model["preparation"][0] == pytest.approx(joined.preparation[1].value)
    assert joined.preparation[1].value == pytest.approx(PREPARATION, abs=0.003)


def test_layers_that_allow_the_same_range_do_not_narrow_it():
    layers = [circuit_of(3, (name, 0)) for name in ("x", "z", "s")]
    estimates = [learn(layer, planted(), 600, seed=seed) for seed, layer in enumerate(layers)]
    alone = min(estimate.qubits().preparation_error_stderr[2] for estimate in estimates)
    assert DeviceNoise(estimates).qubits().preparation_error_stderr[2] > 0.95 * alone


def test_a_stated_preparation_error_holds_for_every_layer():
    free = learn(GATES[0], planted(), 600)
    stated = learn(GATES[1], planted(), 600, preparation_error=PREPARATION, seed=2)
    table = DeviceNoise([free, stated]).qubits()
    assert table.preparation_error.tolist() == pytest.approx([PREPARATION] * 3)
    assert table.preparation_error_stderr.max() < 1e-6
    other = estimate_noise(free.layer, free.snapshots, preparation_error=0.001)
    for first, disputed in (free, False), (other, True):
        warnings = " ".join(DeviceNoise([first, stated]).warnings)
        assert ("same preparation_error" in warnings) == disputed


@pytest.mark.slow
def test_the_error_bars_of_preparation_and_readout_cover():
    scores = []
    for seed in range(0, 24, 2):
        estimates = [
            learn(layer, planted(), 1000, 128, repetitions=(0, 1, 4, 16), seed=seed + index)
            for index, layer in enumerate(GATES)
        ]
        table = DeviceNoise(estimates).qubits()
        truth = {"preparation_error": PREPARATION, "readout_error_0": 0.01, "readout_error_1": 0.03}
        scores += [(table[name] - true) / table[f"{name}_stderr"] for name, true in truth.items()]
    # There are about 60 independent scores, whose root mean square scatters by 0.1.
    assert 0.65 < np.sqrt(np.mean(np.square(scores))) < 1.3
