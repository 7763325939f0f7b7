"""The PTM of a few qubits at depth one, as a mean of products of duals. It assumes no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import MAX_MARGINAL_QUBITS, ONE_EVENT
from qiskit_lowdeg._paulis import embedded, ptm_to_chi, width
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import calibrated, outer_mean
from qiskit_lowdeg._whole_layer.solved import SolvedBlock

_FUNCTIONALS_AT_ONCE = 2**22


def places_by_block(data: Dataset, qubits: Sequence[int]) -> dict[int, tuple[list[int], list[int]]]:
    """Return, for each block with some of the qubits, their places in the block and in the list."""
    places: dict[int, tuple[list[int], list[int]]] = {}
    for block in sorted(set(data.block_of[list(qubits)].tolist())):
        held = [qubit for qubit in qubits if qubit in data.blocks[block].qubits]
        places[block] = [*map(data.blocks[block].qubits.index, held)], [*map(qubits.index, held)]
    return places


def marginal_ptm(
    data: Dataset, qubits: Sequence[int], guesses: Mapping[int, np.ndarray] | None = None
) -> Grouped:
    """Return the PTM of the noise on some qubits, the first listed the least significant.

    Args:
        data: The data.
        qubits: The qubits. The others are maximally mixed and traced out.
        guesses: For some blocks, the PTM that their corrected parities roughly follow. It lowers
            the variance, and never changes the mean.
    """
    places = places_by_block(data, qubits)
    places |= {block: ([], []) for block in _unbalanced(data) if block not in places}
    widest = max(places, key=lambda block: (data.blocks[block].width, len(places[block][0])))
    if len(places) == 1 and data.blocks[widest].width > 2:
        return SolvedBlock(data, widest, embedded(places[widest][0])).ptm()

    def factor(block: int, entries: slice = slice(None)) -> Factor:
        size, inside = 4 ** data.blocks[block].width, embedded(places[block][0])
        flat = (inside[:, None] * size + inside).ravel()[entries]
        functionals = np.zeros((len(flat), size * size))
        functionals[np.arange(len(flat)), flat] = 1
        functionals = functionals.reshape(-1, size, size)
        if (guess := (guesses or {}).get(block)) is None:
            return Factor.of_noise(data, block, functionals)
        return Factor(data, 1, block, data.of_observed(block, functionals), guess)

    size, step = 4 ** len(qubits), _FUNCTIONALS_AT_ONCE // 16 ** data.blocks[widest].width
    others = [factor(block) for block in places if block != widest]
    value, floor = np.zeros((2, size, size))
    deviations = np.zeros((len(data.samples[1].shares), size, size))
    for start in range(0, 16 ** len(places[widest][0]), step):
        factors = [factor(widest, slice(start, start + step)), *others]
        indices = list(np.indices([len(f.expected) for f in factors]).reshape(len(factors), -1))
        part = calibrated(outer_mean(factors), factors, indices)
        row = column = np.zeros(len(part.value), int)
        for each, index in zip(factors, [indices[0] + start, *indices[1:]], strict=True):
            outside = embedded(places[each.block][1])
            row, column = (
                row + outside[index // len(outside)],
                column + outside[index % len(outside)],
            )
        value[row, column], floor[row, column] = part.value, part.floor
        deviations[:, row, column] = part.deviations
    return Grouped(value, deviations, part.dof).with_floor(floor)


def as_chi(data: Dataset, ptm: Grouped) -> Grouped:
    """Return the χ matrix of a PTM from depth one; its further errors spread over all entries."""
    floor = np.linalg.norm(ptm.floor) / 8 ** width(ptm.value)
    return ptm.linear(ptm_to_chi, np.hypot(floor, ONE_EVENT / data.samples[1].num_shots))


def _unbalanced(data: Dataset) -> list[int]:
    """Return the blocks that must be traced out by a dual, in a small listed design.

    Ignoring a block's outcomes traces it out only if its inputs average to the mixed state.
    """
    sample = data.samples[1]
    if not sample.listed or data.num_qubits > MAX_MARGINAL_QUBITS:
        return []
    return [block for block in range(len(data.blocks)) if sample.polarised(block)]
