"""The depths, settings and shots that make the best use of some device time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._layer import MAX_REPEATED_BLOCK_QUBITS
from qiskit_lowdeg._planning.forecast import FEW_GROUPS, Forecaster
from qiskit_lowdeg._row_kinds import ROW_KINDS

#: The fewest settings at a depth. Their scatter gives the error bars, and it needs a hundred.
LEAST_SETTINGS = 128
#: Past this many settings for an entry of the depths, more shots serve as well and cost the
#: computer less. Under a twirl each setting is a circuit to build and send.
_MOST_SETTINGS, _MOST_TWIRLED_SETTINGS = 1024, 256
_LEAST_SHOTS, _USUAL_SHOTS, _MOST_SHOTS = 8, 64, 10**7
#: No device reports its slow noise, and a few milliradians of it use up the signal past this depth.
DEEPEST = 128
# The sampling of the forecast is no more accurate than this, so a smaller gain is none.
_LEAST_GAIN = 0.02


class Size(NamedTuple):
    """The depths through which the settings cycle, the settings in all, and the shots of each."""

    repetitions: tuple[int, ...]
    num_settings: int
    shots: int


#: Gives the seconds and the number of jobs that a run takes; infinite if it cannot be run.
Cost = Callable[[Size], tuple[float, float]]


@dataclass(frozen=True)
class TimeBudget:
    """Device time to spend.

    Attributes:
        seconds: The most that a run may take.
        cost: The price of a run.
        interleave: The mode of the Paulis between repetitions.
        shots: The shots per setting, if the user has fixed them.
    """

    seconds: float
    cost: Cost
    interleave: str | None
    shots: int | None = None

    def smallest(self, depths: tuple[int, ...]) -> Size:
        """Return the smallest run with these depths whose error bars can be trusted."""
        rarest = min(map(depths.count, depths))
        return Size(depths, -(-LEAST_SETTINGS // rarest) * len(depths), self.shots or _LEAST_SHOTS)

    def filled(self, depths: tuple[int, ...]) -> Size | None:
        """Return the run with these depths that just fits, or None if even the smallest is over."""
        size, cycle = self.smallest(depths), len(depths)
        if self.cost(size)[0] > self.seconds:
            return None
        if self.shots is None:
            size = self._most_shots(size)
            # More settings are better than more shots, unless they need further jobs.
            total, jobs = size.num_settings * size.shots, self.cost(size)[1]
            most = _MOST_SETTINGS if ROW_KINDS[self.interleave].periodic else _MOST_TWIRLED_SETTINGS
            counts = range(size.num_settings, min(most * cycle, total // _USUAL_SHOTS) + 1, cycle)
            fitting = bisect_right(
                counts, jobs, key=lambda count: self.cost(Size(depths, count, total // count))[1]
            )
            if fitting:
                size = size._replace(num_settings=counts[fitting - 1])
            size = self._most_shots(size)
        counts = range(size.num_settings, 2**31, cycle)
        fitting = bisect_right(
            counts, self.seconds, key=lambda n: self.cost(size._replace(num_settings=n))[0]
        )
        return size._replace(num_settings=counts[max(fitting - 1, 0)])

    def _most_shots(self, size: Size) -> Size:
        shots = range(1, _MOST_SHOTS)
        fitting = bisect_right(
            shots, self.seconds, key=lambda count: self.cost(size._replace(shots=count))[0]
        )
        return size._replace(shots=max(fitting, 1))


def best_size(
    forecaster: Forecaster, budget: TimeBudget, depths: Sequence[int] | None = None
) -> Size:
    """Return the run within a budget whose three expected errors have the least product.

    The depths double, so that each fixes the angles well enough to unwrap the next one's phase. A
    twirl needs at most one between. The search is over the greatest depth, and then over the shares
    of that depth and of depth 1, which alone shows the angles that a gate echoes away. No depth is
    chosen that the fit would leave out for any block.

    Args:
        forecaster: Predicts the errors.
        budget: The time, and the price of a run.
        depths: The depths, if the user has fixed them.

    Raises:
        ValueError: If the budget is too small for any run with honest error bars.
    """
    first = (0, 1) if depths is None else tuple(depths)
    if (size := budget.filled(first)) is None:
        least = budget.smallest(first)
        needed = budget.cost(least)[0]
        run = f"{least.num_settings} settings of {least.shots} shots at repetitions {first}"
        raise ValueError(
            f"A budget of {budget.seconds:.3g} s is too small: the smallest run with honest error "
            f"bars, {run}, "
            + (f"takes {np.ceil(10 * needed) / 10:g} s." if needed < np.inf else "is too large.")
        )
    widest = max(block.width for block in forecaster.expected.blocks)
    if depths is not None or widest > MAX_REPEATED_BLOCK_QUBITS:
        return size
    twirl = not forecaster.kind.periodic

    @cache
    def score(shape: _Shape) -> float:
        run = budget.filled(shape.depths(twirl))
        if run is None or not forecaster.uses_every_depth(*run):
            return np.inf
        errors = astuple(forecaster.precision(*run, groups=FEW_GROUPS))
        return float(np.mean(np.log([error for error in errors if error is not None])))

    def raised(shape: _Shape, field: str, values: Iterable[int]) -> _Shape:
        """Raise one of the shape's numbers for as long as that pays."""
        for value in [value for value in values if value > getattr(shape, field)]:
            if score(other := shape._replace(**{field: value})) > score(shape) - _LEAST_GAIN:
                break
            shape = other
        return shape

    # At the first depths, freeing slow noise and leakage can cost more than the depth gains.
    doublings = [2**power for power in range(DEEPEST.bit_length())]
    shape = raised(min(map(_Shape, doublings[:4]), key=score), "deepest", doublings)
    if twirl:
        shape = raised(raised(shape, "at_an_eighth", [1]), "deepest", doublings)
    for _ in range(2):
        shape = raised(raised(shape, "at_one", [2, 4]), "at_deepest", [2, 4, 6])
    return budget.filled(shape.depths(twirl)) or size


class _Shape(NamedTuple):
    """The greatest depth, and how many entries of the depths some of them get.

    Under a twirl, an eighth of the greatest depth serves the gates that are far worse than most.
    """

    deepest: int
    at_one: int = 1
    at_an_eighth: int = 0
    at_deepest: int = 1

    def depths(self, twirl: bool) -> tuple[int, ...]:
        """Return the depths through which the settings cycle."""
        if twirl:
            between = [self.deepest // 8] * self.at_an_eighth * (self.deepest > 8)
        else:
            between = [2**power for power in range(1, self.deepest.bit_length() - 1)]
        last = [self.deepest] * self.at_deepest * (self.deepest > 1)
        return 0, *[1] * self.at_one, *between, *last
