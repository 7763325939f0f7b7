"""Snapshots as a table with one row per setting and outcome."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qiskit_lowdeg._files import cells
from qiskit_lowdeg._files.atomic import PathLike
from qiskit_lowdeg._files.counts import expand, in_qiskit_order
from qiskit_lowdeg._files.limits import MAX_DATA_REPETITIONS as MAX_REPETITIONS
from qiskit_lowdeg._files.record import Design, Record, SettingArrays, design_from_json
from qiskit_lowdeg._files.table_rows import Row, read_rows

WARNINGS = "table_warnings"
_T = TypeVar("_T")
_USES_PER_CELL = 200  # keeps a design cell within what spreadsheets hold
_SUSPICIOUS_ZEROS = 24


class _Setting(NamedTuple):
    """What rows must share to be merged."""

    prep: str
    meas: str
    repetitions: int
    meas_sign: int
    label: tuple[int, str] | None


@dataclass
class _Shots:
    line: int
    attempted: int | None
    counts: Counter[int] = field(default_factory=Counter)


def read(path: PathLike, bit_order: str) -> Record:
    """Read a table, merging the rows of each setting."""
    found: dict[_Setting, _Shots] = {}
    parts = []
    lost = _LostDigits()
    width = None
    for row in read_rows(path):
        try:
            setting = _setting(row, width)
            width = len(setting.meas)
            _add(row, found, setting)
            lost.see(row)
            if (part := row.cells.get("design", "").strip()).startswith("{"):
                parts.append(part.lower())
        except ValueError as error:
            raise ValueError(f"{path}, line {row.line}: {error}") from None
    if not found:
        raise ValueError(f"{path} has no rows below its header.")
    lost.check(path)
    for shots in found.values():
        if shots.attempted is not None and shots.attempted < shots.counts.total():
            raise ValueError(
                f"{path}, line {shots.line}: attempted is {shots.attempted}, but the counts of "
                f"this setting add up to {shots.counts.total()}."
            )
    try:
        return _assemble(found, _read_design(parts), bit_order)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _cell(name: str, text: str, parse: Callable[..., _T], *arguments: Any) -> _T:
    if not text.strip():
        raise ValueError(f"the {name} cell is empty.")
    try:
        return parse(text, *arguments)
    except ValueError as error:
        raise ValueError(f"the {name} {cells.shown(text)} {error}") from None


@lru_cache(maxsize=64)
def _choices(prep: str, meas: str, repetitions: str, meas_sign: str) -> tuple[str, str, int, int]:
    prep, meas = _cell("prep", prep, cells.states), _cell("meas", meas, cells.bases)
    if len(prep) != 2 * len(meas):
        raise ValueError(f"prep is for {len(prep) // 2} qubits, but meas is for {len(meas)}.")
    depth = _cell("repetitions", repetitions, cells.whole_number)
    if depth > MAX_REPETITIONS:
        raise ValueError(f"repetitions may be at most {MAX_REPETITIONS}, not {depth}.")
    return prep, meas, depth, _cell("meas_sign", meas_sign, cells.bits, len(meas))


def _setting(row: Row, width: int | None) -> _Setting:
    text = row.cells
    label = (row.table, cells.clean(text["setting"])) if "setting" in text else None
    optional = text.get("repetitions", "1"), text.get("meas_sign", "0")
    setting = _Setting(*_choices(text["prep"], text["meas"], *optional), label)
    if width not in (None, len(setting.meas)):
        raise ValueError(f"this row is for {len(setting.meas)} qubits, the rows above for {width}.")
    return setting


def _add(row: Row, found: dict[_Setting, _Shots], setting: _Setting) -> None:
    attempted = None
    if row.cells.get("attempted", "").strip():
        attempted = _cell("attempted", row.cells["attempted"], cells.whole_number)
    if setting not in found:
        found[setting] = _Shots(row.line, attempted)
    shots = found[setting]
    if shots.attempted is None:
        shots.attempted = attempted
    elif attempted not in (None, shots.attempted):
        raise ValueError(
            f"attempted is {attempted}, but {shots.attempted} in an earlier row of this setting. "
            "It is the setting's total; tell separate runs apart with a setting column."
        )
    outcome = _cell("outcome", row.cells["outcome"], cells.bits, len(setting.meas))
    shots.counts[outcome] += _cell("count", row.cells["count"], cells.whole_number)


class _LostDigits:
    """Notices outcomes that a spreadsheet wrote in full after replacing their last bits by 0."""

    def __init__(self) -> None:
        self.first_line = 0
        self.zeros = 0
        self.intact = False

    def see(self, row: Row) -> None:
        text = row.cells["outcome"].strip()
        tail = text[cells.SPREADSHEET_DIGITS :]
        if tail and not self.intact:
            self.intact = not text.isdigit() or text.startswith("0") or "1" in tail
            self.first_line = self.first_line or row.line
            self.zeros += len(tail)

    def check(self, path: PathLike) -> None:
        if not self.intact and self.zeros >= _SUSPICIOUS_ZEROS:
            raise ValueError(
                f"{path}, line {self.first_line}: from here on, every outcome has only zeros after "
                f"its {cells.SPREADSHEET_DIGITS}th digit, as when a spreadsheet rounds it. Export "
                "the column again as text, or start the outcomes with 0b if they are right."
            )


def _assemble(found: dict[_Setting, _Shots], design: Design, bit_order: str) -> Record:
    order = [
        key for key, shots in found.items() if shots.attempted or shots.counts.total()
    ] or list(found)
    if all(key.label and key.label[1].isdecimal() for key in order):
        # Numbered settings keep their order in time even if the rows were sorted.
        order.sort(key=lambda key: (key.label[0], int(key.label[1])) if key.label else (0, 0))
    width = len(order[0].meas)
    settings = SettingArrays(
        cells.to_indices([key.prep[::2] for key in order], cells.BASES),
        cells.to_indices([key.prep[1::2] for key in order], cells.SIGNS),
        cells.to_indices([key.meas for key in order], cells.BASES),
        repetitions=np.array([key.repetitions for key in order]),
        meas_sign=cells.to_indices([f"{key.meas_sign:0{width}b}" for key in order], "01"),
        design=design,
        interleave=None,
        frames=None,
    )
    shots = [found[key] for key in order]
    attempted = [entry.attempted or entry.counts.total() for entry in shots]
    bits, totals = expand(
        [
            {in_qiskit_order(key, width, bit_order): count for key, count in entry.counts.items()}
            for entry in shots
        ],
        width,
    )
    return Record(settings, bits, totals, np.array(attempted), np.zeros_like(totals), False)


def _read_design(parts: list[str]) -> Design:
    try:
        entries = [json.loads(part) for part in dict.fromkeys(parts)]
        expected = [(number + 1, len(entries)) for number in range(len(entries))]
        if sorted((entry["part"], entry["of"]) for entry in entries) == expected:
            return design_from_json(entries)
    except (LookupError, RecursionError, TypeError, ValueError):
        pass
    raise ValueError(
        "The design column is damaged, incomplete, or from different runs. Restore it, or delete "
        "the column to have the design inferred from the rows."
    )
