"""From counts of outcomes to packed shots."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qiskit_lowdeg._data.archive import Packed
from qiskit_lowdeg._data.settings import Settings, per_setting

#: The most memory that counts may take once they are expanded to one row of bytes per shot.
MAX_EXPANDED_BYTES = 2**31


def expand(
    settings: Settings, tallies: Sequence[Mapping[int, int]], attempted: Any = None
) -> Packed:
    """Expand each setting's counts, keyed by integers whose bit q is qubit q.

    Settings in which nothing was attempted are left out.
    """
    width = -(-settings.num_qubits // 8)
    totals = [sum(tally.values()) for tally in tallies]
    if sum(totals) * width > MAX_EXPANDED_BYTES:
        raise ValueError(
            f"The counts add up to {sum(totals)} shots, past the limit of "
            f"{MAX_EXPANDED_BYTES // width} on {settings.num_qubits} qubits. Check the counts, or "
            "analyse the data in parts."
        )
    if not any(totals):
        raise ValueError("The counts hold no shots.")
    shots = np.array(totals)
    tried = shots if attempted is None else np.asarray(attempted)
    kept = np.flatnonzero(shots + tried)
    ordered = [item for tally in tallies for item in sorted(tally.items())]
    outcomes = b"".join(outcome.to_bytes(width, "little") for outcome, _ in ordered)
    distinct = np.frombuffer(outcomes, np.uint8).reshape(-1, width)
    bits = np.repeat(distinct, [count for _, count in ordered], axis=0)
    return settings._rows(kept), bits, shots[kept], tried[kept]


def from_dictionaries(settings: Settings, counts: Any, attempted: Any, *, merge: bool) -> Packed:
    """Read one Qiskit counts dictionary per setting, whose keys are the detector's bits."""
    size = settings.num_settings
    if isinstance(counts, (Mapping, str)) or not isinstance(counts, Iterable):
        raise ValueError("counts must be a list with one dictionary per setting.")
    counts = list(counts)
    if len(counts) != size:
        raise ValueError(f"counts has {len(counts)} dictionaries, but there are {size} settings.")
    bases = settings.prep_basis, settings.prep_sign, settings.meas_basis, settings.meas_sign
    flips = np.packbits(settings.meas_sign, axis=1, bitorder="little")
    first_row: dict[Any, int] = {}
    owners = []
    tallies: dict[int, Counter[int]] = {}
    for row, dictionary in enumerate(counts):
        key = (settings.repetitions[row], *(part[row].tobytes() for part in bases))
        owners.append(first_row.setdefault(key, row) if merge else row)
        tally = tallies.setdefault(owners[-1], Counter())
        flip = int.from_bytes(flips[row].tobytes(), "little")
        for outcome, count in read_dictionary(dictionary, settings.num_qubits, f"counts[{row}]"):
            tally[outcome ^ flip] += count
    rows = list(tallies)
    if attempted is not None:
        summed = np.zeros(size, np.int64)
        np.add.at(summed, owners, per_setting(attempted, "attempted", size, 2**40))
        attempted = summed[rows]
    return expand(settings._rows(rows), list(tallies.values()), attempted)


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
