"""A number with its error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimated scalar or array, and its standard error.

    Attributes:
        value: The estimate.
        stderr: One standard error, of the same shape. For a complex value, ``stderr.real`` is the
            error of the real part and ``stderr.imag`` that of the imaginary part.
        method: How the value was obtained, and what it covers.
        warning: Why the error bar should not be trusted, if so.

    >>> print(Estimate(0.99312, 0.00042))
    0.99312 ± 0.00042
    """

    value: Any
    stderr: Any
    method: str = ""
    warning: str | None = None

    def __post_init__(self) -> None:
        for name in ("value", "stderr"):
            array = np.asarray(getattr(self, name))
            object.__setattr__(self, name, array if array.ndim else array.item())

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"{self.value}\n± {self.stderr}"
        if not isinstance(self.value, complex):
            return _with_error(self.value, self.stderr)
        real = _with_error(self.value.real, self.stderr.real)
        return f"({real}) + ({_with_error(self.value.imag, self.stderr.imag)})i"

    def __json_encode__(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def __json_decode__(cls, fields: dict[str, Any]) -> Estimate:
        return cls(**fields)


def _with_error(value: float, error: float) -> str:
    """Format a value to the second significant digit of its error."""
    if not 0 < error < np.inf:
        return f"{value:.6g} ± {error:g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
