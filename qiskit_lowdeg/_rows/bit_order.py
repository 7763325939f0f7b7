"""Noticing data that were written down in another convention of order or sign.

Each usual slip is undone in turn on some shallow rows. It is named if that more than halves the
distance of the outcomes from the ideal layer's. The data themselves are never changed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._duals.frame import cells_of, parities
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._rows.bit_planes import BitPlanes
from qiskit_lowdeg._rows.frames import without_frames
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots
from qiskit_lowdeg._statistics import critical_score, normal_score

_ROWS_EXAMINED = 400


def likely_slip(blocks: Sequence[Block], snapshots: Snapshots) -> str | None:
    """Return the name of the slip that explains the outcomes best, if any does."""
    depths, has_shots = snapshots.repetitions, snapshots.shots > 0
    shallowest = min(depths[has_shots & (depths > 0)], default=0)
    rows = np.flatnonzero((depths <= shallowest) & has_shots)
    if len(rows) < 2:
        return None
    rows = np.sort(np.random.default_rng(0).permutation(rows)[:_ROWS_EXAMINED])
    shots = np.concatenate([np.arange(*snapshots._offsets[row : row + 2]) for row in rows])
    few = Snapshots._from_packed(
        snapshots.settings._rows(rows), snapshots._bits[shots], snapshots.shots[rows]
    )
    given, signal = _explained(blocks, few)
    found: list[tuple[float, int, str]] = []
    for name, mended in _without_slips(few):
        other, other_signal = _explained(blocks, mended)
        gain, distance = other - given, max(signal, other_signal) - given.sum()
        score = normal_score(gain.mean(), gain.std(ddof=1) / np.sqrt(len(gain)), len(gain) - 1)
        if gain.sum() > distance / 2 and score > critical_score(FLAG_LEVEL, 1):
            found.append((-round(gain.sum(), 6), len(found), name))
    if found:
        return min(found)[-1]
    return "unknown signs" if _has_random_signs(few) else None


def _without_slips(data: Snapshots) -> Iterator[tuple[str, Snapshots]]:
    """Yield each slip with the data as they would be without it. The first wins a tie."""
    settings = data.settings

    def flipped(signs: np.ndarray) -> Snapshots:
        flips = np.repeat(np.packbits(signs, axis=1, bitorder="little"), data.shots, axis=0)
        return Snapshots._from_packed(settings, data._bits ^ flips, data.shots)

    def relabelled(**arrays: Any) -> Snapshots:
        changed = Settings(**settings._arrays()._asdict() | arrays)
        return Snapshots._from_packed(changed, data._bits, data.shots)

    if data.num_qubits > 1:
        for detector_bits in False, True:
            yield "reversed outcomes", data._with_reversed_outcomes(detector_bits=detector_bits)
        backwards = {name: getattr(settings, name)[:, ::-1] for name in ("prep_basis", "prep_sign")}
        yield "reversed preparations", relabelled(**backwards)
        yield "reversed bases", relabelled(meas_basis=settings.meas_basis[:, ::-1])
    if settings.meas_sign.any():
        yield "signs", flipped(settings.meas_sign)
    yield "inverted outcomes", flipped(np.ones_like(settings.meas_sign))
    if settings.interleave:
        yield "frames", relabelled(interleave=None, frames=None)


def _explained(blocks: Sequence[Block], snapshots: Snapshots) -> tuple[np.ndarray, float]:
    """Return Σ y² - (y - y_ideal)² over the blocks' parities y in each row, and its ideal total."""
    snapshots, rows = without_frames(snapshots, blocks), np.arange(snapshots.num_settings)
    total, signal, planes = np.zeros(len(rows)), 0.0, BitPlanes(snapshots)
    for block in blocks:
        cells = cells_of(snapshots.settings, block.qubits, rows)
        gates = (np.linalg.matrix_power(block.ptm, k) for k in (snapshots.repetitions.max(), 0))
        applied, bare = (parities(ptm, cells)[:, 1:] for ptm in gates)
        ideal = np.where(snapshots.repetitions[:, None] > 0, applied, bare)
        seen = planes.tally(rows, block.qubits)[:, 0] / snapshots.shots[:, None]
        total += np.sum(ideal * (2 * seen @ walsh(block.width)[:, 1:] - ideal), axis=1)
        signal += np.sum(ideal**2)
    return total, signal


def _has_random_signs(data: Snapshots) -> bool:
    """Whether each calibration row has a clear outcome, which is the prepared one only by chance.

    A detector that is stuck does that too, but always gives the same bit.
    """
    rows = np.flatnonzero((data.repetitions == 0) & (data.shots > 1))
    usable = data.prep_basis[rows] == data.meas_basis[rows]
    if not usable.any():
        return False
    ones = BitPlanes(data).parities(rows, np.arange(data.num_qubits)[:, None]).means[:, 0]
    means = (1 - 2 * ones)[usable]
    shots = np.broadcast_to(data.shots[rows, None], usable.shape)[usable]
    clear = np.mean((shots * means**2 - 1) / (shots - 1))
    agreement, stuck = (
        np.mean(means * (1.0 - 2 * signs[rows][usable]))
        for signs in (data.prep_sign, data.settings.meas_sign)
    )
    return bool(clear > 1 / 2 and max(abs(agreement), abs(stuck)) < clear / 2)
