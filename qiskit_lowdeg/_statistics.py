"""How significant a deviation is, and the scatter of sums too many to keep for each group."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from qiskit_lowdeg._limits import SUSPICION_CREDIT, SUSPICION_MARGIN


class Scatter:
    """The total and its standard error from group sums that arrive one at a time."""

    def __init__(self) -> None:
        self.total: Any = 0.0
        self._squares: Any = 0.0
        self._usual = 0.0  # the first share; Σ share × sums needs no work while all equal it
        self._unusual: Any = 0.0
        self._shares = 0.0

    def add(self, sums: np.ndarray, share: float) -> None:
        """Add one group's weighted sum; ``share`` is its part of the whole weight."""
        sums = sums.astype(np.float64)
        self.total += sums
        self._usual = self._usual or share
        if abs(share - self._usual) > 1e-12:
            self._unusual += (share - self._usual) * sums
        self._squares += np.square(sums, out=sums)
        self._shares += share**2

    @property
    def _cross(self) -> np.ndarray:
        return self._usual * self.total + self._unusual

    def offset(self, constant: np.ndarray) -> None:
        """Add a constant to the total, after the last group."""
        self._squares += constant * (2 * self._cross + self._shares * constant)
        self._unusual += (self._shares - self._usual) * constant
        self.total += constant

    @property
    def dof(self) -> float:
        """The degrees of freedom."""
        return max(1 / self._shares - 1, 1.0)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of the total."""
        spread = self._squares - self.total * (2 * self._cross - self._shares * self.total)
        return np.sqrt(np.maximum(spread, 0) / max(1 - self._shares, 1e-9))


def normal_score(value: Any, stderr: Any, dof: float) -> Any:
    """Return the normal deviate with the tail of Student's |t| (Wallace's approximation)."""
    ratio = np.square(value) / np.maximum(np.square(stderr), 1e-30)
    return np.sqrt((dof - 0.5) * np.log1p(ratio / dof))


def poisson_score(value: Any, second: Any, fourth: Any) -> Any:
    """Return the normal deviate of a sum of rare events with these cumulants under the null.

    The sum is taken as a Poisson count of equal jumps in the direction of ``value``, which has a
    longer tail than the same jumps with mixed signs.
    """
    second = np.maximum(second, 1e-60)
    jump = np.maximum(np.sqrt(fourth / second), 1e-4 * np.sqrt(second))
    expected = second / jump**2
    excess = np.maximum(np.abs(value) / jump - 0.5, 0)
    return np.sqrt(2 * np.maximum((expected + excess) * np.log1p(excess / expected) - excess, 0))


def suspicion(by_scatter: Any, by_null: Any) -> Any:
    """Return the score that the best candidate for a joint rate between some blocks deserves.

    A large rate varies with the settings, which caps its score by the groups' scatter however many
    events there are. Evidence against independence that is half as strong again as needed makes up
    for part of that. It says that the blocks are correlated, not by which term, so it suits only
    the best one.
    """
    return np.minimum(by_scatter + SUSPICION_CREDIT, by_null / SUSPICION_MARGIN)


def critical_score(false_alarm: float, tests: int) -> float:
    """Return the score that holds the chance of any false alarm to ``false_alarm`` (Bonferroni)."""
    return float(-special.ndtri(false_alarm / (2 * max(tests, 1))))


def family_pvalue(scores: np.ndarray) -> float:
    """Return a bound on the chance that noise alone gives the largest of the scores."""
    return min(1.0, float(2 * scores.size * special.ndtr(-scores.max())))
