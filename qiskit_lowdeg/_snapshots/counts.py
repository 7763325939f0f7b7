"""Joining settings to one dictionary of counts each."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qiskit_lowdeg._file_formats.counts import expand, in_qiskit_order, read_dictionary
from qiskit_lowdeg._snapshots.settings import Settings, per_setting
from qiskit_lowdeg._snapshots.shots import MAX_SHOTS


def from_dictionaries(
    settings: Settings, counts: Any, attempted: Any, *, merge: bool, bit_order: str
) -> tuple[Settings, np.ndarray, np.ndarray, np.ndarray]:
    """Return the settings in which something was attempted, their bits, shots and attempts.

    The keys of the dictionaries are the detector's bits.
    """
    size, width = settings.num_settings, settings.num_qubits
    if isinstance(counts, (Mapping, str)) or not isinstance(counts, Iterable):
        raise ValueError("counts must be a list with one dictionary per setting.")
    counts = list(counts)
    if len(counts) != size:
        raise ValueError(f"counts has {len(counts)} dictionaries, but there are {size} settings.")
    flips = np.packbits(settings.meas_sign, axis=1, bitorder="little")
    merged_into = _first_equal_rows(settings) if merge else list(range(size))
    tallies: dict[int, Counter[int]] = {row: Counter() for row in merged_into}
    for row, dictionary in enumerate(counts):
        flip = int.from_bytes(flips[row].tobytes(), "little")
        for outcome, count in read_dictionary(dictionary, width, f"counts[{row}]"):
            tallies[merged_into[row]][in_qiskit_order(outcome, width, bit_order) ^ flip] += count
    rows = np.array(list(tallies))
    bits, shots = expand(list(tallies.values()), width)
    tried = shots
    if attempted is not None:
        summed = np.zeros(size, np.int64)
        np.add.at(summed, merged_into, per_setting(attempted, "attempted", size, MAX_SHOTS))
        tried = summed[rows]
    kept = np.flatnonzero(shots + tried)
    return settings._rows(rows[kept]), bits, shots[kept], tried[kept]


def _first_equal_rows(settings: Settings) -> list[int]:
    """Return, for each setting, the first one that runs the same circuit."""
    choices = settings.prep_basis, settings.prep_sign, settings.meas_basis, settings.meas_sign
    first: dict[tuple[Any, ...], int] = {}
    rows = []
    for row, depth in enumerate(settings.repetitions.tolist()):
        frames = settings.frames(row).tobytes() if settings.interleave else None
        key = depth, settings._kinds[row], frames, *(part[row].tobytes() for part in choices)
        rows.append(first.setdefault(key, row))
    return rows
