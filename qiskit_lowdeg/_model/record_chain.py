"""The records of a measured qubit, as a hidden Markov chain of one bit.

In each layer the bit may flip, is recorded, perhaps wrongly, and may flip again or is reset. The
chain has a chance for each of these steps and each value of the bit, and likewise for the
preparation and the final readout.

A record errs more often if a neighbour is excited, and the neighbours relax as the layer repeats.
So the chance of a wrong record may change linearly from the first layer to the last. What is
reported is the first, beside neighbours in random states.

One combination of these chances has no effect on any outcome: a flip of either value can move from
after the record of one layer to before that of the next. The quantities of :func:`layer_errors` do
not depend on this gauge to first order, unless the layer resets.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._layer import Block

#: The rows of a chain's chances, whose columns are the bit's value. ``AFTER`` is the chance of a
#: flip after the record, or of ending in |1⟩ after a reset. ``READOUT`` goes by the detector's bit.
#: ``LATE`` is what ``WRONG`` has become in the last layer of the deepest rows.
PREPARATION, BEFORE, WRONG, AFTER, READOUT, LATE = range(6)
SHAPE = 6, 2
ERRORS = "misread_0", "misread_1", "flip_0", "flip_1", "reset_error"
_UNITS = np.eye(SHAPE[0] * SHAPE[1]).reshape(-1, *SHAPE)


class Histories(NamedTuple):
    """What a qubit did in some shots of one depth.

    Attributes:
        prepared: The bit that it was meant to start with.
        records: Shape (shots, repetitions); zeros if the layer only resets it.
        reversed: 1 where the final measurement's axis was reversed.
        detected: The bit that the final detector gave.
    """

    prepared: np.ndarray
    records: np.ndarray
    reversed: np.ndarray
    detected: np.ndarray


def free_chances(block: Block) -> np.ndarray:
    """Return which chances a qubit has. Before a reset, a flip is just a wrong record."""
    free = np.ones(SHAPE, dtype=bool)
    free[BEFORE], free[WRONG] = not block.resets, block.measures
    free[LATE] = block.measures, not block.resets  # after a reset, a 1 is too rare to follow
    return free


def gauge(block: Block) -> np.ndarray:
    """Return the change of the chances that, to first order, no outcome shows."""
    change = np.zeros(SHAPE)
    change[[PREPARATION, AFTER]] = 1
    change[[WRONG, LATE, READOUT] if block.resets else [BEFORE, READOUT]] = -1
    return change * free_chances(block)


def _flips(chances: np.ndarray) -> np.ndarray:
    return np.array([[1 - chances[0], chances[0]], [chances[1], 1 - chances[1]]])


def instrument(block: Block, chances: np.ndarray) -> np.ndarray:
    """Return one layer's chance of each [record, bit at the end] for each bit at the start.

    The axes are (record, start, end). A qubit that is only reset always has the record 0.
    """
    recorded = _flips(chances[WRONG]) if block.measures else np.eye(2)[[0, 0]]
    ones = chances[AFTER]
    last = np.column_stack([1 - ones, ones]) if block.resets else _flips(ones)
    return np.einsum("sm,mr,me->rse", _flips(chances[BEFORE]), recorded, last)


def layer_errors(block: Block, chances: np.ndarray) -> np.ndarray:
    """Return the quantities that ``ERRORS`` names, with NaN for those that do not apply."""
    step, bit = instrument(block, chances), np.arange(2)
    if not block.resets:
        return np.array([*step[1 - bit, bit, bit], *step[:, bit, 1 - bit].sum(axis=0), np.nan])
    misread = step[1 - bit, bit].sum(axis=1) if block.measures else [np.nan] * 2
    return np.array([*misread, np.nan, np.nan, step[:, :, 1].sum() / 2])


def error_slopes(block: Block, chances: np.ndarray) -> np.ndarray:
    """Return the derivatives of :func:`layer_errors`, which is linear in each chance."""
    moved = [layer_errors(block, chances + unit) for unit in _UNITS]
    return np.nan_to_num(np.array(moved) - layer_errors(block, chances))


class Likelihood:
    """The chance of any history, at some values of the chain's chances.

    Args:
        block: The qubit.
        chances: The values.
        deepest: The greatest depth of the run, to whose last layer ``LATE`` refers.
    """

    def __init__(self, block: Block, chances: np.ndarray, deepest: int) -> None:
        def matrices(values: np.ndarray) -> np.ndarray:
            late = values.copy()
            late[WRONG] = np.where(free_chances(block)[LATE], values[LATE], values[WRONG])
            first, ends = instrument(block, values), map(_flips, values[[PREPARATION, READOUT]])
            change = (instrument(block, late) - first) / max(deepest - 1, 1)
            return np.array([*first, *change, *ends])

        self._matrices = matrices(chances)
        moved = np.array([matrices(chances + unit) for unit in _UNITS])
        self._slopes = (moved - self._matrices).reshape(len(moved), -1).T

    def __call__(self, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithm of each history's chance, and its derivatives by the chances."""
        layers = np.arange(histories.records.shape[1])[:, None, None, None]
        steps = self._matrices[:2] + layers * self._matrices[2:4]
        logarithms, scores = _forward_backward(steps, self._matrices[4:], *histories)
        return logarithms, scores.reshape(len(scores), -1) @ self._slopes


