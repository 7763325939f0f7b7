"""Every error that spans two blocks, to first order, for all pairs of blocks."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._estimation.crosstalk.depth_weights import DepthWeights
from qiskit_lowdeg._estimation.crosstalk.tile import Tile, pair_sums
from qiskit_lowdeg._inputs.sample import NUM_GROUPS
from qiskit_lowdeg._statistics import (
    ONE_EVENT,
    Scatter,
    normal_score,
    poisson_score,
    suspicion,
)
from qiskit_lowdeg._threads import in_threads


@dataclass
class Terms:
    """Estimates of shape (left blocks, right blocks, left Paulis, right Paulis)."""

    value: np.ndarray
    stderr: np.ndarray
    score: np.ndarray


@dataclass
class PairScan:
    """The terms between two tiles.

    Attributes:
        evidence: For each pair of blocks, the highest score of any sign of crosstalk.
        quadratic_gain: For each pair, the rate of any error that k² of them at depth k would give.
    """

    left: Tile
    right: Tile
    angles: Terms
    rates: Terms
    evidence: np.ndarray
    quadratic_gain: np.ndarray


def scan(left: Tile, right: Tile) -> PairScan:
    """Estimate the terms between two tiles, streaming over the groups of settings."""
    data = left.data
    diagonals = left.diagonal, right.diagonal
    combination = DepthWeights(left.blocks, right.blocks, data.depths, diagonals)
    wanted = NUM_GROUPS // (1 if len(data.depths) == 1 and data.num_qubits <= 200 else 2)
    count = min(len(data.samples[depth].spans(wanted)) for depth in data.depths)
    spans = {depth: data.samples[depth].spans(count) for depth in data.depths}
    _ = left.tables, right.tables  # before the threads start

    def sums(group: int) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
        both = {k: pair_sums(left, right, k, own[group]) for k, own in spans.items()}
        turned, flipped = ({k: own[kind] for k, own in both.items()} for kind in (0, 1))
        return combination.angles(turned), combination.rates(flipped), turned

    angles, rates = Scatter(), Scatter()
    by_depth = {depth: Scatter() for depth in data.depths[1:]}
    for group, (angle, rate, turned) in enumerate(in_threads(sums, range(count))):
        shares = {k: data.samples[k].weights[own[group]].sum() for k, own in spans.items()}
        angles.add(angle, float(np.mean(list(shares.values()))))
        rates.add(rate, float(np.mean(list(shares.values()))))
        for depth, own_depth in by_depth.items():
            own_depth.add(turned[depth], shares[depth])

    # The features were centred on the models; the covariance is about their own means.
    turned, flipped = {}, {}
    for depth in data.depths:
        a = [part[:, None, :, None] for part in left.excess(depth)]
        b = [part[None, :, None, :] for part in right.excess(depth)]
        turned[depth], flipped[depth] = -2 * (a[0] * b[1] + a[1] * b[0]), -a[2] * b[2]
        if depth > 1:
            by_depth[depth].offset(turned[depth])
    angles.offset(combination.angles(turned))
    rates.offset(combination.rates(flipped))
    growth = np.zeros((len(left.blocks), len(right.blocks)))
    for own_depth in by_depth.values():
        score = normal_score(own_depth.total, own_depth.stderr + 1e-9, own_depth.dof)
        growth = np.maximum(growth, score.max(axis=(2, 3)))
    stderr = np.hypot(angles.stderr, least_error(left, combination))
    angle_terms = Terms(angles.total, stderr, normal_score(angles.total, stderr, angles.dof))
    null = RateNull(left, right, combination)
    rate_terms, suspected = null.judge(rates.total - null.readout, rates.stderr, rates.dof)
    highest = [own.max(axis=(2, 3)) for own in (angle_terms.score, rate_terms.score, suspected)]
    evidence = np.max([*highest, growth - 0.5], axis=0)
    gain = combination.rates({k: np.full((1, 1, 1, 1), k**2) for k in data.depths})[:, :, -1, -1]
    return PairScan(left, right, angle_terms, rate_terms, evidence, gain)


def least_error(tile: Tile, combination: DepthWeights) -> float:
    """Return what one unexpected shot would add to a term."""
    samples = tile.data.samples
    return ONE_EVENT / sum(depth * samples[depth].num_shots for depth in combination.depths)


class RateNull:
    """What the pair rates' estimates would be if the blocks' errors were independent.

    Attributes:
        readout: The part of each estimate that joint readout errors explain.
    """

    def __init__(self, left: Tile, right: Tile, combination: DepthWeights) -> None:
        data = left.data

        second, fourth, between = {}, {}, {}
        for depth in combination.depths:
            sample = data.samples[depth]
            a, b = left.moments(depth)[:, :, None, :, None], right.moments(depth)[:, None, :, None]
            second[depth] = a[0] * b[0] / sample.num_shots
            fourth[depth] = a[1] * b[1] / sample.num_shots**3
            between[depth] = (a[2] * b[3] + a[3] * (b[2] + b[3])) * np.sum(sample.weights**2)
        self._second, self._fourth = combination.rates(second, 2), combination.rates(fourth, 4)
        self._between = combination.rates(between, 2)
        self.readout = np.zeros_like(self._second)
        self.floor = np.full_like(self._second, least_error(left, combination))
        if (correlation := data.readout.correlation) is not None:
            pairs = left.qubits[:, None, :, None], right.qubits[None, :, None, :]
            shifts, errors = {}, {}
            for depth in combination.depths:
                a, b = left.stretches(depth).swapaxes(1, 2)[:, None], right.stretches(depth)[None]
                shifts[depth] = a @ correlation.value[pairs] @ b
                errors[depth] = np.sqrt(a**2 @ correlation.stderr[pairs] ** 2 @ b**2)
            self.readout = combination.rates(shifts)
            self.floor = np.hypot(self.floor, combination.rates(errors))

    def judge(self, value: np.ndarray, scatter: np.ndarray, dof: float) -> tuple[Terms, np.ndarray]:
        """Return the terms, with errors and scores that hold for rare events, and their suspicion.

        With few coincidences the groups' scatter understates the error, so the error is at least
        the one under independence, and the score at most that of a Poisson count.
        """
        stderr = np.sqrt(np.maximum(scatter**2, self._second) + self.floor**2)
        rare = poisson_score(value, self._second + self._between + self.floor**2, self._fourth)
        plain = normal_score(value, stderr, dof)
        return Terms(value, stderr, np.minimum(plain, rare)), suspicion(plain, rare)
