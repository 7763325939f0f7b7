"""Whether the model describes a block's counts, and how much of them it leaves unexplained.

There are two tests. Pearson's χ² finds any discrepancy, at each depth and at all together. Score
tests ask whether one depth alone would move a named parameter. Only what passes the level of a flag
gets a size.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import special

from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.estimates import LinearStep
from qiskit_lowdeg._fit.linearisation import SQUARED_MOVE, detector_parities, watched_directions
from qiskit_lowdeg._limits import LEAST_FREEDOM
from qiskit_lowdeg._model.parameters import NOISE_KINDS, amplified_angles
from qiskit_lowdeg._paulis import from_digits
from qiskit_lowdeg._statistics import critical_score, family_pvalue


@dataclass(frozen=True, eq=False)
class Misfit:
    """What the model of one block does not explain.

    Attributes:
        chi2: Pearson's χ² of the counts, over its expected value; NaN if there is no test.
        pvalue: A bound on the chance of so poor a fit if the model is right.
        outcomes: For each depth that fails, a lower bound on the root mean square by which its mean
            parities miss the model. That of all depths together counts as the greatest depth's.
        in_readout: Whether most of the calibration's miss depends only on the states that are read.
        rate: By how much the error rate at one depth differs from that at the others.
        angle: How far the depths' disagreement may have moved an angle that repetition amplifies.
        moves: The errors that this adds, each as a row with an entry for every parameter.
    """

    chi2: float = np.nan
    pvalue: float = np.nan
    outcomes: dict[int, float] = field(default_factory=dict)
    in_readout: bool = False
    rate: float = 0.0
    angle: float = 0.0
    moves: tuple[np.ndarray, ...] = ()


class _Pearson(NamedTuple):
    """χ², with its mean and variance after the fit, and the number of parities that it sums."""

    value: float
    mean: float
    variance: float
    parities: float

    @property
    def pvalue(self) -> float:
        """The tail of the χ² distribution with the same mean and variance (Satterthwaite)."""
        scale = 2 * self.mean / self.variance
        return float(special.chdtrc(scale * self.mean, max(scale * self.value, 0)))

    def miss(self, squares: float = np.inf) -> float:
        """Return ``Misfit.outcomes``. χ² overstates the ``squares`` where outcomes are rare."""
        excess = self.value - self.mean
        sure = max(1 - 2 * np.sqrt(self.variance) / excess, 0)
        return float(np.sqrt(np.clip(squares, 0, excess) * sure / self.parities))


def measure_misfit(fit: BlockFit, step: LinearStep, level: float) -> Misfit:
    """Test a block, and give a size to what has a smaller chance than ``level``."""
    problem, covariance = fit.problem, step.root.T @ step.root
    counts = _pearson(fit, step, covariance)
    directions, depths = _directions(fit, len(step.point)), [k for k in problem.likelihoods if k]
    scores, gaps, shares = np.stack(
        [_directed(fit, step, covariance, depth, directions) for depth in depths], axis=1
    )
    tested = np.isfinite(scores)
    kinds = max(bool(counts) + bool(tested.any()), 1)  # the two tests share the level
    chi2, pvalues = np.nan, [family_pvalue(scores[tested])] if tested.any() else []
    outcomes, moves = {}, []
    if counts:
        whole, tests = _Pearson(*np.sum([*counts.values()], axis=0)), len(counts) + 1
        chi2 = whole.value / whole.mean
        pvalues.append(tests * min(x.pvalue for x in [whole, *counts.values()]))
        failed = {k: x for k, x in counts.items() if kinds * tests * x.pvalue < level}
        outcomes = {k: x.miss(_missed_squares(fit, k)) for k, x in failed.items()}
        if kinds * tests * whole.pvalue < level and not failed:
            outcomes[max(counts)] = whole.miss(sum(_missed_squares(fit, k) for k in counts))

    critical = critical_score(level / kinds, tested.sum())
    gaps = gaps * np.sqrt(1 - (critical / np.maximum(scores, critical)) ** 2)  # beyond chance
    places = fit.model.layout
    of_rates = directions[places.rates].any(axis=0)
    # Several rates stand out for one cause, so the clearest speaks for all. It counts in full,
    # since no depth has a better claim than another to show the rate of one use.
    clearest = np.unravel_index(np.argmax(np.where(gaps * of_rates, scores, 0)), gaps.shape)
    rate = abs(gaps[clearest]) * np.asarray(of_rates)[clearest[1]]
    if rate and not fit.data.mixed:  # a mixed run has its rates from other rows
        moves.append(rate * directions[:, clearest[1]])

    # Any other parameter is as uncertain as the depths that disagree have pulled it. Outcomes that
    # are missed could as well have pulled an angle, by the rotation that moves them as far.
    pulls = np.abs(gaps * shares).max(axis=0) * ~of_rates
    amplified = amplified_angles(fit.model.block, fit.data.kind)[1:] & (depths[-1] > 1)
    angles = 1 + np.flatnonzero(amplified)
    turns = np.array([outcomes.get(k, 0) / k for k in depths]) / np.sqrt(SQUARED_MOVE)
    pulls[angles] = np.maximum(pulls[angles], np.abs(turns @ shares[:, angles]))
    moves += [*(directions * pulls).T[pulls > 0]]
    return Misfit(
        float(chi2),
        min(kinds * min(pvalues), 1.0) if pvalues else np.nan,
        outcomes,
        0 in outcomes and _lies_in_readout(fit),
        float(rate),
        float(pulls[angles].max(initial=0)),
        tuple(moves),
    )


def _pearson(fit: BlockFit, step: LinearStep, covariance: np.ndarray) -> dict[int, _Pearson]:
    """Return χ² of each depth that leaves something to test.

    Under a twirl the model holds slow noise by its average over the frames. Single settings then
    scatter about the model, which the error bars include, so their χ² is left out.
    """
    data, result = fit.data, {}
    scattered = not data.kind.periodic and data.options.slow_noise
    for depth, likelihood in fit.problem.likelihoods.items():
        _, mean, variance, dimension = likelihood.discrepancy
        freedom = 1 - _fitted_dimensions(fit, step, covariance, depth) / max(dimension, 1)
        if freedom > LEAST_FREEDOM and variance > 0 and not (scattered and depth > 1):
            parities = data.samples[depth].trials.sum() * likelihood.means.shape[1]
            value = likelihood.discrepancy_at(step.point)
            result[depth] = _Pearson(value, mean * freedom, variance * freedom, parities)
    return result


def _fitted_dimensions(
    fit: BlockFit, step: LinearStep, covariance: np.ndarray, depth: int
) -> float:
    """Return by how much the fit lowers a depth's χ² on average.

    With C the covariance and A the depth's information, that is tr(CA). But rare outcomes vary less
    than their weights allow for, so it is at most what the scatter of the groups gives.
    """
    likelihood = fit.problem.likelihoods[depth]
    places, information = likelihood.seen, likelihood.information
    moves, covariance = step.deviations[:, places], covariance[places, places]
    modelled = fit.problem.weight(depth) * np.einsum("ij,ij->", covariance, information)
    seen = np.sum((2 * likelihood.deviations[:, places] - moves @ information) * moves)
    return float(np.clip(seen, 0, modelled))


def _missed_squares(fit: BlockFit, depth: int, classes: np.ndarray | None = None) -> float:
    """Return Σ shots × (mean parity - the pilot's)², less shot noise, over classes of rows."""
    likelihood, trials = fit.problem.likelihoods[depth], fit.data.samples[depth].trials
    classes = likelihood.classes if classes is None else classes
    parities = detector_parities(fit.data, depth, fit.index)
    misses = parities - likelihood.means[likelihood.classes]
    shots = np.bincount(classes, trials)
    missed, seen = (
        np.array([np.bincount(classes, trials * column) for column in x.T])[:, shots > 1]
        for x in (misses, parities)
    )
    shots = shots[shots > 1]
    return float(np.sum(missed**2 / shots - (shots - seen**2 / shots) / (shots - 1)))


def _lies_in_readout(fit: BlockFit) -> bool:
    """Whether the calibration's miss is mostly alike in settings that end in the same state.

    A detector sees only that state, so any other difference between settings arose before it.
    """
    likelihood = fit.problem.likelihoods[0]
    ends = from_digits(1 + np.rint(likelihood.means.clip(-1, 1)).astype(int), 3)
    return _missed_squares(fit, 0, ends[likelihood.classes]) > _missed_squares(fit, 0) / 2


def _directions(fit: BlockFit, size: int) -> np.ndarray:
    """Return, as columns, the watched directions and then the other named parameters."""
    places = fit.model.layout
    named = [places.rates, places.shifts, *(places[kind.name] for kind in NOISE_KINDS)]
    units = np.equal.outer(np.arange(size), np.concatenate([*named, np.arange(places.size, size)]))
    return np.hstack([watched_directions(fit.model.width, size), units])


def _directed(
    fit: BlockFit, step: LinearStep, covariance: np.ndarray, depth: int, directions: np.ndarray
) -> np.ndarray:
    """Return how far one depth alone would move along each direction, fitted or not.

    The rows are the score, which is -∞ if there is no test; the move; and the share of it that the
    result has taken up.
    """
    likelihood, weight = fit.problem.likelihoods[depth], fit.problem.weight(depth)
    response = weight * (likelihood.information @ directions)
    whole, taken = np.sum(directions * response, axis=0), covariance @ response
    variance = whole - np.sum(response * taken, axis=0)
    scatter = weight * (likelihood.deviations @ directions) - step.deviations @ response
    gradient = weight * likelihood.gradient_at(step.point) @ directions
    stderr = np.sqrt(np.maximum(variance, np.sum(scatter**2, axis=0)))
    free = variance > LEAST_FREEDOM * whole + 1e-6
    score = np.where(free, np.abs(gradient) / (stderr + 1e-300), -np.inf)
    return np.array(
        [score, gradient / np.where(free, variance, np.inf), np.sum(directions * taken, axis=0)]
    )
