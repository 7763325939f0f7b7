"""The off-resonant swap of |01⟩ and |10⟩ in a two-qubit gate that keeps Z, such as CZ.

In the frame in which a circuit is written, the gate is followed by exp(-iH), with

    H = a exp(iφ) |1⟩⟨0| ⊗ |0⟩⟨1| + h.c.,    φ = φ₀ + β (t - t₀) + F₁ - F₂.

Here t is the time at which the gate starts, the beat β is the difference of the qubits' drive
frequencies, and F is the sum of a qubit's virtual Z gates so far. On average over φ, the swap is a
rate of a²/8 for each of XX, YX, XY and YY, and coherences between these which spare |00⟩ and |11⟩.
If the drives' phases start anew with each shot, a circuit also feels it at first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import SWAP_PAULIS
from qiskit_lowdeg._model import generator

#: The angles about ``SWAP_PAULIS`` are the real part of this times a exp(iφ).
AXIS = np.array([1, -1j, 1j, 1])
#: The amplitude of the swap that has a unit total rate, squared.
SQUARE_PER_RATE = 2


@dataclass(frozen=True, eq=False)
class SwapPhase:
    """A swap whose phase follows the time since the start of the shot.

    Attributes:
        amplitude: a.
        phase: φ₀.
        beat: β in rad/s, but for multiples of a turn in the device's unit of time.
        centre: t₀ in seconds, at which the errors of the phase and of the beat are independent.
    """

    amplitude: Grouped
    phase: Grouped
    beat: Grouped
    centre: float


@dataclass(frozen=True, eq=False)
class Swap:
    """What a mixed run tells of a gate's swap.

    Attributes:
        rate: Its total rate: what the twirled rows give its Paulis, less the rate at which the
            repeated rows turn |00⟩ and |11⟩ into each other.
        unplaced: The mean square amplitude of a swap that a circuit may feel at first order, with a
            phase that is not known. None if the times of the gates were not recorded.
        placed: The swap, if its phase was found.
    """

    rate: Grouped
    unplaced: float | None = None
    placed: SwapPhase | None = None


def swap_turns() -> np.ndarray:
    """Return the generators of a unit amplitude, at φ = 0 and at φ = π/2."""
    return np.tensordot([AXIS.real, -AXIS.imag], generator.rotations(2)[SWAP_PAULIS], 1)


def swap_flips() -> np.ndarray:
    """Return the generator of the Pauli errors of a unit total rate."""
    return generator.flips(2)[SWAP_PAULIS].mean(axis=0)


def mean_swap() -> np.ndarray:
    """Return that of the whole average over φ, with the coherences."""
    return SQUARE_PER_RATE * np.sum(swap_turns() @ swap_turns(), axis=0) / 4


@cache
def swap_coherences() -> np.ndarray:
    """Return the row that reads a swap's rate from the coherences in a generator's coordinates."""
    coordinates = generator.coordinates(mean_swap() - swap_flips()).round(9)
    return coordinates / (coordinates @ coordinates)


def rate_of_its_paulis(rates: Grouped) -> Grouped:
    """Return the part of a block's rates that a swap could have caused."""
    return rates @ np.isin(np.arange(1, 16), SWAP_PAULIS)
