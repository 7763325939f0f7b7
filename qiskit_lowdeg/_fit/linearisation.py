"""One block's data at one depth, against the model near one point.

With y the detectors' mean parities in a setting, μ the model's, J its derivatives, n the shots and
W the inverse covariance of one shot, the gradient of the log-likelihood is Σ n Jᵀ W (y - μ) and the
information is Σ n Jᵀ W J.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._grouped import NUM_GROUPS
from qiskit_lowdeg._model.layout import layout
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._paulis import digits, from_digits, walsh
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._snapshots.settings import Settings

_CLASSES_AT_ONCE = 4096
# A rotation by φ moves the parities by about this times (2 sin(φ/2))², in the sum of their squares:
# two settings in nine are prepared across its axis and measured at a right angle to the state.
SQUARED_MOVE = 2 / 9


class Discrepancy(NamedTuple):
    """Pearson's χ² of the counts, with its mean and variance under the model and its dimension."""

    value: float
    mean: float
    variance: float
    dimension: float


@dataclass(frozen=True, eq=False)
class Linearisation:
    """The log-likelihood of one depth, to second order about ``point``.

    Attributes:
        point: The block's parameters, then its links' angles.
        information: Σ n Jᵀ W J, for the parameters that are ``seen``.
        gradient: Σ n Jᵀ W (y - μ).
        deviations: Each group of settings' part in the gradient's error.
        discrepancy: How far the counts are from the model.
        miss_angle: The angle of a rotation that would take the outcomes as far from the model.
        classes: For each row, its index in ``means`` and ``responses``.
        means: μ.
        responses: W J along :func:`watched_directions`; empty in calibration.
        drawn: Whether the settings were drawn, and so can scatter beyond their shot noise.
    """

    point: np.ndarray
    information: np.ndarray
    gradient: np.ndarray
    deviations: np.ndarray
    discrepancy: Discrepancy
    miss_angle: float
    classes: np.ndarray
    means: np.ndarray
    responses: np.ndarray
    drawn: bool

    @property
    def seen(self) -> slice:
        """The parameters that the outcomes depend on: in calibration, not the generator's."""
        return slice(len(self.point) - len(self.information), None)

    def response(self, move: np.ndarray) -> np.ndarray:
        """Return the information times a move of the parameters."""
        return _symmetric_product(self.information, move)

    def gradient_at(self, point: np.ndarray) -> np.ndarray:
        """Return the gradient at a nearby point."""
        return self.gradient - self.response(point - self.point)

    def discrepancy_at(self, point: np.ndarray) -> float:
        """Return Pearson's χ² at a nearby point."""
        gain = (self.gradient + self.gradient_at(point)) @ (point - self.point)
        return self.discrepancy.value - gain * self.discrepancy.mean / max(
            self.discrepancy.dimension, 1
        )

    def dispersion_at(self, point: np.ndarray) -> float:
        """Return by what factor the settings clearly scatter beyond their shot noise, or 1."""
        least = self.discrepancy_at(point) - 2 * np.sqrt(self.discrepancy.variance)
        return max(least / max(self.discrepancy.mean, 1), 1.0) if self.drawn else 1.0

    def distance(self, point: np.ndarray) -> float:
        """Return the χ² by which this depth's predictions differ between the two points."""
        move = point - self.point
        return float(move @ self.response(move))


