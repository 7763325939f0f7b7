"""The names and units in which terms, gates and qubits are shown to people."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._error_bar import Estimate

#: The factor and the unit in which each kind of error is shown.
UNITS = {"coherent": (1e3, "mrad"), "pauli": (100.0, "%"), "nonunital": (100.0, "%")}
_KINDS = {"coherent": "rotation", "pauli": "flip", "nonunital": "shift"}
# A detuning Δ gives θ = 2πΔt, and ζ = E₁₁ - E₁₀ - E₀₁ + E₀₀ gives θ = πζt.
_RADIANS_PER_CYCLE = {"Z": 2 * np.pi, "ZZ": np.pi}
_LONGEST_NAME = 24
#: What each flag means for the number beside it. The estimate's warnings give the causes.
_FLAG_MEANINGS = {
    "misfit": "error bars do not hold",
    "not converged": "not reliable",
    "drift": "an average over time",
    "too deep": "depths left out",
    "strong": "fidelity near ½ or below",
}

Row = Mapping[Any, Any]


def term_name(row: Row) -> str:
    """Return the name of a row of ``errors()``, such as "ZZ rotation"."""
    return f"{row['pauli']} {_KINDS[row['kind']]}"


def term_note(row: Row) -> str:
    """Return "crosstalk" or "decay" for a row of ``errors()`` that is one of those."""
    if (row["kind"], row["pauli"]) == ("nonunital", "Z") and row["value"] > 0:
        return "decay"
    return "crosstalk" * row["crosstalk"]


def plain_name(row: Row) -> str:
    """Return a term's name for a sentence, in which a positive Z shift is called decay."""
    return "decay" if term_note(row) == "decay" else term_name(row)


def gate_name(row: Row) -> str:
    """Return the name of a row of ``gates()``, on one short line."""
    name = printable(row["gate"])
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def flags(row: Row) -> str:
    """Return a row's flags, each with what it means for the row's numbers.

    >>> flags({"flag": "misfit, drift"})
    'misfit (error bars do not hold), drift (an average over time)'
    """
    return ", ".join(
        f"{name} ({_FLAG_MEANINGS[name]})" if name in _FLAG_MEANINGS else name
        for name in row["flag"].split(", ")
    )


def shown_qubits(row: Row) -> tuple[int, ...]:
    """Return a row's qubits as the reader knows them: the physical ones if there are any."""
    return row.get("physical_qubits", row["qubits"])


def place(row: Row) -> str:
    """Return a row's qubits as text."""
    return ", ".join(map(str, shown_qubits(row)))


def where(qubits: Iterable[int], physical: Sequence[int] | None) -> str:
    """Return some of the layer's qubits for a sentence, in both numberings if those differ.

    >>> where([0, 1], [41, 42])
    'physical qubits 41, 42 (layer qubits 0, 1)'
    """
    qubits = list(qubits)
    noun, numbers = "qubit" + "s" * (len(qubits) > 1), ", ".join(map(str, qubits))
    if physical is None:
        return f"{noun} {numbers}"
    text = f"physical {noun} " + ", ".join(str(physical[qubit]) for qubit in qubits)
    return f"{text} (layer {noun} {numbers})" if renumbered(physical) else text


def renumbered(physical: Sequence[int] | None) -> bool:
    """Whether any of the layer's qubits has another number on the device."""
    return physical is not None and list(physical) != list(range(len(physical)))


def cost(row: Row) -> float:
    """Return the infidelity that a row of ``errors()`` would cause alone."""
    size = abs(row["value"])
    return {"coherent": np.sin(size / 2) ** 2, "pauli": size, "nonunital": size / 2}[row["kind"]]


def by_size(rows: list[Row]) -> list[Row]:
    """Sort rows of ``errors()`` by the infidelity that each would cause alone."""
    return sorted(rows, key=cost, reverse=True)


def in_units(value: float, stderr: float, factor: float, unit: str) -> str:
    """Return a value with its error, scaled to a unit."""
    return f"{Estimate(value * factor, stderr * factor)} {unit}"


def percent(row: Row, column: str) -> str:
    """Return a column's value and its ``_stderr`` in per cent."""
    return in_units(row[column], row[f"{column}_stderr"], 100, "%")


def size(row: Row) -> str:
    """Return the value of a row of ``errors()``, with its error and unit."""
    return in_units(row["value"], row["stderr"], *UNITS[row["kind"]])


def kilohertz_per_radian(row: Row, duration: float | None) -> float | None:
    """Return the factor from a Z or ZZ angle to its frequency; None for other terms."""
    if duration is None or row["kind"] != "coherent" or row["pauli"] not in _RADIANS_PER_CYCLE:
        return None
    return 1e-3 / (_RADIANS_PER_CYCLE[row["pauli"]] * duration)


def frequency(row: Row, duration: float | None) -> str:
    """Return a Z or ZZ rotation as a frequency with its error; empty for other terms."""
    factor = kilohertz_per_radian(row, duration)
    return "" if factor is None else in_units(row["value"], row["stderr"], factor, "kHz")


def rounded(value: float, digits: int = 2) -> str:
    """Return a number to some significant digits, without an exponent.

    >>> rounded(1234.5), rounded(0.000012345)
    ('1200', '0.000012')
    """
    return np.format_float_positional(value, digits, fractional=False, trim="-")


def printable(text: str) -> str:
    """Return text with a space for each character that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def folded(text: str, width: int, indent: str = "  ") -> str:
    """Break a line for a terminal, but never between a value, its error and its unit."""
    text = text.replace(" ± ", "\0±\0").replace(" %", "\0%")
    lines = textwrap.fill(text, width, subsequent_indent=indent, break_on_hyphens=False)
    return lines.replace("\0", " ")
