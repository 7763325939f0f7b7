"""Every error that spans two blocks, to first order, for all pairs of blocks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._grouped import NUM_GROUPS
from qiskit_lowdeg._limits import FALSE_ALARM, FLAG_LEVEL, ONE_EVENT
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.options import count_paulis
from qiskit_lowdeg._scan.depth_weights import DepthWeights
from qiskit_lowdeg._scan.features import Features, scanned_depths
from qiskit_lowdeg._scan.tile import Pairs, pair_sums, tiles
from qiskit_lowdeg._statistics import (
    Scatter,
    critical_score,
    normal_score,
    poisson_score,
    suspicion,
)
from qiskit_lowdeg._threads import streamed


class Scored(NamedTuple):
    """Estimates, their errors, and how far from zero each is as a normal deviate."""

    value: np.ndarray
    stderr: np.ndarray
    score: np.ndarray


def critical_scores(data: Dataset) -> tuple[float, float]:
    """Return the scores from which the scan proposes a term.

    The first is for the terms that ``errors()`` lists, and is the one at which it calls them
    significant. The second is for all other evidence: heavier Paulis, and single depths.
    """
    paulis = count_paulis(data.num_qubits, max(data.options.degree, 2)) - 1
    sizes = np.array([4 ** min(block.width, 2) for block in data.blocks])
    others = (sizes.sum() ** 2 - sizes @ sizes) * len(data.depths)
    listed = critical_score(FALSE_ALARM, 2 * paulis + 3 * data.num_qubits)
    return listed, max(listed, critical_score(FLAG_LEVEL, others))


class PairScan:
    """The terms between all blocks.

    A *piece* is one block's share of a term: one of its ``Features.listed`` Paulis.

    Attributes:
        features: The blocks as they were scanned.
        starts: For each block, the index of its first piece; and last, their number.
        terms: Shape (2, pieces, pieces): the angles, then the rates.
        any_error: Shape (2, blocks, blocks): the rate of joint errors of any kind, and its error.
        evidence: For each pair of blocks, by how much its best score passes its critical one.
    """

    def __init__(self, features: Sequence[Features]) -> None:
        self.features = features
        self.starts = np.cumsum([0, *(len(block.listed) for block in features)])
        self.terms = Scored(*np.zeros((3, 2, self.starts[-1], self.starts[-1]), np.float32))
        self.any_error = np.zeros((2, len(features), len(features)))
        self.evidence = np.full((len(features), len(features)), -np.inf)

    def candidates(self) -> list[tuple[int, int]]:
        """Return the pairs of blocks with a term that stands out, the clearest first."""
        found = np.argwhere(np.triu(self.evidence > 0, 1))
        order = np.argsort(-self.evidence[tuple(found.T)], kind="stable")
        return [(a, b) for a, b in found[order].tolist()]

    def scan(self, pairs: Pairs) -> None:
        """Work out the terms of some pairs of blocks."""
        left, right, first, second = pairs
        if not len(first):
            return
        data, depths = left.data, scanned_depths(left.blocks[0], right.blocks[0])
        for tile in dict.fromkeys([left, right]):
            tile.prepare(depths)
        weights = DepthWeights(pairs, depths)
        angles, rates, by_depth = _stream(pairs, weights)
        stderr = np.hypot(angles.stderr, data.one_event)
        angle_terms = Scored(angles.total, stderr, normal_score(angles.total, stderr, angles.dof))
        null = RateNull(pairs, weights)
        rate_terms, suspected = null.judge(rates.total - null.readout, rates.stderr, rates.dof)

        listed, strict = critical_scores(data)
        others = [angle_terms.score, suspected, rate_terms.score]
        for depth, scatter in by_depth.items():
            error = np.hypot(scatter.stderr, ONE_EVENT / data.samples[depth].num_shots)
            others.append(normal_score(scatter.total, error, scatter.dof))
        evidence = np.max([scores.max(axis=(1, 2)) for scores in others], axis=0) - strict

        blocks = [
            np.array([block.block for block in tile.blocks])[chosen]
            for tile, chosen in ((left, first), (right, second))
        ]
        places = [tile.blocks[0].listed for tile in (left, right)]
        rows, columns = (
            self.starts[block, None] + np.arange(len(place))
            for block, place in zip(blocks, places, strict=True)
        )
        for kind, (terms, name) in enumerate([(angle_terms, "rows"), (rate_terms, "diagonal")]):
            a, b = (
                np.searchsorted(getattr(t, name), p)
                for t, p in zip((left, right), places, strict=True)
            )
            evidence = np.maximum(evidence, terms.score[:, a[:, None], b].max(axis=(1, 2)) - listed)
            for matrix, part in zip(self.terms, terms, strict=True):
                _set_both(matrix[kind], rows[:, :, None], columns[:, None], part[:, a[:, None], b])
        _set_both(self.evidence, blocks[0], blocks[1], evidence)
        for matrix, part in zip(self.any_error, (rate_terms.value, rate_terms.stderr), strict=True):
            _set_both(matrix, blocks[0], blocks[1], part[:, -1, -1])


def scan_pairs(features: Sequence[Features], earlier: PairScan | None = None) -> PairScan:
    """Scan all pairs of blocks, or bring an earlier scan up to date where usable depths changed."""
    if earlier is not None:
        both = zip(features, earlier.features, strict=True)
        if changed := [new for new, old in both if new.usable != old.usable]:
            for pair in product(tiles(changed), tiles(features)):
                earlier.scan(Pairs.between(*pair))
        earlier.features = features
        return earlier
    result, every = PairScan(features), tiles(features) if features[1:] else []
    for left, right in combinations_with_replacement(every, 2):
        result.scan(Pairs.between(left, right))
        if right is every[-1]:
            left.forget_tables()
    return result


def _set_both(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray, part: np.ndarray) -> None:
    matrix[rows, columns] = matrix[columns, rows] = part


def _stream(pairs: Pairs, weights: DepthWeights) -> tuple[Scatter, Scatter, dict[int, Scatter]]:
    """Sum the angles, the rates and each greater depth's angles over the groups of settings."""
    data = pairs.left.data
    wanted = NUM_GROUPS // (1 if len(data.depths) == 1 and data.num_qubits <= 200 else 2)
    count = min(len(data.samples[depth].spans(wanted)) for depth in weights.depths)
    spans = {depth: data.samples[depth].spans(count) for depth in weights.depths}

    def sums(group: int) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        both = {k: pair_sums(pairs, k, rows[group]) for k, rows in spans.items()}
        turned, flipped = ({k: pair[kind] for k, pair in both.items()} for kind in (0, 1))
        return weights.angles(turned), weights.rates(flipped), turned

    angles, rates = Scatter(), Scatter()
    by_depth = {depth: Scatter() for depth in weights.depths[1:]}
    for group, (angle, rate, turned) in enumerate(streamed(sums, range(count))):
        shares = {k: data.samples[k].weights[rows[group]].sum() for k, rows in spans.items()}
        angles.add(angle, float(np.mean(list(shares.values()))))
        rates.add(rate, float(np.mean(list(shares.values()))))
        for depth, scatter in by_depth.items():
            scatter.add(turned[depth], shares[depth])

    # The features were centred on the models; the covariance is about their own means.
    turned, flipped = {}, {}
    for depth in weights.depths:
        a, b = pairs.left.excess(depth), pairs.right.excess(depth)
        turned[depth] = -2 * (pairs.outer(a[0], b[1]) + pairs.outer(a[1], b[0]))
        flipped[depth] = -pairs.outer(a[2], b[2])
        if depth > 1:
            by_depth[depth].offset(turned[depth])
    angles.offset(weights.angles(turned))
    rates.offset(weights.rates(flipped))
    return angles, rates, by_depth