@compiled
def _forward_backward(
    steps: np.ndarray,
    ends: np.ndarray,
    prepared: np.ndarray,
    records: np.ndarray,
    reversed_: np.ndarray,
    detected: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihoods, and their derivatives by each entry of six matrices.

    Those are the first layer with the record 0 and with 1, the change of these from one layer to
    the next, the preparation, and the final readout.
    """
    count, depth = records.shape
    logarithms, scores = np.zeros(count), np.zeros((count, 6, 2, 2))
    known = np.empty((depth + 1, 2))  # the bit's distribution, given the records so far
    for shot in range(count):
        known[0], chance = ends[0, prepared[shot]], 1.0
        for layer in range(depth):
            record, if_zero, if_one = records[shot, layer], known[layer, 0], known[layer, 1]
            zero = if_zero * steps[layer, record, 0, 0] + if_one * steps[layer, record, 1, 0]
            one = if_zero * steps[layer, record, 0, 1] + if_one * steps[layer, record, 1, 1]
            known[layer + 1, 0], known[layer + 1, 1] = zero / (zero + one), one / (zero + one)
            chance *= zero + one
            if chance < 1e-200:
                logarithms[shot] += np.log(chance)
                chance = 1.0
        turned, last = reversed_[shot], detected[shot]
        # The chance of all that follows, given either bit, over its mean.
        zero, one = ends[1, turned, last], ends[1, 1 - turned, last]
        total = known[depth, 0] * zero + known[depth, 1] * one
        logarithms[shot] += np.log(chance * total)
        scores[shot, 5, turned, last] = known[depth, 0] / total
        scores[shot, 5, 1 - turned, last] = known[depth, 1] / total
        zero, one = zero / total, one / total
        for layer in range(depth - 1, -1, -1):
            record = records[shot, layer]
            from_zero = steps[layer, record, 0, 0] * zero + steps[layer, record, 0, 1] * one
            from_one = steps[layer, record, 1, 0] * zero + steps[layer, record, 1, 1] * one
            scale = 1 / (known[layer, 0] * from_zero + known[layer, 1] * from_one)
            for start in range(2):
                for end in range(2):
                    score = known[layer, start] * (one if end else zero) * scale
                    scores[shot, record, start, end] += score
                    scores[shot, 2 + record, start, end] += score * layer
            zero, one = from_zero * scale, from_one * scale
        scores[shot, 4, prepared[shot], 0], scores[shot, 4, prepared[shot], 1] = zero, one
    return logarithms, scores