@compiled
def _symmetric_product(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Multiply the vector's last entries. Most coherences of a pilot are zero, and cost nothing."""
    result = np.zeros(len(vector))
    moves, total = vector[len(vector) - len(matrix) :], result[len(vector) - len(matrix) :]
    for row in range(len(matrix)):
        move = moves[row]
        for column in range(len(matrix) if move != 0 else 0):
            total[column] += move * matrix[row, column]
    return result


def watched_directions(width: int, size: int) -> np.ndarray:
    """Return the changes that are tested for drift, as columns: the total rate, and each angle."""
    places = layout(width)
    directions = np.zeros((size, 1 + len(places.angles)))
    directions[places.rates, 0] = 1 / len(places.rates)
    directions[places.angles, 1 + np.arange(len(places.angles))] = 1
    return directions


def axis_signs(settings: Settings, rows: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray:
    """Return the signs that turn the outcomes' parities into the detectors', and back."""
    signs = walsh(len(qubits))[from_digits(digits(6, len(qubits)) % 2, 2), 1:]
    return signs.take(settings._choices("axis", qubits, rows), axis=0)


def detector_parities(data: Dataset, depth: int, block: int) -> np.ndarray:
    """Return y in each row of a depth."""
    sample, qubits = data.samples[depth], data.blocks[block].qubits
    parities = sample.frequencies(block) @ walsh(len(qubits))[:, 1:]
    return parities * axis_signs(sample.snapshots.settings, sample.rows, qubits)


def chances_of(parities: np.ndarray) -> np.ndarray:
    """Return the chance of each outcome from the parities of the subsets that are not empty."""
    size = parities.shape[-1] + 1
    return (1 + parities @ walsh(size.bit_length() - 1)[1:]) / size


def least_chance(model: BlockModel, depth: int, shots: float) -> float:
    """Return the least chance that the weights assume for an outcome.

    It is two in all the shots, plus half of what an even spread of the block's flips would give.
    Otherwise a rate that is low by chance would claim a large weight.
    """
    flips = depth * max(model["rates"].sum(), 0)
    return 2 / shots + min(flips, 1) / 2**model.width / 2


def outcome_weights(means: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper triangular matrices R with Rᵀ R = W, and W."""
    size, chances = means.shape[1] + 1, np.maximum(chances_of(means), least)
    signs = walsh(size.bit_length() - 1)[:, 1:] / size
    products = (signs[:, :, None] * signs[:, None]).reshape(size, -1)
    weights = (1 / chances @ products).reshape(-1, size - 1, size - 1)
    return np.linalg.cholesky(weights, upper=True), weights


def linearise(data: Dataset, block: int, depth: int, outcomes: OutcomeModel) -> Linearisation:
    """Compare a block's rows of one depth with the model."""
    sample, settings = data.samples[depth], data.original.settings
    examples, classes = outcomes.alike(settings, sample.sources)
    parities, trials = detector_parities(data, depth, block), sample.trials
    shots = np.bincount(classes, trials)
    seen = (
        np.array([np.bincount(classes, trials * column) for column in parities.T]).T
        / shots[:, None]
    )
    model, least = outcomes.model, least_chance(outcomes.model, depth, sample.num_shots)
    point = outcomes.point
    watched = watched_directions(model.width, len(point))[:, : None if depth else 0]
    means, responses = np.zeros_like(seen), np.zeros((*seen.shape, watched.shape[1]), np.float32)
    information: Any = 0.0
    scores: Any = 0.0
    for start in range(0, len(examples), _CLASSES_AT_ONCE):
        part = slice(start, start + _CLASSES_AT_ONCE)
        means[part], slopes = outcomes.predict(settings, examples[part])
        roots, weights = outcome_weights(means[part], least)
        information += slopes.information(roots * np.sqrt(shots[part, None, None]))
        if depth:
            responses[part] = weights.astype(np.float32) @ slopes.along(watched)
        rows = np.flatnonzero((classes >= start) & (classes < part.stop))
        local = classes[rows] - start
        residuals = (parities[rows] - means[part][local]) * trials[rows, None]
        pulls = np.einsum("rab,rb->ra", weights[local], residuals)
        scores += slopes.pulled(pulls, local, sample.groups[rows], NUM_GROUPS)

    gradient, first = sample.total(scores), 0 if depth else len(model.layout.generator)
    return Linearisation(
        point,
        np.ascontiguousarray(information[first:, first:]),
        gradient.value,
        gradient.deviations.astype(np.float32),
        _discrepancy(chances_of(seen), chances_of(means), shots, least),
        _miss_angle(seen, means, shots),
        classes.astype(np.int32),
        means,
        responses,
        not sample.listed,
    )


def expected_linearisation(point: np.ndarray, information: np.ndarray) -> Linearisation:
    """Return the likelihood of data that follow the model exactly, as a planner expects them."""
    none, size, perfect = np.zeros(0), len(point), Discrepancy(0, 0, 0, 0)
    scores = np.zeros(size), np.zeros((NUM_GROUPS, size))
    return Linearisation(point, information, *scores, perfect, 0, none, none, none, drawn=False)


def _discrepancy(
    seen: np.ndarray, expected: np.ndarray, shots: np.ndarray, least: float
) -> Discrepancy:
    """Return χ² over the classes of alike settings that have at least two shots.

    Each square is centred on the counts' own shot noise, and is divided by at least two expected
    counts. That keeps the tail close to the χ² distribution's where errors are rare events.
    """
    kept = shots > 1
    seen, count = seen[kept], shots[kept, None]
    chances = np.clip(expected[kept], 0, 1)
    scale = 1 / np.maximum(chances, np.maximum(2 / count, least))
    squares = count * (seen - expected[kept]) ** 2 - seen * (1 - seen) * count / (count - 1)
    mean = np.sum(chances * (1 - chances) * scale)
    weighted = chances**2 * scale
    trace = np.sum((1 - 2 * chances) * weighted * scale, axis=1) + weighted.sum(axis=1) ** 2
    variance = 2 * np.sum(trace * count[:, 0] / (count[:, 0] - 1))
    value = np.sum(squares * scale) + mean
    return Discrepancy(float(value), float(mean), float(variance), seen.size - len(seen))


def _miss_angle(seen: np.ndarray, means: np.ndarray, shots: np.ndarray) -> float:
    noise = (1 - np.minimum(means**2, 1)) / shots[:, None]
    squared_chord = shots @ np.sum((seen - means) ** 2 - noise, axis=1) / shots.sum() / SQUARED_MOVE
    return float(2 * np.arcsin(np.sqrt(np.clip(squared_chord / 4, 0, 1))))
