import json
from functools import cache

import numpy as np
import pytest
from qiskit.circuit.library import RYGate
from qiskit.quantum_info import Chi, Operator, QubitSparsePauli, pauli_basis
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise
from tests.circuits.cases import circuit_of, learn


@cache
def estimate():
    planted = PlantedNoise(3).add_rotation("Y", [0], 0.3).add_pauli_error("XZ", [1, 2], 0.04)
    return learn(circuit_of(3, ("cz", 0, 1)), planted, physical_qubits=[9, 2, 5])


@cache
def unplaced():
    return estimate_noise(estimate().layer, estimate().snapshots)


@pytest.mark.parametrize("qubits", [[2, 5, 9], [5, 9], [2]])
@pytest.mark.parametrize("physical", [True, False])
def test_the_map_acts_on_the_chosen_qubits_as_the_whole_one_does(qubits, physical):
    whole = estimate().to_pauli_lindblad_map(physical=physical)
    part = estimate().to_pauli_lindblad_map(qubits, physical=physical)
    places = [[9, 2, 5].index(qubit) for qubit in qubits]
    assert part.num_qubits == len(qubits)
    for pauli in pauli_basis(len(qubits)):
        expected = whole.pauli_fidelity(QubitSparsePauli(pauli.apply_layout(places, 3)))
        assert part.pauli_fidelity(QubitSparsePauli(pauli)) == pytest.approx(expected)


def test_without_physical_qubits_the_numbers_are_the_layers():
    assert unplaced().to_pauli_lindblad_map([2, 0]) == estimate().to_pauli_lindblad_map([5, 9])


def test_a_marginal_by_physical_qubits():
    by_device = estimate().marginal(physical_qubits=[5, 9])
    assert np.array_equal(by_device.value, estimate().marginal([2, 0]).value)
    assert by_device.qubits == (2, 0)


@pytest.mark.parametrize("physical", [False, True])
def test_a_marginal_is_qiskits_chi(physical):
    marginal = estimate().marginal([0], physical)
    error = 4 * 2 * np.abs(marginal.stderr).max()
    assert marginal.to_chi().data == pytest.approx(Chi(Operator(RYGate(0.3))).data, abs=error)
    assert not physical or marginal.to_chi().is_cptp(atol=1e-5)


def test_the_first_qubit_of_a_marginal_is_the_first_of_its_chi():
    marginal = estimate().marginal([0, 2])
    dephasing = Chi(np.diag([2 * 0.96, 0, 0, 2 * 0.04]))
    truth = dephasing.tensor(Chi(Operator(RYGate(0.3))))
    error = 4 * 4 * np.abs(marginal.stderr).max()
    assert marginal.to_chi().data == pytest.approx(truth.data, abs=error)
    stored = json.loads(json.dumps(marginal, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert (stored.to_chi(), stored.qubits) == (marginal.to_chi(), (0, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: estimate().to_pauli_lindblad_map([0, 2]), r"\[0\] were not measured"),
        (lambda: estimate().to_pauli_lindblad_map([2, 2]), "repeated"),
        (lambda: estimate().to_pauli_lindblad_map([]), "empty"),
        (lambda: unplaced().to_pauli_lindblad_map([9]), "out of range"),
        (lambda: estimate().marginal(), "Give either"),
        (lambda: estimate().marginal([0], physical_qubits=[9]), "Give either"),
        (lambda: estimate().marginal(physical_qubits=[0]), r"\[0\] were not measured"),
        (lambda: unplaced().marginal(physical_qubits=[0]), "no physical qubits"),
        (lambda: estimate().process_fidelity.to_chi(), "Only the result of marginal"),
        (lambda: estimate().reconstruct().chi.to_chi(), "Only the result of marginal"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
