import numpy as np
import pytest
from qiskit.quantum_info import PTM, Chi, Pauli, random_quantum_channel, random_unitary

from qiskit_lowdeg._paulis import chi_to_ptm, parse_pauli, ptm_to_chi, unitary_ptm


@pytest.mark.parametrize("width", [1, 2, 3])
def test_the_matrix_forms_are_qiskits(width):
    channel, unitary = random_quantum_channel(2**width, seed=1), random_unitary(2**width, seed=2)
    chi, ptm = Chi(channel).data / 2**width, PTM(channel).data
    np.testing.assert_allclose(ptm_to_chi(ptm), chi, atol=1e-12)
    np.testing.assert_allclose(chi_to_ptm(chi), ptm, atol=1e-12)
    np.testing.assert_allclose(unitary_ptm(unitary.data), PTM(unitary).data, atol=1e-12)


@pytest.mark.parametrize(
    "form", ["YIX", Pauli("YIX"), ("XY", [0, 2]), ("YX", np.array([2, 0])), ("XIY", range(3))]
)
def test_every_form_of_a_pauli(form):
    assert parse_pauli(form, 3).tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ("XX", "'XX' has length 2.*3 qubits"),
        ("XQZ", "'Q'"),
        (Pauli("-XXX"), "phase"),
        (("XZ", [1, 1]), "Qubit 1 is repeated"),
        (("X", [3]), "Qubit 3.*out of range"),
        (("X", [-1]), "-1"),
        (7, "not 7"),
    ],
)
def test_a_bad_pauli_is_named(form, message):
    with pytest.raises(ValueError, match=message):
        parse_pauli(form, 3)
