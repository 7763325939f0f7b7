"""Values that carry their errors, and the correlations between them, through arithmetic.

An error has two parts. Each of the independent groups of settings moves a value by a known amount.
What their scatter cannot show, such as a prior or an event that was not seen, is a sum of further
independent *sources*. A source keeps its identity in every value that it enters, so x - x is exact.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._statistics import normal_score

#: The settings of each depth are dealt into this many groups.
NUM_GROUPS = 128
_FEW_GROUPS, _MANY = 30, 1e9
MEDIAN_GROUPS = 16
_FAMILIES = itertools.count(1)


def new_sources(count: int) -> np.ndarray:
    """Return the names of sources of error that no value holds yet."""
    return (next(_FAMILIES) << 24) + np.arange(count)


@dataclass(frozen=True, eq=False)
class Grouped:
    """A value with its error. Functions of values carry the errors to first order.

    Attributes:
        value: The estimate.
        deviations: Shape (groups, *value.shape): each group of settings' part in the error.
        dof: The degrees of freedom of a variance taken from the deviations.
        further: The other errors, as pairs of arrays of shape (terms, *value.shape): the names of
            sources, and how far one standard deviation of each moves the value.

    >>> x = Grouped.of(np.ones(2), 0.1)
    >>> [round(float(y.stderr), 2) for y in (x[0] - x[0], x[0] - x[1], x[0] + x[0])]
    [0.0, 0.14, 0.2]
    """

    value: Any
    deviations: np.ndarray
    dof: float
    further: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def of(cls, value: Any, stderr: Any) -> Grouped:
        """Return a value whose error is independent of all others."""
        return cls(value, np.zeros((NUM_GROUPS, *np.shape(value))), _MANY).with_floor(stderr)

    @property
    def floor(self) -> Any:
        """The size of the further errors; for a complex value, that of each part."""
        if np.iscomplexobj(self.deviations):
            return self.real.floor + 1j * self.imag.floor
        if not self.further:
            return np.zeros(np.shape(self.value))
        # Threads name the sources in any order, which must not decide the rounding.
        return np.sqrt(np.sum(np.sort(self._by_source() ** 2, axis=0), axis=0))

    def _by_source(self) -> np.ndarray:
        """Return the move by each source, with those of one name added up."""
        names, moves = (np.concatenate(part) for part in zip(*self.further, strict=True))
        if np.all(names[1:] > names[:-1]):
            return moves
        order = np.argsort(names, axis=0, kind="stable")
        names, moves = (np.take_along_axis(x, order, axis=0) for x in (names, moves))
        places = np.cumsum(np.diff(names, axis=0, prepend=names[:1]) > 0, axis=0)
        places = places * names[0].size + np.arange(names[0].size).reshape(names.shape[1:])
        return np.bincount(places.ravel(), moves.ravel(), moves.size).reshape(moves.shape)

    @property
    def stderr(self) -> Any:
        """The standard error, widened by Student's factor if the groups are few."""
        if np.iscomplexobj(self.deviations):
            return self.real.stderr + 1j * self.imag.stderr
        widen = special.stdtrit(self.dof, 0.975) / 1.96 if self.dof < _FEW_GROUPS else 1.0
        return widen * self._spread()

    @property
    def score(self) -> Any:
        """How far a real value is from zero, in the standard deviations of a normal variable."""
        return normal_score(self.value, self._spread(), self.dof)

    def _spread(self) -> Any:
        scatter = np.einsum("g...,g...->...", self.deviations, self.deviations)
        return np.sqrt(scatter + self.floor**2)

    def with_floor(self, floor: Any) -> Grouped:
        """Add an independent error to each entry; a real one holds for both parts of an entry."""
        shape, parts = (1, *np.shape(self.value)), [floor]
        if np.iscomplexobj(self.deviations):
            parts = [np.real(floor), 1j * (np.imag(floor) if np.iscomplexobj(floor) else floor)]
        added = [
            (new_sources(np.size(self.value)).reshape(shape), np.broadcast_to(part, shape))
            for part in parts
            if np.any(part)
        ]
        return replace(self, further=(*self.further, *added))

    def with_stderr_at_least(self, least: Any) -> Grouped:
        """Add what is missing from the errors of real entries."""
        return self.with_floor(np.sqrt(np.maximum(least**2 - self.stderr**2, 0)))

    def with_independent_entries(self) -> Grouped:
        """Keep each entry's further error, but not its sources, which are too many in a matrix."""
        return replace(self, further=()).with_floor(self.floor)

    def linear(self, function: Callable[[np.ndarray], np.ndarray], floor: Any = 0.0) -> Grouped:
        """Apply a linear function to the trailing axes, and state the result's further errors.

        This suits matrices, whose sources are too many to follow.
        """
        return Grouped(function(self.value), function(self.deviations), self.dof).with_floor(floor)

    def _entrywise(self, value: Any, function: Callable[[np.ndarray], np.ndarray]) -> Grouped:
        """Return a value whose errors are an entrywise linear function of these."""
        further = [(names, function(moves)) for names, moves in self.further]
        further = [(np.broadcast_to(names, moves.shape), moves) for names, moves in further]
        return Grouped(value, function(self.deviations), self.dof, tuple(further))

    def apply(self, value: Any, slope: Any) -> Grouped:
        """Return an entrywise function, given its value and derivative."""
        return self._entrywise(value, lambda errors: errors * slope)

    def exp(self) -> Grouped:
        """Return the exponential of each entry."""
        return self.apply(np.exp(self.value), np.exp(self.value))

    def log(self) -> Grouped:
        """Return the logarithm of each entry."""
        return self.apply(np.log(self.value), 1 / self.value)

    @property
    def real(self) -> Grouped:
        """The real part."""
        return self._entrywise(np.real(self.value), np.real)

    @property
    def imag(self) -> Grouped:
        """The imaginary part."""
        return self._entrywise(np.imag(self.value), np.imag)

    def __getitem__(self, index: Any) -> Grouped:
        index = index if isinstance(index, tuple) else (index,)
        further = tuple((names[:, *index], moves[:, *index]) for names, moves in self.further)
        return Grouped(np.asarray(self.value)[index], self.deviations[:, *index], self.dof, further)

    def along(self, shape: np.ndarray) -> Grouped:
        """Return a scalar times an array."""
        return self[(None,) * shape.ndim] * shape

    def __matmul__(self, matrix: np.ndarray) -> Grouped:
        """Multiply a vector by a vector or a matrix."""
        further = []
        for names, moves in self.further:
            if np.all(names == names[:, :1]):  # all entries have the same sources
                names, moves = names[:, 0], moves @ matrix
            else:
                names = names.ravel()
                moves = np.einsum("ti,i...->ti...", moves, matrix).reshape(-1, *matrix.shape[1:])
            further.append((np.broadcast_to(names, moves.shape[::-1]).T, moves))
        return Grouped(self.value @ matrix, self.deviations @ matrix, self.dof, tuple(further))

    def __add__(self, other: Any) -> Grouped:
        if not isinstance(other, Grouped):
            return replace(self, value=self.value + other)
        value = self.value + other.value
        further = tuple(
            (np.broadcast_to(names, shape), np.broadcast_to(moves, shape))
            for names, moves in self.further + other.further
            for shape in [(len(names), *np.shape(value))]
        )
        return Grouped(value, self.deviations + other.deviations, min(self.dof, other.dof), further)

    def __sub__(self, other: Any) -> Grouped:
        return self + other * -1.0

    def __rsub__(self, other: float) -> Grouped:
        return self * -1.0 + other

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


def total_of(terms: Iterable[Grouped]) -> Grouped:
    """Return the sum of one or more values."""
    first, *others = terms
    return sum(others, first)
