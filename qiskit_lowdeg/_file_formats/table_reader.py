"""Reading a table of counts: adding up its rows, setting by setting."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial

import numpy as np

from qiskit_lowdeg._file_formats import cells, table_frames
from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.counts import expand, in_qiskit_order
from qiskit_lowdeg._file_formats.limits import MAX_DATA_REPETITIONS, check_frame_size
from qiskit_lowdeg._file_formats.probabilities import MAX_ROUNDED_SHARE, Rounding
from qiskit_lowdeg._file_formats.record import Design, Record, SettingArrays, design_from_json
from qiskit_lowdeg._file_formats.table_checks import LostDigits, UnreadColumns, listed
from qiskit_lowdeg._file_formats.table_columns import BY_BASES, BY_CIRCUIT, Naming
from qiskit_lowdeg._file_formats.table_entries import Entry, Setting, read_circuit_entry, read_entry
from qiskit_lowdeg._file_formats.table_rows import Row, read_rows

#: The key of the record's metadata under which the warnings about a table are listed.
WARNINGS = "table_warnings"


@dataclass(slots=True)
class _Total:
    """The rows of a setting that state the same number of shots."""

    line: int
    #: Whether a mismatch is an error. Beside plain counts it is not, for they need no total.
    binding: bool
    share: float = 0.0
    rounding: float = 0.0
    counted: int = 0


@dataclass(slots=True)
class _Shots:
    """What the rows of one setting say."""

    line: int
    attempted: int | None = None
    counts: Counter[int] = field(default_factory=Counter)
    frames: dict[int, str] = field(default_factory=dict)
    totals: dict[int, _Total] = field(default_factory=dict)


def read(path: PathLike, bit_order: str) -> Record:
    """Read a table. The record's metadata lists what the user must be warned of."""
    table, warnings = _added_up(path, bit_order, BY_BASES, read_entry)
    return table.record(warnings)


def read_by_circuit(
    path: PathLike, bit_order: str, names: Sequence[str], width: int
) -> tuple[list[Counter[int]], list[int], list[str]]:
    """Read a table of circuits; return each one's counts and attempts, and the warnings."""
    settings = {name: Setting("", "Z" * width, 0, 0, 0, 0, (0, name), None) for name in names}
    parse = partial(read_circuit_entry, settings=settings)
    table, warnings = _added_up(path, bit_order, BY_CIRCUIT, parse)
    found = [table.found.get(setting) or _Shots(0) for setting in settings.values()]
    attempted = [shots.attempted or shots.counts.total() for shots in found]
    return [shots.counts for shots in found], attempted, warnings


def _added_up(
    path: PathLike, bit_order: str, naming: Naming, parse: Callable[[Row], Entry]
) -> tuple[_Table, list[str]]:
    """Return the table, checked as a whole, and the warnings about it."""
    table, lost, unread = _Table(path, bit_order), LostDigits(), UnreadColumns()
    for row in read_rows(path, naming):
        try:
            if table.is_unlabelled_total(row):
                continue
            table.add(row, parse(row))
        except ValueError as error:
            raise ValueError(f"{path}, line {row.line}: {error}") from None
        lost.see(row)
        unread.see(row)
    lost.check(path)
    return table, unread.warnings(path) + table.check_depths() + table.check_totals()


