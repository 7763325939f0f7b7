"""Recovering counts from probabilities and the number of shots."""

from __future__ import annotations

import re
from typing import NamedTuple

from qiskit_lowdeg._file_formats.cells import clean

# Writers drop trailing zeros, so 0.5 is taken to be good to two decimals at least.
_COARSEST_ROUNDING = 0.005
# Probabilities may have been computed in single precision, whatever digits were printed.
_RELATIVE_ROUNDING = 2.0**-22
#: However many cells were rounded, no larger share of a setting's shots may go missing.
MAX_ROUNDED_SHARE = 0.05
# A few round values such as 0.25 may be exact, but hardly this many with no other among them.
_TOO_MANY_ROUND_VALUES = 16

_NUMBER = re.compile(r"\+?(?=[.,]?[0-9])([0-9]*)(?:[.,]([0-9]*))?(?:e([+-]?[0-9]{1,3}))? ?(%)?")


class Probability(NamedTuple):
    """A probability, and how far rounding to its written digits may have moved it."""

    value: float
    rounding: float


def probability(cell: str) -> Probability:
    """Parse a fraction or a percentage.

    >>> probability("12,5 %")
    Probability(value=0.125, rounding=0.0005)
    """
    if match := _NUMBER.fullmatch(clean(cell)):
        decimals = match[2] or ""
        power = int(match[3] or 0) - len(decimals) - (2 if match[4] else 0)
        value, rounding = float(f"{match[1]}{decimals}e{power}"), float(f"5e{power - 1}")
        if value == 0 and rounding > _COARSEST_ROUNDING:
            return Probability(0.0, 0.0)
        if value <= 1 + _RELATIVE_ROUNDING:
            return Probability(
                value, min(max(rounding, value * _RELATIVE_ROUNDING), _COARSEST_ROUNDING)
            )
    raise ValueError("must be a number from 0 to 1, or a percentage with its % sign.")


class Rounding:
    """Turns probabilities into counts, and notices where their digits do not fix a count."""

    def __init__(self) -> None:
        self._inexact_line = 0
        self._first_line = 0
        self._coarse_values: set[float] = set()
        self._all_coarse = True

    def to_count(self, chance: Probability, shots: int, line: int) -> int:
        """Return the nearest count."""
        exact = chance.value * shots
        count = round(exact)
        if abs(exact - count) > (chance.rounding + _RELATIVE_ROUNDING) * shots:
            raise ValueError(
                f"the probability {chance.value:g} of {shots} shots is {exact:.6g} shots, which is "
                "not a whole number. Give raw frequencies; mitigated or fitted ones cannot be used."
            )
        self._first_line = self._first_line or line
        if chance.rounding * shots > 0.5 * (1 + _RELATIVE_ROUNDING):
            self._coarse_values.add(chance.value)
            if abs(exact - count) > _RELATIVE_ROUNDING * exact:
                self.mark_inexact(line)
        elif chance.value:
            self._all_coarse = False
        return count

    def mark_inexact(self, line: int) -> None:
        """Record that the counts of this line are not exact."""
        self._inexact_line = self._inexact_line or line

    def inexact_line(self) -> int:
        """Return the first line whose counts may not be exact, or 0."""
        if self._all_coarse and len(self._coarse_values) >= _TOO_MANY_ROUND_VALUES:
            return self._first_line
        return self._inexact_line
