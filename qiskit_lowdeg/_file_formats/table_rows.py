"""Finding the header and the rows of a table of counts, in text or in a workbook."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

from qiskit_lowdeg._file_formats import workbook
from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.cells import clean
from qiskit_lowdeg._file_formats.limits import (
    MAX_LINES_ABOVE_HEADER,
    MAX_MISSING_CELLS,
    MAX_TEXT_ABOVE_HEADER,
)
from qiskit_lowdeg._file_formats.table_columns import (
    Columns,
    Naming,
    is_known,
    missing_columns,
    read_header,
)
from qiskit_lowdeg._file_formats.text import read_lines

_DELIMITERS = ",;\t| "
_TOTAL = re.compile(r"\b(?:(?:sub|grand)?totals?|sums?)\b|^(?:all|overall|σ|∑):?$")

# A line's number and its cells.
_Line = tuple[int, list[str]]


class Row(NamedTuple):
    """A row with at least as many cells as its header has."""

    line: int
    #: How many further headers stand above it, where files were joined.
    table: int
    columns: Columns
    cells: list[str]


def read_rows(path: PathLike, naming: Naming) -> Iterator[Row]:
    """Yield the rows below the header, leaving out empty rows, comments and labelled totals."""
    if workbook.is_zip(path):
        with workbook.open_sheets(path) as sheets:
            yield from _rows(path, naming, *_find_sheet(path, sheets, naming), delimiter=None)
    else:
        with closing(read_lines(path, unpack=True)) as lines:
            header, delimiter = _find_header(path, lines, naming)
            below = _split(path, lines, header[0], delimiter, naming)
            yield from _rows(path, naming, header, below, delimiter)


def _rows(
    path: PathLike, naming: Naming, header: _Line, lines: Iterator[_Line], delimiter: str | None
) -> Iterator[Row]:
    def at(line: int, error: ValueError) -> ValueError:
        return ValueError(f"{path}, line {line}: {error}")

    try:
        table, columns = 0, read_header(header[1], naming)
    except ValueError as error:
        raise at(header[0], error) from None
    missing = 0
    for line, cells in lines:
        if not "".join(cells).strip():
            continue
        padded = cells + [""] * (len(columns.header) - len(cells))
        try:
            missing += max(len(padded) - len(cells) - 1, 0)
            if missing > MAX_MISSING_CELLS:
                raise ValueError(f"the rows lack most of the header's {len(padded)} columns.")
            labelled = bool(naming.label.fullmatch(clean(columns.cell(padded, naming.roles[-1]))))
            if not labelled and not missing_columns(cells, naming):
                table, columns = table + 1, read_header(cells, naming)
            elif not _is_filler(padded, columns, labelled):
                _check_length(cells, columns, delimiter)
                yield Row(line, table, columns, padded)
        except ValueError as error:
            raise at(line, error) from None


def _split(
    path: PathLike, lines: Iterator[str], offset: int, delimiter: str, naming: Naming
) -> Iterator[_Line]:
    # A comment may hold an unpaired quote, so the reader must not see it.
    uncommented = ("\n" if _is_comment(line, delimiter) else line for line in lines)
    reader = csv.reader(uncommented, delimiter=delimiter, skipinitialspace=True)
    line = offset + 1
    try:
        for cells in reader:
            if offset + reader.line_num > line:
                _check_quotes(cells, delimiter, naming)
            if cells:
                yield line, cells
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}") from None


def _is_comment(line: str, delimiter: str) -> bool:
    """Tell a comment from a header or a row that starts with #, such as a cell ``#REF!``."""
    return line.lstrip().startswith("#") and line.count(delimiter) < 3


def _is_filler(cells: list[str], columns: Columns, labelled: bool) -> bool:
    """Tell whether a row is a comment or a total, which has that word in place of a label."""
    outcome = columns.cell(cells, "outcome").strip()
    if labelled:
        return _is_total(outcome) or _is_total(columns.cell(cells, "prep"))
    filled = [text for cell in cells if cell and (text := clean(cell))]
    if not filled or (filled[0].startswith(("#", "```")) and not outcome.isdigit()):
        return True
    labels = filled[0], *(clean(columns.cell(cells, role)) for role in columns.naming.roles)
    return any(map(_is_total, labels))


