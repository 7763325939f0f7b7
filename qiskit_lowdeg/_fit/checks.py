"""Whether the model describes a block's data, and whether the noise stayed the same in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiskit_lowdeg._fit.estimates import BlockEstimate
from qiskit_lowdeg._fit.linearisation import (
    axis_signs,
    detector_parities,
    watched_directions,
)
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._limits import LEAST_FREEDOM
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._statistics import family_pvalue, normal_score

_SLOW_SHAPES = 3  # the first cosines of the time
_PERIODS = _SLOW_SHAPES + 1
_MOST_JOBS = 16  # more jobs are tested in this many stretches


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


def check_block(block: BlockEstimate, ordered_shots: bool) -> Goodness:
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
    drift = _drift_scores(block, ordered_shots)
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
    response = weight * likelihood.response(directions.T).T
    whole = np.sum(directions * response, axis=0)
    variance = whole - np.sum(response * (block.covariance @ response), axis=0)
    scatter = weight * (likelihood.deviations @ directions) - block.deviations @ response
    score = weight * likelihood.gradient_at(block.point) @ directions
    stderr = np.sqrt(np.maximum(variance, np.sum(scatter**2, axis=0)))
    return (np.abs(score) / (stderr + 1e-300))[variance > LEAST_FREEDOM * whole + 1e-6]


def _drift_scores(block: BlockEstimate, ordered_shots: bool) -> np.ndarray:
    """Return the scores of changes along the settings, between the jobs and along the shots."""
    data, index = block.data, block.fit.index
    sums: dict[str, np.ndarray] = {}
    for depth, likelihood in block.fit.likelihoods.items():
        sample = data.samples[depth]
        if not depth:
            continue
        responses = likelihood.responses[likelihood.kind]
        if ordered_shots:
            sums["shots"] = sums.get("shots", 0) + _along_shots(data, depth, index, responses)
        if sample.times is not None:
            residuals = detector_parities(data, depth, index) - likelihood.means[likelihood.kind]
            pulls = np.einsum("rs,rsd->rd", residuals * sample.trials[:, None], responses)
            pulls -= sample.weights[:, None] * pulls.sum(axis=0)
            shapes = _shapes_in_time(data, sample.sources, sample.times)
            shapes -= sample.weights @ shapes
            moments = np.array([pulls.T @ shapes, pulls.T**2 @ shapes**2])
            sums["settings"] = sums.get("settings", 0) + moments
    scores = [
        normal_score(total, np.sqrt(variance), 1e6).ravel() for total, variance in sums.values()
    ]
    return np.concatenate([np.zeros(0), *scores])


def _shapes_in_time(data: Dataset, rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return slow functions of the settings' order, and whether each row belongs to each job."""
    shapes = np.cos(np.pi * times[:, None] * np.arange(1, _SLOW_SHAPES + 1))
    jobs = np.unique(data.original._jobs, return_inverse=True)[1]
    if not jobs.any():
        return shapes
    count = min(jobs.max() + 1, _MOST_JOBS)
    return np.hstack(
        [shapes, (jobs[rows] * count // (jobs.max() + 1))[:, None] == np.arange(count)]
    )


def _along_shots(data: Dataset, depth: int, block: int, responses: np.ndarray) -> np.ndarray:
    """Return the gradient for changes along each setting's shots, and its variance.

    If nothing changes, every order of a setting's shots is equally likely. That gives the variance
    whether or not the model fits.
    """
    snapshots, qubits = data.snapshots, data.blocks[block].qubits
    rows, first = np.unique(data.samples[depth].sources, return_index=True)
    counts = data.planes.tally(rows, qubits, _PERIODS).astype(float)
    signs = axis_signs(snapshots.settings, rows, qubits)
    pulls = walsh(len(qubits))[:, 1:] @ (signs[:, :, None] * responses[first])
    shots, lengths = snapshots.shots[rows, None], counts.sum(axis=2)
    shares = counts.sum(axis=1) / shots
    pulls -= shares[:, None] @ pulls
    shapes = np.cos(np.pi * np.outer(np.arange(_PERIODS) + 0.5, np.arange(1, _PERIODS)) / _PERIODS)
    gradient = pulls.reshape(-1, pulls.shape[2]).T @ (counts.mT @ shapes).reshape(-1, _SLOW_SHAPES)
    spread = (
        (lengths @ shapes**2 - (lengths @ shapes) ** 2 / shots) * shots / np.maximum(shots - 1, 1)
    )
    return np.array([gradient, (shares[:, None] @ pulls**2)[:, 0].T @ spread])
