"""The sizes of the terms that two blocks share, from the covariances of their outcomes.

A shared rotation moves each block's outcomes with the other's prepared state, and the solver fits
it there. A shared flip does not: each block alone sees a flip of its own. So its rate is fitted
here, to the scan's statistics, through the exact evolution of the two blocks.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._fit.pair_response import PairResponse, pair_responses
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._limits import LEAST_SCANNED_SIGNAL, MAX_STEPS, ONE_EVENT
from qiskit_lowdeg._model.fitted import FLIP, ROTATION, Term
from qiskit_lowdeg._model.pair import PairModel
from qiskit_lowdeg._scan.pair_residuals import PairResiduals, Sides, place_of
from qiskit_lowdeg._scan.pair_scan import Scored
from qiskit_lowdeg._scan.pair_statistics import PairStatistics

_NUDGE = 1e-5
#: For each term and depth, how fast the residuals fall as the term grows.
_Slopes = dict[Term, dict[int, np.ndarray]]


@dataclass(frozen=True, eq=False)
class PairFit:
    """The fitted terms of a pair of blocks, what they leave unexplained, and if they settled."""

    terms: dict[Term, Grouped]
    residuals: PairResiduals
    converged: bool = True

    def scored(self) -> tuple[Scored, np.ndarray]:
        """Return all angles and rates, fitted or else residual, and which of them are fitted."""
        value, stderr, score = (np.array(x) for x in self.residuals.scored)
        fitted = np.zeros(value.shape, dtype=bool)
        for term, size in self.terms.items():
            at = place_of(self.residuals.sides, term)
            value[at], stderr[at], score[at], fitted[at] = size.value, size.stderr, size.score, True
        return Scored(value, stderr, score), fitted


def fit_pair(
    sides: Sides, rotations: Mapping[Term, Grouped], guesses: Mapping[Term, float]
) -> PairFit:
    """Fit the terms between two blocks.

    Args:
        sides: The features of the blocks.
        rotations: The angles that the solver has fitted.
        guesses: The other terms, each with a first guess.
    """
    (left, right), data = sides, sides[0].data
    # Z frames reverse some rotations in some settings, and the average over them is not modelled.
    # Such an angle acts like flips at the rate θ²k/4, so depths count while that is below an event.
    squares = sum(
        angle.value**2
        for term, angle in rotations.items()
        for _, p, q in [place_of(sides, term)]
        if data.kind.periodic and not (left.unframed[p] and right.unframed[q])
    )
    deepest = max(4 * data.one_event / squares, 1) if squares else np.inf
    statistics = PairStatistics(left, right, deepest)
    if left.model is None or right.model is None:
        return _fit_to_first_order(statistics, list(guesses))
    if not (rotations or guesses):
        seen = {depth: statistics.measure(depth) for depth in statistics.depths}
        return PairFit({}, PairResiduals.of(statistics, seen))

    rates, flips, converged = dict(guesses), {}, not guesses
    draws: dict[tuple[Term, int], np.ndarray] = {}
    for _ in range(MAX_STEPS):
        sizes = {term: angle.value for term, angle in rotations.items()} | rates
        model = PairModel.of([side.detected for side in sides], sizes)
        residuals, slopes = _linearise(statistics, model, rotations, list(rates), draws)
        if not rates:
            break
        step, start = _step(statistics, residuals, slopes, list(rates)), np.array([*rates.values()])
        # The statistics grow exponentially with a rate, so a long step up would overshoot.
        longest = 0.2 / statistics.depths[-1] + start.clip(0) / 2
        moved = step + (start + np.clip(step.value, -0.1 - np.abs(start), longest) - step.value)
        for i, term in enumerate(rates):
            flips[term], rates[term] = moved[i], moved.value[i]
            residuals = {k: x - step[i].along(slopes[term][k]) for k, x in residuals.items()}
        if converged := bool(np.all(np.abs(step.value) < np.maximum(step.stderr, 0.02 * start))):
            break
    left_over = PairResiduals.of(statistics, residuals)
    if len(data.depths) == 1:
        rotations = {
            x: _read_jointly(statistics, left_over, x, rotations[x], slopes) for x in rotations
        }
    return PairFit({**rotations, **flips}, left_over, converged)


def _linearise(
    statistics: PairStatistics,
    model: PairModel,
    rotations: Mapping[Term, Grouped],
    flips: list[Term],
    draws: dict[tuple[Term, int], np.ndarray],
) -> tuple[dict[int, Grouped], _Slopes]:
    """Return each depth's residuals, with the errors of all but the flips, and their slopes.

    Few settings inform a joint flip, so those that were drawn may respond more or less than the
    average one. That difference is found once, kept in ``draws``, and then scales with the slope.
    """

    def residual(depth: int, response: PairResponse) -> Grouped:
        return statistics.measure(depth, response.connected) - response.statistics

    responses = pair_responses(model, statistics)
    residuals = {depth: residual(depth, response) for depth, response in responses.items()}
    slopes: _Slopes = {term: {} for term in [*rotations, *flips]}
    for term, by_depth in slopes.items():
        for depth, nudged in pair_responses(model.nudged(term, _NUDGE), statistics).items():
            slope = (nudged.statistics - responses[depth].statistics) / _NUDGE
            if term.kind == FLIP and (term, depth) not in draws:
                drawn = (residuals[depth].value - residual(depth, nudged).value) / _NUDGE
                draws[term, depth] = (drawn - slope) / np.linalg.norm(slope)
            by_depth[depth] = slope + draws.get((term, depth), 0.0) * np.linalg.norm(slope)
    for depth, seen in residuals.items():
        left, right = (side.signal_left(depth).deviations for side in statistics.sides)
        signal = left[:, :, None] + right[:, None, :]
        seen.deviations[:, FLIP] -= responses[depth].statistics[FLIP] * signal
        for term, angle in rotations.items():
            seen.deviations[:] -= np.multiply.outer(angle.deviations, slopes[term][depth])
    return residuals, slopes


def _step(
    statistics: PairStatistics, residuals: dict[int, Grouped], slopes: _Slopes, flips: list[Term]
) -> Grouped:
    """Return the change of the flips' rates by weighted least squares over the depths."""
    depths, samples = statistics.depths, statistics.data.samples
    index = tuple(np.transpose([place_of(statistics.sides, term) for term in flips]))
    design = np.array([[slopes[term][k][index] for term in flips] for k in depths]).mT
    calibration = np.array([statistics.null.errors[k][0][index[1:]] for k in depths])
    shots = np.array([statistics.shot_noise(k)[index] for k in depths])
    scatter = np.array([residuals[k].stderr[index] for k in depths]) ** 2
    events = [[(ONE_EVENT / samples[k].num_shots) ** 2] for k in depths]
    variances = np.maximum(scatter, shots) + events
    weighted = design / (variances + calibration**2)[:, :, None]
    gains = weighted @ np.linalg.pinv(np.sum(design.mT @ weighted, axis=0), hermitian=True)
    step = total_of(residuals[k][index] @ gain for k, gain in zip(depths, gains, strict=True))
    unseen = np.einsum("kt,ktf->f", variances - scatter, gains**2)
    unseen += np.sum(np.einsum("kt,ktf->tf", calibration, gains) ** 2, axis=0)
    return step.with_floor(np.sqrt(unseen))


