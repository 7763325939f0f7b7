"""The options of an analysis."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from qiskit_lowdeg._checks import as_choice, as_int, as_qubits
from qiskit_lowdeg._limits import MAX_DEGREE, MAX_PAULIS


@dataclass(frozen=True)
class Options:
    """The checked keywords of ``estimate_noise``, as plain JSON values."""

    degree: int
    site: str
    dual: str
    average: str
    preparation_error: float | list[float] | None
    physical_qubits: list[int] | None
    notes: list[str]
    coupling_map: list[list[int]] | None = None
    slow_noise: bool = True
    duration: float | None = None


def check_options(
    degree: Any = 2,
    site: Any = "after",
    dual: Any = "optimal",
    average: Any = "mean",
    preparation_error: Any = None,
    physical_qubits: Any = None,
    notes: Any = (),
    num_qubits: int | None = None,
    coupling_map: Any = None,
    slow_noise: Any = True,
    duration: Any = None,
) -> Options:
    """Check the keywords of ``estimate_noise``, against the layer's width if that is given."""
    if as_int(degree, "degree", 1) > MAX_DEGREE:
        size = "" if num_qubits is None else f" ({count_paulis(num_qubits, degree):,} Paulis)"
        if num_qubits is None or num_qubits > MAX_DEGREE + 1:
            raise ValueError(f"degree={degree}{size} is past the limit of {MAX_DEGREE}.")
    try:
        error = np.asarray(0 if preparation_error is None else preparation_error, dtype=float)
    except (TypeError, ValueError):
        error = np.array(np.nan)
    if error.ndim > 1 or not np.all((error >= 0) & (error < 0.5)):
        raise ValueError(
            "preparation_error must be a probability below 0.5, or one for each qubit, not "
            f"{preparation_error!r}."
        )
    if physical_qubits is not None:
        physical_qubits = list(as_qubits(physical_qubits, None, "physical_qubits"))
    for name, values in ("preparation_error", error.tolist()), ("physical_qubits", physical_qubits):
        if isinstance(values, list) and num_qubits not in (None, len(values)):
            raise ValueError(f"{name} has {len(values)} entries for {num_qubits} qubits.")
    if not isinstance(slow_noise, (bool, np.bool_)):
        raise ValueError(f"slow_noise must be True or False, not {slow_noise!r}.")
    is_time = isinstance(duration, numbers.Real) and 0 < float(duration) < np.inf
    if duration is not None and (isinstance(duration, bool) or not is_time):
        raise ValueError(f"duration must be a positive number of seconds, not {duration!r}.")
    return Options(
        int(degree),
        as_choice(site, "site", ("after", "before", "gate")),
        as_choice(dual, "dual", ("optimal", "shadow")),
        as_choice(average, "average", ("mean", "median_of_means")),
        None if preparation_error is None else error.tolist(),
        physical_qubits,
        [notes] if isinstance(notes, str) else [str(note) for note in notes],
        None if coupling_map is None else as_couplers(coupling_map, num_qubits),
        bool(slow_noise),
        None if duration is None else float(duration),
    )


def as_couplers(coupling_map: Any, num_qubits: int | None) -> list[list[int]]:
    """Return each coupled pair once, ascending, from a ``CouplingMap`` or a list of pairs.

    >>> as_couplers([(1, 0), (0, 1), (2, 1)], 3)
    [[0, 1], [1, 2]]
    """
    edges = coupling_map.get_edges() if hasattr(coupling_map, "get_edges") else coupling_map
    if not isinstance(edges, Iterable) or isinstance(edges, str):
        raise ValueError(
            f"coupling_map must be a CouplingMap or a list of pairs, not {coupling_map!r}."
        )
    pairs = set()
    for edge in edges:
        pair = as_qubits(edge, num_qubits, "coupling_map (numbered as the layer is)")
        if len(pair) != 2:
            raise ValueError(f"coupling_map must list pairs of qubits, but holds {edge!r}.")
        pairs.add(tuple(sorted(pair)))
    return [list(pair) for pair in sorted(pairs)]


def count_paulis(num_qubits: int, degree: int) -> int:
    """Return the number of Paulis of weight at most ``degree``.

    >>> count_paulis(156, 2)
    109279
    """
    return sum(
        3**weight * comb(num_qubits, weight) for weight in range(min(degree, num_qubits) + 1)
    )


def check_scan(num_qubits: int, degree: int) -> None:
    """Refuse a scan that is too large."""
    count, limit = count_paulis(num_qubits, degree), MAX_PAULIS[min(degree, MAX_DEGREE)]
    if count > limit:
        raise ValueError(
            f"degree={degree} on {num_qubits} qubits means {count:,} Paulis, past the limit of "
            f"{limit:,}. Lower the degree, or use marginal() on the qubits of interest."
        )
