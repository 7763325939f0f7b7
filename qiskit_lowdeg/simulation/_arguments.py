"""Checks of the numbers and channels that a user plants."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Kraus, Operator, SuperOp

from qiskit_lowdeg.simulation._channels import superoperator_ptm

MAX_CHANNEL_QUBITS = 6
_TOLERANCE = 1e-7


def as_channel_qubits(on: tuple[int, ...]) -> tuple[int, ...]:
    """Return the qubits if they are few enough for one channel."""
    if len(on) > MAX_CHANNEL_QUBITS:
        raise ValueError(
            f"One channel acts on at most {MAX_CHANNEL_QUBITS} qubits, not on {list(on)}. "
            "Add it in parts."
        )
    return on


def as_ptm(channel: Any, on: tuple[int, ...]) -> tuple[np.ndarray, bool]:
    """Return the PTM of a user's channel on these qubits, and whether it can lose a shot."""
    if getattr(channel, "num_qubits", None) not in (None, len(on)):
        raise ValueError(f"The channel is on {channel.num_qubits} qubits, not on {list(on)}.")
    try:
        superop = SuperOp(Operator(channel) if isinstance(channel, np.ndarray) else channel)
    except (QiskitError, TypeError, ValueError) as error:
        raise ValueError(f"{type(channel).__name__} is not a channel: {error}") from None
    size = 2 ** len(on)
    if superop.dim != (size, size):
        raise ValueError(f"The channel has dimensions {superop.dim}, not those of {list(on)}.")
    # The operator whose mean is the chance that a shot is kept.
    kept = (np.eye(size).ravel() @ superop.data).reshape(size, size)
    if not np.isfinite(superop.data).all() or not _is_positive(channel, superop):
        raise ValueError(f"The channel on qubits {list(on)} is not completely positive.")
    chances = np.linalg.eigvalsh(kept)
    if chances[-1] > 1 + _TOLERANCE:
        raise ValueError(f"The channel on qubits {list(on)} increases the trace.")
    return superoperator_ptm(superop.data), bool(chances[0] < 1 - _TOLERANCE)


def _is_positive(channel: Any, superop: SuperOp) -> bool:
    """Test complete positivity, unless the channel's form ensures it: the test is slow if wide."""
    one_sided = isinstance(channel, Kraus) and isinstance(channel.data, list)
    if one_sided or isinstance(channel, (Operator, Gate, np.ndarray)):
        return True
    return superop.is_cp(atol=_TOLERANCE)


def as_angles(values: Any, name: str, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return ``count`` listed angles, or normal ones if given only their standard deviation."""
    array = np.asarray(values)
    if array.ndim == 0:
        return as_sizes(values, name, count) * rng.standard_normal(count)
    if array.shape != (count,) or array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise ValueError(f"{name} must be one standard deviation or {count} real angles.")
    return array.astype(float)


def as_finite(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a real number, not {value!r}.")
    return float(value)


def as_probabilities(values: Any, name: str, count: int) -> np.ndarray:
    """Return ``count`` probabilities from one number or a sequence."""
    return as_sizes(values, name, count, 1)


def as_sizes(values: Any, name: str, count: int, largest: float = np.inf) -> np.ndarray:
    """Return ``count`` finite numbers from 0 to ``largest``, from one number or a sequence."""
    array = np.asarray(values)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {array.shape}, but should be one number or {count}.")
    if array.dtype.kind not in "iuf" or not np.all(
        np.isfinite(array) & (array >= 0) & (array <= largest)
    ):
        allowed = "finite and not negative" if largest == np.inf else f"between 0 and {largest}"
        raise ValueError(f"{name} must be {allowed}, not {values!r}.")
    return np.full(count, array, dtype=float)
