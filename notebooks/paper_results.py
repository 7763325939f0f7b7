"""The computations behind paper.ipynb. They use private modules, and are no part of the API.

Everything follows the paper's protocol: one use of the layer, uniform settings, one shot for each,
perfect preparation and readout, and the plain mean of G with nothing subtracted.
"""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import iSwapGate
from qiskit.quantum_info import SparsePauliOp
from scipy import linalg, stats

from qiskit_lowdeg import Snapshots, entry_variance
from qiskit_lowdeg._duals.dual import shared_dual
from qiskit_lowdeg._duals.frame import cells_of
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._paulis import chi_functionals, from_digits, parse_pauli, walsh
from qiskit_lowdeg.simulation import PlantedNoise, simulate

Pauli = tuple[str, list[int]]
Entry = tuple[Pauli, Pauli]
Case = tuple[QuantumCircuit, PlantedNoise]


def entry(letters: str, qubit: int = 0) -> Entry:
    """Return the entry with two letters, such as "IX", on one qubit and I on all the others."""
    return (letters[0], [qubit]), (letters[1], [qubit])


def decaying_noise(n: int) -> PlantedNoise:
    """Return exp(-iγX) and then a Z flip with chance p, where p = γ = 0.1 exp(-|q - n // 2|)."""
    noise = PlantedNoise(n)
    for qubit in range(n):
        size = 0.1 * np.exp(-abs(qubit - n // 2))
        noise.add_rotation("X", [qubit], 2 * size).add_pauli_error("Z", [qubit], size)
    return noise


def correlated_model(n: int, strength: float = 0.1) -> Case:
    """Return no gate, and the correlated Kraus model."""
    return QuantumCircuit(n), PlantedNoise(n).add_correlated_kraus(strength)


def single_iswap(n: int) -> Case:
    """Return one iSWAP in the middle as part of the channel, so that nothing is inverted."""
    return QuantumCircuit(n), decaying_noise(n).add_channel(iSwapGate(), [n // 2 - 1, n // 2])


def iswap_layer(n: int) -> Case:
    """Return iSWAPs on qubits (0, 1), (2, 3), ... and the noise after them."""
    layer = QuantumCircuit(n)
    layer.iswap(range(0, n - 1, 2), range(1, n, 2))
    return layer, decaying_noise(n)


def t_layer(n: int) -> Case:
    """Return a T gate on every qubit and the noise after them."""
    layer = QuantumCircuit(n)
    layer.t(range(n))
    return layer, decaying_noise(n)


def variance(case: Case, which: Entry, dual: str = "optimal") -> float:
    """Return the exact E|G|² - |E G|²."""
    parts = entry_variance(*case, *which, design="uniform", dual=dual, calibrated=False)
    return parts.unsubtracted.real + parts.unsubtracted.imag


def shot_values(layer: QuantumCircuit, data: Snapshots, which: Entry, dual: str) -> np.ndarray:
    """Return G for the single shot of every setting."""
    sides = np.array([parse_pauli(side, layer.num_qubits) for side in which])
    rows, bits = np.arange(data.num_settings), data.outcomes[:, 0]
    values = np.ones(len(rows), dtype=complex)
    for block in split_layer(layer):
        qubits, k = list(block.qubits), block.width
        left, right = from_digits(sides[:, qubits], 4)
        estimator = shared_dual(block.ptm * (dual == "optimal")).estimator(
            chi_functionals([left], [right], k) @ block.ptm
        )
        table = estimator(np.arange(18**k))[:, :, 0] @ walsh(k)
        values *= table[cells_of(data.settings, qubits, rows), from_digits(bits[:, qubits], 2)]
    return values


def settling_time(values: np.ndarray, truth: complex, precision: float, window: int) -> int | None:
    """Return the first count of samples from which the mean stays close for ``window`` counts."""
    running = np.cumsum(values) / np.arange(1, len(values) + 1)
    misses = np.append(0, np.cumsum(np.abs(running - truth) >= precision))
    starts = np.flatnonzero(misses[window:] == misses[:-window])
    return int(starts[0]) + 1 if starts.size else None


def samples_needed(
    case: Case,
    entries: list[Entry],
    *,
    dual: str = "optimal",
    window: int = 500,
    precision: float = 0.05,
    runs: int = 10,
    seed: int = 0,
) -> np.ndarray:
    """Return the settling times, with shape (runs, entries); a run grows until all have settled."""
    layer, noise = case
    rng = np.random.default_rng([seed, layer.num_qubits])
    truths = [noise.chi(*which) for which in entries]
    result = []
    for _ in range(runs):
        values, times = np.zeros((len(entries), 0)), [None]
        while None in times:
            data = simulate(layer, noise, max(4096, values.shape[1]), 1, seed=rng)
            values = np.hstack([values, [shot_values(layer, data, e, dual) for e in entries]])
            times = [settling_time(*p, precision, window) for p in zip(values, truths, strict=True)]
        result.append(times)
    return np.array(result)


def psd_sums(size: int, rng: np.random.Generator, centred: bool = True) -> tuple[float, float]:
    """Return Σ χ_ab and Σ |χ_ab| for χ = B Bᵀ / tr(B Bᵀ), with B a random square matrix.

    B's entries are normal, or with ``centred=False`` uniform on [0, 1]. χ is never formed: past
    256 rows, the second sum is extrapolated from the off-diagonal entries of the first 256.
    """
    draw = rng.standard_normal if centred else rng.random
    total, trace, typical = np.zeros(size), 0.0, 0.0
    for start in range(0, size, 256):
        rows = draw((min(256, size - start), size))
        total += rows.sum(axis=0)
        trace += np.vdot(rows, rows)
        if not start:
            typical = np.abs((rows @ rows.T)[np.triu_indices(len(rows), 1)]).mean()
    return total @ total / trace, 1 + size * (size - 1) * typical / trace


def bit_flip_truncation(n: int, p: float, degree: int) -> dict[str, float]:
    """Return what truncation loses of independent bit flips, and the bounds on its ℓ2² error."""
    weights = np.arange(degree + 1, n + 1)
    each = (1 - p) ** (n - weights) * p**weights
    gap = (degree + 1) / n - p**2
    return {
        "l2_squared": stats.binom.pmf(weights, n, p) @ each,
        "lost_trace": stats.binom.sf(degree, n, p),
        "printed_bound": np.exp(-2 * n * gap),
        "hoeffding_bound": np.exp(-2 * n * max(gap, 0) ** 2),
    }


def spurious_truncation_cz(n: int, alpha: float, degree: int) -> float:
    """Return the exact ℓ2² error for CZ gates with α Σ Z Z along an open chain, at t = 1.

    The error is Π (cos α - i sin α ZZ). A qubit has a Z if just one of its two bonds has a ZZ.
    """
    bond = np.array([np.cos(alpha), np.sin(alpha)]) ** 2
    # Indexed by the last bond's choice and by the weight so far.
    chances = np.zeros((2, n + 1))
    chances[0, 0] = 1
    for choices in [bond] * (n - 1) + [np.array([1, 0])]:
        chances = choices[:, None] * (chances + np.roll(chances[::-1], 1, axis=1))
    return _unitary_truncation(chances[0, degree + 1 :].sum())


def spurious_truncation(gate: SparsePauliOp, n: int, alpha: float, degree: int) -> float:
    """Return the same for any two-qubit gate Hamiltonian, from dense matrices."""
    pairs = [gate.apply_layout([q, q + 1], n) for q in range(0, n - 1, 2)]
    chain = SparsePauliOp.from_sparse_list([("ZZ", [q, q + 1], alpha) for q in range(n - 1)], n)
    ideal = SparsePauliOp.sum(pairs).to_matrix()
    error = linalg.expm(-1j * (ideal + chain.to_matrix())) @ linalg.expm(1j * ideal)
    terms = SparsePauliOp.from_operator(error, atol=1e-14, rtol=1e-14)
    heavy = (terms.paulis.x | terms.paulis.z).sum(axis=1) > degree
    return _unitary_truncation(np.sum(np.abs(terms.coeffs[heavy]) ** 2))


def _unitary_truncation(lost: float) -> float:
    # A unitary's χ has rank 1, so the part that is kept has the squared norm (1 - lost)².
    return float(lost * (2 - lost))


def spurious_bound(n: int, alpha: float, degree: int) -> float:
    """Return the paper's bound for h = t = 1, or NaN where its condition fails."""
    ratio = 2 * alpha * (2 * n) ** 2
    return 2 * ratio ** (2 * -(-degree // 4)) if ratio < 0.5 else np.nan


#: exp(-iH) is the gate.
ISWAP_HAMILTONIAN = SparsePauliOp(["XX", "YY"], [-np.pi / 4] * 2)
CZ_HAMILTONIAN = SparsePauliOp(["II", "IZ", "ZI", "ZZ"], np.pi / 4 * np.array([1, -1, -1, 1]))
