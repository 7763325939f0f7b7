"""The compiled chain against a sum over every path of the hidden bit."""

from itertools import product

import numpy as np
import pytest

from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._model.record_chain import Histories, Likelihood, free_chances, gauge
from tests.measuring.cases import layer_of

KINDS = "measure", "measure reset", "reset"


def every_history(block, depth):
    bits = np.array(list(product([0, 1], repeat=3 + depth)), np.uint8)
    bits = bits if block.measures else bits[~bits[:, 3:].any(axis=1)]
    return Histories(bits[:, 0].copy(), bits[:, 3:].copy(), bits[:, 1].copy(), bits[:, 2].copy())


def by_paths(block, chances, prepared, records, turned, detected):
    preparation, before, wrong, after, readout, late = chances
    late = [late[0], wrong[1]] if block.resets else late

    def step(errors, old, new):
        return errors[old] if old != new else 1 - errors[old]

    total = 0.0
    for first, *path in product([0, 1], repeat=1 + 2 * len(records)):
        chance, bit = step(preparation, prepared, first), first
        for record, middle, end, now in zip(
            records, path[::2], path[1::2], (wrong, late), strict=True
        ):
            chance *= step(before, bit, middle) * (step(now, middle, record) ** block.measures)
            chance *= abs(1 - end - after[middle]) if block.resets else step(after, middle, end)
            bit = end
        total += chance * step(readout, bit ^ turned, detected)
    return total


@pytest.mark.parametrize("instructions", KINDS)
def test_chances_and_derivatives(instructions):
    block = split_layer(layer_of(instructions))[1]
    free = free_chances(block)
    chances = np.random.default_rng(0).uniform(0.02, 0.3, free.shape) * free
    histories = every_history(block, 2)
    logarithms, scores = Likelihood(block, chances, 2)(histories)

    def plain(values):
        return np.log([by_paths(block, values, *one) for one in zip(*histories, strict=True)])

    np.testing.assert_allclose(logarithms, plain(chances), atol=1e-12)
    for place in np.flatnonzero(free):
        nudge = 1e-6 * (np.arange(free.size) == place).reshape(free.shape)
        slope = (plain(chances + nudge) - plain(chances - nudge)) / 2e-6
        np.testing.assert_allclose(scores[:, place], slope, atol=1e-6)


@pytest.mark.parametrize("instructions", KINDS)
def test_the_gauge_is_all_that_the_outcomes_hide(instructions):
    block = split_layer(layer_of(instructions))[1]
    free = free_chances(block)
    chances, slopes = 1e-7 * free, []
    for depth in range(4):
        logarithms, scores = Likelihood(block, chances, 3)(every_history(block, depth))
        slopes.append(np.exp(logarithms)[:, None] * scores[:, free.ravel()])
    _, sizes, axes = np.linalg.svd(np.vstack(slopes), full_matrices=False)
    assert sizes[-1] < 1e-4 < 0.1 < sizes[-2]
    assert abs(axes[-1] @ gauge(block)[free]) == pytest.approx(np.linalg.norm(gauge(block)))
