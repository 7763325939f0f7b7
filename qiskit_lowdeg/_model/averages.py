"""A block's channel, averaged over the neighbours' states and over the frames."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np
from scipy import linalg

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.one_use import as_detected
from qiskit_lowdeg._model.parameters import BlockModel, kept_by_frames
from qiskit_lowdeg._model.slow_noise import accumulated_covariance
from qiskit_lowdeg._row_kinds import BARE, RowKind


def frame_averaged(model: BlockModel, kind: RowKind) -> BlockModel:
    """Return the block without the errors whose sign the frames reverse.

    Under a twirl, what remains of a rotation is a flip.
    """
    values, reversed_entries = model["generator"], ~kept_by_frames(model.block, kind)
    if not reversed_entries.any():
        return model
    if not kind.periodic:
        values[model.layout.rates] += generator.rate_of_angle(model["angles"])[0]
    kept = ~np.any(generator.basis(model.width)[:, reversed_entries], axis=1)
    return model.with_values(generator=values * kept)


def repeated(
    model: BlockModel, links: Sequence[Link], depth: int, kind: RowKind
) -> tuple[np.ndarray, float]:
    """Return a block's average PTM after some layers, with the frames undone.

    The angles that the neighbours and slow noise add up to are taken as normal, which is accurate
    while their spread is below a radian.

    Returns:
        The PTM, and that spread.
    """
    if kind.periodic_depth(depth) == 1:
        once = as_detected(model, links)
        average = frame_averaged(once, kind) if depth > 1 else once
        return np.linalg.matrix_power(average.noisy_gate, depth), 0.0
    average = frame_averaged(model, kind)
    covariance = accumulated_covariance(model["slow_noise"], average.accumulation(depth, BARE)[0])
    for link in links:
        other = frame_averaged(link.neighbour, kind)
        seed = model.to_output @ link.matrix(model) @ other.to_output.T
        angles = generator.accumulated(average.unitary, seed, other.unitary, depth)
        covariance += angles @ angles.T
    power = np.linalg.matrix_power(average.noisy_gate, depth)
    return linalg.expm(generator.dephasing(covariance)) @ power, float(np.trace(covariance) ** 0.5)


def measurement_map(model: BlockModel) -> np.ndarray:
    """Return the PTM from a block's state to its detectors, averaged over their signs."""
    singles = []
    for qubit in reversed(range(model.width)):
        common, x, y = model["contrast"][qubit]
        length = 1 - 2 * model["preparation"][qubit]
        tilt = generator.rotation(model["tilt"][qubit])
        scale = np.append(1, (common + np.array([x, y, 0])) / length)
        singles.append(scale[:, None] * linalg.expm(tilt))
    return reduce(np.kron, singles)


def preparation_map(model: BlockModel) -> np.ndarray:
    """Return the PTM of the preparation error."""
    lengths = 1 - 2 * model["preparation"][::-1]
    return np.diag(reduce(np.kron, [np.append(1, [length] * 3) for length in lengths]))
