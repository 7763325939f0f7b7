"""The kind of each row of a mixed run."""

from __future__ import annotations

from typing import Any

import numpy as np

from qiskit_lowdeg._file_formats.record import KINDS, REPEATED

_NUMBERS = {key: number for number, name in enumerate(KINDS) for key in (name, str(number))}


def as_kinds(kinds: Any, interleave: str | None, repetitions: np.ndarray) -> np.ndarray:
    """Return each row's index in ``KINDS``, from one name or index for each row."""
    if (kinds is None) == (interleave == "mixed"):
        raise ValueError("Give both interleave='mixed' and kinds, or neither.")
    numbers = np.full(len(repetitions), REPEATED, np.uint8)
    if kinds is not None:
        if np.shape(kinds) != repetitions.shape:
            raise ValueError(f"kinds must have one entry for each of {len(numbers)} settings.")
        for row, kind in enumerate(map(str, kinds)):
            if kind not in _NUMBERS:
                raise ValueError(f"kinds[{row}] is {kind!r}, which is none of {KINDS}.")
            numbers[row] = _NUMBERS[kind]
    if (rows := np.flatnonzero((numbers != REPEATED) & (repetitions == 0))).size:
        raise ValueError(
            f"Setting {rows[0]} has 0 repetitions, so its kind must be 'repeated', not "
            f"{KINDS[numbers[rows[0]]]!r}."
        )
    numbers.flags.writeable = False
    return numbers
