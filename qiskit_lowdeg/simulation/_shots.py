"""What every sampler shares: the settings of a batch of shots, and the detector."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._file_formats.record import PULSES
from qiskit_lowdeg._layer import Block, recorded_qubits
from qiskit_lowdeg._snapshots.settings import Settings


class Shots(NamedTuple):
    """Consecutive shots and their settings, as arrays that compiled code can read."""

    rows: np.ndarray  # the setting of each shot, counted from the batch's first
    prep_basis: np.ndarray
    prep_sign: np.ndarray
    meas_basis: np.ndarray
    meas_sign: np.ndarray
    repetitions: np.ndarray
    frames: np.ndarray  # a row for each repetition of each setting, or no rows without frames
    frame_offsets: np.ndarray  # where each setting's frames start
    preparation_error: np.ndarray
    record_place: np.ndarray  # each qubit's column of `records`, or -1 if it is not measured
    resets: np.ndarray  # whether the layer resets each qubit
    records: np.ndarray  # to be filled: a row for each repetition of each shot
    record_offsets: np.ndarray  # where each shot's records start


def without_pulses_rows(settings: Settings) -> Settings:
    """Return settings with the same outcomes, in which every repetition holds the layer.

    The perfect Paulis of a pulses row amount to one, which can only reverse the prepared state.
    """
    pulses = settings._kinds == PULSES
    if settings._frames is None or not pulses.any():
        return settings
    signs = settings.prep_sign.copy()
    for row in np.flatnonzero(pulses).tolist():
        net = np.bitwise_xor.reduce(settings.frames(row))
        signs[row] ^= (net > 0) & (net != settings.prep_basis[row] + 1)
    arrays = settings._arrays()._replace(
        prep_sign=signs,
        repetitions=np.where(pulses, 0, settings.repetitions),
        interleave="twirl",
        frames=settings._frames[np.repeat(~pulses, settings.repetitions)],
        kinds=None,
    )
    return Settings(**arrays._asdict())


def select_shots(
    settings: Settings, rows: np.ndarray, polarisation: np.ndarray, blocks: Sequence[Block] = ()
) -> Shots:
    """Return the shots whose settings are ``rows``, which ascend."""
    span = slice(rows[0], rows[-1] + 1)
    depths = np.array(settings.repetitions[span], dtype=np.int64)
    frames = np.zeros((0, settings.num_qubits), dtype=np.uint8)
    if settings._frames is not None:
        first = settings._frame_offsets[rows[0]]
        frames = np.ascontiguousarray(settings._frames[first : first + depths.sum()])
    # Numba compiles once for each mix of writable and read-only arrays.
    frames.flags.writeable = False
    recorded, layers = recorded_qubits(blocks), depths[rows - rows[0]]
    places, resets = np.full(settings.num_qubits, -1), np.zeros(settings.num_qubits, bool)
    places[list(recorded)] = range(len(recorded))
    resets[[block.qubits[0] for block in blocks if block.resets]] = True
    return Shots(
        rows - rows[0],
        settings.prep_basis[span].copy(),
        settings.prep_sign[span].copy(),
        settings.meas_basis[span].copy(),
        settings.meas_sign[span].copy(),
        depths,
        frames,
        np.cumsum(depths) - depths,
        (1 - polarisation) / 2,
        places,
        resets,
        np.zeros((layers.sum(), len(recorded)), np.uint8),
        np.cumsum(layers) - layers,
    )


@dataclass(frozen=True)
class ReadoutFlip:
    """A joint flip of detector bits, whose chance may depend on the first qubit's bit."""

    qubits: tuple[int, ...]
    given_0: float
    given_1: float


def misread(
    bits: np.ndarray, shots: Shots, flips: Iterable[ReadoutFlip], rng: np.random.Generator
) -> None:
    """Apply readout errors to outcomes that are packed as ``bits[qubit // 8, shot]``."""
    for flip in flips:
        likelier = max(flip.given_0, flip.given_1)
        hit = successes(len(shots.rows), likelier, rng)
        if flip.given_0 != flip.given_1:
            qubit = flip.qubits[0]
            raw = (bits[qubit // 8, hit] >> qubit % 8) & 1
            raw ^= shots.meas_sign[shots.rows[hit], qubit]
            chance = np.where(raw, flip.given_1, flip.given_0)
            hit = hit[likelier * rng.random(len(hit)) < chance]
        for qubit in flip.qubits:
            bits[qubit // 8, hit] ^= np.uint8(1 << qubit % 8)


def read_records(
    shots: Shots, alive: np.ndarray, flips: Iterable[ReadoutFlip], rng: np.random.Generator
) -> np.ndarray:
    """Return the records of the shots that are kept, packed, and misread as final outcomes are."""
    records, parts = shots.records, [np.zeros(0, np.uint8)]
    if not records.size:
        return parts[0]
    for flip in flips:
        if len(places := [p for p in shots.record_place[list(flip.qubits)] if p >= 0]):
            likelier = max(flip.given_0, flip.given_1)
            hit = successes(len(records), likelier, rng)
            chance = np.where(records[hit, places[0]], flip.given_1, flip.given_0)
            records[np.ix_(hit[likelier * rng.random(len(hit)) < chance], places)] ^= 1
    firsts, counts = np.unique(shots.rows, return_index=True, return_counts=True)[1:]
    for first, count in zip(firsts, counts, strict=True):
        start, layers = shots.record_offsets[first], shots.repetitions[shots.rows[first]]
        bits = records[start : start + count * layers].reshape(count, -1)
        parts.append(np.packbits(bits[alive[first : first + count]], 1, "little").ravel())
    return np.concatenate(parts)


def successes(trials: int, chance: float, rng: np.random.Generator) -> np.ndarray:
    """Return which of so many independent trials succeed, at a cost set by the successes."""
    if chance > 0.04:
        return np.flatnonzero(rng.random(trials) < chance)
    return rng.choice(trials, rng.binomial(trials, chance), replace=False, shuffle=False)
