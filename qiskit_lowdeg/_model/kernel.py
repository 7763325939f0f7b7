"""The compiled loop that takes many settings through the repetitions, and back for derivatives.

A state has one row for each (Pauli of the block, product of the environment) and one column for
each setting. One repetition applies the sparse ``before`` factors, the block's noisy gate M, the
sparse ``after`` factors and the signs of the frame. With f_t the state just before M in repetition
t, and b_t the measured operator carried back to just after it, ∂⟨parity⟩/∂M = Σ_t b_t f_tᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._compiler import compiled

_SETTINGS_AT_ONCE = 48  # few enough for their history to stay in the processor's cache


class Sparse(NamedTuple):
    """Sparse matrices; the entries of matrix i run from ``starts[i]`` to ``starts[i + 1]``."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    starts: np.ndarray


class Repetition(NamedTuple):
    """One repetition of a block with its environment.

    Attributes:
        gate: The PTM M of the block's noisy gate.
        before: The factors before M, each less the identity.
        after: Those after M.
        insertions: Changes of the state before M, by each of which a derivative is wanted.
        leading: How many products of the environment count in the derivative by M.
        masks: For each row of the state, the bits of a frame that reverse its sign.
    """

    gate: np.ndarray
    before: Sparse
    after: Sparse
    insertions: Sparse
    leading: int
    masks: np.ndarray


class Preparations(NamedTuple):
    """The initial states of some settings.

    Attributes:
        prepared: For each prepared state, its Pauli means and then their derivatives.
        states: Each setting's row of ``prepared``.
        environment: Each setting's initial mean of each product of the environment.
        scalings: For each further derivative, that of the logarithm of those means.
    """

    prepared: np.ndarray
    states: np.ndarray
    environment: np.ndarray
    scalings: np.ndarray


class Measurements(NamedTuple):
    """What the detectors read in some settings.

    Attributes:
        detectors: Shape (axes, 1 + derivatives, subsets, measured rows).
        axes: Each setting's row of ``detectors``.
        measured: The rows of the state that the detectors read.
    """

    detectors: np.ndarray
    axes: np.ndarray
    measured: np.ndarray


class DerivativeColumns(NamedTuple):
    """Where each kind of derivative starts in a result, whose first column is the mean."""

    detectors: int
    preparation: int
    scalings: int
    insertions: int
    gate: int


def arranged(**parameters: Sequence[int]) -> tuple[DerivativeColumns, np.ndarray]:
    """Return the columns, and the parameter of each between the mean and those of the gate.

    Each keyword is a field of :class:`DerivativeColumns`, with the parameters of those derivatives.
    """
    groups = [parameters[name] for name in DerivativeColumns._fields[:-1]]
    starts = np.cumsum([1, *map(len, groups)]).tolist()
    return DerivativeColumns(*starts), np.concatenate(groups).astype(int)


@compiled
def apply_factors(
    factors: Sparse, state: np.ndarray, scratch: np.ndarray, transposed: bool
) -> None:
    """Multiply by 1 + each matrix in turn, or by the transpose of that product."""
    count, lanes = len(factors.starts) - 1, state.shape[1]
    rows, columns = (
        (factors.columns, factors.rows) if transposed else (factors.rows, factors.columns)
    )
    for step in range(count):
        factor = count - 1 - step if transposed else step
        for entry in range(factors.starts[factor], factors.starts[factor + 1]):
            row, column, value = rows[entry], columns[entry], factors.values[entry]
            for lane in range(lanes):
                scratch[row, lane] += value * state[column, lane]
        for entry in range(factors.starts[factor], factors.starts[factor + 1]):
            row = rows[entry]
            for lane in range(lanes):
                state[row, lane] += scratch[row, lane]
                scratch[row, lane] = 0


@compiled
def _apply_frames(frames: np.ndarray, masks: np.ndarray, state: np.ndarray) -> None:
    """Reverse the sign of every Pauli that anticommutes with its setting's frame."""
    lanes = len(frames)
    for row in range(len(masks)):
        for start in range(0, state.shape[1], lanes):
            part = state[row, start : start + lanes]
            for lane in range(lanes):
                bits = frames[lane] & masks[row]
                bits ^= bits >> 32
                bits ^= bits >> 16
                bits ^= bits >> 8
                bits ^= bits >> 4
                bits ^= bits >> 2
                bits ^= bits >> 1
                part[lane] = -part[lane] if bits & 1 else part[lane]


