"""The total rate of errors that blocks share, from rows that allow no scan for single terms."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._limits import LEAST_UNDONE_DECAY
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._whole_layer.factor import Factor

_ENTRIES_AT_ONCE = 2**21


def joint_error_rate(data: Dataset, modelled: Iterable[tuple[int, int]]) -> Grouped | None:
    """Return Σ (F_ab / F_a F_b - 1) per layer at the shallowest depth, over the other pairs.

    It is None if there are none, or if the rows do not determine the blocks' fidelities.
    """
    depth, count = data.depths[0], len(data.blocks)
    pairs = np.triu(np.ones((count, count)), 1)
    for key in modelled:
        pairs[key] = 0
    if not pairs.any():
        return None
    gates = [np.linalg.matrix_power(block.ptm, depth) for block in data.blocks]
    try:
        factors = [Factor(data, depth, b, x[None] / len(x), x) for b, x in enumerate(gates)]
    except Undetermined:
        return None
    sample, sums = data.samples[depth], np.zeros(NUM_GROUPS)
    for chunk in sample.chunks(range(count), _ENTRIES_AT_ONCE // count):
        changes = []
        for index, factor in enumerate(factors):
            table, fidelity = factor.table(chunk.positions)[..., 0], factor.centre[0]
            table[:, :-1] = (table[:, :-1] - fidelity) / max(fidelity, LEAST_UNDONE_DECAY)
            table[:, -1] -= factor.expected[0]
            changes.append(chunk.lookup(index, table))
        stacked = np.stack(changes, axis=-1)
        rows = np.sum(np.sum(stacked @ pairs * stacked, axis=-1) * chunk.weights, axis=1)
        sums += np.bincount(sample.groups[chunk.positions], rows, NUM_GROUPS)
    return (sample.total(sums) * (1 / depth)).with_floor(data.one_event)
