"""Weighted sums of the products of two or three columns, for every choice of columns."""

from __future__ import annotations

import numpy as np

# A dual this small is the tie-break's trace of an exact zero.
_NEGLIGIBLE = 1e-4


def choices(count: int, order: int) -> np.ndarray:
    """Return the ascending choices of ``order`` columns, in the order of :func:`product_sums`."""
    if order == 2:
        return np.column_stack(np.triu_indices(count, 1)).astype(np.int32)
    grids = [np.mgrid[:mid, mid : mid + 1, mid + 1 : count].reshape(3, -1) for mid in range(count)]
    return np.hstack(grids).T.astype(np.int32)


def product_sums(values: np.ndarray, weights: np.ndarray, order: int) -> np.ndarray:
    """Return Σ_rows weight × product for each of :func:`choices`.

    For three columns, the rows in which the middle one is zero are skipped. Most duals are zero in
    most shots, so this saves most of the work.
    """
    count = values.shape[1]
    if order == 2:
        return ((values * weights[:, None]).T @ values)[np.triu_indices(count, 1)]
    present = np.ascontiguousarray(np.abs(values.T) > _NEGLIGIBLE)
    sums = []
    for mid in range(count):
        rows = np.flatnonzero(present[mid])
        nonzero_rows = values.take(rows, axis=0)
        scaled = nonzero_rows[:, :mid] * (nonzero_rows[:, mid] * weights[rows])[:, None]
        sums.append((scaled.T @ nonzero_rows[:, mid + 1 :]).ravel())
    return np.concatenate(sums)