class _Table:
    """The rows so far."""

    def __init__(self, path: PathLike, bit_order: str) -> None:
        self.path, self.bit_order = path, bit_order
        self.found: dict[Setting, _Shots] = {}
        self.width = 0
        self.interleave: str | None = None
        self.design_parts: list[str] = []
        self.counted = 0
        self.rounding = Rounding()
        self.too_deep: Counter[int] = Counter()

    def at(self, line: int) -> str:
        return f"{self.path}, line {line}"

    def is_unlabelled_total(self, row: Row) -> bool:
        """Tell a row that names no setting and holds the sum of the counts above it."""
        columns = row.columns
        if any(columns.cell(row.cells, role).strip() for role in columns.naming.roles):
            return False
        places = [column.place for column in columns.outcomes] or columns.places.get("count", [])
        try:
            return 0 < self.counted == sum(cells.whole_number(row.cells[at]) for at in places)
        except ValueError:
            return False

    def add(self, row: Row, entry: Entry) -> None:
        """Add a row to its setting."""
        self._check_alike(row, entry)
        if (part := row.columns.cell(row.cells, "design").strip()).startswith("{"):
            self.design_parts.append(part.lower())
        counts = entry.counts + [
            (outcome, self.rounding.to_count(chance, entry.shots or 0, row.line))
            for outcome, chance in entry.probabilities
        ]
        counted = sum(count for _, count in counts)
        self.counted += counted
        if entry.setting.repetitions > MAX_DATA_REPETITIONS:
            self.too_deep[entry.setting.repetitions] += 1
            return
        if (shots := self.found.get(entry.setting)) is None:
            shots = self.found[entry.setting] = _Shots(row.line)
        for outcome, count in counts:
            shots.counts[in_qiskit_order(outcome, self.width, self.bit_order)] += count
        _add_attempted_and_frames(shots, entry)
        if entry.shots:
            binding = bool(entry.probabilities or row.columns.outcomes)
            total = shots.totals.setdefault(entry.shots, _Total(row.line, binding))
            total.counted += counted
            total.share += sum(chance.value for _, chance in entry.probabilities)
            total.share += sum(count for _, count in entry.counts) / entry.shots
            total.rounding += sum(chance.rounding for _, chance in entry.probabilities)

    def _check_alike(self, row: Row, entry: Entry) -> None:
        width = len(entry.setting.meas)
        if not self.width:
            self.width, self.interleave = width, entry.interleave
        if width != self.width:
            raise ValueError(f"this row is for {width} qubits, the rows above for {self.width}.")
        if entry.interleave != self.interleave:
            raise ValueError(
                f"interleave is {entry.interleave}, but {self.interleave} in the rows above. "
                "Analyse such runs separately."
            )
        if self.bit_order != "qiskit" and "outcome" in row.columns.per_qubit:
            raise ValueError(
                "each outcome column names its qubit, so there is no bit order to reverse. Leave "
                "the bit order out, or rename the columns."
            )

    def record(self, warnings: list[str]) -> Record:
        """Expand the table."""
        order = [
            key for key, shots in self.found.items() if shots.attempted or shots.counts.total()
        ]
        if all(key.label and key.label[1].isdecimal() for key in order):
            # Numbered settings keep their order in time even if the rows were sorted.
            order.sort(key=_time)
        frames = self._frames(order)
        shots = [self.found[key] for key in order]
        try:
            bits, kept = expand([entry.counts for entry in shots], self.width)
            settings = self._settings(order, frames)
        except ValueError as error:
            raise ValueError(f"{self.path}: {error}") from None
        return Record(
            settings,
            bits,
            kept,
            attempted=np.array([entry.attempted or entry.counts.total() for entry in shots]),
            jobs=np.array([key.job for key in order]),
            ordered=False,
            metadata={WARNINGS: warnings} if warnings else {},
        )

    def check_depths(self) -> list[str]:
        """Refuse an empty table, and warn of rows that were too deep to keep."""
        depths = listed([str(depth) for depth in sorted(self.too_deep)])
        past = f"repetitions past the limit of {MAX_DATA_REPETITIONS} ({depths})"
        if not self.found:
            cause = f"only {past}" if self.too_deep else "no rows below its header"
            raise ValueError(f"{self.path} has {cause}.")
        if not self.too_deep:
            return []
        return [f"{self.path}: the {self.too_deep.total()} rows with {past} are left out."]

    def check_totals(self) -> list[str]:
        """Compare each setting's counts with its stated totals. It may have been run many times."""
        mismatch = ""
        for shots in self.found.values():
            if shots.attempted is not None and shots.attempted < shots.counts.total():
                raise ValueError(
                    f"{self.at(shots.line)}: attempted is {shots.attempted}, but the counts of "
                    f"this setting add up to {shots.counts.total()}."
                )
            for stated, total in shots.totals.items():
                runs = max(1, round(total.share))
                if total.counted == runs * stated:
                    continue
                if abs(total.share - runs) <= min(total.rounding, MAX_ROUNDED_SHARE):
                    self.rounding.mark_inexact(total.line)
                    continue
                message = (
                    f"{self.at(total.line)}: this setting has {stated} shots, but its outcomes add "
                    f"up to {total.counted}. List every outcome that occurred. If shots were "
                    "discarded, give counts and name the total attempted."
                )
                if total.binding:
                    raise ValueError(message)
                mismatch = mismatch or message
        warnings = [mismatch] if mismatch else []
        if line := self.rounding.inexact_line():
            warnings.append(
                f"{self.at(line)}: the probabilities have too few digits to give the exact counts, "
                "so the nearest are used. The error bars do not include this rounding."
            )
        return warnings

    def _frames(self, order: list[Setting]) -> np.ndarray | None:
        if self.interleave is None or not order:
            return None
        line = self.found[order[0]].line
        try:
            check_frame_size(sum(key.repetitions for key in order), self.width)
            parts = []
            for key in order:
                line, written = self.found[key].line, self.found[key].frames
                constant = table_frames.are_constant(self.interleave, key.kind)
                parts.append(
                    table_frames.from_cells(written, key.repetitions, self.width, constant)
                )
        except ValueError as error:
            raise ValueError(f"{self.at(line)}: {error}") from None
        return np.concatenate(parts)

    def _settings(self, order: list[Setting], frames: np.ndarray | None) -> SettingArrays:
        return SettingArrays(
            prep_basis=cells.to_indices([key.prep[::2] for key in order], cells.BASES),
            prep_sign=cells.to_indices([key.prep[1::2] for key in order], cells.SIGNS),
            meas_basis=cells.to_indices([key.meas for key in order], cells.BASES),
            meas_sign=cells.to_indices([f"{key.meas_sign:0{self.width}b}" for key in order], "01"),
            repetitions=np.array([key.repetitions for key in order]),
            design=_read_design(self.design_parts),
            interleave=self.interleave,
            frames=frames,
            kinds=np.array([key.kind for key in order]) if self.interleave == "mixed" else None,
        )


