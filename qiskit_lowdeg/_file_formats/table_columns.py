"""What each column of a table of counts stands for, told from its header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from qiskit_lowdeg._file_formats.cells import clean, shown
from qiskit_lowdeg._file_formats.limits import MAX_COLUMNS

# Names are compared without case, spaces and punctuation. The standard names come first, so that a
# table with both "repetitions" and "depth" is read by the former.
_STANDARD = {
    "prep": "prep|preparation",
    "meas": "meas|measurement",
    "outcome": "outcomes?",
    "count": "counts?",
    "repetitions": "repetitions?|reps",
    "setting": "setting",
    "meas_sign": "meassign",
    "attempted": "attempted",
    "design": "design",
    "job_index": "jobindex",
    "interleave": "interleave",
    "frames": "frames",
    "kind": "kinds?",
    "circuit": "circuits?",
}
_NUMBER_OF = "(?:n|no|nr|num|number)(?:of)?"
_REPEATED = "(?:layer|cycle|gate|step|rep|repeat|repetition)"
_USUAL = {
    "prep": "(?:prep|preparation|prepared|input|init|initial)(?:state|basis)|input|state",
    "prep_sign": "(?:prep|preparation)sign",
    "meas": "(?:meas|measure|measured|measurement)?basis",
    "meas_sign": "measurementsign",
    "circuit": "(?:circuit|qasm)?(?:file|filename|stem)|(?:circuit)?name|circuitid",
    "outcome": "bitstrings?|bits|(?:meas|measurement)outcome",
    "count": f"{_NUMBER_OF}counts?|occurrences",
    "probability": "p|probs?|probability|probabilities|population|fraction",
    "frequency": "(?:rel|relative)?(?:freq|frequency)",
    "shots": f"(?:{_NUMBER_OF}|total)?(?:shots|samples)|total(?:counts?)?|counts?total|sum",
    "repetitions": "(?:circuit|sequence|seq|layer|cycle)?(?:depths?|lengths?|len)"
    f"|(?:layer|cycle|repeat)s|repeat|{_NUMBER_OF}{_REPEATED}s?|{_REPEATED}count"
    "|(?:layer|gate)(?:reps|repeats|repetitions)",
}
_PER_QUBIT = {
    "prep": f"{_STANDARD['prep']}|{_USUAL['prep']}",
    "prep_sign": _USUAL["prep_sign"],
    "meas": f"{_STANDARD['meas']}|{_USUAL['meas']}",
    "meas_sign": "(?:meas|measurement)sign",
    "outcome": "outcome|out|bit|result|q|qubit",
}
# The roles that do not say what was run.
_OF_SHOTS = "outcome", "count", "probability", "frequency", "shots", "attempted"
_COUNT_OF = "counts?|n"
_PROBABILITY_OF = "p|pr|prob|probability"
_OF_OUTCOME = re.compile(
    f"({_COUNT_OF}|{_PROBABILITY_OF})??(0x[0-9a-f]+|(?:0b)?[0-9]+(?:[.]0)?)({_COUNT_OF}|{_PROBABILITY_OF})?"
)
_PUNCTUATION = re.compile(r"[\s_#()\[\]|>⟩〉'\"-]|(?<![0-9])[.]|[.](?![0-9])")


class Naming(NamedTuple):
    """How the rows of a table say what was run.

    Attributes:
        roles: The columns that say so.
        label: Matches the last of them in a row of data, unlike in a title, a total or a header.
    """

    roles: tuple[str, ...]
    label: re.Pattern[str]


BY_BASES = Naming(("prep", "meas"), re.compile("[xyz][xyz ,;_⊗]*"))
#: An exported circuit's stem, which may stand in the path of its file.
BY_CIRCUIT = Naming(("circuit",), re.compile(r"(?:.*[/\\])?(c[0-9]+_[0-9a-f]{4})(?:[.]qasm)?"))


class _Meaning(NamedTuple):
    """``rank`` settles which of two columns with one role is read: the lower."""

    role: str
    rank: int
    qubit: int | None = None


class OutcomeColumn(NamedTuple):
    """A column of one outcome's counts or probabilities; ``kind`` is None if it does not say."""

    place: int
    outcome: str
    kind: str | None


@dataclass
class Columns:
    """The places of a table's columns."""

    header: Sequence[str]
    naming: Naming
    #: For each role, its column, or one column per qubit with the highest qubit first.
    places: dict[str, list[int]] = field(default_factory=dict)
    #: The roles that have a column per qubit.
    per_qubit: set[str] = field(default_factory=set)
    #: In a table with a column per outcome, those columns.
    outcomes: list[OutcomeColumn] = field(default_factory=list)
    #: The columns that are not read.
    unknown: list[int] = field(default_factory=list)
    #: The places at which a column that is not read may well hold counts.
    suspect: range = range(0)

    def name(self, place: int) -> str:
        """Name a column in a message."""
        return shown(self.header[place]) if self.header[place].strip() else f"number {place + 1}"

    def cell(self, row: Sequence[str], role: str, default: str = "") -> str:
        """Return the cell of a role that has one column, or ``default`` if it has none."""
        return row[self.places[role][0]] if role in self.places else default


def _plain(cell: str) -> str:
    return _PUNCTUATION.sub("", clean(cell))


@lru_cache(maxsize=4096)
def _meaning(name: str) -> _Meaning | None:
    for rank, names in enumerate((_STANDARD, _USUAL)):
        for role, pattern in names.items():
            if re.fullmatch(pattern, name):
                return _Meaning(role, rank)
    for role, pattern in _PER_QUBIT.items():
        match = re.fullmatch(f"(?:{pattern})(?:q|qubit)?([0-9]{{1,6}})", name)
        if match := match or re.fullmatch(f"(?:q|qubit)([0-9]{{1,6}})(?:{pattern})", name):
            return _Meaning(role, 2, int(match[1]))
    return None


