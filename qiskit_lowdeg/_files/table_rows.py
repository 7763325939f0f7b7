"""Finding the header and the rows of a table of counts."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from qiskit_lowdeg._files.atomic import PathLike
from qiskit_lowdeg._files.cells import clean
from qiskit_lowdeg._files.text import read_lines

REQUIRED = "prep", "meas", "outcome", "count"
OPTIONAL = "repetitions", "setting", "meas_sign", "attempted", "design"

_NAMES = {name.replace("_", ""): name for name in REQUIRED + OPTIONAL} | {
    "preparation": "prep",
    "measurement": "meas",
    "outcomes": "outcome",
    "counts": "count",
    "repetition": "repetitions",
    "reps": "repetitions",
}
_DELIMITERS = ",;\t| "


class Row(NamedTuple):
    """The known cells of one line. ``table`` counts the headers above it, in joined files."""

    line: int
    table: int
    cells: dict[str, str]


def read_rows(path: PathLike) -> Iterator[Row]:
    """Yield the rows below the header, leaving out empty rows, comments and totals."""
    lines = read_lines(path)
    offset, delimiter, header = _find_header(path, lines)
    # A comment may hold an unpaired quote, so the reader must not see it.
    uncommented = ("\n" if _is_comment(line, delimiter) else line for line in lines)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    line, table = offset, 0
    try:
        columns = _columns(header)
        while True:
            line = offset + reader.line_num + 1
            if (row := next(reader, None)) is None:
                return
            if offset + reader.line_num > line:
                _check_quotes(row, delimiter)
            cells = {name: row[at] if at < len(row) else "" for name, at in columns.items()}
            if not cells["count"].isdigit() and _is_header(row):
                header, columns, table = row, _columns(row), table + 1
            elif not _is_filler(row, cells):
                _check_length(row, header, columns, delimiter)
                yield Row(line, table, cells)
    except (csv.Error, _LayoutError) as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


class _LayoutError(ValueError):
    """A line that does not fit the table."""


def _name(cell: str) -> str | None:
    return _NAMES.get(re.sub(r"[\s_#-]", "", clean(cell)))


def _is_header(row: list[str]) -> bool:
    return set(map(_name, row)) >= set(REQUIRED)


def _is_comment(line: str, delimiter: str) -> bool:
    """Tell a comment from a header or a row that starts with #, such as a cell ``#REF!``."""
    return line.lstrip().startswith("#") and line.count(delimiter) < len(REQUIRED) - 1


def _is_filler(row: list[str], cells: dict[str, str]) -> bool:
    if re.fullmatch("[xyz][xyz ]*", clean(cells["meas"])) or cells["outcome"].strip().isdigit():
        return False
    filled = [text for cell in row if (text := clean(cell))]
    return not filled or bool(re.fullmatch("#.*|(grand )?(total|sum):?", filled[0], re.DOTALL))


def _find_header(path: PathLike, lines: Iterator[str]) -> tuple[int, str, list[str]]:
    """Consume the lines up to the header; return its line number, its delimiter and its cells."""
    closest: set[str | None] = set()
    for number, line in enumerate(lines, 1):
        for delimiter in _DELIMITERS:
            text = line[:65536].lstrip("# ") if delimiter == " " else line[:65536]
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            if _is_header(row):
                # A title could list the names too, but with other words between spaces.
                if delimiter != " " or all(_name(cell) for cell in row if cell):
                    return number, delimiter, row
            else:
                closest = max(closest, set(map(_name, row)) & set(REQUIRED), key=len)
        if number == 1000:
            break
    missing = ", ".join(name for name in REQUIRED if name not in closest)
    found = f"a header without {missing}" if len(closest) > 1 else "no header"
    raise ValueError(f"{path} has {found}. A line must name the columns {','.join(REQUIRED)}.")


def _columns(header: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for place, cell in enumerate(header):
        if (name := _name(cell)) and columns.setdefault(name, place) != place:
            raise _LayoutError(f"two columns stand for {name}. Remove or rename one.")
    return columns


def _check_quotes(row: list[str], delimiter: str) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    for line in (line for cell in row for line in cell.split("\n")[1:]):
        if delimiter in line and re.search("[xyz][+-]", line.lower()):
            raise _LayoutError("a quotation mark is never closed, and hides the rows below it.")


def _check_length(row: list[str], header: list[str], at: dict[str, int], delimiter: str) -> None:
    """Refuse a row whose cells have slipped, as they do at an unquoted 1,234."""
    after = at["count"] + 1
    if delimiter in ", " and after < len(row) and re.fullmatch("[0-9]{3}", row[after].strip()):
        unnamed = after >= len(header) or not header[after].strip()
        if unnamed or len(row) > len(header):
            raise _LayoutError(
                f"the count {row[after - 1].strip()}{delimiter}{row[after].strip()} is ambiguous: "
                f"'{delimiter}' may separate thousands or columns. Write counts with digits only."
            )
    if any(cell.strip() for cell in row[len(header) :]):
        raise _LayoutError(
            f"there are {len(row)} cells, but the header has {len(header)}. Quote any cell that "
            f"holds {delimiter!r}, and write numbers with digits only."
        )
