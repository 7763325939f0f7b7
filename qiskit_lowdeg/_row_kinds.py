"""What stands between the repetitions of a layer, and what the analysis must know about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._paulis import LETTERS, digits


@dataclass(frozen=True)
class RowKind:
    """The Pauli frames of some rows.

    Attributes:
        interleave: The kind's public name.
        letters: The Paulis, other than I, that can follow a repetition on a qubit.
        periodic: Whether every repetition of a setting has the same frame. Angles and slow noise
            then add up, so deep rows measure them, and their phase must be unwrapped. Otherwise
            they act as flips, and deep rows show an angle's square far better than its sign.
    """

    interleave: str | None
    letters: str
    periodic: bool

    def frames(self, width: int) -> np.ndarray:
        """Return the Paulis that can follow a repetition on a block."""
        allowed = [LETTERS.index(letter) for letter in "I" + self.letters]
        return np.flatnonzero(np.isin(digits(4, width), allowed).all(axis=1))

    def patterns(self, width: int) -> np.ndarray:
        """Return the frames that repeat with the gate, and so decide which angles add up."""
        return self.frames(width) if self.periodic else np.zeros(1, int)

    def periodic_depth(self, depth: int) -> int:
        """Return over how many repetitions an angle adds up before it acts as a flip."""
        return depth if self.periodic else min(depth, 1)

    def angle_gain(self, depth: int) -> float:
        """Return how large a unit angle can become in a setting; a random walk if not periodic."""
        return depth if self.periodic else min(depth, 2 * np.sqrt(depth))


BARE = RowKind(None, "", periodic=True)
Z_FRAMES = RowKind("z", "Z", periodic=True)
TWIRLED = RowKind("twirl", "XYZ", periodic=False)
#: The kinds by their public names.
ROW_KINDS = {kind.interleave: kind for kind in (BARE, Z_FRAMES, TWIRLED)}
