"""A measured qubit's chain, fitted to its records and final outcomes in the repeated rows.

The fit maximises the likelihood, with half an event added to each chance so that none is zero. The
gauge is then set by the stated preparation error; without one, it is the middle of the range in
which no chance is negative, with an error that spans that range.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from qiskit_lowdeg._grouped import NUM_GROUPS
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import FLAG_LEVEL, LARGEST_RECORD_GAP, ONE_EVENT
from qiskit_lowdeg._model import record_chain
from qiskit_lowdeg._model.fitted import MeasuredQubit, Uncertainty
from qiskit_lowdeg._model.record_chain import PREPARATION, SHAPE, Histories, Likelihood
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._threads import in_threads

_FIRST_GUESS, _ADDED_EVENTS = 0.003, 0.5
_STEPS, _SETTLED = 100, 0.01  # the fit stops when a step's χ² is below this
_LARGEST_FACTOR = 4.0  # by which one step changes a chance


class _Tally(NamedTuple):
    """The distinct histories of one depth, and how often each group of settings had each."""

    histories: Histories
    counts: np.ndarray


class _Point(NamedTuple):
    """The logarithm of the posterior, its derivatives, and each group's part in the gradient.

    ``occasions`` counts how often each error could have happened and did not.
    """

    value: float
    gradient: np.ndarray
    information: np.ndarray
    by_group: np.ndarray
    occasions: np.ndarray


def fit_measured_qubits(data: Dataset) -> tuple[MeasuredQubit, ...]:
    """Fit each qubit that the layer measures or resets."""
    critical = critical_score(FLAG_LEVEL, len(record_chain.ERRORS) * max(len(data.measured), 1))
    stated = data.options.preparation_error

    def fit(block: Block) -> MeasuredQubit:
        tallies = [_tally(data, block, depth) for depth in data.samples]
        known = None if stated is None else np.broadcast_to(stated, data.num_qubits)[block.qubits]
        fitted = partial(_fit, block, data.depths[-1])
        whole, peak = fitted(tallies, _FIRST_GUESS * record_chain.free_chances(block), known)
        if len(tallies) < 3 or whole.flag:
            return whole
        # A qubit that leaks or heats up has other flips in the deepest rows than in the rest.
        known = whole.chances[PREPARATION].mean()
        parts = tallies[:-1], [tallies[0], tallies[-1]]
        shallow, deep = (fitted(part, peak, known)[0].errors for part in parts)
        gap = np.abs(deep.value - shallow.value)
        significant = gap > critical * np.hypot(deep.stderr, shallow.stderr)
        large = gap > LARGEST_RECORD_GAP * whole.errors.value
        return replace(whole, flag="misfit" * bool(np.any(significant & large)))

    return tuple(in_threads(fit, data.measured))


def _tally(data: Dataset, block: Block, depth: int) -> _Tally:
    run, (qubit,) = data.original, block.qubits
    rows = np.flatnonzero((run.repetitions == depth) & (run.shots > 0))
    shots = run.shots[rows]
    prepared, turned = (
        np.repeat(signs[rows, qubit], shots) for signs in (run.prep_sign, run.settings.meas_sign)
    )
    # Z frames do not change a bit, so the outcomes can be read as they were given.
    final = run._bits[np.repeat(run.repetitions == depth, run.shots), qubit // 8] >> qubit % 8 & 1
    records = np.zeros((len(final), depth), np.uint8)
    if block.measures and depth:
        records = data.records[depth].of_qubit(qubit)
    kinds = (4 * prepared + 2 * turned + final).astype(np.int64)
    packed = np.packbits(records, axis=1) if depth else records
    for word in np.pad(packed, [(0, 0), (0, -packed.shape[1] % 4)]).view(np.uint32).T:
        kinds = pd.factorize(kinds << 32 | word)[0]
    kinds, distinct = pd.factorize(kinds)
    examples = np.empty(len(distinct), int)
    examples[kinds] = np.arange(len(kinds))
    groups = np.repeat(np.arange(len(rows)) % NUM_GROUPS, shots)
    counts = np.bincount(groups * len(distinct) + kinds, minlength=NUM_GROUPS * len(distinct))
    histories = Histories(*(x[examples] for x in (prepared, records, turned, final ^ turned)))
    return _Tally(histories, counts.reshape(NUM_GROUPS, -1).astype(float))


def _expand(block: Block, deepest: int, tallies: Sequence[_Tally], chances: np.ndarray) -> _Point:
    """Expand about some chances. The information is the mean square of the shots' scores."""
    free, likelihood = record_chain.free_chances(block), Likelihood(block, chances, deepest)
    p = chances[free]
    value = _ADDED_EVENTS * np.log(p * (1 - p)).sum()
    information = _ADDED_EVENTS * np.diag(p**-2 + (1 - p) ** -2)
    by_group, occasions = np.zeros((NUM_GROUPS, len(p))), np.ones(len(p))
    for histories, counts in tallies:
        (logarithms, scores), totals = likelihood(histories), counts.sum(axis=0)
        scores = scores[:, free.ravel()]
        value += totals @ logarithms
        information += scores.T * totals @ scores
        by_group += counts @ scores
        occasions -= totals @ np.minimum(scores, 0)
    gradient = by_group.sum(axis=0) + _ADDED_EVENTS * (1 / p - 1 / (1 - p))
    return _Point(value, gradient, information, by_group, occasions)


