"""The sheets of an Excel workbook, as rows of text."""

from __future__ import annotations

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import repeat
from typing import Any

from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.cells import SPREADSHEET_DIGITS
from qiskit_lowdeg._file_formats.limits import MAX_SHEET_CELLS, MAX_SHEET_ROWS, MAX_UNPACKED_BYTES
from qiskit_lowdeg._file_formats.text import plain_typography

_ZIP = b"PK\x03\x04"
_FORMULA = re.compile(rb"[<:]f[\s>]")


def is_zip(path: PathLike) -> bool:
    """Tell whether a file starts as a ZIP archive does, which a workbook is."""
    with open(path, "rb") as file:
        return file.read(len(_ZIP)) == _ZIP


@contextmanager
def open_sheets(path: PathLike) -> Iterator[dict[str, Iterator[list[str]]]]:
    """Open a workbook, and give the rows of each visible sheet by its name."""
    has_formulas = _check_archive(path)
    try:
        import openpyxl
    except ImportError:
        raise ValueError(
            f"{path} is a workbook, and reading one needs openpyxl. Run pip install openpyxl, "
            "or save the sheet as CSV."
        ) from None
    with ExitStack() as stack:

        def load(data_only: bool) -> Any:
            file = stack.enter_context(open(path, "rb"))
            return openpyxl.load_workbook(
                file, read_only=True, data_only=data_only, keep_links=False
            )

        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", module="openpyxl")  # These are about styles.
        with _naming_damage(path):
            values = load(data_only=True)
            formulas = load(data_only=False) if has_formulas else None
            sheets = {
                sheet.title: _rows(path, sheet, formulas[sheet.title] if formulas else None)
                for sheet in values.worksheets
                if sheet.sheet_state == "visible"
            }
        yield sheets


@contextmanager
def _naming_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # A damaged workbook can raise nearly anything inside openpyxl.
        cause = str(error).partition("\n")[0][:200].rstrip(".")
        raise ValueError(f"{path} cannot be read as an .xlsx workbook: {cause}.") from None


def _check_archive(path: PathLike) -> bool:
    """Refuse an archive that is too large once unpacked; return whether it may hold formulas."""
    has_formulas = False
    with _naming_damage(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if "[Content_Types].xml" not in names:
            remedy = "use Snapshots.load" if "header.json" in names else "save or unpack it as CSV"
            raise ValueError(f"it is another kind of ZIP archive; {remedy}")
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"unpacked, it is past the limit of {MAX_UNPACKED_BYTES} bytes")
        for member in archive.infolist():
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{member.filename} is compressed in a way that workbooks are not")
            with archive.open(member) as stream:
                contents = stream.read(member.file_size).replace(b"\0", b"")
            if b"<!ENTITY" in contents:
                raise ValueError("it defines XML entities, which can expand past any limit")
            has_formulas = has_formulas or bool(_FORMULA.search(contents))
    return has_formulas


def _rows(path: PathLike, sheet: Any, formulas: Any) -> Iterator[list[str]]:
    """Yield every row. A formula that was never calculated is given as it stands, not as empty."""
    total = 0
    with _naming_damage(path):
        sources = repeat(()) if formulas is None else _values(formulas)
        for number, (values, written) in enumerate(zip(_values(sheet), sources, strict=False), 1):
            total += len(values)
            if number > MAX_SHEET_ROWS or total > MAX_SHEET_CELLS:
                raise ValueError(
                    f"a sheet is past the limit of {MAX_SHEET_ROWS} rows or {MAX_SHEET_CELLS} cells"
                )
            pairs = zip(values, written or repeat(None), strict=False)
            yield [_text(formula if value is None else value) for value, formula in pairs]


def _values(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # The size that a sheet declares is often wrong.
    return sheet.iter_rows(values_only=True)


def _text(value: Any) -> str:
    if value is None:
        return ""
    if type(value) in (int, float):
        if abs(value) >= 10**SPREADSHEET_DIGITS:
            return f"{value:.{SPREADSHEET_DIGITS - 1}E}"  # Its later digits are lost.
        return repr(value).removesuffix(".0")
    return plain_typography(str(value))
