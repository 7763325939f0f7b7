"""How far a block's noise changed along the settings, between the jobs or along the shots."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.linearisation import axis_signs, detector_parities, watched_directions
from qiskit_lowdeg._fit.priors import ANGLE_WIDTH
from qiskit_lowdeg._paulis import walsh
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import critical_score, family_pvalue, normal_score

SLOW_SHAPES = 3  # the first cosines of the time
_PERIODS = SLOW_SHAPES + 1
_MOST_JOBS = 16  # more jobs are tested in this many stretches


@dataclass(frozen=True, eq=False)
class Drift:
    """How a block's noise changed in time. All is NaN if the data have no order.

    Attributes:
        pvalue: A bound on the chance of so large a change if there is none.
        sizes: The root mean square change along each of the ``watched_directions``, where it is
            significant, and otherwise zero. What is faster than a quarter of the run is not seen.
    """

    pvalue: float = np.nan
    sizes: np.ndarray = field(default_factory=lambda: np.full(1, np.nan))

    @property
    def rate(self) -> float:
        """The change of the total rate."""
        return float(self.sizes[0])

    @property
    def angle(self) -> float:
        """That of the angle which changes most."""
        return float(self.sizes[1:].max()) if len(self.sizes) > 1 else np.nan


def shapes_in_time(data: Dataset) -> dict[int, np.ndarray]:
    """Return slow functions of the settings' order, and whether each row belongs to each job.

    They have a mean square of one before they are centred, and are given for each depth whose rows
    have an order.
    """
    jobs, result = np.unique(data.original._jobs, return_inverse=True)[1], {}
    count = min(jobs.max() + 1, _MOST_JOBS) if jobs.any() else 0
    for depth in data.depths:
        if (sample := data.samples[depth]).times is not None:
            stretch = jobs[sample.sources] * count // (jobs.max() + 1)
            in_job = stretch[:, None] == np.arange(count)
            scale = np.sqrt(np.maximum(sample.weights @ in_job, 1e-12))
            shapes = np.hstack([_cosines(sample.times), in_job / scale])
            result[depth] = shapes - sample.weights @ shapes
    return result


def _cosines(times: np.ndarray) -> np.ndarray:
    return np.sqrt(2) * np.cos(np.pi * np.outer(times, np.arange(1, SLOW_SHAPES + 1)))


def measure_drift(
    fit: BlockFit, shapes: dict[int, np.ndarray], ordered_shots: bool, level: float
) -> Drift:
    """Test each watched direction's change with each shape, and size what passes ``level``.

    The amplitudes of a shape are its gradients times the inverse information, so that a change
    along one direction does not show along another. Their squares add up, less their noise, within
    each way to order the data: by the shots, by the settings, and by the jobs.
    """
    data, likelihoods = fit.data, {k: x for k, x in fit.problem.likelihoods.items() if k}
    watched = watched_directions(fit.model.width, len(likelihoods[fit.depths[-1]].point))
    information = sum(watched.T @ (x.information @ watched) for x in likelihoods.values())
    inverse = np.linalg.inv(information + np.eye(watched.shape[1]) / ANGLE_WIDTH**2)
    amplitudes: dict[str, np.ndarray] = {}  # with their variances
    for depth, likelihood in likelihoods.items():
        sample, responses = data.samples[depth], likelihood.responses
        gains = (responses.reshape(-1, len(inverse)) @ inverse).reshape(responses.shape)
        found = {"shots": _along_shots(fit, depth, gains)} if ordered_shots else {}
        if depth in shapes:
            residuals = detector_parities(data, depth, fit.index)
            residuals -= likelihood.means.take(likelihood.classes, axis=0)
            residuals *= sample.trials[:, None]
            pulls = _pulls(residuals, gains, likelihood.classes)
            pulls -= np.outer(sample.weights, np.ones(len(pulls)) @ pulls)
            moments = np.array([pulls.T @ shapes[depth], pulls.T**2 @ shapes[depth] ** 2])
            found["settings"], found["jobs"] = np.split(moments, [SLOW_SHAPES], axis=2)
        for order, moments in found.items():
            amplitudes[order] = amplitudes.get(order, 0) + moments
    if not amplitudes:
        return Drift()
    values, variances = np.concatenate([*amplitudes.values()], axis=2)
    scores = normal_score(values, np.sqrt(variances), 1e6)
    squares = [np.sum(value**2 - variance, axis=1) for value, variance in amplitudes.values()]
    clear = scores.max(axis=1) > critical_score(level, scores.size)
    return Drift(family_pvalue(scores), clear * np.sqrt(np.max(squares, axis=0).clip(0)))


def _along_shots(fit: BlockFit, depth: int, gains: np.ndarray) -> np.ndarray:
    """Return a depth's part in the amplitudes along each setting's shots, and its variance.

    If nothing changes, every order of a setting's shots is equally likely. That gives the variance
    whether or not the model fits.
    """
    data, qubits, likelihood = fit.data, fit.model.block.qubits, fit.problem.likelihoods[depth]
    rows, first = np.unique(data.samples[depth].sources, return_index=True)
    return _shuffled_moments(
        data.planes.tally(rows, qubits, _PERIODS),
        _cosines((np.arange(_PERIODS) + 0.5) / _PERIODS),
        np.ascontiguousarray(walsh(len(qubits))[:, 1:]),
        axis_signs(data.snapshots.settings, rows, qubits),
        gains,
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
