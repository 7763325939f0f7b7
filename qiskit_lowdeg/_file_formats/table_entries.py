"""One row of a table, in any layout, as a setting and the counts of its outcomes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

from qiskit_lowdeg._file_formats import cells, table_frames
from qiskit_lowdeg._file_formats.probabilities import Probability, probability
from qiskit_lowdeg._file_formats.record import KINDS, PULSES, REPEATED
from qiskit_lowdeg._file_formats.states import states
from qiskit_lowdeg._file_formats.table_columns import BY_CIRCUIT
from qiskit_lowdeg._file_formats.table_rows import Row
from qiskit_lowdeg._layer import INTERLEAVES

_T = TypeVar("_T")


class Setting(NamedTuple):
    """What rows must share to be added up."""

    prep: str
    meas: str
    repetitions: int
    meas_sign: int
    job: int
    kind: int
    #: The number of the table among joined files, and the row's ``setting`` cell.
    label: tuple[int, str] | None
    #: The row's frames, if there is no label to tell settings apart.
    frames: tuple[int, str] | None


class Entry(NamedTuple):
    """A row. Its outcomes have either counts or probabilities."""

    setting: Setting
    counts: list[tuple[int, int]]
    probabilities: list[tuple[int, Probability]]
    shots: int | None
    attempted: int | None
    interleave: str | None
    frames: tuple[int, str] | None


def read_entry(row: Row) -> Entry:
    """Parse the cells of a row, or raise a ValueError that names the cell at fault."""
    columns = row.columns

    def text(role: str, default: str = "") -> str:
        return columns.cell(row.cells, role, default)

    prep, meas, meas_sign = _choices(
        _texts(row, "prep"), _texts(row, "prep_sign"), _texts(row, "meas"), _texts(row, "meas_sign")
    )
    width = len(meas)
    interleave = frames = None
    if "interleave" in columns.places:
        interleave = _parse("interleave", text("interleave"), _interleave)
        if text("frames").strip():
            frames = _parse("frames", text("frames"), table_frames.parse_cell, width)
    label = (row.table, cells.clean(text("setting"))) if "setting" in columns.places else None
    depth = _whole_number("repetitions", text("repetitions", "1"))
    job = _whole_number("job_index", text("job_index", "0"))
    kind = _kind(text("kind"), interleave)
    setting = Setting(prep, meas, depth, meas_sign, job, kind, label, None if label else frames)
    return _with_shots(row, setting)._replace(interleave=interleave, frames=frames)


def read_circuit_entry(row: Row, settings: Mapping[str, Setting]) -> Entry:
    """Do the same for a row that names one of the exported circuits."""
    text = row.columns.cell(row.cells, "circuit")
    return _with_shots(row, _parse("circuit", text, _circuit, settings))


def _circuit(cell: str, settings: Mapping[str, Setting]) -> Setting:
    match = BY_CIRCUIT.label.fullmatch(cells.clean(cell))
    if match and match[1] in settings:
        return settings[match[1]]
    first, *_, last = settings
    other = match and match[1].partition("_")[2] != first.partition("_")[2]
    cause = "belongs to another export" if other else "is not the name of an exported file"
    raise ValueError(f"{cause}; the circuits of this one are {first} to {last}.")


def _with_shots(row: Row, setting: Setting) -> Entry:
    columns, total = row.columns, row.columns.cell(row.cells, "shots")

    def number(role: str) -> int | None:
        text = columns.cell(row.cells, role)
        return _parse(role, text, cells.whole_number) if text.strip() else None

    counts, probabilities = (_by_column if columns.outcomes else _single)(row, len(setting.meas))
    shots: int | None
    if probabilities:
        shots = _whole_number("shots", total)
    else:
        shots = number("shots") if columns.outcomes else _if_number(total)
    return Entry(setting, counts, probabilities, shots, number("attempted"), None, None)


def _parse(name: str, text: str, parse: Callable[..., _T], *arguments: Any) -> _T:
    if not text.strip():
        raise ValueError(f"the {name} cell is empty.")
    try:
        return parse(text, *arguments)
    except ValueError as error:
        raise ValueError(f"the {name} {cells.shown(text)} {error}") from None


@lru_cache(maxsize=4096)
def _whole_number(name: str, text: str) -> int:
    return _parse(name, text, cells.whole_number)


def _if_number(text: str) -> int | None:
    """Read a total that only serves as a check on the counts beside it."""
    try:
        return _whole_number("shots", text) if text else None
    except ValueError:
        return None


def _interleave(cell: str) -> str:
    if (mode := cells.clean(cell)) not in INTERLEAVES:
        raise ValueError(f"must be {' or '.join(INTERLEAVES)}.")
    return mode


@lru_cache(maxsize=64)
def _kind(cell: str, interleave: str | None) -> int:
    name = cells.clean(cell)
    if interleave != "mixed":
        if name == KINDS[PULSES]:
            raise ValueError(f"a row of the kind pulses needs interleave mixed, not {interleave}.")
        return REPEATED
    if name not in KINDS:
        found = f"is {cells.shown(cell)}" if name else "is missing"
        raise ValueError(f"the kind {found}; with interleave mixed it is {' or '.join(KINDS)}.")
    return KINDS.index(name)


def _texts(row: Row, role: str) -> tuple[str, ...]:
    """Return a role's one cell, or its cell for each qubit, or nothing."""
    places = row.columns.places.get(role)
    return tuple(map(row.cells.__getitem__, places)) if places else ()