def is_known(cell: str) -> bool:
    """Tell whether a cell names a column that can be read."""
    name = _plain(cell)
    return bool(_meaning(name) or _OF_OUTCOME.fullmatch(name))


def missing_columns(row: Sequence[str], naming: Naming) -> list[str]:
    """Return the required columns that a row does not name; a header lacks none."""
    names = {_plain(cell) for cell in set(row)}
    roles = {meaning.role for name in names if (meaning := _meaning(name))}
    if roles & {"probability", "frequency", "shots"}:
        roles.add("count")
    if (
        set(naming.roles) <= roles
        and "outcome" not in roles
        and any(map(_OF_OUTCOME.fullmatch, names))
    ):
        return []
    return [role for role in (*naming.roles, "outcome", "count") if role not in roles]


def read_header(header: Sequence[str], naming: Naming) -> Columns:
    """Find the columns of a row that lacks none of the required ones."""
    if len(header) > MAX_COLUMNS:
        raise ValueError(f"there are {len(header)} columns, past the limit of {MAX_COLUMNS}.")
    columns = Columns(header, naming)
    _place_roles(columns)
    places = columns.places
    if "outcome" in places:
        _choose_amounts(columns)
    else:
        _place_outcomes(columns)
    if ("frames" in places) != ("interleave" in places):
        raise ValueError("the columns interleave and frames need each other, but one is missing.")
    read = {place for group in places.values() for place in group}
    read.update(column.place for column in columns.outcomes)
    columns.unknown = [place for place in range(len(header)) if place not in read]
    return columns


def _place_roles(columns: Columns) -> None:
    candidates: dict[str, list[tuple[_Meaning, int]]] = {}
    by_circuit = columns.naming is BY_CIRCUIT
    for place, cell in enumerate(columns.header):
        meaning = _meaning(_plain(cell)) if cell else None
        if meaning and (meaning.role in _OF_SHOTS or (meaning.role == "circuit") == by_circuit):
            candidates.setdefault(meaning.role, []).append((meaning, place))
    if "count" in candidates and "outcome" in candidates:
        # Beside counts these are at most a check, so only a column that is beyond doubt is taken.
        for role, word in ("probability", "prob"), ("frequency", "rel"), ("shots", ""):
            found = candidates.pop(role, [])
            if len(found) == 1 and word in _plain(columns.header[found[0][1]]):
                candidates[role] = found
    if "interleave" not in candidates:
        candidates.pop("kind", None)  # so common a word may mean anything in another table
    numbering = set()
    for role, found in candidates.items():
        best = min(meaning.rank for meaning, _ in found)
        by_qubit: dict[int, int] = {}
        for meaning, place in found:
            if meaning.rank == best and by_qubit.setdefault(meaning.qubit or 0, place) != place:
                first = columns.name(by_qubit[meaning.qubit or 0])
                raise ValueError(
                    f"two columns stand for {role}, {first} and {columns.name(place)}. Remove or "
                    "rename one."
                )
        columns.places[role] = [by_qubit[qubit] for qubit in sorted(by_qubit, reverse=True)]
        if all(meaning.qubit is not None for meaning, _ in found):
            columns.per_qubit.add(role)
            numbering.add(tuple(sorted(by_qubit)))
    if len(numbering) > 1:
        roles = " and ".join(sorted(columns.per_qubit))
        raise ValueError(f"the columns for {roles} are not for the same qubits.")


def _choose_amounts(columns: Columns) -> None:
    """Settle which column gives each row's number of shots."""
    places = columns.places
    if "frequency" in places and not places.keys() & {"count", "probability"}:
        places["probability" if "shots" in places else "count"] = places["frequency"]
    if "count" in places:
        return
    places.pop("frequency", None)
    if "probability" not in places:
        # "shots" could also be the setting's total, with the counts under an unknown name.
        places["count"], columns.suspect = places.pop("shots"), range(len(columns.header))
    elif "shots" not in places:
        raise ValueError(_NEEDS_SHOTS)


def _place_outcomes(columns: Columns) -> None:
    places = columns.places
    for role in "probability", "frequency":
        places.pop(role, None)
    if "count" in places:
        places.setdefault("shots", places.pop("count"))
    for place, cell in enumerate(columns.header):
        if cell and (match := _OF_OUTCOME.fullmatch(_plain(cell))):
            word, kind = match[1] or match[3], None
            if word:
                kind = "count" if re.fullmatch(_COUNT_OF, word) else "probability"
            columns.outcomes.append(OutcomeColumn(place, match[2], kind))
    if len({column.kind for column in columns.outcomes}) > 1:
        # Probabilities beside the counts add nothing.
        repeated = [column.place for column in columns.outcomes if column.kind == "probability"]
        places["probability"] = repeated
        columns.outcomes = [column for column in columns.outcomes if column.kind != "probability"]
    if "shots" not in places:
        columns.suspect = range(columns.outcomes[0].place, columns.outcomes[-1].place)
    if "shots" not in places and columns.outcomes[0].kind == "probability":
        raise ValueError(_NEEDS_SHOTS)
    if "shots" not in places and len(columns.outcomes) == 1:
        raise ValueError(
            f"the only column of outcomes is {columns.name(columns.outcomes[0].place)}. Give a "
            "column for each outcome, or the columns outcome and count."
        )


_NEEDS_SHOTS = (
    "probabilities need a column named shots, with each setting's total: the error bars come "
    "from the real numbers of shots."
)