def _fit(
    block: Block,
    deepest: int,
    tallies: Sequence[_Tally],
    chances: np.ndarray,
    preparation: float | None,
) -> tuple[MeasuredQubit, np.ndarray]:
    """Return the fitted qubit, and the chances at the peak, before the gauge is set."""
    expand = partial(_expand, block, deepest, tallies)
    free, point, share = record_chain.free_chances(block), expand(chances), 1.0
    for _ in range(_STEPS):
        p = chances[free]
        covariance = np.linalg.inv(point.information * np.outer(p, p)) * np.outer(p, p)
        step = covariance @ point.gradient
        if converged := bool(step @ point.gradient < _SETTLED):
            break
        trial, highest = chances.copy(), np.minimum(p * _LARGEST_FACTOR, (1 + p) / 2)
        trial[free] = np.clip(p + share * step, p / _LARGEST_FACTOR, highest)
        if (moved := expand(trial)).value > point.value:
            chances, point, share = trial, moved, min(2 * share, 1.0)
        else:
            share /= 2
    used = np.any([tally.counts.any(axis=1) for tally in tallies], axis=0)
    scatter = (point.by_group - point.by_group[used].mean(axis=0)) * used[:, None]
    root, dof = np.linalg.cholesky(covariance).T, max(used.sum() - 1.0, 1.0)
    errors = Uncertainty.of(scatter @ covariance, dof, root, 0 * covariance)
    # With no event seen, a chance may be that of a few.
    errors = errors.with_bounds(np.diag(np.minimum(ONE_EVENT / 2 / point.occasions, 0.5)))
    errors = errors.mapped(np.eye(free.size)[:, free.ravel()])
    fitted = MeasuredQubit(block, chances, errors, "" if converged else "not converged")
    return _in_gauge(fitted, preparation), chances


def _in_gauge(qubit: MeasuredQubit, preparation: float | None) -> MeasuredQubit:
    """Move along the gauge to a stated preparation error, or to the middle of what is allowed."""
    chances, gauge = qubit.chances.ravel(), record_chain.gauge(qubit.block).ravel()
    mean = np.zeros(SHAPE)
    mean[PREPARATION] = 0.5
    errors = qubit.uncertainty.mapped(np.eye(len(gauge)) - np.outer(gauge, mean))
    if preparation is None:
        down, up = chances[gauge > 0].min(), chances[gauge < 0].min()
        move, errors = (up - down) / 2, errors.with_bounds(gauge[None] * (up + down) / 2)
    else:
        move = preparation - mean.ravel() @ chances
    return replace(qubit, chances=(chances + move * gauge).reshape(SHAPE), uncertainty=errors)
