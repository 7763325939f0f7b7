"""The compiled loop for settings without frames, which all see the same repetitions.

The operators that the detectors read are carried back to the start once, together with their
derivatives by the insertions. Each setting then costs the same at any depth. The arrays are those
of :func:`~qiskit_lowdeg._model.kernel.evolve`.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from qiskit_lowdeg._model.kernel import Sparse, apply_factors

_compiled = njit(cache=True, nogil=True, fastmath=True)


@_compiled
def carry_back(
    depth: int,
    gate: np.ndarray,
    before: Sparse,
    after: Sparse,
    insertions: Sparse,
    products: int,
    measured: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the measured rows as functions of the initial state, and the block's own evolution.

    Returns:
        An array of shape (Paulis, products, 1 + insertions, measured rows); and the block's PTM,
        between maximally mixed neighbours, after each number of repetitions below ``depth``.
    """
    size, count, wanted = len(gate), len(measured), len(insertions.starts)
    back = np.zeros((size * products, wanted * count), gate.dtype)
    moved, scratch = np.zeros_like(back), np.zeros_like(back)
    for index in range(count):
        back[measured[index], index] = 1
    powers, transposed = np.empty((depth, size, size)), np.ascontiguousarray(gate.T)
    for step in range(depth):
        for out in range(size):
            for into in range(size):
                powers[step, out, into] = back[into * products, out]
        apply_factors(after, back, scratch, True)
        np.dot(transposed, back.reshape(size, -1), moved.reshape(size, -1))
        back, moved = moved, back
        for which in range(1, wanted):
            for entry in range(insertions.starts[which - 1], insertions.starts[which]):
                source, value = back[insertions.rows[entry]], insertions.values[entry]
                target = back[insertions.columns[entry], which * count :]
                for index in range(count):
                    target[index] += value * source[index]
        apply_factors(before, back, scratch, True)
    return back.reshape(size, products, wanted, count), powers


@_compiled
def read_out(
    carried: np.ndarray,
    prepared: np.ndarray,
    states: np.ndarray,
    environment: np.ndarray,
    scalings: np.ndarray,
    detectors: np.ndarray,
    axes: np.ndarray,
    outputs: int,
) -> np.ndarray:
    """Return each setting's mean parities and their derivatives; fastest in the order of states.

    The columns are those of ``evolve``, but in place of the derivatives by M they end with the
    detector's coefficients of the first ``outputs`` measured rows.
    """
    size, products, wanted, count = carried.shape
    _, first_state, subsets, _ = detectors.shape
    preparations, real = prepared.shape[1], carried.dtype
    first_insertion = preparations + len(scalings)
    # The final state, then its derivatives by the preparation, the scalings and the insertions.
    finals = np.zeros((first_insertion + wanted - 1, count), real)
    first_output = first_state + len(finals) - 1
    result = np.empty((len(states), subsets, first_output + outputs), real)
    of_state = np.zeros((preparations, products, wanted, count), real)
    sums = np.zeros(first_state * subsets, real)
    by_index = np.empty((len(detectors), count, len(sums)), real)
    for axis in range(len(detectors)):
        for column in range(first_state):
            for subset in range(subsets):
                for index in range(count):
                    coefficient = detectors[axis, column, subset, index]
                    by_index[axis, index, column * subsets + subset] = coefficient
    for row in range(len(states)):
        if row == 0 or states[row] != states[row - 1]:
            flat = of_state.reshape(preparations, -1)
            np.dot(prepared[states[row]], carried.reshape(size, -1), flat)
        finals[:] = 0
        for product in range(products):
            mean = environment[row, product]
            if mean == 0:
                continue
            for final in range(len(finals)):
                which, inserted, factor = 0, 0, mean
                if final < preparations:
                    which = final
                elif final < first_insertion:
                    factor = mean * scalings[final - preparations, product]
                else:
                    inserted = final - first_insertion + 1
                for index in range(count):
                    finals[final, index] += factor * of_state[which, product, inserted, index]
        axis = axes[row]
        sums[:] = 0
        for index in range(count):
            value = finals[0, index]
            for place in range(len(sums) if value != 0 else 0):
                sums[place] += value * by_index[axis, index, place]
        for subset in range(subsets):
            for column in range(first_state):
                result[row, subset, column] = sums[column * subsets + subset]
            for final in range(1, len(finals)):
                total = real.type(0)
                for index in range(count):
                    total += detectors[axis, 0, subset, index] * finals[final, index]
                result[row, subset, first_state + final - 1] = total
            for index in range(outputs):
                result[row, subset, first_output + index] = detectors[axis, 0, subset, index]
    return result
