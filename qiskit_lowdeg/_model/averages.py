"""A block's channel, and a pair's, averaged over the neighbours' states and over the frames."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.parameters import BlockModel, kept_by_frames, z_of

_CYCLE = 12  # a multiple of the periods of the common gates
_LEAST_COSINE = 0.01  # a quarter turn would dephase at an infinite rate


def rate_of_angle(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate -ln(cos θ)/2 of the flip that equals a rotation by ±θ, and its derivative."""
    cosine = np.maximum(np.abs(np.cos(angle)), _LEAST_COSINE)
    return -np.log(cosine) / 2, np.sin(angle) / cosine / 2


def with_rates(model: BlockModel, paulis: np.ndarray, rates: np.ndarray) -> BlockModel:
    """Return the block with further flips; ``paulis`` count from 0 for the first X."""
    values = model.values.copy()
    np.add.at(values, model.layout.rates[paulis], rates)
    return replace(model, values=values)


def reduced(model: BlockModel, links: Sequence[Link]) -> BlockModel:
    """Return the block whose generator alone gives one layer's reduced channel.

    With the neighbours maximally mixed, a shared rotation is a flip of this block's Pauli. Averaged
    over the shots, slow noise is a Z flip at the rate σ²/4.
    """
    zs = np.array([z_of(place) for place in range(model.width)])
    model = with_rates(model, zs, model.values[model.layout.slow_noise] / 4)
    for link in links:
        model = with_rates(model, link.paulis[:, 0], rate_of_angle(link.angles)[0])
    return model


def frame_averaged(model: BlockModel, interleave: str | None) -> BlockModel:
    """Return the block without the errors whose sign the frames reverse.

    Under a twirl, what remains of a rotation is a flip.
    """
    if interleave is None:
        return model
    places, reversed_entries = model.layout, ~kept_by_frames(model.block, interleave)
    values = model.values.copy()
    if interleave == "twirl":
        values[places.rates] += rate_of_angle(values[places.angles])[0]
    values[places.generator] *= ~np.any(generator.basis(model.width)[:, reversed_entries], axis=1)
    return replace(model, values=values)


def repeated(
    model: BlockModel, links: Sequence[Link], depth: int, interleave: str | None
) -> tuple[np.ndarray, float]:
    """Return a block's average PTM after some layers, with the frames undone.

    The angles that the neighbours and slow noise add up to are taken as normal, which is accurate
    while their spread is below a radian.

    Returns:
        The PTM, and that spread.
    """
    if depth == 1:
        return reduced(model, links).noisy_gate, 0.0
    if interleave == "twirl":
        average = frame_averaged(reduced(model, links), interleave)
        return np.linalg.matrix_power(average.noisy_gate, depth), 0.0
    average = frame_averaged(model, interleave)
    slow = average.accumulation(depth, None)[0][:, [z_of(i) for i in range(model.width)]]
    covariance = slow * np.maximum(model.values[model.layout.slow_noise], 0) @ slow.T
    for link in links:
        other = frame_averaged(link.neighbour, interleave)
        seed = model.to_output[1:, 1:] @ link.matrix(model) @ other.to_output[1:, 1:].T
        angles = generator.accumulated(average.turns(None)[0], seed, other.turns(None)[0], depth)
        covariance += angles @ angles.T
    power = np.linalg.matrix_power(average.noisy_gate, depth)
    return linalg.expm(generator.dephasing(covariance)) @ power, float(np.trace(covariance) ** 0.5)


def measurement_map(model: BlockModel) -> np.ndarray:
    """Return the PTM from a block's state to its detectors, averaged over their signs."""
    places, singles = model.layout, []
    for qubit in reversed(range(model.width)):
        common, x, y = model.values[places.contrast[qubit]]
        length = 1 - 2 * model.values[places.preparation[qubit]]
        tilt = np.tensordot(model.values[places.tilt[qubit]], generator.rotations(1), 1)
        scale = np.append(1, (common + np.array([x, y, 0])) / length)
        singles.append(scale[:, None] * linalg.expm(tilt))
    return reduce(np.kron, singles)


def preparation_map(model: BlockModel) -> np.ndarray:
    """Return the PTM of the preparation error."""
    lengths = 1 - 2 * model.values[model.layout.preparation[::-1]]
    return np.diag(reduce(np.kron, [np.append(1, [length] * 3) for length in lengths]))


def pair_noise(models: Sequence[BlockModel], angles: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Return the PTM of one layer's noise on two blocks, the first the more significant.

    Half of the shared errors act on either side of the blocks' own.

    Args:
        models: The blocks, each as :func:`reduced` gives it. Their rates hold the shared errors,
            whose part is taken out again.
        angles: The angle of each P⊗Q, over the Paulis other than I.
        rates: The rate of each.
    """
    shared, alone = rates + rate_of_angle(angles)[0], []
    for model, total in zip(models, (shared.sum(axis=1), shared.sum(axis=0)), strict=True):
        alone.append(linalg.expm(with_rates(model, np.arange(len(total)), -total).generator))
    signs = [generator.signs(model.width)[:, 1:] for model in models]
    decays = (signs[0] @ rates @ signs[1].T - rates.sum()).ravel() / 2
    if not angles.any():
        return np.exp(decays)[:, None] * np.kron(*alone) * np.exp(decays)
    half = sparse.diags_array(decays, format="csr")
    for p, q in np.argwhere(angles).tolist():
        half += angles[p, q] / 2 * _unit_rotation(angles.shape, p, q)
    return _times_exponential(half, _times_exponential(half.T, np.kron(*alone).T).T)


def _times_exponential(exponent: sparse.csr_array, matrix: np.ndarray) -> np.ndarray:
    """Return exp(exponent) · matrix, by the Taylor series."""
    total, order = matrix.copy(), 0
    while matrix.max() > 1e-10 or matrix.min() < -1e-10:
        order += 1
        matrix = exponent @ matrix
        matrix /= order
        total += matrix
    return total


@cache
def _unit_rotation(shape: tuple[int, ...], p: int, q: int) -> sparse.csr_array:
    unit = np.zeros(shape)
    unit[p, q] = 1
    return sparse.csr_array(generator.joint_rotation(unit))


def mixed_with(blocks: Sequence[Block], p: int, q: int) -> list[tuple[int, int]]:
    """Return P⊗Q, and the terms that repeating the two gates turns a tenth of it into, or more.

    Great depths show only the sum of such terms, so a fit must hold them all or none. The Paulis
    count from 0 for the first X.
    """
    left, right = (block.ptm[1:, 1:] for block in blocks)
    here, there, shares = np.eye(len(left))[p], np.eye(len(right))[q], 0.0
    for _ in range(_CYCLE):
        here, there, shares = (
            left @ here,
            right @ there,
            shares + np.outer(here, there) ** 2 / _CYCLE,
        )
    return list(dict.fromkeys([(p, q), *((a, b) for a, b in np.argwhere(shares >= 0.1).tolist())]))
