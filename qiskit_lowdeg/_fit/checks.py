"""Whether the model describes a block's data, and whether the noise stayed the same in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiskit_lowdeg._fit.drift import drift_scores
from qiskit_lowdeg._fit.estimates import BlockEstimate
from qiskit_lowdeg._fit.linearisation import watched_directions
from qiskit_lowdeg._limits import LEAST_FREEDOM
from qiskit_lowdeg._statistics import family_pvalue


@dataclass(frozen=True)
class Goodness:
    """The tests of one block.

    Attributes:
        chi2: Pearson's χ² of its counts, over its expected value; NaN if there is no test.
        fit_pvalue: A bound on the chance of so poor a fit if the model is right.
        drift_pvalue: The same for a change in time; NaN if the data have no order.
    """

    chi2: float
    fit_pvalue: float
    drift_pvalue: float


def check_block(
    block: BlockEstimate, shapes: dict[int, np.ndarray], ordered_shots: bool
) -> Goodness:
    """Test a block in two ways: for any discrepancy of the counts, and for each kind of error.

    Each depth is tested alone, and the counts of all depths together too. Under a twirl the model
    holds slow noise by its average over the frames. Single settings then scatter about the model,
    which the error bars include, so their χ² is left out.
    """
    parts, pvalues, scores = [], [], []
    scattered = block.data.interleave == "twirl" and block.data.options.slow_noise
    for depth, likelihood in block.fit.likelihoods.items():
        _, mean, variance, dimension = likelihood.discrepancy
        value = likelihood.discrepancy_at(block.point)
        freedom = 1 - _fitted_dimensions(block, depth) / max(dimension, 1)
        if freedom > LEAST_FREEDOM and variance > 0 and not (scattered and depth > 1):
            parts.append((value, mean * freedom, variance * freedom))
        if depth:
            scores.append(_directed_scores(block, depth))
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
    drift = drift_scores(block.fit, shapes, ordered_shots)
    return Goodness(float(chi2), float(fit_pvalue), family_pvalue(drift) if drift.size else np.nan)


def _fitted_dimensions(block: BlockEstimate, depth: int) -> float:
    """Return by how much the fit lowers a depth's χ² on average.

    With C the covariance and A the depth's information, that is tr(CA). But rare outcomes vary less
    than their weights allow for, so it is at most what the scatter of the groups gives.
    """
    likelihood = block.fit.likelihoods[depth]
    places, information = likelihood.seen, likelihood.information
    moves, covariance = block.deviations[:, places], block.covariance[places, places]
    modelled = block.fit.weight(depth) * np.einsum("ij,ij->", covariance, information)
    seen = np.sum((2 * likelihood.deviations[:, places] - moves @ information) * moves)
    return float(np.clip(seen, 0, modelled))


def _directed_scores(block: BlockEstimate, depth: int) -> np.ndarray:
    """Return how far one depth alone would move each named parameter, fitted or not."""
    places, size = block.model.layout, len(block.point)
    likelihood, weight = block.fit.likelihoods[depth], block.fit.weight(depth)
    named = np.concatenate(
        [
            places.rates,
            places.shifts,
            places.slow_noise,
            places.leakage,
            np.arange(places.size, size),
        ]
    )
    units = np.equal.outer(np.arange(size), named)
    directions = np.hstack([watched_directions(block.model.width, size), units])
    response = weight * (likelihood.information @ directions)
    whole = np.sum(directions * response, axis=0)
    variance = whole - np.sum(response * (block.covariance @ response), axis=0)
    scatter = weight * (likelihood.deviations @ directions) - block.deviations @ response
    score = weight * likelihood.gradient_at(block.point) @ directions
    stderr = np.sqrt(np.maximum(variance, np.sum(scatter**2, axis=0)))
    return (np.abs(score) / (stderr + 1e-300))[variance > LEAST_FREEDOM * whole + 1e-6]
