"""The second step of the paper's Algorithm 1: the full χ on the selected Paulis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit.quantum_info import PauliList

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._limits import ONE_EVENT
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._whole_layer.control import predicted_variation
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import calibrated, nonzero
from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction
from qiskit_lowdeg._whole_layer.selection import LEAST_IDENTITY, Selection, Sparse
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

MAX_KEPT_PAULIS = 256
_TOLERATED_LOSS = 0.02
_NOISE_SCORE = 2.5


def reconstruct(whole: WholeLayer, selection: Selection, threshold: float | None) -> Reconstruction:
    """Estimate each entry from the half of the settings that did not select its Paulis.

    An entry that both halves select is the mean of the two estimates, so no setting is wasted.
    """
    data, sample = whole.data, whole.data.samples[1]
    chosen = [selection.chosen(half, threshold) for half in (0, 1)]
    found = {
        pauli: max(sizes.get(pauli, 0) for sizes in chosen) for sizes in chosen for pauli in sizes
    }
    paulis: list[Sparse] = [(), *sorted(found, key=lambda pauli: -found[pauli])]
    warnings = []
    if len(paulis) > MAX_KEPT_PAULIS:
        warnings.append(
            f"{len(paulis)} Paulis passed the threshold; the {MAX_KEPT_PAULIS} largest are kept."
        )
        paulis = paulis[:MAX_KEPT_PAULIS]
    blocks = range(len(data.blocks))
    letters = np.array([[dict(pauli).get(block, 0) for block in blocks] for pauli in paulis])
    factors, indices = _factors(whole, letters)
    sums = _group_sums(factors, indices, paulis)
    first_estimate = sample.total(sums).with_floor(ONE_EVENT / sample.num_shots)
    sums -= predicted_variation(first_estimate, factors, indices, letters)

    selected = [np.array([not pauli or pauli in sizes for pauli in paulis]) for sizes in chosen]
    first, second = (np.outer(mask, mask).ravel() for mask in selected)
    halves = np.arange(NUM_GROUPS) >= selection.boundary
    # Row g: whether group g's half may estimate each entry.
    used = np.where(halves[:, None], first | ~second, second | ~first)
    shares = used * sample.shares[:, None]
    total = shares.sum(axis=0)
    value = np.sum(used * sums, axis=0) / total
    deviations = (
        (used * sums - shares * value) / total / np.sqrt(np.maximum(1 - shares / total, 1e-9))
    )
    expected = np.prod(
        [f.expected[index] for f, index in zip(factors, indices, strict=True)], axis=0
    )
    floor = ONE_EVENT / sample.num_shots / total
    raw = Grouped(value + expected, deviations, sample.dof).with_floor(floor)
    chi = calibrated(raw, factors, indices)

    count = len(paulis)
    chi = chi[np.arange(count**2).reshape(count, count)]
    chi = chi.linear(lambda x: (x + x.conj().swapaxes(-1, -2)) / 2, chi.floor)
    trace = chi.linear(lambda x: np.einsum("...ii", x).real, chi.floor[0, 0].real)
    left_out = 1 - trace
    warning = whole.unreliability(range(len(data.blocks)))
    if warning:
        warnings.append(warning)
        least = whole.typical_error(range(len(data.blocks)))
        chi, left_out = chi.with_floor(least), left_out.with_floor(least)
    discarded = 1 - data.survival(1).value if data.lossy else 0.0
    if left_out.value - discarded > max(_TOLERATED_LOSS, 3 * left_out.stderr):
        warnings.append(
            f"The kept Paulis leave out {left_out.value - discarded:.1%} of the channel's weight, "
            f"so the low-degree ansatz does not hold at degree {data.options.degree} and this "
            "threshold. Raise the degree, take more shots, or use errors() and marginal()."
        )
    average = data.options.average
    matrix = hermitian(chi.estimate("whole-layer estimator, cross-fitted", average, warning))
    return Reconstruction(
        _pauli_list(whole, letters),
        _without_noisy_coherences(matrix) if threshold is None else matrix,
        left_out.estimate("1 - trace of χ on the kept Paulis", average, warning),
        tuple(warnings),
    )


def _without_noisy_coherences(chi: Estimate) -> Estimate:
    """Set the coherences between two errors to zero where noise explains them.

    They are most of the entries, the noisiest, and zero for independent errors. What is removed
    is added to the error.
    """
    inner = ~np.eye(len(chi.value), dtype=bool)
    inner[0] = inner[:, 0] = False
    value, stderr = chi.value.copy(), chi.stderr.copy()
    for part, error in (value.real, stderr.real), (value.imag, stderr.imag):
        noise = inner & (np.abs(part) < _NOISE_SCORE * error)
        error[noise], part[noise] = np.hypot(error, part)[noise], 0
    method = f"{chi.method}; coherences between errors within {_NOISE_SCORE:g}σ of zero are zero"
    return Estimate(value, stderr, method, chi.warning)


def hermitian(estimate: Estimate) -> Estimate:
    """Give the diagonal of a χ matrix, which is real, no imaginary part and no error of one."""
    off_diagonal = 1 - np.eye(len(estimate.value))
    value, stderr = (x.real + 1j * off_diagonal * x.imag for x in (estimate.value, estimate.stderr))
    return Estimate(value, stderr, estimate.method, estimate.warning)


def _factors(whole: WholeLayer, letters: np.ndarray) -> tuple[list[Factor], list[np.ndarray]]:
    """Return each block's factor, and which of its functions each flattened entry uses."""
    factors, indices = [], []
    for block in range(len(whole.data.blocks)):
        distinct, place = np.unique(letters[:, block], return_inverse=True)
        factors.append(
            whole.factor(
                block,
                np.repeat(distinct, len(distinct)).tolist(),
                np.tile(distinct, len(distinct)).tolist(),
            )
        )
        indices.append((place[:, None] * len(distinct) + place).ravel())
    return factors, indices


