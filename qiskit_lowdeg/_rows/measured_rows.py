"""What the rows of a layer that measures must hold, and their records by depth."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_lowdeg._layer import Block, recorded_qubits
from qiskit_lowdeg._rows.options import Options
from qiskit_lowdeg._snapshots.drawing import check_measured_bases
from qiskit_lowdeg._snapshots.records import RecordsOfDepth, select_records
from qiskit_lowdeg._snapshots.snapshots import Snapshots


def check_measured(blocks: Sequence[Block], snapshots: Snapshots, options: Options) -> None:
    """Refuse data or options that do not suit what the layer measures and resets."""
    if (given := snapshots._records.qubits) != (wanted := recorded_qubits(blocks)):
        raise ValueError(
            f"The layer measures qubits {list(wanted)}, but the snapshots hold the records of "
            f"qubits {list(given)}. Check the layer; a table of counts holds no records."
        )
    check_measured_bases(blocks, snapshots.settings)
    check_measured_options(blocks, options.site, options.dual)


def check_measured_options(blocks: Sequence[Block], site: str, dual: str) -> None:
    """Refuse the options that ask for the χ of a layer that has none."""
    if (site == "gate" or dual == "shadow") and any(block.is_classical for block in blocks):
        raise ValueError(
            "site='gate' and dual='shadow' estimate the whole layer's χ, which a layer that "
            "measures or resets does not have. Leave them out."
        )


def records_by_depth(repeated: Snapshots) -> dict[int, RecordsOfDepth]:
    """Return the records of each depth above zero."""
    records, found = repeated._records, {}
    for depth in filter(None, np.unique(repeated.repetitions).tolist() if records.qubits else ()):
        chosen = repeated.repetitions == depth
        bits = select_records(records, repeated.settings, repeated.shots, chosen).bits
        size = -(-depth * len(records.qubits) // 8)
        found[depth] = RecordsOfDepth(records.qubits, depth, bits.reshape(-1, size))
    return found
