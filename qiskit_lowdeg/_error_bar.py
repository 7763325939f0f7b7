"""A number with its error."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.quantum_info import Chi


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimated scalar or array, and its standard error.

    Attributes:
        value: The estimate.
        stderr: One standard error, of the same shape. For a complex value, ``stderr.real`` is the
            error of the real part and ``stderr.imag`` that of the imaginary part.
        method: How the value was obtained, and what it covers.
        warning: Why the error bar should not be trusted, if so.
        qubits: If the value is a marginal, its qubits, in the layer's numbering.

    >>> print(Estimate(0.99312, 0.00042))
    0.99312 ± 0.00042
    """

    value: Any
    stderr: Any
    method: str = ""
    warning: str | None = None
    qubits: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("value", "stderr"):
            array = np.asarray(getattr(self, name))
            object.__setattr__(self, name, array if array.ndim else array.item())
        if self.qubits is not None:
            object.__setattr__(self, "qubits", tuple(self.qubits))

    def to_chi(self) -> Chi:
        """Return a marginal as Qiskit's ``Chi``, whose trace on n qubits is 2ⁿ where ours is 1.

        Returns:
            The channel, without error bars. Its qubit i is the i-th qubit of the marginal.

        Raises:
            ValueError: If this is not the result of :meth:`NoiseEstimate.marginal`.
        """
        if self.qubits is None:
            raise ValueError(
                "Only the result of marginal() converts to a Chi. For the result of "
                "reconstruct(), call to_chi() on the Reconstruction itself."
            )
        return Chi(2 ** len(self.qubits) * self.value)

    def __str__(self) -> str:
        if np.ndim(self.value):
            return f"{self.value}\n± {self.stderr}"
        if not isinstance(self.value, complex):
            return _with_error(self.value, self.stderr)
        real = _with_error(self.value.real, self.stderr.real)
        return f"({real}) + ({_with_error(self.value.imag, self.stderr.imag)})i"

    def __json_encode__(self) -> dict[str, Any]:
        fields = dict(vars(self))
        if self.qubits is None:
            fields.pop("qubits", None)
        return fields

    @classmethod
    def __json_decode__(cls, fields: dict[str, Any]) -> Estimate:
        return cls(**fields)


def _with_error(value: float, error: float) -> str:
    """Format a value to the second significant digit of its error."""
    if not 0 < error < np.inf:
        return f"{value:.6g} ± {error:g}"
    if not (1e-9 < error < 1e6 and abs(value) < 1e6):
        return f"{value:.6g} ± {error:.2g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