@lru_cache(maxsize=64)
def _choices(
    preps: tuple[str, ...],
    prep_signs: tuple[str, ...],
    bases: tuple[str, ...],
    meas_signs: tuple[str, ...],
) -> tuple[str, str, int]:
    if prep_signs and all(set(cells.clean(text)) <= set("xyz ") for text in preps):
        axes = _joined("prep", preps, cells.bases, 1)
        as_bits = tuple(
            text.replace("+", "0").replace("-", "1") if not text.strip("+- ") else text
            for text in prep_signs
        )
        signs = f"{_bits('prep_sign', as_bits, len(axes)):0{len(axes)}b}"
        prep = "".join(axis + cells.SIGNS[int(bit)] for axis, bit in zip(axes, signs, strict=True))
    else:
        prep = _joined("prep", preps, states, 2)
    meas = _joined("meas", bases, cells.bases, 1)
    if len(prep) != 2 * len(meas):
        raise ValueError(f"prep is for {len(prep) // 2} qubits, but meas is for {len(meas)}.")
    return prep, meas, _bits("meas_sign", meas_signs, len(meas)) if meas_signs else 0


def _joined(name: str, texts: tuple[str, ...], parse: Callable[[str], str], letters: int) -> str:
    """Join a label from its cells. If there are several, each has the ``letters`` of one qubit."""
    labels = [_parse(name, text, parse) for text in texts]
    for text, label in zip(texts, labels, strict=True):
        if len(texts) > 1 and len(label) != letters:
            raise ValueError(f"the {name} {cells.shown(text)} is in the column of a single qubit.")
    return "".join(labels)


@lru_cache(maxsize=256)
def _bits(name: str, texts: tuple[str, ...], width: int) -> int:
    if len(texts) == 1:
        return _parse(name, texts[0], cells.bits, width)
    _check_columns(name, len(texts), width)
    return int("".join(str(_parse(name, text, cells.bits, 1)) for text in texts), 2)


def _check_columns(name: str, count: int, width: int) -> None:
    if count != width:
        raise ValueError(f"{name} has columns for {count} qubits, but meas is for {width}.")


_Amounts = tuple[list[tuple[int, int]], list[tuple[int, Probability]]]


def _single(row: Row, width: int) -> _Amounts:
    """Read a row that holds one outcome."""
    columns, texts = row.columns, _texts(row, "outcome")
    if "outcome" in columns.per_qubit:
        _check_columns("outcome", len(texts), width)
    outcome = _bits("outcome", texts, width)
    if "count" in columns.places:
        return [(outcome, _whole_number("count", columns.cell(row.cells, "count")))], []
    text = columns.cell(row.cells, "probability")
    return [], [(outcome, _parse("probability", text, probability))]


def _by_column(row: Row, width: int) -> _Amounts:
    """Read a row with a column for each outcome. An empty cell counts nothing."""
    columns = row.columns.outcomes
    outcomes = _column_outcomes(tuple(column.outcome for column in columns), width)
    filled = [
        (outcome, text)
        for outcome, column in zip(outcomes, columns, strict=True)
        if (text := row.cells[column.place]).strip()
    ]
    if not filled:
        raise ValueError("every outcome's cell is empty.")
    kind = columns[0].kind
    if kind is None and "shots" in row.columns.places and _are_probabilities(filled):
        kind = "probability"
    if kind == "probability":
        return [], [(outcome, _parse(kind, text, probability)) for outcome, text in filled]
    return [(outcome, _whole_number("count", text)) for outcome, text in filled], []


@lru_cache(maxsize=4)
def _column_outcomes(names: tuple[str, ...], width: int) -> list[int]:
    outcomes = [_parse("column of the outcome", name, cells.bits, width) for name in names]
    if len(set(outcomes)) < len(outcomes):
        raise ValueError("two columns stand for the same outcome. Remove or rename one.")
    return outcomes


def _are_probabilities(filled: list[tuple[int, str]]) -> bool:
    """Tell numbers whose sum is nearer to 1 than to 0 or 2. As counts, they would be one shot."""
    try:
        return round(sum(probability(text).value for _, text in filled)) == 1
    except ValueError:
        return False
