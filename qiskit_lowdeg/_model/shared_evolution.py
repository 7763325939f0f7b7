"""The compiled loop for settings without frames, which all see the same repetitions.

The operators that the detectors read are carried back to the start once, together with their
derivatives by the insertions. Each setting then costs the same at any depth. The arrays are those
of :func:`~qiskit_lowdeg._model.kernel.evolve`.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._compiler import compiled, inlined
from qiskit_lowdeg._model.kernel import (
    DerivativeColumns,
    Measurements,
    Preparations,
    Repetition,
    apply_factors,
)


@compiled
def carry_back(
    repetition: Repetition, depth: int, measured: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the measured rows as functions of the initial state, and the block's own evolution.

    Returns:
        An array of shape (Paulis, products, 1 + insertions, measured rows); and the block's PTM,
        between maximally mixed neighbours, after each number of repetitions below ``depth``.
    """
    gate, before, after, insertions, _, masks = repetition
    products = len(masks) // len(gate)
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


@compiled
def read_out(
    carried: np.ndarray,
    initial: Preparations,
    measurements: Measurements,
    starts: DerivativeColumns,
    outputs: int,
) -> np.ndarray:
    """Return each setting's mean parities and their derivatives; fastest in the order of states.

    The columns are those of ``evolve``, but in place of the derivatives by M they end with the
    detector's coefficients of the first ``outputs`` measured rows. The derivatives by M follow from
    those for mixed neighbours, and so the ones by the detectors and the preparation are taken there
    too. Otherwise the mismatch would pass for information on what these can trade with M.
    """
    size, products, wanted, count = carried.shape
    prepared, states, environment, scalings = initial
    detectors, axes, _ = measurements
    first_state, first_scaling, first_output = starts.preparation, starts.scalings, starts.gate
    subsets = detectors.shape[2]
    preparations, real = prepared.shape[1], carried.dtype
    # The final state, then its derivatives by the scalings and the insertions.
    finals = np.zeros((len(scalings) + wanted, count), real)
    result = np.empty((len(states), subsets, first_output + outputs), real)
    of_state = np.zeros((preparations, products, wanted, count), real)
    for row in range(len(states)):
        axis, new_state = axes[row], row == 0 or states[row] != states[row - 1]
        if new_state:
            flat = of_state.reshape(preparations, -1)
            np.dot(prepared[states[row]], carried.reshape(size, -1), flat)
        finals[:] = 0
        for product in range(products):
            mean = environment[row, product]
            for final in range(len(finals) if mean != 0 else 0):
                inserted = max(final - len(scalings), 0)
                scaled = 0 < final <= len(scalings)
                factor = mean * scalings[final - 1, product] if scaled else mean
                for index in range(count):
                    finals[final, index] += factor * of_state[0, product, inserted, index]
        for subset in range(subsets):
            columns, reader = result[row, subset], detectors[axis, 0, subset]
            for column in range(1, first_state):
                columns[column] = _dot(detectors[axis, column, subset], of_state[0, 0, 0])
            for which in range(1, preparations):
                columns[first_state + which - 1] = _dot(reader, of_state[which, 0, 0])
            for final in range(len(finals)):
                columns[first_scaling + final - 1 if final else 0] = _dot(reader, finals[final])
            for index in range(outputs):
                columns[first_output + index] = reader[index]
    return result


@inlined
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = left.dtype.type(0)
    for index in range(len(left)):
        total += left[index] * right[index]
    return total