def _read_jointly(
    statistics: PairStatistics,
    residuals: PairResiduals,
    term: Term,
    angle: Grouped,
    slopes: _Slopes,
) -> Grouped:
    """Take one Newton step from the solver's angle to that of the joint outcomes.

    The solver reads each block's outcomes given the other's prepared state. With a single depth the
    pair's evolution is exact, and the other's outcomes lower the error by a fifth.
    """
    at = place_of(statistics.sides, term)
    slope = slopes[term][1][at]
    angle = replace(angle + residuals.values[at] * (1 / slope), further=())
    angle = angle.with_stderr_at_least(np.sqrt(statistics.shot_noise(1)[at]) / slope)
    return angle.with_floor(statistics.data.one_event)


def _fit_to_first_order(statistics: PairStatistics, terms: list[Term]) -> PairFit:
    """Solve for each term alone, as a pair with a wide block must.

    The features undo each block's decay, the term's part included. So a rotation is seen as the
    angle tan θ and as the rate tan²θ / 4, and a flip at the rate r as (e^{4r} - 1) / 4.
    """
    seen, sizes = statistics.measure(1), {}
    least = statistics.judge(seen)[0].stderr
    for term in sorted(terms):
        _, p, q = at = place_of(statistics.sides, term)
        size = (seen[at] * 1.0).with_stderr_at_least(least[at])
        seen.value[at] = 0
        if term.kind == ROTATION:
            shown = [p, -1, p, -1], [q, q, -1, -1]
            seen.value[FLIP, *shown] -= size.value**2 / 4
            seen.deviations[:, FLIP, *shown] -= size.value / 2 * size.deviations[:, None]
            sizes[term] = size.apply(np.arctan(size.value), 1 / (1 + size.value**2))
        else:
            seen.value[FLIP, [-1, p, -1], [q, -1, -1]] -= size.value
            growth = max(1 + 4 * size.value, LEAST_SCANNED_SIGNAL)
            sizes[term] = size.apply(np.log(growth) / 4, 1 / growth)
    return PairFit(sizes, PairResiduals.of(statistics, {1: seen}))
