"""The errors that do not add up when a layer repeats itself, as a circuit feels them.

Their phase advances between uses, and a block's rates hold their mean effect. But if that phase
starts anew with each shot, a given circuit also feels them at first order. Where the phase is known
they are rotations like any other. Elsewhere they widen the error bar.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from qiskit_lowdeg._device.layer import PlacedBlock
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.swap import (
    SQUARE_PER_RATE,
    SwapPhase,
    mean_swap,
    rate_of_its_paulis,
    swap_flips,
    swap_turns,
)
from qiskit_lowdeg._prediction.sources import Parameters, Source

_SWAP = "swap"
# In standard errors. A false alarm only widens an error bar.
_SIGNIFICANT = 3
# A phase that is less certain than this, in radians, is not followed to first order.
_LARGEST_PHASE_ERROR = 0.5
_GRID = 200


class PlacedSwap(NamedTuple):
    """A swap at the phase 0; and what an error of its beat adds to it in a second."""

    fitted: SwapPhase
    rotation: Source
    of_beat: Source

    def phase_at(self, seconds: float) -> float | None:
        """Return the phase without the virtual Z gates, or None if it is not known so late."""
        swap, lever = self.fitted, seconds - self.fitted.centre
        known = np.hypot(swap.phase.stderr, lever * swap.beat.stderr) < _LARGEST_PHASE_ERROR
        return swap.phase.value + lever * swap.beat.value if known else None


class OffResonance(NamedTuple):
    """What a block's off-resonant errors add to its rates, at an unknown and at a known phase."""

    averaged: Source | None = None
    placed: PlacedSwap | None = None


def off_resonance(block: PlacedBlock) -> OffResonance:
    """Return those of a block. Only a mixed run shows any."""
    fitted = block.fitted
    if not isinstance(fitted, FittedBlock) or not fitted.twirled:
        return OffResonance()
    if (swap := fitted.twirled.swap) is None:
        return OffResonance(_about_every_axis(block, fitted))
    rate, square = _positive(swap.rate, rate_of_its_paulis(fitted["rates"])), swap.unplaced
    if swap.placed is not None:
        rate, square = swap.placed.amplitude * swap.placed.amplitude * (1 / SQUARE_PER_RATE), None
    square = SQUARE_PER_RATE * rate.value if square is None else square

    def source(sizes: list[Grouped], slopes: list[np.ndarray], **others: Any) -> Source:
        """The swap takes the place of its share of the block's rates."""
        causes = [_SWAP] * len(sizes) + ["incoherent"]
        vector = total_of(map(Grouped.along, [*sizes, rate], np.eye(len(causes))))
        generators = np.array([*slopes, -swap_flips()])
        own = Parameters(vector.value, generators, causes, vector.__matmul__, **others)
        return Source(block.doing, block.qubits, lambda: own)

    turns, resolved = np.sqrt(square / 2) * swap_turns(), swap.unplaced is not None
    resolved = resolved or _is_significant(swap.rate)
    averaged = source([rate], [mean_swap()], unpredictable=turns, resolved=resolved)
    if (found := swap.placed) is None:
        return OffResonance(averaged)
    along, across = swap_turns()[0], found.amplitude.value * swap_turns()[1]
    rotation = source([found.amplitude, found.phase - found.phase.value], [along, across])
    of_beat = partial(Parameters.of, found.beat - found.beat.value, across, _SWAP)
    late = Source(block.doing, block.qubits, of_beat, linear=True)
    return OffResonance(averaged, PlacedSwap(found, rotation, late))


def _about_every_axis(block: PlacedBlock, fitted: FittedBlock) -> Source | None:
    """Return rotations of unknown sign, as large as the rates that do not add up."""
    assert fitted.twirled is not None
    if fitted.twirled.not_adding_up is None:
        return None
    width, rates = len(block.qubits), fitted["rates"]
    leaks = fitted["leakage"] @ np.ones(width) - fitted.twirled.repeated["leakage"].sum()
    excess, turns = fitted.twirled.not_adding_up - leaks, generator.rotations(width)[1:]
    if width == 1 and not _is_significant(excess):
        return None  # for one qubit they are a fault, which few have
    rate = _positive(excess, rates @ np.ones(len(turns))).value
    turns = turns * np.sqrt(4 * rate / len(turns))
    unknown = {"unpredictable": turns, "resolved": _is_significant(excess)}
    nothing = Parameters.of(Grouped.of(0.0, 0.0), 0 * turns[0], "coherent", **unknown)
    return Source(block.doing, block.qubits, lambda: nothing)


def _is_significant(rate: Grouped) -> bool:
    return bool(rate.value > _SIGNIFICANT * rate.stderr)


def _positive(rate: Grouped, total: Grouped) -> Grouped:
    """Return the mean and the deviation of the rate of an off-resonant error, given a measurement.

    Beforehand it is as likely to be nothing as to be any share of a ``total``. A resonance in the
    repeated rows makes the measurement negative, and is then at least as large an error.
    """
    rate = rate.with_floor(max(-rate.value, 0))
    sizes = np.linspace(0, max(total.value, 0) + total.stderr, _GRID)
    prior = np.append(_GRID, np.ones(_GRID - 1))
    chances = special.softmax(np.log(prior) - ((sizes - rate.value) / rate.stderr) ** 2 / 2)
    mean = chances @ sizes
    return rate.apply(mean, np.sqrt(chances @ (sizes - mean) ** 2) / rate.stderr)
