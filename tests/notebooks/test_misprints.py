"""Each misprint that docs/paper.md lists: the printed form fails, and the corrected one holds."""

import itertools
from math import comb

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus, Pauli, pauli_basis

from notebooks import paper_results
from qiskit_lowdeg._duals.dual import shared_dual
from qiskit_lowdeg._paulis import chi_functionals, walsh
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.simulation.reference import papers_kraus

SIGMA = np.array([Pauli(letter).to_matrix() for letter in "IXYZ"])
# Axes: prepared basis, measured basis, prepared sign, outcome. Bases are numbered 1, 2, 3.
B_S, B_R, E_S, E_R = np.indices((3, 3, 2, 2)).reshape(4, -1) + np.array([[1], [1], [0], [0]])
S, R = ((SIGMA[0] + (-1) ** e[:, None, None] * SIGMA[b]) / 2 for b, e in ((B_S, E_S), (B_R, E_R)))
F = np.einsum("xij,ajk,xkl,bli->xab", R, SIGMA, S, SIGMA) / 18
OPPOSITE = (B_R == B_S) & (E_R != E_S)


def levi_civita(i, j, k):
    return (i - j) * (j - k) * (k - i) / 2


def g_min(a, b, printed):
    """The paper's table of the one-qubit dual."""
    parity = (-1) ** (E_R + E_S)
    if a == b == 0:
        return np.where(OPPOSITE, -3.5, 1)
    if a == b:
        return OPPOSITE * np.where(a == B_R, 4.5, -4.5) * (1 if printed else -1)
    if b == 0:
        return g_min(0, a, printed).conj()
    if a == 0:
        return first_row(b, printed)
    crossed = (a == B_R) * (b == B_S) + (b == B_R) * (a == B_S)
    third = OPPOSITE * (6 - a - b == B_R) * 4.5 * (-1) ** E_S
    return 2.25 * parity * crossed + third * (1 if printed else 1j * levi_civita(a, b, B_R))


def first_row(b, printed):
    real = 0.9 * ((-1) ** E_R * (b == B_R) + (-1) ** E_S * (b == B_S))
    imaginary = 2.25 * levi_civita(B_R, B_S, b) * (-1) ** (E_R + E_S)
    return real / (1 + (b == B_R) * (b == B_S)) + 1j * imaginary * (1 if printed else -1)


def bias(g, a, b):
    return np.abs(np.tensordot(g, F, 1) - np.outer(np.eye(4)[a], np.eye(4)[b])).max()


def ours(a, b, guess):
    estimator = shared_dual(guess).estimator(chi_functionals([a], [b], 1))
    return (estimator(np.arange(18))[:, :, 0] @ walsh(1)).ravel()


@pytest.mark.parametrize(("a", "b"), list(itertools.product(range(4), repeat=2)))
def test_the_table_of_duals(a, b):
    assert bias(g_min(a, b, printed=False), a, b) < 1e-12
    assert (bias(g_min(a, b, printed=True), a, b) > 0.4) == (a + b > 0)
    np.testing.assert_allclose(ours(a, b, np.eye(4)), g_min(a, b, printed=False), atol=1e-4)


def test_the_shadow_dual_needs_the_transposed_input():
    bell = SIGMA.reshape(4, 4) / np.sqrt(2)

    def shadow(inputs, a, b):
        pairs = zip(3 * R - SIGMA[0], 3 * inputs - SIGMA[0], strict=True)
        return np.array([bell[a].conj() @ np.kron(r, s) @ bell[b] for r, s in pairs])

    assert bias(shadow(S, 0, 0), 0, 0) > 0.4
    for a, b in itertools.product(range(4), repeat=2):
        assert bias(shadow(S.conj(), a, b), a, b) < 1e-12
        np.testing.assert_allclose(ours(a, b, np.zeros((4, 4))), shadow(S.conj(), a, b), atol=1e-9)


def test_the_kraus_model_needs_a_square_root_and_an_orthogonal_matrix():
    right = papers_kraus(3, 0.2)
    assert right.is_cptp()
    assert not Kraus([op / np.sqrt(3 * 1.04) for op in right.data]).is_tp()
    # A normal matrix that is not orthogonal: 2 × the identity.
    flips = [Pauli(label).to_matrix() for label in ("IIX", "IXI", "XII")]
    assert not Kraus([(np.eye(8) + 0.4j * flip) / np.sqrt(3 * 1.04) for flip in flips]).is_tp()


def test_the_number_of_low_weight_paulis():
    paulis = pauli_basis(5)
    count = np.sum((paulis.x | paulis.z).sum(axis=1) <= 2)
    assert count == sum(3**i * comb(5, i) for i in range(3))
    assert count != sum(3**2 * comb(5, 2) for _ in range(3))


def test_halving_the_error_takes_four_times_the_shots_at_degree_one():
    layer, noise = QuantumCircuit(2), PlantedNoise(2).add_correlated_kraus(0.3)
    data = simulate(layer, noise, 160_000, 1, seed=1)
    values = paper_results.shot_values(layer, data, paper_results.entry("IX"), "optimal").imag
    few, many = (values.reshape(-1, size).mean(axis=1).std() for size in (50, 200))
    # 1/ε or 1/ε^d would give a ratio of 4. The ratio's own error is about 0.05.
    assert few / many == pytest.approx(2, abs=0.2)


def test_hoeffdings_bound_needs_its_square():
    short = paper_results.bit_flip_truncation(3, 0.5, 2)
    assert short["printed_bound"] < short["l2_squared"] == pytest.approx(0.5**6)
    for n, p, degree in itertools.product((3, 4, 10, 100), (0.01, 0.1, 0.5, 0.9), (1, 2)):
        result = paper_results.bit_flip_truncation(n, p, degree)
        assert result["l2_squared"] <= result["hoeffding_bound"]