def _group_sums(
    factors: Sequence[Factor], indices: Sequence[np.ndarray], paulis: Sequence[Sparse]
) -> np.ndarray:
    """Return every group's weighted sum for each flattened entry.

    Entries whose two Paulis share no block factorise, and come from one matrix product.
    """
    sample, count = factors[0].sample, len(paulis)
    supports = [{block for block, _ in pauli} for pauli in paulis]
    sharing = [
        (a, b, sorted(supports[a] | supports[b]))
        for a in range(count)
        for b in range(a, count)
        if supports[a] & supports[b]
    ]
    sums = np.zeros((NUM_GROUPS, count, count), complex)
    for chunk in sample.chunks(range(len(factors)), 2**13, merge=True):
        product, ratios = chunk.weights.copy(), []
        for block, factor in enumerate(factors):
            table = factor.table(chunk.positions)
            identity = nonzero(table[:, :, :1].real, LEAST_IDENTITY)
            product *= chunk.lookup(block, identity[:, :, 0])
            ratios.append(table / identity)

        def values(a: int, b: int, blocks: Sequence[int]) -> np.ndarray:
            result = np.ones(product.shape, complex)  # noqa: B023
            for block in blocks:
                result *= chunk.lookup(block, ratios[block][:, :, indices[block][a * count + b]])  # noqa: B023
            return result

        column = np.array([values(a, 0, sorted(support)) for a, support in enumerate(supports)])
        shared = np.array([np.sum(product * values(*entry), axis=1) for entry in sharing])
        for group, rows in sample.segments(chunk):
            first_column = column[:, rows].reshape(count, -1)
            part = first_column * product[rows].ravel() @ first_column.conj().T
            if sharing:
                a, b = np.array([entry[:2] for entry in sharing]).T
                part[a, b] = shared[:, rows].sum(axis=1)
                part[b, a] = part[a, b].conj()
            sums[group] += part
    return sums.reshape(NUM_GROUPS, -1)


def _pauli_list(whole: WholeLayer, letters: np.ndarray) -> PauliList:
    by_qubit = np.zeros((len(letters), whole.data.num_qubits), int)
    for block, paulis in zip(whole.data.blocks, letters.T, strict=True):
        by_qubit[:, list(block.qubits)] = digits(4, block.width)[paulis]
    return PauliList(["".join(LETTERS[i] for i in row[::-1]) for row in by_qubit])
