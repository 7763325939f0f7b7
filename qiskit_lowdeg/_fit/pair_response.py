"""What the scan's statistics of two blocks would be under a model of the pair."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._model.fitted import FLIP
from qiskit_lowdeg._model.pair import PairModel
from qiskit_lowdeg._scan.features import undoing_functionals
from qiskit_lowdeg._scan.pair_statistics import PairStatistics


class PairResponse(NamedTuple):
    """A pair's connected part after some depth, and the statistics that it gives."""

    connected: np.ndarray
    statistics: np.ndarray


def pair_responses(pair: PairModel, statistics: PairStatistics) -> dict[int, PairResponse]:
    """Return the response at each depth of the statistics, from the pair's exact evolution."""
    kind, powers = statistics.data.kind, {1: pair.noisy_gates()}
    result: dict[int, PairResponse] = {}
    for depth in statistics.depths:
        if kind.letters and len(result) == 1:  # one layer shows no frames; all others their average
            pair = pair.frame_averaged(kind)
            powers = {1: pair.noisy_gates()}
        connected, alone = pair.split(_power(powers, depth))
        functionals = [undoing_functionals(*x, depth) for x in zip(pair.blocks, alone, strict=True)]
        expected = statistics.expected(connected, functionals)
        expected[FLIP] *= np.outer(*(side.signal_left(depth).value for side in statistics.sides))
        result[depth] = PairResponse(connected, expected)
    return result


def _power(known: dict[int, np.ndarray], depth: int) -> np.ndarray:
    if depth not in known:
        known[depth] = _power(known, depth // 2) @ _power(known, depth - depth // 2)
    return known[depth]
