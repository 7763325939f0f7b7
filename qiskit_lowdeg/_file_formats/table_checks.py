"""Signs, across the rows of a table, that it does not hold what it seems to."""

from __future__ import annotations

import re

from qiskit_lowdeg._file_formats import cells
from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.table_rows import Row

_SUSPICIOUS_ZEROS = 24
_MOST_NAMED = 8


def listed(names: list[str]) -> str:
    """Join the first few names for a message."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


class LostDigits:
    """Notices outcomes that a spreadsheet wrote in full after replacing their last bits by 0."""

    def __init__(self) -> None:
        self.first_line = 0
        self.zeros = 0
        self.intact = False

    def see(self, row: Row) -> None:
        """Take note of a row."""
        text = row.columns.cell(row.cells, "outcome").strip()
        tail = text[cells.SPREADSHEET_DIGITS :]
        if tail and not self.intact:
            self.intact = not text.isdigit() or text.startswith("0") or "1" in tail
            self.first_line = self.first_line or row.line
            self.zeros += len(tail)

    def check(self, path: PathLike) -> None:
        """Refuse the table if its outcomes were rounded."""
        if not self.intact and self.zeros >= _SUSPICIOUS_ZEROS:
            raise ValueError(
                f"{path}, line {self.first_line}: from here on, every outcome has only zeros after "
                f"its {cells.SPREADSHEET_DIGITS}th digit, as when a spreadsheet rounds it. Export "
                "the column again as text, or start the outcomes with 0b if they are right."
            )


class UnreadColumns:
    """Notices columns that are not read although they tell rows apart, as a depth would."""

    def __init__(self) -> None:
        self.first: dict[tuple[str, str], str] = {}
        self.by_circuit = False
        self.varying: dict[str, None] = {}
        self.suspect = ""
        self.table = -1
        self.watched: dict[int, str] = {}
        self.row_number: int | None = None

    def see(self, row: Row) -> None:
        """Take note of a row."""
        columns = row.columns
        if row.table != self.table:
            self.table, self.row_number = row.table, None
            places = columns.unknown + columns.places.get("design", [])
            self.watched = {place: columns.name(place) for place in places}
        # Different circuits are never added up, so only what varies within one can do harm.
        circuit, self.by_circuit = columns.cell(row.cells, "circuit"), "circuit" in columns.places
        for place, name in self.watched.items():
            text = row.cells[place].strip()
            if place == 0 and self._numbers_the_rows(columns.header[0], text):
                continue
            if [place] == columns.places.get("design") and text[:1] in ("", "{"):
                continue
            if (
                self.first.setdefault((name, "" if place in columns.suspect else circuit), text)
                != text
            ):
                self.varying[name] = None
                if place in columns.suspect:
                    self.suspect = self.suspect or name

    def _numbers_the_rows(self, title: str, text: str) -> bool:
        """Tell the index that pandas and R write: it has no name, and goes up by one."""
        if not re.fullmatch("|#|unnamed: 0", cells.clean(title)) or not re.fullmatch(
            "[0-9]{1,18}", text
        ):
            return False
        previous, self.row_number = self.row_number, int(text)
        return previous in (None, self.row_number - 1)

    def warnings(self, path: PathLike) -> list[str]:
        """Name the columns, or refuse the table if one of them may hold the real counts."""
        if not self.varying:
            return []
        names = listed(list(self.varying))
        subject = f"columns {names} vary" if len(self.varying) > 1 else f"column {names} varies"
        if self.suspect:
            raise ValueError(
                f"{path}: the unknown column {self.suspect} varies, and may hold counts. Remove "
                "it, or name it count, probability, repetitions, or after its outcome."
            )
        advice = (
            " If a column says how often the layer was applied, name it repetitions; if it tells "
            "separate runs apart, name it setting."
        )
        return [
            f"{path}: the {subject} from row to row, and nothing there is read, so rows that "
            f"differ only there are added up.{'' if self.by_circuit else advice}"
        ]
