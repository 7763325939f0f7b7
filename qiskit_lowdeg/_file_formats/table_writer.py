"""Writing a table with one row per setting and outcome."""

from __future__ import annotations

import csv
import gzip
import io
import json
import os
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import zip_longest
from typing import Any

import numpy as np

from qiskit_lowdeg._file_formats import cells, table_frames
from qiskit_lowdeg._file_formats.atomic import PathLike, atomic_write
from qiskit_lowdeg._file_formats.record import KINDS, REPEATED, Design, Record, design_to_json

_USES_PER_CELL = 200  # keeps a design cell within what spreadsheets hold

_Row = dict[str, Any]


def write(record: Record, path: PathLike) -> None:
    """Write the table, with the optional columns that the record needs."""
    with ExitStack() as stack:
        file: Any = stack.enter_context(atomic_write(path))
        if os.fspath(path).lower().endswith(".gz"):
            file = stack.enter_context(gzip.GzipFile("", "wb", 6, file, mtime=0))
        text = io.TextIOWrapper(file, encoding="ascii", newline="")
        writer = csv.DictWriter(text, _columns(record), extrasaction="ignore", lineterminator="\n")
        writer.writeheader()
        writer.writerows(
            _with_cells(_rows(record), "design", _design_cells(record.settings.design))
        )
        text.detach()


def _columns(record: Record) -> list[str]:
    settings = record.settings
    choices = [settings.prep_basis, settings.prep_sign, settings.meas_basis, settings.meas_sign]
    distinct = {
        (depth, row.tobytes())
        for depth, row in zip(settings.repetitions, np.hstack(choices), strict=True)
    }
    needed = {
        "repetitions": (settings.repetitions != 1).any(),
        "setting": len(distinct) < len(record.shots) or settings.design or settings.interleave,
        "meas_sign": settings.meas_sign.any(),
        "attempted": (record.attempted != record.shots).any(),
        "job_index": record.jobs.any(),
        "interleave": settings.interleave,
        "kind": settings.kinds is not None,
        "frames": settings.interleave,
        "design": settings.design,
    }
    return ["prep", "meas", "outcome", "count", *(name for name in needed if needed[name])]


def _with_cells(rows: Iterator[_Row], column: str, parts: list[str]) -> Iterator[_Row]:
    """Put one part in each of the first rows; further parts go in rows that count nothing."""
    last: _Row = {}
    for row, part in zip_longest(rows, parts):
        last = row or last | {"count": 0, "frames": None}
        yield last | {column: part}


def _design_cells(design: Design) -> list[str]:
    entries = [
        entry | {"for": entry["for"][start : start + _USES_PER_CELL]}
        for entry in design_to_json(design)
        for start in range(0, len(entry["for"]), _USES_PER_CELL)
    ]
    return [
        json.dumps({"part": number, "of": len(entries)} | entry, separators=(",", ":"))
        for number, entry in enumerate(entries, 1)
    ]


def _rows(record: Record) -> Iterator[_Row]:
    settings = record.settings
    shot_ends, frame_ends = np.cumsum(record.shots), np.cumsum(settings.repetitions)
    for index, (shots, depth) in enumerate(zip(record.shots, settings.repetitions, strict=True)):
        parts = []
        if settings.interleave and settings.frames is not None:
            frames = settings.frames[frame_ends[index] - depth : frame_ends[index]]
            constant = table_frames.are_constant(settings.interleave, _kind(record, index))
            parts = table_frames.to_cells(frames, constant)
        packed = record.bits[shot_ends[index] - shots : shot_ends[index]]
        yield from _with_cells(_setting_rows(record, index, packed), "frames", parts)


def _kind(record: Record, index: int) -> int:
    return REPEATED if record.settings.kinds is None else record.settings.kinds[index]


def _setting_rows(record: Record, index: int, packed: np.ndarray) -> Iterator[_Row]:
    settings = record.settings
    width = settings.prep_basis.shape[1]
    prefix = "0b" if width > cells.SPREADSHEET_DIGITS else ""
    bases = cells.to_label(settings.prep_basis[index], cells.BASES)
    signs = cells.to_label(settings.prep_sign[index], cells.SIGNS)
    shared = {
        "prep": "".join(map("".join, zip(bases, signs, strict=True))),
        "meas": cells.to_label(settings.meas_basis[index], cells.BASES),
        "repetitions": settings.repetitions[index],
        "setting": index,
        "meas_sign": prefix + cells.to_label(settings.meas_sign[index], "01"),
        "attempted": record.attempted[index],
        "job_index": record.jobs[index],
        "interleave": settings.interleave,
        "kind": KINDS[_kind(record, index)],
    }
    whole = np.ascontiguousarray(packed[:, ::-1]).view(f"V{packed.shape[1]}")
    outcomes, counts = np.unique(whole, return_counts=True)
    tally = zip(outcomes.tolist(), counts.tolist(), strict=True) if counts.size else [(b"", 0)]
    for outcome, count in tally:
        value = int.from_bytes(outcome, "big") % 2**width
        yield shared | {"outcome": f"{prefix}{value:0{width}b}", "count": count}
