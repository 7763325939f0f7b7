"""Whether a block's noise changed along the settings, between the jobs or along the shots."""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.linearisation import axis_signs, detector_parities
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import normal_score

_SLOW_SHAPES = 3  # the first cosines of the time
_PERIODS = _SLOW_SHAPES + 1
_MOST_JOBS = 16  # more jobs are tested in this many stretches


def shapes_in_time(data: Dataset) -> dict[int, np.ndarray]:
    """Return slow functions of the settings' order, and whether each row belongs to each job.

    They are centred, and are given for each depth whose rows have an order.
    """
    jobs, result = np.unique(data.original._jobs, return_inverse=True)[1], {}
    count = min(jobs.max() + 1, _MOST_JOBS) if jobs.any() else 0
    for depth in data.depths:
        if (sample := data.samples[depth]).times is not None:
            slow = np.cos(np.pi * sample.times[:, None] * np.arange(1, _SLOW_SHAPES + 1))
            stretch = jobs[sample.sources] * count // (jobs.max() + 1)
            shapes = np.hstack([slow, stretch[:, None] == np.arange(count)])
            result[depth] = shapes - sample.weights @ shapes
    return result


def drift_scores(fit: BlockFit, shapes: dict[int, np.ndarray], ordered_shots: bool) -> np.ndarray:
    """Return the score of each watched direction's change with each shape in time."""
    data = fit.data
    sums: dict[str, np.ndarray] = {}
    for depth in filter(None, fit.problem.likelihoods):
        likelihood, sample = fit.problem.likelihoods[depth], data.samples[depth]
        if ordered_shots:
            sums["shots"] = sums.get("shots", 0) + _along_shots(fit, depth)
        if depth in shapes:
            residuals = detector_parities(data, depth, fit.index)
            residuals -= likelihood.means.take(likelihood.classes, axis=0)
            residuals *= sample.trials[:, None]
            pulls = _pulls(residuals, likelihood.responses, likelihood.classes)
            pulls -= np.outer(sample.weights, np.ones(len(pulls)) @ pulls)
            moments = np.array([pulls.T @ shapes[depth], pulls.T**2 @ shapes[depth] ** 2])
            sums["settings"] = sums.get("settings", 0) + moments
    scores = [
        normal_score(total, np.sqrt(variance), 1e6).ravel() for total, variance in sums.values()
    ]
    return np.concatenate([np.zeros(0), *scores])


def _along_shots(fit: BlockFit, depth: int) -> np.ndarray:
    """Return the gradient for changes along each setting's shots, and its variance.

    If nothing changes, every order of a setting's shots is equally likely. That gives the variance
    whether or not the model fits.
    """
    data, qubits, likelihood = fit.data, fit.model.block.qubits, fit.problem.likelihoods[depth]
    rows, first = np.unique(data.samples[depth].sources, return_index=True)
    return _shuffled_moments(
        data.planes.tally(rows, qubits, _PERIODS),
        np.cos(np.pi * np.outer(np.arange(_PERIODS) + 0.5, np.arange(1, _PERIODS)) / _PERIODS),
        np.ascontiguousarray(walsh(len(qubits))[:, 1:]),
        axis_signs(data.snapshots.settings, rows, qubits),
        likelihood.responses,
        likelihood.classes[first],
    ).mT


@compiled
def _pulls(residuals: np.ndarray, responses: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """Return each row's residuals times the responses of its class."""
    result = np.zeros((len(classes), responses.shape[2]))
    for row in range(len(classes)):
        for subset in range(responses.shape[1]):
            residual, kind = residuals[row, subset], classes[row]
            for direction in range(responses.shape[2]):
                result[row, direction] += residual * responses[kind, subset, direction]
    return result


@compiled
def _shuffled_moments(
    counts: np.ndarray,
    shapes: np.ndarray,
    parities: np.ndarray,
    signs: np.ndarray,
    responses: np.ndarray,
    classes: np.ndarray,
) -> np.ndarray:
    """Return Σ_shots shape × pull, and its variance under shuffling: (2, shapes, directions).

    A shot's pull is its signed parities times the responses, less their mean in its row.
    """
    (rows, periods, outcomes), directions = counts.shape, responses.shape[2]
    result = np.zeros((2, shapes.shape[1], directions))
    totals, lengths = np.empty(outcomes), np.empty(periods)
    pull, squares, means = np.empty(directions), np.empty(directions), np.empty(outcomes - 1)
    for row in range(rows):
        totals[:], lengths[:], means[:], squares[:] = 0, 0, 0, 0
        for period in range(periods):
            for outcome in range(outcomes):
                totals[outcome] += counts[row, period, outcome]
                lengths[period] += counts[row, period, outcome]
        shots, kind = lengths.sum(), classes[row]
        if shots < 2:
            continue
        for outcome in range(outcomes):
            for subset in range(outcomes - 1):
                means[subset] += totals[outcome] * parities[outcome, subset] / shots
        for outcome in range(outcomes):
            pull[:] = 0
            for subset in range(outcomes - 1):
                excess = (parities[outcome, subset] - means[subset]) * signs[row, subset]
                for i in range(directions):
                    pull[i] += excess * responses[kind, subset, i]
            for i in range(directions):
                squares[i] += totals[outcome] * pull[i] ** 2
            for shape in range(shapes.shape[1]):
                weight = 0.0
                for period in range(periods):
                    weight += counts[row, period, outcome] * shapes[period, shape]
                for i in range(directions):
                    result[0, shape, i] += weight * pull[i]
        for shape in range(shapes.shape[1]):
            first = second = 0.0
            for period in range(periods):
                first += lengths[period] * shapes[period, shape]
                second += lengths[period] * shapes[period, shape] ** 2
            spread = (second - first**2 / shots) / (shots - 1)
            for i in range(directions):
                result[1, shape, i] += spread * squares[i]
    return result
