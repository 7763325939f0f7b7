"""What one use of the layer does to a block, with its neighbours traced out.

The channel is exp(L). L holds the block's error generator, what each further kind of noise does to
one use, and the flips that stand for rotations shared with maximally mixed neighbours.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import combinations

import numpy as np

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.layout import layout
from qiskit_lowdeg._model.parameters import NOISE_KINDS, BlockModel, generator_slopes


@cache
def one_use_slopes(width: int) -> np.ndarray:
    """Return the derivative of L by each of a block's own parameters."""
    slopes = generator_slopes(width).copy()
    for kind in NOISE_KINDS:
        slopes[layout(width)[kind.name]] = kind.in_one_use(width)
    return slopes


def one_use_generator(model: BlockModel, links: Sequence[Link]) -> tuple[np.ndarray, np.ndarray]:
    """Return L, and its derivatives by the block's parameters and then by each link's angles."""
    flips, turns = generator.flips(model.width), generator.rotations(model.width)
    slopes = [one_use_slopes(model.width)]
    total = np.tensordot(model.values, slopes[0], 1)
    for link in links:
        (here, there), (rates, gains) = link.paulis.T, generator.rate_of_angle(link.angles)
        total += np.tensordot(rates, flips[here], 1)
        slopes.append(flips[here] * gains[:, None, None])
        # Two rotations that share the neighbour's Pauli have the same sign in every shot.
        for i, j in combinations(range(len(here)), 2):
            if there[i] == there[j]:
                both = (turns[here[i]] @ turns[here[j]] + turns[here[j]] @ turns[here[i]]) / 2
                total += link.angles[i] * link.angles[j] * both
                slopes[-1][[i, j]] += np.multiply.outer(link.angles[[j, i]], both)
    return total, np.concatenate(slopes)


def unbiased_generator(block: FittedBlock) -> tuple[np.ndarray, np.ndarray]:
    """Return L and its derivatives. The square of a noisy angle is too large by its variance."""
    (total, slopes), (places, paulis) = one_use_generator(block.model, block.links), block.angles
    variances = np.diag(block.uncertainty.covariance(places))
    return total - np.tensordot(
        variances / 4, generator.flips(block.model.width)[paulis], 1
    ), slopes


def block_ptm(block: FittedBlock) -> tuple[np.ndarray, np.ndarray]:
    """Return the PTM, whose first entry is 1 less what leaks, and its derivatives."""
    total, slopes = unbiased_generator(block)
    ptm, derivative = generator.exponential(total)
    return ptm, (slopes.reshape(len(slopes), -1) @ derivative).reshape(slopes.shape)


def as_detected(model: BlockModel, links: Sequence[Link]) -> BlockModel:
    """Return the block whose generator alone gives the reduced channel that detectors see.

    Unlike L it loses nothing, since a leaked qubit is still measured.
    """
    model = model.with_values(generator=model["generator"] + model.values @ _folding(model.width))
    for link in links:
        model = model.with_flips(link.paulis[:, 0], generator.rate_of_angle(link.angles)[0])
    return model


@cache
def _folding(width: int) -> np.ndarray:
    """Return the generator's coordinates for what one use adds, in the kinds that lose nothing."""
    added = one_use_slopes(width) - generator_slopes(width)
    return generator.coordinates(added) * ~added[:, 0].any(axis=1)[:, None]
