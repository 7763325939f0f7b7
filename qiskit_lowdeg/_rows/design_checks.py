"""How the settings were drawn: the stated design if they agree with it, else what they show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce

import numpy as np
from scipy.special import gammaln

from qiskit_lowdeg._duals.frame import cell_probabilities, choice_of_cell
from qiskit_lowdeg._limits import DESIGN_LOG_EVIDENCE
from qiskit_lowdeg._paulis import digits

_CONCENTRATIONS = 4.0 ** np.arange(9)[:, None]


def stated_probabilities(
    design: Sequence[tuple[tuple[int, ...], np.ndarray]], qubits: tuple[int, ...]
) -> np.ndarray:
    """Return the chance of each of a block's cells from the design's tables inside the block."""
    choices = np.ones(9 ** len(qubits))
    for on, table in design:
        chosen = digits(9, len(qubits))[:, [qubits.index(qubit) for qubit in on]]
        choices *= table[chosen @ 9 ** np.arange(len(on))]
    return cell_probabilities(choices / choices.sum())


def block_probabilities(
    stated: np.ndarray,
    known: Iterable[np.ndarray],
    cells: np.ndarray,
    weights: np.ndarray,
    size: float,
    width: int,
) -> np.ndarray:
    """Return the simplest distribution of a block's cells that the settings do not contradict.

    Args:
        stated: The design's own probabilities, which are tried first.
        known: Designs that the settings may come from without saying so.
        cells: The block's cell in each setting.
        weights: Each setting's share.
        size: The effective number of independent settings.
        width: The block's number of qubits.
    """
    seen = np.bincount(cells, weights, 18**width)
    for candidate in _candidates(stated, known, seen, width):
        if not _contradicts(seen * size, candidate, width):
            return candidate
    return seen


def _candidates(
    stated: np.ndarray, known: Iterable[np.ndarray], seen: np.ndarray, width: int
) -> Iterator[np.ndarray]:
    yield stated
    yield from sorted(known, key=lambda design: -seen @ np.log(design))
    singles = [np.bincount(cell, seen, 18).reshape(3, 3, 2) for cell in digits(18, width).T[::-1]]
    apart = [single.sum(1, keepdims=True) * single.sum((0, 2), keepdims=True) for single in singles]
    for factors in (apart, singles):
        yield reduce(np.kron, [factor.ravel() for factor in factors])
    yield cell_probabilities(np.bincount(choice_of_cell(width), seen))


@cache
def _views(width: int) -> list[np.ndarray]:
    """Coarse labels of the cells; a bias shows soonest in the coarsest view that holds it."""
    views = [np.arange(18**width), choice_of_cell(width)]
    for cell in digits(18, width).T:
        views += [cell // 2, cell // 2 % 3, cell % 2, 2 * (cell // 6) + cell % 2]
    return views


def _contradicts(counts: np.ndarray, probabilities: np.ndarray, width: int) -> bool:
    """Compare with Dirichlet mixtures around the design: a valid test at any sample size."""
    if np.any(counts[probabilities == 0] > 0):
        return True
    total = counts.sum()
    spread = gammaln(_CONCENTRATIONS) - gammaln(_CONCENTRATIONS + total)
    for view in _views(width):
        seen, expected = np.bincount(view, counts), np.bincount(view, probabilities)
        seen, expected = seen[seen > 0], expected[seen > 0]
        prior = _CONCENTRATIONS * expected
        terms = gammaln(prior + seen) - gammaln(prior) - seen * np.log(expected)
        if np.max(terms.sum(axis=1, keepdims=True) + spread) > DESIGN_LOG_EVIDENCE + 3:
            return True
    return False


def check_not_copied(codes: np.ndarray, block_of: np.ndarray) -> None:
    """Refuse settings that give qubits of different blocks the same preparations or bases.

    ``codes`` are the one-qubit cells of the distinct settings. Copies leave too few of those for
    :func:`check_independent` to see.
    """
    pairs = len(block_of) ** 2 / 2
    for what, values in (
        ("settings", codes),
        ("prepared bases", codes // 6),
        ("measured bases", codes // 2 % 3),
    ):
        holders: dict[bytes, list[int]] = {}
        for qubit, column in enumerate(values.T):
            holders.setdefault(column.tobytes(), []).append(qubit)
        for qubits in holders.values():
            shares = np.bincount(values[:, qubits[0]]) / len(values)
            evidence = -len(values) * np.log(shares @ shares) - np.log(pairs)
            others = [q for q in qubits if block_of[q] != block_of[qubits[0]]]
            if others and evidence > DESIGN_LOG_EVIDENCE:
                raise ValueError(
                    f"The settings of qubits {qubits[0]} and {others[0]} are correlated: "
                    f"{len(qubits)} qubits got the same {what} in every row. One qubit's noise "
                    "then cannot be told from crosstalk. Draw the settings independently for each "
                    "qubit (see draw_settings), or analyse each gate's qubits on their own."
                )


def check_independent(
    codes: np.ndarray, weights: np.ndarray, size: float, block_of: np.ndarray
) -> None:
    """Refuse settings that are correlated between blocks; ``codes`` are one-qubit cells."""
    if not block_of.any():
        return
    cell = np.arange(18)
    prep, meas = cell // 6, cell // 2 % 3
    table = np.array([prep == 0, prep == 1, prep == 2, meas == 0, meas == 1, meas == 2, cell % 2])
    table = table.T.astype(np.float32)
    count = codes.shape[1] * table.shape[1]
    mean, products = np.zeros(count), np.zeros((count, count), np.float32)
    for start in range(0, len(codes), 2048):
        root = np.sqrt(weights[start : start + 2048], dtype=np.float32)
        features = table.take(codes[start : start + 2048], axis=0).reshape(len(root), count)
        features *= root[:, None]
        mean += root @ features
        products += features.T @ features
    scale = (1 / np.sqrt(np.maximum(mean * (1 - mean), 0) + 0.05)).astype(np.float32)
    owner = np.repeat(block_of, table.shape[1])
    products -= np.outer(mean.astype(np.float32), mean.astype(np.float32))
    products *= scale * scale[:, None] * (owner != owner[:, None])
    worst = np.unravel_index(np.argmax(np.abs(products)), products.shape)
    if size * products[worst] ** 2 > 2 * (DESIGN_LOG_EVIDENCE - 3 + np.log(count**2 / 2)):
        first, second = sorted(int(index) // table.shape[1] for index in worst)
        raise ValueError(
            f"The settings of qubits {first} and {second} are correlated, but the estimator needs "
            "them drawn independently for qubits that no gate joins (see draw_settings), or a "
            "complete list of all their combinations."
        )
