"""The compiled evolution against plain matrix products, one setting at a time."""

from functools import reduce

import numpy as np
import pytest

from qiskit_lowdeg._model.kernel import (
    Measurements,
    Preparations,
    Repetition,
    Sparse,
    arranged,
    evolve,
)

SIZE, PRODUCTS, SUBSETS, LEADING = 4, 3, 3, 2
HEIGHT = SIZE * PRODUCTS


def random_sparse(rng, count):
    """Return matrices in both forms. Some entries share a place, and one matrix is empty."""
    starts = np.cumsum([0, 0, *rng.integers(10, 30, count - 1)])
    rows, columns = rng.integers(HEIGHT, size=(2, starts[-1]), dtype=np.uint32)
    values = rng.normal(0, 0.2, starts[-1]).astype(np.float32)
    matrices = np.zeros((count, HEIGHT, HEIGHT))
    np.add.at(matrices, (np.repeat(np.arange(count), np.diff(starts)), rows, columns), values)
    return Sparse(rows, columns, values, starts), matrices


def product_of(factors):
    return reduce(lambda total, factor: total + factor @ total, factors, np.eye(HEIGHT))


def plain_columns(gate, before, after, insertions, starts, readers, signs):
    """Return one setting's result, carrying every derivative forwards beside the state.

    ``starts`` holds the initial state and then its derivatives, and ``readers`` the detectors'.
    """
    units = np.eye(SIZE**2)[SIZE:].reshape(-1, SIZE, SIZE)
    of_entries = [np.kron(unit, np.diag(np.arange(PRODUCTS) < LEADING)) for unit in units]
    gate = np.kron(gate, np.eye(PRODUCTS))
    changes = np.array([*(gate @ insertions), *of_entries])
    states = np.vstack([starts, np.zeros((len(changes), HEIGHT))])
    for sign in signs:
        entering = states @ before.T
        states = entering @ gate.T
        states[len(starts) :] += changes @ entering[0]
        states = states @ after.T * sign
    return np.hstack([(readers @ states[0]).T, readers[0] @ states[1:].T])


# The kernel takes 48 settings at once, so 110 makes its last batch overlap the one before.
@pytest.mark.parametrize(
    ("count", "depth", "framed"), [(5, 0, False), (1, 3, False), (110, 4, True)]
)
def test_the_kernel_matches_plain_products(count, depth, framed):
    rng = np.random.default_rng(count)

    def normal(*shape):
        return rng.normal(0, 0.5, shape).astype(np.float32)

    (before, early), (after, late), (insertions, inserted) = (random_sparse(rng, 3) for _ in "abc")
    gate, prepared, environment = normal(SIZE, SIZE), normal(6, 3, SIZE), normal(count, PRODUCTS)
    scalings, measured = normal(2, PRODUCTS), rng.permutation(HEIGHT)[:7]
    detectors = normal(6, 4, SUBSETS, len(measured))
    states, axes = rng.integers(6, size=(2, count))
    masks = rng.integers(-(2**63), 2**63, HEIGHT)
    frames = rng.integers(-(2**63), 2**63, (depth, count)) * framed
    result = evolve(
        Repetition(gate, before, after, insertions, LEADING, masks),
        depth,
        frames if framed else frames[:0],
        Preparations(prepared, states, environment, scalings),
        Measurements(detectors, axes, measured),
        arranged(detectors=range(3), preparation=range(2), scalings=range(2), insertions=range(3))[
            0
        ],
    )
    for row in range(count):
        means, mixed = prepared[states[row]], environment[row]
        starts = [*np.kron(means, mixed), *np.kron(means[0], scalings * mixed)]
        readers = np.zeros((*detectors.shape[1:3], HEIGHT))
        readers[:, :, measured] = detectors[axes[row]]
        ones = np.bitwise_count((frames[:, row, None] & masks).view(np.uint64))
        expected = plain_columns(
            gate, product_of(early), product_of(late), inserted, starts, readers, (-1.0) ** ones
        )
        np.testing.assert_allclose(result[row], expected, atol=1e-5)
