"""The experiment from end to end on Aer, against qiskit.quantum_info."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RXGate, RZGate, RZZGate, UnitaryGate
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Operator, Statevector, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment
from qiskit_ibm_runtime import SamplerV2

from qiskit_lowdeg import LowDegreeNoiseTomography, draw_settings, estimate_noise
from tests.experiment.helpers import (
    ASYMMETRIC,
    aer_with,
    assert_close,
    chi_of,
    experiment_on,
    layer_of,
    noise_of,
    snapshots_of,
)

ROUTES = {
    "default": lambda backend: {},
    "backend_run": lambda backend: {"backend_run": True},
    "counts": lambda backend: {"backend_run": True, "memory": False},
    "runtime": lambda backend: {"sampler": SamplerV2(backend)},
    "aer": lambda backend: {"sampler": AerSampler.from_backend(backend)},
    "qiskit": lambda backend: {"sampler": BackendSamplerV2(backend=backend)},
}


@pytest.mark.parametrize("route", ROUTES)
def test_reversed_cx_on_permuted_qubits_agrees_with_chi(route):
    backend = aer_with({"cx": ASYMMETRIC})
    experiment = experiment_on(layer_of(3, ("cx", 2, 0)), backend, [5, 1, 3], num_settings=600)
    noise = noise_of(experiment.run(seed_simulator=2, **ROUTES[route](backend)))
    truth = chi_of(ASYMMETRIC)
    assert_close(noise.marginal([2, 0]), truth, 0.03)
    assert_close(noise.chi("III", "XII"), truth[0, 1], 0.03)
    assert_close(noise.chi("III", "IIZ"), truth[0, 12], 0.03)
    assert noise.physical_qubits == (5, 1, 3)


def test_noise_before_the_layer_and_the_whole_gate():
    data = experiment_on(layer_of(2, ("cx", 0, 1)), aer_with({"cx": ASYMMETRIC})).run(
        seed_simulator=1, analysis=None
    )
    analysis, gate = data.experiment.analysis, Operator(CXGate())
    before = noise_of(analysis.run(data.block_for_results(), site="before"))
    assert_close(before.marginal([0, 1]), chi_of(gate.dot(ASYMMETRIC).dot(gate)), 0.03)
    whole = analysis.run(data, site="gate")
    assert_close(noise_of(whole).marginal([0, 1]), chi_of(ASYMMETRIC.dot(gate)), 0.06)
    assert list(whole.analysis_results(dataframe=True).name) == ["process_fidelity"]


def test_noiseless_cx_has_fidelity_one():
    experiment = experiment_on(layer_of(2, ("cx", 0, 1)), AerSimulator())
    data = experiment.run(seed_simulator=1).block_for_results()
    fidelity = data.analysis_results("process_fidelity", dataframe=True).value.iloc[0]
    assert fidelity.n == pytest.approx(1, abs=5e-4)
    assert fidelity.s < 1e-3
    assert isinstance(experiment, BaseExperiment)
    assert isinstance(experiment.analysis, BaseAnalysis)


def test_circuits_prepare_and_measure_what_the_settings_say():
    layer = layer_of(2, ("cx", 1, 0), ("t", 0))
    circuits = LowDegreeNoiseTomography(layer, num_settings=120, seed=3).circuits()
    settings = draw_settings(layer, 120, seed=3)
    labels = np.array([["+", "-"], ["r", "l"], ["0", "1"]])
    assert type(circuits) is list
    for row, circuit in enumerate(circuits):
        start = labels[settings.prep_basis[row], settings.prep_sign[row]]
        state = Statevector.from_label("".join(start[::-1]))
        state = state.evolve(layer) if settings.repetitions[row] else state
        expected = []
        for bits in [0, 0], [1, 0], [0, 1], [1, 1]:
            end = labels[settings.meas_basis[row], settings.meas_sign[row] ^ bits]
            expected.append(abs(Statevector.from_label("".join(end[::-1])).inner(state)) ** 2)
        actual = Statevector(circuit.remove_final_measurements(inplace=False)).probabilities()
        np.testing.assert_allclose(actual, expected, atol=1e-12)


@pytest.mark.parametrize("method", ["automatic", "matrix_product_state"])
def test_noise_attaches_to_every_kind_of_instruction(method):
    wrapped = layer_of(1, ("h", 0), ("s", 0)).to_gate(label="wrapped")
    layer = QuantumCircuit(8, 3)
    layer.append(UnitaryGate(random_unitary(4, seed=1), label="custom"), [1, 0])
    layer.iswap(2, 3)
    layer.barrier()
    layer.id(4)
    layer.delay(100, 5)
    layer.append(wrapped, [6])
    layer.sx(7)
    planted = {
        "custom": ([1, 0], ASYMMETRIC),
        "iswap": ([2, 3], Operator(RZZGate(0.4))),
        "id": ([4], amplitude_damping_error(0.2)),
        "delay": ([5], Operator(RZGate(0.3))),
        "wrapped": ([6], pauli_error([("Y", 0.1), ("I", 0.9)])),
        "sx": ([7], Operator(RXGate(0.3))),
    }
    backend = aer_with({name: error for name, (_, error) in planted.items()}, method=method)
    # Without calibration, noise that leaked into the basis changes' sx would show everywhere.
    experiment = experiment_on(layer, backend, num_settings=1000, repetitions=(1,))
    noise = noise_of(experiment.run(shots=8, seed_simulator=1))
    for qubits, error in planted.values():
        channel = error if isinstance(error, Operator) else error.to_quantumchannel()
        assert_close(noise.marginal(qubits), chi_of(channel), 0.06)


def test_a_labelled_wrapper_plants_crosstalk_between_blocks():
    layer = layer_of(4, ("cz", 0, 1), ("cz", 2, 3))
    layer.append(QuantumCircuit(4).to_gate(label="crosstalk"), range(4))
    error = Operator(layer_of(4, ("rzz", 0.2, 1, 2)))
    noise = noise_of(experiment_on(layer, aer_with({"crosstalk": error})).run(seed_simulator=1))
    (top,) = noise.errors().query("significant").itertuples()
    assert (top.kind, top.pauli, top.qubits, top.crosstalk) == ("coherent", "ZZ", (1, 2), True)
    assert abs(top.value - 0.2) < 4 * top.stderr < 0.08


@pytest.mark.slow
def test_error_bars_cover_over_neighbouring_seeds():
    error = amplitude_damping_error(0.2).compose(Operator(RXGate(0.3)))
    backend, truth, hits = aer_with({"x": error}), chi_of(error.to_quantumchannel()), []
    for seed in range(20):
        layer = layer_of(6, ("x", range(6)))
        experiment = experiment_on(layer, backend, num_settings=150, repetitions=(1,), seed=seed)
        noise = estimate_noise(layer, snapshots_of(experiment, shots=16, seed_simulator=seed))
        for estimate in (noise.marginal([qubit]) for qubit in range(6)):
            miss, stderr = estimate.value[0] - truth[0], estimate.stderr[0]
            hits += [abs(miss[0].real) < 1.96 * stderr[0].real]
            hits += [abs(miss[1].imag) < 1.96 * stderr[1].imag]
    assert 0.90 < np.mean(hits) < 0.995  # 0.95 ± 3.3 standard deviations of 240 trials


def boxed():
    circuit = QuantumCircuit(8)
    with circuit.box():
        circuit.cx(7, 2)
        circuit.noop(4)
    return circuit


def test_a_box_is_measured_on_its_physical_qubits():
    experiment = experiment_on(boxed().data[0], aer_with({"cx": ASYMMETRIC}), num_settings=800)
    noise = noise_of(experiment.run(seed_simulator=1))
    assert noise.physical_qubits == (2, 4, 7)
    assert_close(noise.marginal([2, 0]), chi_of(ASYMMETRIC), 0.04)
    assert experiment_on(boxed(), num_settings=800)._checksum() == experiment._checksum()
    with pytest.raises(ValueError, match=r"box is on physical qubits \[2, 4, 7\]"):
        experiment_on(boxed(), None, [0, 1, 2])


def test_an_empty_layer_runs():
    noise = noise_of(experiment_on(QuantumCircuit(1), AerSimulator(), num_settings=200).run())
    assert noise.process_fidelity.value == pytest.approx(1, abs=2e-3)


def test_repetitions_sharpen_the_estimate_of_one_layer():
    error = depolarizing_error(0.008, 2).compose(Operator(RZZGate(0.03)))
    layer, backend = layer_of(2, ("cz", 0, 1)), aer_with({"cz": error})
    angles = []
    for depths in (0, 1), (0, 1, 2, 4, 8, 16):
        experiment = experiment_on(layer, backend, num_settings=1200, repetitions=depths)
        noise = noise_of(experiment.run(seed_simulator=1))
        assert_close(noise.process_fidelity, chi_of(error.to_quantumchannel())[0, 0].real, 0.003)
        angles.append(noise.errors().query("kind == 'coherent' and pauli == 'ZZ'").iloc[0])
        assert abs(angles[-1].value - 0.03) < 4 * angles[-1].stderr
    assert angles[1].stderr < angles[0].stderr / 3


@pytest.mark.parametrize("design", ["balanced", "pauli", "uniform"])
def test_the_design_is_recorded_in_the_snapshots(design):
    layer = layer_of(2, ("cz", 0, 1))
    experiment = experiment_on(layer, AerSimulator(), num_settings=40, design=design)
    seen, drawn = snapshots_of(experiment).settings, draw_settings(layer, 40, design=design, seed=1)
    np.testing.assert_equal(dict(seen.design), dict(drawn.design))
    for name in "prep_basis", "prep_sign", "meas_basis", "meas_sign", "repetitions":
        np.testing.assert_array_equal(getattr(seen, name), getattr(drawn, name))


WIDE = layer_of(100, *(("cz", qubit, qubit + 1) for qubit in range(0, 100, 2)))


@pytest.mark.slow
def test_a_hundred_qubits():
    error = Operator(RZZGate(0.12))
    experiment = experiment_on(WIDE, aer_with({"cz": error}), num_settings=300, degree=1)
    noise = noise_of(experiment.run(shots=32, seed_simulator=1))
    assert_close(noise.process_fidelity, chi_of(error)[0, 0].real ** 50, 0.02)


@pytest.mark.parametrize(
    ("error", "method", "route"),
    [
        (Operator(RZZGate(0.1)), "automatic", "backend_run"),
        (Operator(RZZGate(0.1)), "matrix_product_state", "runtime"),
        (depolarizing_error(0.01, 2), "automatic", "aer"),
        (depolarizing_error(0.01, 2), "stabilizer", "default"),
    ],
)
def test_a_hundred_qubits_in_one_simulation(error, method, route):
    backend = aer_with({"cz": error}, method=method)
    experiment = experiment_on(WIDE, backend, num_settings=4)
    snapshots = snapshots_of(experiment, shots=2, **ROUTES[route](backend))
    np.testing.assert_array_equal(snapshots.outcomes[::2, 1], snapshots.prep_sign[::2])
    assert experiment._transpiled_circuits()[0].num_qubits == 100


@pytest.mark.parametrize(
    ("method", "route"),
    [("automatic", "runtime"), ("statevector", "default"), ("stabilizer", "backend_run")],
)
def test_a_method_that_cannot_do_it_says_which_to_choose(method, route):
    backend = aer_with({"cz": Operator(RZZGate(0.1))}, method=method)
    with pytest.raises(ValueError, match=f"{method}.*100 qubits.*matrix_product_state"):
        experiment_on(WIDE, backend, num_settings=4).run(**ROUTES[route](backend))
