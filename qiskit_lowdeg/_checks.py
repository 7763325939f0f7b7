"""Checks of arguments that several parts of the package share."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Sequence
from typing import Any


def as_int(value: Any, name: str, minimum: int = 0) -> int:
    """Return a Python or NumPy integer as an ``int`` of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise ValueError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def as_qubits(qubits: Any, num_qubits: int | None, name: str = "qubits") -> tuple[int, ...]:
    """Return distinct qubit indices, each below ``num_qubits`` if that is given."""
    if not isinstance(qubits, Iterable) or isinstance(qubits, str):
        raise ValueError(f"{name} must be a sequence of qubit indices, not {qubits!r}.")
    indices = tuple(as_int(qubit, f"Each of {name}") for qubit in qubits)
    seen: set[int] = set()
    for qubit in indices:
        if qubit in seen:
            raise ValueError(f"Qubit {qubit} is repeated in {name}.")
        if num_qubits is not None and qubit >= num_qubits:
            raise ValueError(f"Qubit {qubit} in {name} is out of range for {num_qubits} qubits.")
        seen.add(qubit)
    return indices


def as_choice(value: Any, name: str, choices: Sequence[str]) -> str:
    """Return ``value`` if it is one of ``choices``."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def as_fraction(value: Any, name: str) -> float:
    """Return a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}.")
    return float(value)
