"""The depths, settings and shots that make the best use of some device time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._planning.forecast import FEW_GROUPS, Forecaster
from qiskit_lowdeg._snapshots.mixed import MIXED_REPETITIONS, Cycle

#: The fewest settings at a depth. Their scatter gives the error bars, and it needs a hundred.
LEAST_SETTINGS = 128
#: Past this many settings for an entry of the depths, more shots serve as well and cost the
#: computer less.
_MOST_SETTINGS = 1024
#: Each Pauli of a twirl is two angles to draw and send. This many take about 1 GB to submit.
_MOST_PAULIS = 10**7
_LEAST_SHOTS, _USUAL_SHOTS, _MOST_SHOTS = 8, 64, 10**7
#: No device reports its slow noise, and a few milliradians of it use up the signal past this depth.
DEEPEST = 128
# The sampling of the forecast is no more accurate than this, so a smaller gain is none.
_LEAST_GAIN = 0.02


class BudgetTooSmall(ValueError):
    """A refusal that knows the seconds ``needed``; they are infinite if no run is possible."""

    def __init__(self, message: str, needed: float = np.inf) -> None:
        super().__init__(message)
        self.needed = needed


class Size(NamedTuple):
    """The rows through which the settings cycle, the settings in all, and the shots of each."""

    cycle: Cycle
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
        num_qubits: The width of the layer.
        shots: The shots per setting, if the user has fixed them.
    """

    seconds: float
    cost: Cost
    num_qubits: int
    shots: int | None = None

    def smallest(self, cycle: Cycle) -> Size:
        """Return the smallest run with these rows whose error bars can be trusted."""
        rarest = min(depths.count(depth) for depths in cycle for depth in depths)
        cycles = -(-LEAST_SETTINGS // rarest)
        return Size(cycle, cycles * len(cycle.depths), self.shots or _LEAST_SHOTS)

    def filled(self, cycle: Cycle, twirl: bool = False) -> Size | None:
        """Return the run with these rows that just fits, or None if even the smallest is over.

        With ``twirl``, the cycle's ``repetitions`` are twirled too.
        """
        size, length = self.smallest(cycle), len(cycle.depths)
        if self.cost(size)[0] > self.seconds:
            return None
        if self.shots is None:
            size = self._most_shots(size)
            # More settings are better than more shots, unless they need further jobs.
            total, jobs = size.num_settings * size.shots, self.cost(size)[1]
            steps = sum(cycle.depths) if twirl else 2 * sum(cycle.twirled_repetitions)
            most = length * min(_MOST_SETTINGS, _MOST_PAULIS // max(steps * self.num_qubits, 1))
            counts = range(size.num_settings, min(most, total // _USUAL_SHOTS) + 1, length)
            fitting = bisect_right(
                counts, jobs, key=lambda count: self.cost(Size(cycle, count, total // count))[1]
            )
            if fitting:
                size = size._replace(num_settings=counts[fitting - 1])
            size = self._most_shots(size)
        counts = range(size.num_settings, 2**31, length)
        fitting = bisect_right(
            counts, self.seconds, key=lambda n: self.cost(size._replace(num_settings=n))[0]
        )
        return size._replace(num_settings=counts[max(fitting - 1, 0)])

    def with_more_twirls(self, size: Size) -> Size:
        """Give the deepest twirled rows two more entries, if shots and Paulis are to spare."""
        depths = size.cycle.twirled_repetitions
        more = self.filled(size.cycle._replace(twirled_repetitions=(*depths, *depths[-1:] * 2)))
        if more is None or more.shots < min(size.shots, _USUAL_SHOTS):
            return size
        steps = 2 * sum(more.cycle.twirled_repetitions) * more.num_settings / len(more.cycle.depths)
        return more if steps * self.num_qubits <= _MOST_PAULIS else size

    def _most_shots(self, size: Size) -> Size:
        shots = range(1, _MOST_SHOTS)
        fitting = bisect_right(
            shots, self.seconds, key=lambda count: self.cost(size._replace(shots=count))[0]
        )
        return size._replace(shots=max(fitting, 1))


def best_size(
    forecaster: Forecaster,
    budget: TimeBudget,
    depths: Sequence[int] | None = None,
    twirled: Sequence[int] | None = None,
) -> Size:
    """Return the run within a budget whose three expected errors have the least product.

    The depths double, so that each fixes the angles well enough to unwrap the next one's phase. A
    twirl needs at most one between. The search is over the greatest depth, and then over the shares
    of that depth and of depth 1, which alone shows the angles that a gate echoes away. A depth must
    serve nearly all blocks.

    A mixed run gives about half of its rows to ``twirled_depths``, or none if the budget cannot
    hold them. The search is then only for the greatest depth of its repeated rows.

    Args:
        forecaster: Predicts the errors.
        budget: The time, and the price of a run.
        depths: The depths, if the user has fixed them.
        twirled: Likewise those of a mixed run's twirled rows.

    Raises:
        ValueError: If the budget is too small for any run with honest error bars.
    """
    twirl, shallowest = not forecaster.kind.periodic, (0, 1) if depths is None else tuple(depths)
    first = Cycle(shallowest, tuple(twirled_depths(forecaster) if twirled is None else twirled))
    if twirled is None and budget.filled(first, twirl) is None:
        first = Cycle(shallowest)
    if (size := budget.filled(first, twirl)) is None:
        least = budget.smallest(first)
        needed = budget.cost(least)[0]
        run = f"{least.num_settings} settings of {least.shots} shots at repetitions {shallowest}"
        raise BudgetTooSmall(
            f"A budget of {budget.seconds:.3g} s is too small: the smallest run with honest error "
            f"bars, {run}, "
            + (f"takes {np.ceil(10 * needed) / 10:g} s." if needed < np.inf else "is too large."),
            needed,
        )
    if depths is not None or not forecaster.expected.repeatable:
        return size

    def filled(shape: _Shape) -> Size | None:
        return budget.filled(first._replace(repetitions=shape.depths(twirl)), twirl)

    @cache
    def score(shape: _Shape) -> float:
        if (run := filled(shape)) is None:
            return np.inf
        repeated = run.cycle.repetitions
        count = run.num_settings * len(repeated) / len(run.cycle.depths)
        if not forecaster.serves_nearly_all(run.cycle, run.num_settings, run.shots):
            return np.inf
        precision = forecaster.precision(Cycle(repeated), count, run.shots, FEW_GROUPS)
        errors = precision.without_worst, precision.gate, precision.zz_angle
        return float(np.mean(np.log([error for error in errors if error is not None])))

    def raised(shape: _Shape, field: str, values: Iterable[int]) -> _Shape:
        """Raise one of the shape's numbers for as long as that pays."""
        for value in [value for value in values if value > getattr(shape, field)]:
            if score(other := shape._replace(**{field: value})) > score(shape) - _LEAST_GAIN:
                break
            shape = other
        return shape

    # The analysis follows each setting's Z frames, and a mixed run needs them for the angles alone.
    deepest = max(MIXED_REPETITIONS) if first.twirled_repetitions else DEEPEST
    doublings = [2**power for power in range(deepest.bit_length())]
    # At the first depths, freeing slow noise and leakage can cost more than the depth gains.
    shape = raised(min(map(_Shape, doublings[:4]), key=score), "deepest", doublings)
    if twirl:
        shape = raised(raised(shape, "at_an_eighth", [1]), "deepest", doublings)
    for _ in range(0 if first.twirled_repetitions else 2):
        shape = raised(raised(shape, "at_one", [2, 4]), "at_deepest", [2, 4, 6])
    size = filled(shape) or size
    return budget.with_more_twirls(size) if twirled is None and first.twirled_repetitions else size


def twirled_depths(forecaster: Forecaster) -> tuple[int, ...]:
    """Return the depths for the twirled rows of a mixed run; none for any other run.

    A decay is measured best where between 0.6 and 1/e of the signal is left, and two entries are
    that deep for the median gate. A quarter of that depth tests the decay, shows leaked population
    return, and serves worse gates. A block that is too noisy even for it gets a depth of its own.
    """
    expected = forecaster.expected
    if forecaster.interleave != "mixed" or not expected.repeatable:
        return ()
    errors = np.array([expected.step_infidelity(index) for index in expected.models])

    def suited(error: float) -> int:
        return 2 ** int(np.log2(np.clip(1 / max(error, 1e-9), 2, DEEPEST)))

    deep = suited(np.quantile(errors[expected.widest_gates], 0.5, method="lower"))
    shallow, for_worst = max(deep // 4, 1), suited(errors.max())
    return *[for_worst] * (2 * for_worst < shallow), shallow, deep, deep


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
