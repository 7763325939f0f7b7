"""The plain arrays that a file of shots holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

#: For each (repetitions, ascending qubits), the probabilities of the qubits' 9^k choices of bases.
#: A choice is Σ_i (3 prep_basis_i + meas_basis_i) 9^i. Whatever is not listed is uniform.
Design = Mapping[tuple[int, tuple[int, ...]], np.ndarray]

#: The kinds of row in a mixed run, and the numbers that arrays and files hold for them.
KINDS = ("repeated", "twirled", "pulses")
REPEATED, TWIRLED, PULSES = range(3)


class SettingArrays(NamedTuple):
    """What was run, with one row per setting; ``frames`` has a row for each repetition of each."""

    prep_basis: np.ndarray
    prep_sign: np.ndarray
    meas_basis: np.ndarray
    meas_sign: np.ndarray
    repetitions: np.ndarray
    design: Design
    interleave: str | None
    frames: np.ndarray | None
    #: Only for a mixed run.
    kinds: np.ndarray | None


class Records(NamedTuple):
    """The qubits that the layer measures, and their packed results; see ``_snapshots/records``."""

    qubits: tuple[int, ...]
    bits: np.ndarray


@dataclass(frozen=True)
class Record:
    """Settings and their shots. A reader leaves it to its caller to check that the arrays agree."""

    settings: SettingArrays
    #: One row per shot, setting by setting; qubit q is bit q % 8 of byte q // 8.
    bits: np.ndarray
    shots: np.ndarray
    attempted: np.ndarray
    #: The job that ran each setting, numbered in order of time.
    jobs: np.ndarray
    #: Whether each setting's shots are in the order in which they were taken.
    ordered: bool
    #: Whether the source gave the detector's bits, which ``meas_sign`` then made eigenvalues.
    from_detector: bool = False
    metadata: dict[str, Any] = field(default_factory=dict)
    #: Only if the layer measures.
    records: Records | None = None


def design_to_json(design: Design) -> list[dict[str, Any]]:
    """List each distinct table once, with the depths and qubits that it applies to."""
    entries: dict[bytes, dict[str, Any]] = {}
    for (depth, qubits), table in design.items():
        entry = entries.setdefault(table.tobytes(), {"probabilities": table.tolist(), "for": []})
        entry["for"].append({"repetitions": depth, "qubits": list(qubits)})
    return list(entries.values())


def design_from_json(entries: Any) -> Design:
    """Undo :func:`design_to_json`."""
    design = {}
    for entry in entries:
        table = np.array(entry["probabilities"], dtype=float)
        design.update({(use["repetitions"], tuple(use["qubits"])): table for use in entry["for"]})
    return design