@lru_cache(maxsize=64)
def _is_total(label: str) -> bool:
    return bool(_TOTAL.search(label.lower()))


class _HeaderSearch:
    """Looks at the first lines of a file, and remembers which came closest to a header."""

    def __init__(self, naming: Naming) -> None:
        self.naming = naming
        self.required = self.missing = missing_columns([], naming)

    def is_header(self, cells: Sequence[str]) -> bool:
        missing = missing_columns(cells, self.naming)
        self.missing = min(self.missing, missing or self.missing, key=len)
        return not missing

    def failure(self, path: PathLike) -> ValueError:
        found = f"a header without {', '.join(self.missing)}"
        near = len(self.required) - len(self.missing) >= 2
        return ValueError(
            f"{path} has {found if near else 'no header'}. A line must name the columns "
            f"{','.join(self.required)}."
        )


def _find_header(path: PathLike, lines: Iterator[str], naming: Naming) -> tuple[_Line, str]:
    """Consume the lines up to the header; return it and its delimiter."""
    search, length = _HeaderSearch(naming), 0
    for number, line in enumerate(islice(lines, MAX_LINES_ABOVE_HEADER), 1):
        for delimiter in _DELIMITERS:
            text = line.lstrip("# ") if delimiter == " " else line
            try:
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            # A title could list the names too, but with other words between spaces.
            if search.is_header(cells) and (
                delimiter != " " or all(map(is_known, filter(None, cells)))
            ):
                return (number, cells), delimiter
        if (length := length + len(line)) > MAX_TEXT_ABOVE_HEADER:
            break
    raise search.failure(path)


def _find_sheet(
    path: PathLike, sheets: dict[str, Iterator[list[str]]], naming: Naming
) -> tuple[_Line, Iterator[_Line]]:
    """Return the header and the further rows of the one sheet that has a header."""
    search, found = _HeaderSearch(naming), {}
    for name, rows in sheets.items():
        lines = enumerate(rows, 1)
        for line in islice(lines, MAX_LINES_ABOVE_HEADER):
            if search.is_header(line[1]):
                found[name] = line, lines
                break
    if len(found) > 1:
        raise ValueError(
            f"{path} has tables of counts on several sheets ({', '.join(map(repr, found))}). Save "
            "each in a separate file; Snapshots.concatenate joins runs of one layer."
        )
    if not found:
        raise search.failure(path)
    return found.popitem()[1]


def _check_quotes(cells: list[str], delimiter: str, naming: Naming) -> None:
    """Refuse a cell that has swallowed the rows below it."""
    for line in (line for cell in cells for line in cell.split("\n")[1:]):
        parts = line.split(delimiter)
        if len(parts) > 1 and any(naming.label.fullmatch(clean(part)) for part in parts):
            raise csv.Error("a quotation mark is never closed, and hides the rows below it.")


def _check_length(cells: list[str], columns: Columns, delimiter: str | None) -> None:
    """Refuse a row whose cells have slipped, as they do at an unquoted 1,234."""
    header = columns.header
    if delimiter in (",", " "):
        numbers = [column.place for column in columns.outcomes]
        numbers += columns.places.get("count", []) + columns.places.get("shots", [])
        extra = len(cells) > len(header) or (
            len(cells) > (after := max(numbers) + 1)
            and not header[after].strip()
            and re.fullmatch("[0-9]{3}", cells[after].strip())
        )
        for place in numbers if extra else ():
            if place + 1 < len(cells) and re.fullmatch("[0-9]{3}", cells[place + 1].strip()):
                raise ValueError(
                    f"the count {cells[place].strip()}{delimiter}{cells[place + 1].strip()} is "
                    f"ambiguous: '{delimiter}' may separate thousands or columns. Write counts "
                    "with digits only."
                )
    too_short = delimiter and columns.outcomes and len(cells) <= columns.outcomes[-1].place
    if too_short or "".join(cells[len(header) :]).strip():
        remedy = f" Quote any cell that holds {delimiter!r}, and write numbers with digits only."
        raise ValueError(
            f"there are {len(cells)} cells, but the header has {len(header)}."
            + (remedy if delimiter and not too_short else "")
        )
