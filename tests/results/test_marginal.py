from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Chi
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import assert_standard_normal, coverage, cz_layer, measure
from tests.exact import within


@pytest.fixture(scope="module", params=["after", "before"])
def mixed(request):
    layer = QuantumCircuit(7)
    layer.cx(1, 0)
    layer.rzz(0.6, 2, 4)
    layer.t(5)
    planted = PlantedNoise(7).add_rotation("XY", [0, 4], 0.4).add_rotation("Y", [1], 0.3)
    planted.add_channel(amplitude_damping_error(0.1), [2]).add_pauli_error("ZX", [3, 5], 0.05)
    planted.add_readout_error(0.01, 0.04)
    return measure(layer, planted, 3000, 64, site=request.param), planted


@pytest.mark.parametrize(
    ("mixed", "qubits"),
    [
        *product(["after", "before"], [[2], [1, 0], [4, 0], [5, 2, 3]]),
        pytest.param("after", [4, 1, 0, 2], marks=pytest.mark.slow),
    ],
    indirect=["mixed"],
)
def test_marginals_within_and_across_blocks(mixed, qubits):
    noise, planted = mixed
    result, truth = noise.marginal(qubits), planted.marginal(qubits)
    assert within(result, truth, sigmas=4 + len(qubits) / 2)
    assert np.median(np.abs(result.stderr)) < 0.01
    if len(qubits) > 2:
        assert 0.92 < coverage((result.value - truth).real, result.stderr.real) < 0.98


@pytest.mark.parametrize(("gates", "qubits"), [(1, [2, 0, 1]), (0, [1, 2, 0])])
def test_the_marginal_on_all_qubits_has_the_layers_fidelity(gates, qubits):
    layer, planted = cz_layer(3, gates)
    planted.add_rotation("ZZ", [1, 2], 0.05).add_readout_error(0.01)
    noise = measure(layer, planted, 1000, 64, (0, 1, 4, 16))
    chi, fidelity = noise.marginal(qubits), noise.process_fidelity
    # The marginal also holds the joint rates that the model lacks, with their errors.
    of_those = np.sqrt(chi.stderr[0, 0].real ** 2 - fidelity.stderr**2)
    assert chi.value[0, 0].real == pytest.approx(fidelity.value, abs=3.5 * of_those)
    assert np.trace(chi.value).real == pytest.approx(1 - noise.qubits().leakage.sum(), abs=1e-4)
    assert within(chi, planted.marginal(qubits), sigmas=5)


@pytest.mark.slow
def test_the_variance_is_independent_of_the_width_on_non_clifford_layers():
    errors = []
    for count in 4, 120:
        layer = QuantumCircuit(count)
        layer.rzz(0.5, range(0, count, 2), range(1, count, 2))
        planted = PlantedNoise(count).add_rotation("ZZ", [1, 2], 0.2).add_readout_error(0.02)
        result = measure(layer, planted, 2000, 32).marginal([1, 2])
        assert within(result, planted.marginal([1, 2]))
        errors.append(np.linalg.norm(result.stderr))
    assert errors[1] == pytest.approx(errors[0], rel=0.1)


@pytest.mark.slow
def test_the_physical_fit_beats_process_tomography():
    """Tuned process tomography has errors of 0.015 and 4.1e-4 on this case, with as many shots."""
    layer = cz_layer(2)[0]
    planted = PlantedNoise(2).add_channel(depolarizing_error(0.005, 2), [0, 1])
    truth = planted.add_rotation("ZZ", [0, 1], 0.04).marginal([0, 1])
    gaps, errors = [], []
    for seed in range(16):
        fit = measure(layer, planted, 2250, 64, (1,), seed=seed).marginal([0, 1], physical=True)
        assert Chi(4 * fit.value).is_cptp()
        gaps.append(fit.value - truth)
        errors.append(fit.stderr[0, 0].real)
    assert np.sqrt(np.mean(np.linalg.norm(gaps, axis=(1, 2)) ** 2)) < 0.012
    # Few runs fix an RMS error poorly, so the error bars hold the claim, and the runs test them.
    assert np.mean(errors) < 4.1e-4
    assert_standard_normal(np.real(gaps)[:, 0, 0] / errors)


def test_the_physical_fit_across_blocks(mixed):
    noise, planted = mixed
    truth, fit = planted.marginal([4, 0]), noise.marginal([4, 0], physical=True)
    assert Chi(4 * fit.value).is_cptp()
    assert np.linalg.norm(fit.value - truth) < np.linalg.norm(noise.marginal([4, 0]).value - truth)
    assert within(fit, truth)


@pytest.mark.parametrize(
    ("qubits", "message"),
    [
        ([0, 0], "repeated"),
        ([9], "out of range"),
        ([], "1 to 4"),
        (range(5), "not 5"),
        (2, "sequence"),
    ],
)
def test_bad_qubits_are_named(mixed, qubits, message):
    with pytest.raises(ValueError, match=message):
        mixed[0].marginal(qubits)
