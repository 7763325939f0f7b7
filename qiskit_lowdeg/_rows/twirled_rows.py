"""The twirled rows of a mixed run, and the rows that hold the twirl's pulses alone."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._grouped import NUM_GROUPS
from qiskit_lowdeg._layer import Block, twirling_group
from qiskit_lowdeg._paulis import digits, from_digits, walsh
from qiskit_lowdeg._rows.bit_planes import BitPlanes
from qiskit_lowdeg._rows.frames import without_frames
from qiskit_lowdeg._snapshots import angles
from qiskit_lowdeg._snapshots.snapshots import Snapshots


class TwirledRows:
    """Rows with a fresh frame after every step, whose net effect is taken out of the outcomes.

    Args:
        snapshots: The rows.
        blocks: The gates of each step.

    Attributes:
        planes: The outcomes, as if the frames had been undone just before the measurement.
        rows: The rows that kept a shot. The arrays below have an entry for each.
        depths: The number of steps.
        shots: The shots.
        groups: The group of settings. The i-th row of each depth is in the same one, so that rows
            that ran side by side share it.
        unit_of_time: The device's, in seconds; 0 if it is not known.
    """

    def __init__(self, snapshots: Snapshots, blocks: Sequence[Block]) -> None:
        self.planes, self.blocks = BitPlanes(without_frames(snapshots, blocks)), blocks
        self._settings = snapshots.settings
        self.rows = np.flatnonzero(snapshots.shots)
        self.depths, self.shots = snapshots.repetitions[self.rows], snapshots.shots[self.rows]
        self.groups = np.zeros(len(self.rows), int)
        for depth in np.unique(self.depths):
            self.groups[self.depths == depth] = np.arange(np.sum(self.depths == depth)) % NUM_GROUPS
        self._times = snapshots.metadata.get("layer_times") or []
        self.unit_of_time = (snapshots.metadata.get("backend") or {}).get("dt") or 0.0

    @cached_property
    def templates(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Places among ``rows``, each with the times at which the layers of those rows start.

        There are none unless the metadata give the times of exactly these settings.
        """
        depths, found = self._settings.repetitions, []
        left = np.ones(len(depths), bool)
        try:
            listed = [(int(x["settings"]), np.fromiter(x["starts"], int)) for x in self._times]
        except (LookupError, OverflowError, TypeError, ValueError):  # users may change the metadata
            return []
        for count, starts in listed if self.unit_of_time else ():
            own = np.flatnonzero(left & (depths == len(starts)))[:count]
            if len(own) != count:
                return []
            left[own] = False
            found.append((np.flatnonzero(np.isin(self.rows, own)), starts))
        return [] if left.any() else [x for x in found if len(x[0])]

    @cached_property
    def _mirrored(self) -> np.ndarray:
        return angles.mirrored(self._settings)

    def frames_before(self, chosen: np.ndarray, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Return what stands before each step's noise in some rows of one depth.

        Returns:
            The net frame, with shape (rows, steps); and for each qubit the sum of its virtual Z
            gates, in quarter turns.
        """
        settings, rows = self._settings, self.rows[chosen]
        assert settings._frames is not None
        steps = settings._frame_offsets[rows, None] + np.arange(self.depths[chosen[0]])
        letters = settings._frames[steps[..., None], block.qubits]
        images, frames = np.abs(block.ptm).argmax(axis=0), from_digits(letters, 4)
        net = np.zeros_like(steps)
        for step in range(1, steps.shape[1]):
            net[:, step] = images[net[:, step - 1] ^ frames[:, step - 1]]
        cells, turns = np.ix_(rows, block.qubits), angles.PAULIS_WITH_VIRTUAL_Z.sum(axis=1)[letters]
        state = self._mirrored[rows, None], 0, settings.prep_basis[cells], settings.prep_sign[cells]
        first = angles.BASES_WITH_VIRTUAL_Z[state].sum(axis=2)
        return net, first[:, None] + np.cumsum(turns, axis=1) - turns

    def parities(self, qubits: tuple[int, ...]) -> np.ndarray:
        """Return the mean parity of each subset of some qubits' outcomes, but the empty one."""
        counts = self.planes.tally(self.rows, qubits)[:, 0]
        return counts / self.shots[:, None] @ walsh(len(qubits))[:, 1:]

    def walks(self, qubits: tuple[int, ...], paulis: np.ndarray) -> np.ndarray:
        """Return what a unit angle adds up to in each row, about Paulis that the gate leaves alone.

        Each frame that anticommutes with the Pauli reverses the angles of all later steps.
        """
        frames, starts = self._settings._frames, self._settings._frame_offsets[:-1]
        assert frames is not None
        letters, held = frames[:, qubits, None], digits(4, len(qubits))[paulis].T
        reverses = np.sum((letters != held) & (letters > 0) & (held > 0), axis=1)
        signs = 1 - 2 * ((np.cumsum(reverses, axis=0) - reverses) % 2)
        return (np.add.reduceat(signs, starts) * signs[starts])[self.rows]


class MixedRows(NamedTuple):
    """What a mixed run has beside its repeated rows.

    Attributes:
        twirled: The rows of the layer and the twirl.
        pulses: Those of the twirl alone.
        time_beside_layer: The time for which a qubit waits between the middle of the pulse before a
            layer and that of the pulse after it, outside the layer, over the layer's length.
    """

    twirled: TwirledRows
    pulses: TwirledRows
    time_beside_layer: float


def mixed_rows(snapshots: Snapshots, blocks: Sequence[Block]) -> MixedRows | None:
    """Return the twirled and the pulses rows, or None unless the data have both kinds.

    Raises:
        ValueError: If a twirled row has a frame that its gate does not keep a Pauli.
    """
    twirled, pulses = snapshots._of_kind("twirled"), snapshots._of_kind("pulses")
    if twirled is None or pulses is None or not (twirled.shots.any() and pulses.shots.any()):
        return None
    frames = twirled.settings._frames
    assert frames is not None
    for block in blocks:
        partly = len(group := twirling_group(block)) < 4**block.width
        if partly and not np.isin(from_digits(frames[:, block.qubits], 4), group).all():
            raise ValueError(
                f"The twirled rows have a frame on qubits {list(block.qubits)} that {block.name} "
                "does not map to a Pauli, so its effect cannot be undone. Check the layer."
            )
    idle = [Block(block.qubits, np.eye(2**block.width), "idle") for block in blocks]
    share = time_beside_layer(snapshots.metadata.get("twirl_timing"))
    return MixedRows(TwirledRows(twirled, blocks), TwirledRows(pulses, idle), share)


def time_beside_layer(timing: dict[str, float] | None) -> float:
    """Return that of :class:`MixedRows` from a run's ``twirl_timing``, or 0 if it is not known."""
    if not timing or not timing.get("layer"):
        return 0.0
    return (timing["pulse"] + timing["wait"]) / timing["layer"]
