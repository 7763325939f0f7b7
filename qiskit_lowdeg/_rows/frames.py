"""Taking the net effect of the frames out of the outcomes."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots


def without_frames(snapshots: Snapshots, blocks: Sequence[Block]) -> Snapshots:
    """Return the snapshots as if the frames had been undone just before the measurement.

    Carried through the ideal gates, a setting's frames amount to one Pauli. It reverses the
    measured axes that it anticommutes with, so the detectors' bits stay what they were. The rows of
    one layer are then exactly those of a run without frames.
    """
    settings = snapshots.settings
    if settings._frames is None:
        return snapshots
    net = np.zeros(settings.prep_basis.shape, np.uint8)
    alike: dict[tuple[int, ...], list[tuple[int, ...]]] = {}  # gates that move the Paulis alike
    for block in blocks:
        alike.setdefault(tuple(np.abs(block.ptm).argmax(axis=0).tolist()), []).append(block.qubits)
    for depth in np.unique(settings.repetitions).tolist():
        rows = np.flatnonzero(settings.repetitions == depth)
        frames = settings._frames[settings._frame_offsets[rows] + np.arange(depth)[:, None]]
        for image, qubits in alike.items():
            images, total = np.array(image, np.uint8), np.zeros((len(rows), len(qubits)), np.uint8)
            for frame in frames[:, :, qubits] @ 4 ** np.arange(len(qubits[0]), dtype=np.uint8):
                total = images[total] ^ frame
            net[rows[:, None, None], qubits] = digits(4, len(qubits[0]))[total]
    reverses = ((net > 0) & (net != settings.meas_basis + 1)).astype(np.uint8)
    plain = Settings(
        settings.prep_basis,
        settings.prep_sign,
        settings.meas_basis,
        settings.repetitions,
        meas_sign=settings.meas_sign ^ reverses,
        design=settings.design,
    )
    flips = np.repeat(np.packbits(reverses, axis=1, bitorder="little"), snapshots.shots, axis=0)
    flips ^= snapshots._bits
    return Snapshots._from_packed(
        plain,
        flips,
        snapshots.shots,
        snapshots.attempted,
        jobs=snapshots._jobs,
        ordered=snapshots._ordered,
    )
