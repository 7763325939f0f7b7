"""A control variate: what the large entries of a reconstruction predict in each setting.

The mean of a product of duals varies from setting to setting with the noise itself. Subtracting
that variation for the entries that are significant adds no bias, whatever their values.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_lowdeg._duals.frame import parities
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._paulis import chi_to_ptm
from qiskit_lowdeg._whole_layer.factor import Factor

_SIGNIFICANT_SCORE = 4.0
_MOST_WORK = 5e8  # products of two numbers; the largest entries are used until it is spent
_VALUES_AT_ONCE = 2**18


def predicted_variation(
    excess: Grouped, factors: Sequence[Factor], indices: Sequence[np.ndarray], letters: np.ndarray
) -> np.ndarray:
    """Return each group's weighted sum of the predicted variation, for each flattened entry.

    Args:
        excess: A first estimate of the flattened entries, less the noiseless gate's.
        factors: Each block's factor.
        indices: For each factor, which of its functions each entry uses.
        letters: Each kept Pauli's share of each block, with shape (Paulis, blocks).
    """
    sample, size = factors[0].sample, len(excess.value)
    touched = np.flatnonzero(letters.any(axis=0)).tolist()
    significant = np.flatnonzero(np.abs(excess.value) > _SIGNIFICANT_SCORE * np.abs(excess.stderr))
    affordable = int(_MOST_WORK / (size * len(sample.rows) * max(len(touched), 1)))
    used = significant[np.argsort(-np.abs(excess.value[significant]))][:affordable]
    sums = np.zeros((len(sample.shares), size), complex)
    if not used.size:
        return sums
    step = max(1, _VALUES_AT_ONCE // size)
    for start in range(0, len(sample.rows), step):
        rows = slice(start, start + step)
        others = sample.weights[rows, None]
        for block in np.flatnonzero(~letters.any(axis=0)).tolist():
            others = others * _means(factors[block], rows, 0, 0)
        total = np.zeros((len(others), size), complex)
        known: dict[tuple[int, int, int], np.ndarray] = {}
        for entry in used:
            left, right = letters[list(divmod(entry, len(letters)))]
            product = excess.value[entry] * others
            for block in touched:
                if (key := (block, left[block], right[block])) not in known:
                    known[key] = _means(factors[block], rows, *key[1:])
                product = product * known[key][:, indices[block]]
            total += product
            total[:, entry] -= excess.value[entry] * sample.weights[rows]
        np.add.at(sums, sample.groups[rows], total)
    return sums


def _means(factor: Factor, rows: slice, left: int, right: int) -> np.ndarray:
    """Return a factor's mean in each row if its block's noise were ρ → P_left ρ P_right."""
    data, gate = factor.data, factor.data.blocks[factor.block].ptm
    chi = np.zeros(gate.shape)
    chi[left, right] = 1
    noise, site = chi_to_ptm(chi), data.options.site
    noisy = noise if site == "gate" else noise @ gate if site == "after" else gate @ noise
    cells = factor.sample.cells(factor.block)[rows]
    means = parities(data.as_observed(factor.block, noisy), cells)
    return (means[:, None] @ factor.coefficients(cells))[:, 0]