def _time(setting: Setting) -> tuple[int, Decimal]:
    table, number = setting.label or (0, "0")
    return table, Decimal(number)


def _add_attempted_and_frames(shots: _Shots, entry: Entry) -> None:
    if shots.attempted is None:
        shots.attempted = entry.attempted
    elif entry.attempted not in (None, shots.attempted):
        raise ValueError(
            f"attempted is {entry.attempted}, but {shots.attempted} in an earlier row of this "
            "setting. It is the setting's total; tell separate runs apart with a setting column."
        )
    if entry.frames and shots.frames.setdefault(*entry.frames) != entry.frames[1]:
        raise ValueError(
            "the frames differ from those in an earlier row of this setting. Give each draw of the "
            "frames a separate number in the setting column."
        )


def _read_design(parts: list[str]) -> Design:
    try:
        entries = [json.loads(part) for part in dict.fromkeys(parts)]
        expected = [(number + 1, len(entries)) for number in range(len(entries))]
        if sorted((entry["part"], entry["of"]) for entry in entries) == expected:
            return design_from_json(entries)
    except (LookupError, OverflowError, RecursionError, TypeError, ValueError):
        pass
    raise ValueError(
        "The design column is damaged, incomplete, or from different runs. Restore it, or delete "
        "the column to have the design inferred from the rows."
    )
