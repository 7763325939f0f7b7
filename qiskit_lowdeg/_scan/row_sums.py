"""Compiled sums over the rows of a sample, for the features of one block or of one pair.

Arrays that depend on a block's cell alone come as tables, together with each row's place in them.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._compiler import compiled, inlined


@compiled
def add_moments(
    total: np.ndarray,
    by_cell: tuple[np.ndarray, np.ndarray, np.ndarray],
    by_axis: tuple[np.ndarray, np.ndarray],
    centres: tuple[np.ndarray, np.ndarray],
    rows: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add some rows' part of ``Features.moments`` to the total.

    Args:
        total: Shape (4, features).
        by_cell: The features' coefficients by parity, the model's parities, and each row's place.
        by_axis: Each outcome's corrected parities, and each row's place.
        centres: The features' means in the data, and in the model.
        rows: The outcomes' frequencies, the trials and the weights.
    """
    (coefficients, model, cells), (undo, axes), (centre, expected) = by_cell, by_axis, centres
    frequencies, trials, weights = rows
    size, count = coefficients.shape[1:]
    values, mean, second = np.empty(count), np.empty(count), np.empty(count)
    for row in range(len(cells)):
        table, weight = coefficients[cells[row]], weights[row]
        mean[:], second[:] = 0, 0
        for outcome in range(size):
            share = frequencies[row, outcome]
            if share:
                _centred(undo[axes[row], outcome], table, centre, values)
                for i in range(count):
                    mean[i] += share * values[i]
                    second[i] += share * values[i] ** 2
                    total[1, i] += weight * share * values[i] ** 4
        _centred(model[cells[row]], table, expected, values)
        repeated, others = weight * (trials[row] > 1), max(trials[row] - 1, 1)
        for i in range(count):
            chance = (second[i] - mean[i] ** 2) / others
            total[0, i] += weight * second[i]
            total[2, i] += weight * values[i] ** 2
            total[3, i] += repeated * ((mean[i] - values[i]) ** 2 - chance)


@inlined
def _centred(parities: np.ndarray, table: np.ndarray, centre: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = parities[0] * table[0, i] + parities[1] * table[1, i] - centre[i]
    for subset in range(2, len(parities), 2):
        for i in range(len(out)):
            out[i] += (
                parities[subset] * table[subset, i] + parities[subset + 1] * table[subset + 1, i]
            )


@compiled
def add_by_group(
    sums: np.ndarray,
    edges: np.ndarray,
    left: tuple[np.ndarray, np.ndarray],
    middle: np.ndarray,
    right: tuple[np.ndarray, np.ndarray],
) -> None:
    """Add Σ leftᵀ · middle · right over the rows from edges[i] to edges[i + 1] to each sums[i]."""
    (first, first_places), (second, second_places) = left, right
    longest, (_, terms, others) = 0, middle.shape
    for group in range(len(sums)):
        longest = max(longest, edges[group + 1] - edges[group])
    a, b = np.empty((longest * terms, sums.shape[1])), np.empty((longest * terms, sums.shape[2]))
    for group in range(len(sums)):
        count = edges[group + 1] - edges[group]
        if count == 0:
            continue
        b[: count * terms] = 0
        for i in range(count):
            row = edges[group] + i
            here, there = first_places[row], second_places[row]
            for term in range(terms):
                for column in range(first.shape[2]):
                    a[i * terms + term, column] = first[here, term, column]
                for other in range(others):
                    factor = middle[row, term, other]
                    for column in range(second.shape[2]):
                        b[i * terms + term, column] += factor * second[there, other, column]
        total = np.dot(a[: count * terms].T, b[: count * terms])
        for i in range(len(total)):
            for j in range(total.shape[1]):
                sums[group, i, j] += total[i, j]
