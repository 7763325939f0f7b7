"""From counts of outcomes to packed shots. An outcome is an integer whose bit q is qubit q."""

from __future__ import annotations

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._file_formats.limits import MAX_EXPANDED_BYTES

BIT_ORDERS = ("qiskit", "reversed")


def expand(tallies: Sequence[Mapping[int, int]], num_qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """Return one row of packed bits for each shot, and the number of shots of each setting."""
    width = -(-num_qubits // 8)
    totals = [sum(tally.values()) for tally in tallies]
    if sum(totals) * width > MAX_EXPANDED_BYTES:
        raise ValueError(
            f"The counts add up to {sum(totals)} shots, past the limit of "
            f"{MAX_EXPANDED_BYTES // width} on {num_qubits} qubits. Check the counts, or "
            "analyse the data in parts."
        )
    if not any(totals):
        raise ValueError("The counts hold no shots.")
    ordered = [item for tally in tallies for item in sorted(tally.items())]
    outcomes = b"".join(outcome.to_bytes(width, "little") for outcome, _ in ordered)
    distinct = np.frombuffer(outcomes, np.uint8).reshape(-1, width)
    return np.repeat(distinct, [count for _, count in ordered], axis=0), np.array(totals)


def in_qiskit_order(outcome: int, num_qubits: int, bit_order: str) -> int:
    """Return an outcome that was written in ``bit_order`` with qubit 0 as its lowest bit."""
    return int(f"{outcome:0{num_qubits}b}"[::-1], 2) if bit_order == "reversed" else outcome


def read_dictionary(counts: Any, width: int | None, name: str) -> list[tuple[int, int]]:
    """Return (outcome, count) pairs, checking that the keys have ``width`` bits if it is given."""
    if not isinstance(counts, Mapping):
        raise ValueError(f"{name} must be a dictionary of counts, not {type(counts).__name__}.")
    pairs = []
    for key, count in counts.items():
        if not isinstance(count, numbers.Real) or not 0 <= float(count) < 2**63 or count % 1:
            raise ValueError(
                f"{name}[{key!r}] is {count!r}, but must be a whole number of shots. "
                "Probabilities and mitigated counts cannot be used."
            )
        pairs.append((_outcome(key, width, name), int(float(count))))
    return pairs


def _outcome(key: Any, width: int | None, name: str) -> int:
    text = hex(int(key)) if isinstance(key, numbers.Integral) else re.sub("[ _]", "", str(key))
    if re.fullmatch("0x[0-9a-fA-F]+|0b[01]+", text):
        value = int(text, 0)
        fits = width is None or value.bit_length() <= width
    elif re.fullmatch("[01]+", text):
        value, fits = int(text, 2), width in (None, len(text))
    else:
        raise ValueError(f"{name} has the key {key!r}, which is not a string of bits.")
    if not fits:
        raise ValueError(
            f"{name} has the key {key!r}, but there are {width} qubits. Keep one bit per qubit, "
            "for example with qiskit.result.marginal_distribution."
        )
    return value
