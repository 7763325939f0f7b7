"""What a kind of noise must say about itself, if it is not part of the error generator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg


@dataclass(frozen=True)
class NoiseKind:
    """Noise with one parameter for each qubit.

    Both functions take a block's width, and return a generator's PTM for a unit on each qubit.

    Attributes:
        name: That of its parameters in ``Layout``, and of its column in the table of qubits.
        in_one_use: What it does to one use of the layer.
        in_each_repetition: The part of its effect on a row that needs no memory.
    """

    name: str
    in_one_use: Callable[[int], np.ndarray]
    in_each_repetition: Callable[[int], np.ndarray]

    def fidelity(self, size: float) -> tuple[float, float]:
        """Return the process fidelity of a qubit with this noise alone, and its derivative."""
        unit = self.in_one_use(1)[0]
        channel = linalg.expm(size * unit)
        return np.trace(channel) / 4, np.trace(unit @ channel) / 4


@dataclass(frozen=True, eq=False)
class Mode:
    """Something that a block's evolution carries along: a neighbouring block, or a memory.

    Attributes:
        levels: The neighbour's Paulis that are carried, or 0 and 1 for whole and leaked.
        amplitudes: About how large each level's part can become; 1 for the first.
        before: The matrix on (the block's Pauli, level) that acts before the block's noisy gate.
        after: The one that acts after it.
        slopes: For the place of each of its parameters, what a change inserts before the gate.
    """

    levels: np.ndarray
    amplitudes: np.ndarray
    before: np.ndarray
    after: np.ndarray
    slopes: dict[int, np.ndarray]