class RateNull:
    """What the pair rates' estimates would be if the blocks' errors were independent.

    Attributes:
        readout: The part of each estimate that joint readout errors explain.
        floor: The error of that part, and of one unexpected shot.
        shifts: That part at each depth alone.
        errors: Its error at each depth.
        variances: The shot noise at each depth.
    """

    def __init__(self, pairs: Pairs, weights: DepthWeights) -> None:
        left, right, first, second = pairs
        data, correlation = left.data, left.data.readout.correlation
        self.variances, self.shifts, self.errors, fourth, between = {}, {}, {}, {}, {}
        for depth in weights.depths:
            sample, a, b = data.samples[depth], left.moments(depth), right.moments(depth)
            self.variances[depth] = pairs.outer(a[0], b[0]) / sample.num_shots
            fourth[depth] = pairs.outer(a[1], b[1]) / sample.num_shots**3
            between[depth] = pairs.outer(a[2], b[3]) + pairs.outer(a[3], b[2] + b[3])
            between[depth] *= np.sum(sample.weights**2)
            self.shifts[depth] = self.errors[depth] = np.zeros_like(fourth[depth])
            if correlation is not None:
                qubits = left.qubits[first, :, None], right.qubits[second, None]
                a, b = left.stretches(depth).mT[first], right.stretches(depth)[second]
                self.shifts[depth] = a @ correlation.value[qubits] @ b
                self.errors[depth] = np.sqrt(a**2 @ correlation.stderr[qubits] ** 2 @ b**2)
        self._second, self._fourth = weights.rates(self.variances, 2), weights.rates(fourth, 4)
        self._between = weights.rates(between, 2)
        events = {k: ONE_EVENT / data.samples[k].num_shots + 0 * x for k, x in fourth.items()}
        self._one_event = np.abs(weights.rates(events))
        self.readout = weights.rates(self.shifts)
        self.floor = np.hypot(data.one_event, weights.rates(self.errors))

    def judge(
        self, value: np.ndarray, scatter: np.ndarray, dof: float
    ) -> tuple[Scored, np.ndarray]:
        """Return the terms, with errors and scores that hold for rare events, and their suspicion.

        With few coincidences the groups' scatter understates the error, so the error is at least
        the one under independence, and the score at most that of a Poisson count.
        """
        stderr = np.sqrt(np.maximum(scatter**2, self._second) + self.floor**2)
        rare = poisson_score(value, self._second + self._between + self.floor**2, self._fourth)
        plain = normal_score(value, stderr, dof)
        # Beside a qubit that never errs, independence allows next to no scatter. The noise of the
        # fitted model remains, and is about one event at the depths from which a rate is read.
        against = np.minimum(rare, np.abs(value) / np.maximum(self._one_event, self.floor))
        return Scored(value, stderr, np.minimum(plain, rare)), suspicion(plain, against)
