"""One preparation error for each qubit, and every layer's parameters in agreement with it.

Calibration sees only the sum of preparation and readout error. A change of the preparation error ε
can be undone by one of the readout and of a gate's rates, so each layer's fit only bounds ε, and
its rates belong to its own ε. The bounds of all layers give a common ε̄. Each block's parameters x
are then replaced by their mean if ε is ε̄, which is what a joint fit would give:

    x → x + K (ε̄ - ε),    K = Cov(x, ε) / Var(ε).

Where the bounds set the error of ε, that is the change of gauge. Where shot noise does, the rates
hardly move.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._grouped import NUM_GROUPS, new_sources
from qiskit_lowdeg._model.fitted import FittedBlock, Uncertainty


class _Preparation(NamedTuple):
    """A preparation error, with the standard deviations that shots and that bounds leave it."""

    value: float
    deviations: np.ndarray
    of_shots: float
    of_bounds: float
    source: int = 0


def in_one_gauge(layers: Sequence[DeviceLayer]) -> list[DeviceLayer]:
    """Return the layers with one preparation error for each qubit; a stated one has the say."""
    stated: dict[int, float] = {}
    readings = defaultdict(list)
    for layer in layers:
        for block in layer.blocks:
            for place, qubit in enumerate(block.qubits):
                if not isinstance(fitted := block.fitted, FittedBlock):
                    continue
                if fitted.is_fitted("preparation")[place]:
                    readings[qubit].append(_reading(fitted, place))
                elif layer.preparation_is_stated:
                    stated.setdefault(qubit, float(fitted.model["preparation"][place]))
    common = {qubit: _combined(found) for qubit, found in readings.items() if len(found) > 1}
    for qubit, value in stated.items():
        common[qubit] = _Preparation(value, np.zeros(NUM_GROUPS), 0.0, 0.0, new_sources(1)[0])
    return [_moved(layer, common) for layer in layers]


def _reading(block: FittedBlock, place: int) -> _Preparation:
    at, errors = block.model.layout.preparation[place], block.uncertainty
    bounds = max(errors.of_priors[at, at], 0)
    shots = max(np.sum(errors.root[:, at] ** 2) - bounds, np.sum(errors.deviations[:, at] ** 2))
    return _Preparation(block.model.values[at], errors.deviations[:, at], shots**0.5, bounds**0.5)


def _combined(readings: Sequence[_Preparation]) -> _Preparation:
    """Return the weighted mean with the least error.

    Shot noise is independent between layers. Their bounds may all be off in the same direction, so
    those errors add up, and more layers do not narrow a range that they all allow.
    """
    values, deviations, shots, bounds, _ = map(np.array, zip(*readings, strict=True))
    errors = np.vstack([np.diag(shots), bounds]) / np.hypot(shots, bounds).min()
    # With the error of any weights proportional to their sum, the best ones are these, rescaled.
    target = np.append(np.zeros(len(errors)), 1)
    weights = optimize.nnls(np.vstack([errors, np.ones(len(values))]), target)[0]
    weights /= weights.sum()
    return _Preparation(
        weights @ values,
        weights @ deviations,
        float(np.linalg.norm(weights * shots)),
        weights @ bounds,
        new_sources(1)[0],
    )


def _moved(layer: DeviceLayer, common: dict[int, _Preparation]) -> DeviceLayer:
    blocks = []
    for block in layer.blocks:
        if isinstance(fitted := block.fitted, FittedBlock):
            free = fitted.is_fitted("preparation")
            given = {i: common[q] for i, q in enumerate(block.qubits) if free[i] and q in common}
            fitted = _conditioned(fitted, given) if given else fitted
        blocks.append(fitted)
    return replace(layer, model=replace(layer.model, blocks=tuple(blocks)))


def _conditioned(block: FittedBlock, given: dict[int, _Preparation]) -> FittedBlock:
    """Return a block whose qubits at some places have these preparation errors."""
    errors, model = block.uncertainty, block.model
    at = model.layout.preparation[list(given)]
    values, deviations, shots, bounds, sources = map(np.array, zip(*given.values(), strict=True))
    gains = np.linalg.solve(errors.covariance(at), errors.root[:, at].T @ errors.root)
    gains[:, model.layout.size :] = 0  # the angles that it shares stay the same for both blocks
    of_priors = errors.of_priors - errors.of_priors[:, at] @ gains
    of_priors -= gains.T @ of_priors[at]
    uncertainty = Uncertainty(
        errors.deviations + (deviations.T - errors.deviations[:, at]) @ gains,
        errors.dof,
        np.vstack(
            [errors.root - errors.root[:, at] @ gains, gains * np.hypot(shots, bounds)[:, None]]
        ),
        of_priors + gains.T * bounds**2 @ gains,
        np.append(errors.sources, sources),
        errors.unexplained,
    )
    moved = model.values + (values - model.values[at]) @ gains[:, : model.layout.size]
    return replace(block, model=replace(model, values=moved), uncertainty=uncertainty)