@compiled
def evolve(
    repetition: Repetition,
    depth: int,
    frames: np.ndarray,
    preparations: Preparations,
    measurements: Measurements,
    starts: DerivativeColumns,
) -> np.ndarray:
    """Return each setting's mean parities and their derivatives: (settings, subsets, columns).

    ``frames`` has the shape (depth, settings), with two bits a qubit, or is empty. The last columns
    are the derivatives by M below its first row.
    """
    gate, before, after, insertions, leading, masks = repetition
    prepared, states, environment, scalings = preparations
    detectors, axes, measured = measurements
    count, products = environment.shape
    size, subsets, real = len(gate), detectors.shape[2], gate.dtype
    first_state, first_insertion, first_entry = starts.preparation, starts.insertions, starts.gate
    result = np.empty((count, subsets, first_entry + size * size - size), real)
    lanes, height = min(count, _SETTINGS_AT_ONCE), size * products
    history = np.zeros((depth + 1, height, lanes), real)
    back, moved = (
        np.zeros((height, subsets * lanes), real),
        np.zeros((height, subsets * lanes), real),
    )
    scratch, wide_scratch = np.zeros((height, lanes), real), np.zeros_like(back)
    slopes = np.zeros((result.shape[2] - first_state, subsets * lanes), real)
    repeated, final = np.zeros_like(back), np.zeros(len(measured), real)
    initial = np.zeros((prepared.shape[1], height, lanes), real)
    transposed = np.ascontiguousarray(gate.T)
    for chunk in range(0, count, lanes):
        start = min(chunk, count - lanes)  # the last chunk may overlap the one before
        for lane in range(lanes):
            state, others = prepared[states[start + lane]], environment[start + lane]
            for which in range(len(state)):
                for pauli in range(size):
                    for product in range(products):
                        mean = state[which, pauli] * others[product]
                        initial[which, pauli * products + product, lane] = mean
        for row in range(height):
            for lane in range(lanes):
                history[0, row, lane] = initial[0, row, lane]
        for step in range(depth):
            apply_factors(before, history[step], scratch, False)
            np.dot(gate, history[step].reshape(size, -1), history[step + 1].reshape(size, -1))
            apply_factors(after, history[step + 1], scratch, False)
            if frames.size:
                _apply_frames(frames[step, start : start + lanes], masks, history[step + 1])

        back[:] = 0
        for lane in range(lanes):
            axis = axes[start + lane]
            for index in range(len(measured)):
                final[index] = history[depth, measured[index], lane]
            for subset in range(subsets):
                for index in range(len(measured)):
                    back[measured[index], subset * lanes + lane] = detectors[axis, 0, subset, index]
                for column in range(first_state):
                    total = real.type(0)
                    for index in range(len(measured)):
                        total += detectors[axis, column, subset, index] * final[index]
                    result[start + lane, subset, column] = total

        slopes[:] = 0
        wide = subsets * lanes
        for step in range(depth - 1, -1, -1):
            if frames.size:
                _apply_frames(frames[step, start : start + lanes], masks, back)
            apply_factors(after, back, wide_scratch, True)
            for row in range(height):
                for subset in range(subsets):
                    offset = np.uint64(subset * lanes)
                    for lane in range(lanes):
                        repeated[row, offset + np.uint64(lane)] = history[step, row, lane]
            for out in range(1, size):
                for into in range(size):
                    column = first_entry - first_state + (out - 1) * size + into
                    for product in range(leading):
                        left, right = out * products + product, into * products + product
                        for lane in range(wide):
                            slopes[column, lane] += back[left, lane] * repeated[right, lane]
            np.dot(transposed, back.reshape(size, -1), moved.reshape(size, -1))
            back, moved = moved, back
            for which in range(len(insertions.starts) - 1):
                column = first_insertion - first_state + which
                for entry in range(insertions.starts[which], insertions.starts[which + 1]):
                    left, right = insertions.rows[entry], insertions.columns[entry]
                    value = insertions.values[entry]
                    for lane in range(wide):
                        slopes[column, lane] += value * back[left, lane] * repeated[right, lane]
            apply_factors(before, back, wide_scratch, True)

        for subset in range(subsets):
            part = slice(subset * lanes, (subset + 1) * lanes)
            for row in range(height):
                carried, target = back[row, part], slopes[:, part]
                for which in range(1, len(initial)):
                    for lane in range(lanes):
                        target[which - 1, lane] += carried[lane] * initial[which, row, lane]
                for which in range(len(scalings)):
                    column, scale = (
                        starts.scalings - first_state + which,
                        scalings[which, row % products],
                    )
                    for lane in range(lanes):
                        target[column, lane] += scale * carried[lane] * initial[0, row, lane]
            for lane in range(lanes):
                columns = result[start + lane, subset, first_state:]
                place = np.uint64(subset * lanes + lane)
                for column in range(len(slopes)):
                    columns[column] = slopes[column, place]
    return result
