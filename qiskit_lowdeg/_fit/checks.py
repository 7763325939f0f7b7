"""Whether the model describes a block's data, and whether the noise stayed the same in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.drift import drift_scores, shapes_in_time
from qiskit_lowdeg._fit.estimates import LinearStep
from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._fit.linearisation import watched_directions
from qiskit_lowdeg._fit.posterior import BlockProblem
from qiskit_lowdeg._limits import LEAST_FREEDOM
from qiskit_lowdeg._model.parameters import NOISE_KINDS
from qiskit_lowdeg._rows.shot_order import shots_keep_their_order
from qiskit_lowdeg._statistics import family_pvalue
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg._whole_layer.solved import SolvedBlock


@dataclass(frozen=True)
class BlockChecks:
    """The tests of one block.

    Attributes:
        chi2: Pearson's χ² of its counts, over its expected value; NaN if there is no test.
        fit_pvalue: A bound on the chance of so poor a fit if the model is right.
        drift_pvalue: The same for a change in time; NaN if the data have no order.
        left_out: Why its greatest depths were not used, if they were not.
        converged: Whether its fit, and those of its pairs, converged.
        twirl_pvalue: In a mixed run, ``TwirlFit.decay_pvalue``.
        twirl_gap: Likewise ``TwirlFit.decay_gap``.
    """

    chi2: float = np.nan
    fit_pvalue: float = np.nan
    drift_pvalue: float = np.nan
    left_out: str | None = None
    converged: bool = True
    twirl_pvalue: float = np.nan
    twirl_gap: float = 0.0


def check_blocks(fit: LayerFit) -> list[BlockChecks]:
    """Return the tests of each block. A wide block's channel cannot fit if it has crosstalk."""
    data, solutions = fit.solver.data, fit.solver.solutions()
    order = shapes_in_time(data), shots_keep_their_order(data.original)

    def check(index: int) -> BlockChecks:
        pairs = [pair for key, pair in fit.pairs.items() if index in key]
        if (block := fit.solver.fits.get(index)) is None:
            if any(pair.terms for pair in pairs):
                return BlockChecks()
            return BlockChecks(
                *SolvedBlock(data, index, np.arange(4 ** data.blocks[index].width)).goodness()
            )
        chi2, fit_pvalue = _goodness(block, solutions[index].linear_step())
        drift = drift_scores(block, *order)
        drift_pvalue = family_pvalue(drift) if drift.size else np.nan
        converged = not block.given_up and all(pair.converged for pair in pairs)
        return BlockChecks(chi2, fit_pvalue, drift_pvalue, block.left_out, converged)

    return in_threads(check, range(len(data.blocks)))


def _goodness(fit: BlockFit, step: LinearStep) -> tuple[float, float]:
    """Test a block in two ways: for any discrepancy of the counts, and for each kind of error.

    Each depth is tested alone, and the counts of all depths together too. Under a twirl the model
    holds slow noise by its average over the frames. Single settings then scatter about the model,
    which the error bars include, so their χ² is left out.
    """
    parts, pvalues, scores = [], [], []
    scattered = not fit.data.kind.periodic and fit.data.options.slow_noise
    solved = fit.problem, step, step.root.T @ step.root
    for depth, likelihood in fit.problem.likelihoods.items():
        _, mean, variance, dimension = likelihood.discrepancy
        value = likelihood.discrepancy_at(step.point)
        freedom = 1 - _fitted_dimensions(*solved, depth) / max(dimension, 1)
        if freedom > LEAST_FREEDOM and variance > 0 and not (scattered and depth > 1):
            parts.append((value, mean * freedom, variance * freedom))
        if depth:
            scores.append(_directed_scores(*solved, depth))
    chi2 = np.nan
    if parts:
        value, mean, variance = np.vstack([parts, np.sum(parts, axis=0)]).T
        # The χ² distribution with the same mean and variance (Satterthwaite).
        tails = special.chdtrc(2 * mean**2 / variance, np.maximum(2 * value * mean / variance, 0))
        chi2 = value[-1] / mean[-1]
        pvalues.append(tails.min() * len(tails))
    if (every := np.concatenate(scores)).size:
        pvalues.append(family_pvalue(every))
    fit_pvalue = min(len(pvalues) * min(pvalues), 1) if pvalues else np.nan
    return float(chi2), float(fit_pvalue)


def _fitted_dimensions(
    problem: BlockProblem, step: LinearStep, covariance: np.ndarray, depth: int
) -> float:
    """Return by how much the fit lowers a depth's χ² on average.

    With C the covariance and A the depth's information, that is tr(CA). But rare outcomes vary less
    than their weights allow for, so it is at most what the scatter of the groups gives.
    """
    likelihood = problem.likelihoods[depth]
    places, information = likelihood.seen, likelihood.information
    moves, covariance = step.deviations[:, places], covariance[places, places]
    modelled = problem.weight(depth) * np.einsum("ij,ij->", covariance, information)
    seen = np.sum((2 * likelihood.deviations[:, places] - moves @ information) * moves)
    return float(np.clip(seen, 0, modelled))


def _directed_scores(
    problem: BlockProblem, step: LinearStep, covariance: np.ndarray, depth: int
) -> np.ndarray:
    """Return how far one depth alone would move each named parameter, fitted or not."""
    places, size = problem.model.layout, len(step.point)
    likelihood, weight = problem.likelihoods[depth], problem.weight(depth)
    named = np.concatenate(
        [
            places.rates,
            places.shifts,
            *(places[kind.name] for kind in NOISE_KINDS),
            np.arange(places.size, size),
        ]
    )
    units = np.equal.outer(np.arange(size), named)
    directions = np.hstack([watched_directions(problem.model.width, size), units])
    response = weight * (likelihood.information @ directions)
    whole = np.sum(directions * response, axis=0)
    variance = whole - np.sum(response * (covariance @ response), axis=0)
    scatter = weight * (likelihood.deviations @ directions) - step.deviations @ response
    score = weight * likelihood.gradient_at(step.point) @ directions
    stderr = np.sqrt(np.maximum(variance, np.sum(scatter**2, axis=0)))
    return (np.abs(score) / (stderr + 1e-300))[variance > LEAST_FREEDOM * whole + 1e-6]
