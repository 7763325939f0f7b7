"""The names and units in which numbers, terms, gates and qubits are shown to people."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._limits import FLAG_LEVEL, RESOLVED_LEVEL
from qiskit_lowdeg._report.text import one_line
from qiskit_lowdeg._statistics import critical_score

#: The heading of the layer's numbers, which tables add where the device's differ from them.
LAYER_COLUMN = "layer qubits"
NOT_RESOLVED = "not resolved"
#: The standard errors from which a value is worth quoting, and at which a bound lies.
RESOLVED = critical_score(RESOLVED_LEVEL, 1)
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


def gate_name(row: Row) -> str:
    """Return the name of a row of ``gates()``, on one short line."""
    name = one_line(row["gate"])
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


def drift(row: Row) -> str:
    """Return how far a gate's angle and its error rate changed during the run, if they did.

    >>> drift({"angle_drift": 0.00062, "rate_drift": 0.0})
    '0.62 mrad'
    """
    sizes = (row["angle_drift"], *UNITS["coherent"]), (row["rate_drift"], *UNITS["pauli"])
    return ", ".join(f"{rounded(size * factor)} {unit}" for size, factor, unit in sizes if size > 0)


def shown_qubits(row: Row) -> tuple[int, ...]:
    """Return a row's qubits as the reader knows them: the physical ones if there are any."""
    return row.get("physical_qubits", row["qubits"])


def place(row: Row) -> str:
    """Return a row's qubits as text."""
    return ", ".join(map(str, shown_qubits(row)))


def where(qubits: Iterable[int], physical: Sequence[int] | None) -> str:
    """Return some of the layer's qubits for a sentence, by the device's numbers if it has any.

    >>> where([0, 1], [41, 42])
    'physical qubits 41, 42'
    """
    numbers = [str(physical[qubit] if physical else qubit) for qubit in qubits]
    return f"{'physical ' * bool(physical)}qubit{'s' * (len(numbers) > 1)} {', '.join(numbers)}"


def qubit_cells(qubits: Sequence[int], physical: Sequence[int] | None) -> dict[str, str]:
    """Return some of the layer's qubits for a table, under a heading for each numbering."""
    if physical is None:
        return {"qubits": listed(qubits)}
    shown = listed(physical[qubit] for qubit in qubits)
    return {"physical qubits": shown, LAYER_COLUMN: listed(qubits) * renumbered(physical)}


def listed(qubits: Iterable[int]) -> str:
    """Return qubits with spaces between them, which no spreadsheet takes for a number or a date."""
    return " ".join(map(str, qubits))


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
    """Return a value with its error, scaled to a unit; nothing if it is NaN."""
    return "" if np.isnan(value) else f"{Estimate(value * factor, stderr * factor)} {unit}"


def amount(value: float, stderr: float, factor: float = 100, unit: str = "%") -> str:
    """Return a quantity that cannot be negative, or a bound if it is not resolved from zero.

    A value that is too far below zero for shot noise is a sign of misfit, and is not hidden.

    >>> amount(0.0123, 0.001), amount(-0.0007, 0.001), amount(-0.005, 0.001)
    ('1.23 ± 0.10 %', '< 0.2 %', '-0.50 ± 0.10 %')
    """
    if -critical_score(FLAG_LEVEL, 1) * stderr < value < RESOLVED * stderr:
        return f"< {rounded(factor * upper_limit(value, stderr))} {unit}"
    return in_units(value, stderr, factor, unit)


def upper_limit(value: float, stderr: float) -> float:
    """Return a bound that a quantity which cannot be negative exceeds in at most 2.5% of runs."""
    return max(value, 0) + RESOLVED * stderr


def measured(row: Row, column: str) -> tuple[float, float]:
    """Return a column's value and its standard error, which are NaN if there is no such column."""
    return row.get(column, np.nan), row.get(f"{column}_stderr", np.nan)


def percent(row: Row, column: str) -> str:
    """Return the :func:`amount` in a column."""
    return amount(*measured(row, column))


def share(row: Row, column: str) -> str:
    """Return a part of a whole, unless the data allow all of it as well as none."""
    value, stderr = measured(row, column)
    known = value > RESOLVED * stderr or upper_limit(value, stderr) < 1
    return amount(value, stderr) if known else NOT_RESOLVED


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


def sized(row: Row, duration: float | None) -> str:
    """Return a term's name and size for a sentence, in which a positive Z shift is called decay."""
    name = "decay" if term_note(row) == "decay" else term_name(row)
    return f"{name} of {frequency(row, duration) or size(row)}"


def rounded(value: float, digits: int = 2) -> str:
    """Return a number to some significant digits, without an exponent.

    >>> rounded(1234.5), rounded(0.000012345)
    ('1200', '0.000012')
    """
    return np.format_float_positional(value, digits, fractional=False, trim="-")
