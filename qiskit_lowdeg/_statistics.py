"""Error bars from groups of settings, and how significant a deviation is."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._limits import SUSPICION_CREDIT, SUSPICION_MARGIN

_FEW_GROUPS = 30
MEDIAN_GROUPS = 16


@dataclass(frozen=True, eq=False)
class Grouped:
    """A value, and each group of settings' contribution to its error.

    The groups are independent, so the covariance of any two values is the sum over groups of the
    products of their ``deviations``. Functions of values carry the deviations to first order.

    Attributes:
        value: The estimate.
        deviations: Shape (groups, *value.shape).
        dof: The degrees of freedom of a variance taken from the deviations.
        floor: A further independent error, which the groups' scatter cannot show. If it is
            complex, its parts belong to the value's; otherwise it holds for both.
    """

    value: Any
    deviations: np.ndarray
    dof: float
    floor: Any = 0.0

    @property
    def stderr(self) -> Any:
        """The standard error, widened by Student's factor if the groups are few."""
        widen = special.stdtrit(self.dof, 0.975) / 1.96 if self.dof < _FEW_GROUPS else 1.0
        if not np.iscomplexobj(self.deviations):
            return widen * self._spread(self.deviations)
        return self.real.stderr + 1j * self.imag.stderr

    @property
    def real(self) -> Grouped:
        """The real part."""
        return Grouped(np.real(self.value), self.deviations.real, self.dof, _parts(self.floor)[0])

    @property
    def imag(self) -> Grouped:
        """The imaginary part."""
        return Grouped(np.imag(self.value), self.deviations.imag, self.dof, _parts(self.floor)[1])

    @staticmethod
    def complex(real: Grouped, imag: Grouped) -> Grouped:
        """Return the value with these two parts."""
        value, deviations = real.value + 1j * imag.value, real.deviations + 1j * imag.deviations
        return Grouped(value, deviations, min(real.dof, imag.dof), real.floor + 1j * imag.floor)

    def replaced(self, index: tuple[Any, ...], other: Grouped) -> Grouped:
        """Return a copy with some entries replaced."""
        value, deviations = self.value.copy(), self.deviations.copy()
        floor = np.broadcast_to(self.floor, value.shape).copy()
        value[index], deviations[:, *index], floor[index] = (
            other.value,
            other.deviations,
            other.floor,
        )
        return Grouped(value, deviations, min(self.dof, other.dof), floor)

    @property
    def score(self) -> Any:
        """How far a real value is from zero, in the standard deviations of a normal variable."""
        return normal_score(self.value, self._spread(self.deviations), self.dof)

    def _spread(self, deviations: np.ndarray) -> Any:
        return np.sqrt(np.einsum("g...,g...->...", deviations, deviations) + self.floor**2)

    def linear(self, function: Callable[[np.ndarray], np.ndarray], floor: Any = 0.0) -> Grouped:
        """Apply a linear function that acts on the trailing axes."""
        return Grouped(function(self.value), function(self.deviations), self.dof, floor)

    def __matmul__(self, matrix: np.ndarray) -> Grouped:
        floor = np.sqrt(np.broadcast_to(self.floor, np.shape(self.value)) ** 2 @ matrix**2)
        return Grouped(self.value @ matrix, self.deviations @ matrix, self.dof, floor)

    def along(self, shape: np.ndarray) -> Grouped:
        """Return a scalar times an array."""
        return self.linear(lambda x: np.multiply.outer(x, shape), self.floor * np.abs(shape))

    def apply(self, value: Any, slope: Any) -> Grouped:
        """Return an elementwise function, given its value and derivative."""
        return Grouped(value, self.deviations * slope, self.dof, self.floor * np.abs(slope))

    def with_floor(self, floor: Any) -> Grouped:
        """Add an independent error."""
        return replace(self, floor=_in_quadrature(self.floor, floor))

    def __getitem__(self, index: Any) -> Grouped:
        index = index if isinstance(index, tuple) else (index,)
        floor = np.broadcast_to(self.floor, np.shape(self.value))[index]
        return Grouped(self.value[index], self.deviations[(slice(None), *index)], self.dof, floor)

    def __add__(self, other: Any) -> Grouped:
        if not isinstance(other, Grouped):
            return replace(self, value=self.value + other)
        return Grouped(
            self.value + other.value,
            self.deviations + other.deviations,
            min(self.dof, other.dof),
            _in_quadrature(self.floor, other.floor),
        )

    def __sub__(self, other: Any) -> Grouped:
        return self + other * -1.0

    def __mul__(self, other: Any) -> Grouped:
        if not isinstance(other, Grouped):
            return self.apply(self.value * other, other)
        return self * other.value + other.apply(0.0, self.value)

    def __truediv__(self, other: Grouped) -> Grouped:
        return self * other.apply(1 / other.value, -1 / other.value**2)

    def estimate(self, method: str, average: str = "mean", warning: str | None = None) -> Estimate:
        """Return the public form: the mean, or the median of the means of merged groups."""
        if average == "mean":
            return Estimate(self.value, self.stderr, method, warning)
        count = max(1, min(MEDIAN_GROUPS, round(self.dof + 1)))
        shifts = count * np.array([self.deviations[i::count].sum(axis=0) for i in range(count)])
        median = np.median(shifts.real, axis=0)
        if np.iscomplexobj(shifts):
            median = median + 1j * np.median(shifts.imag, axis=0)
        stderr = np.sqrt(np.pi / 2) * self.stderr
        return Estimate(self.value + median, stderr, f"{method}; median of means", warning)


def _parts(floor: Any) -> tuple[Any, Any]:
    return (np.real(floor), np.imag(floor)) if np.iscomplexobj(floor) else (floor, floor)


def _in_quadrature(first: Any, second: Any) -> Any:
    if not (np.iscomplexobj(first) or np.iscomplexobj(second)):
        return np.hypot(first, second)
    real, imag = map(np.hypot, _parts(first), _parts(second))
    return real + 1j * imag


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
