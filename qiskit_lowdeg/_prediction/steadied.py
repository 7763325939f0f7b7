"""A block's parameters, with what is assumed where a run says next to nothing.

Repetition amplifies only some of a gate's errors. The rest are known about as well as one use shows
them, and a circuit that does amplify them would add up that noise until it hid the prediction. So
each of them takes its usual value unless the data contradict it, as crosstalk is absent unless it
is significant. The other parameters then take their means given those values.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg, special

from qiskit_lowdeg._device.layer import PlacedBlock
from qiskit_lowdeg._device.pooled import Waiting
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock

# The chance that a usual block is taken for an unusual one, which only widens the error bar.
_FALSE_ALARM = 0.01
_Z, _ROUNDING = 3, 1e-3


def steadied(block: PlacedBlock, waiting: Waiting | None) -> FittedBlock:
    """Return the noise of a block of one or two qubits; ``waiting`` is that of its first qubit.

    Usual values are no coherences c_PQ. For a pulse they are also equal rates of the Paulis that it
    turns into each other, and the decay of a wait of its length.
    """
    fitted = block.fitted
    assert isinstance(fitted, FittedBlock)
    places = fitted.model.layout
    unit = np.eye(fitted.uncertainty.root.shape[1])
    rows = unit[np.intersect1d(places.coherences, fitted.free)]
    if block.is_idle or len(block.qubits) > 1:
        return _given(fitted, rows, np.zeros(len(rows)))
    ptm = block.gate.ptm.T if block.layer.site == "before" else block.gate.ptm
    mixed = np.argwhere(np.tril(generator.mixed_paulis(ptm), -1))
    pairs = {later: earlier for later, earlier in mixed}
    differences = [unit[places.rate_of(p)] - unit[places.rate_of(q)] for p, q in pairs.items()]
    rows = np.vstack([rows, *differences, places.shifting @ unit[places.generator]])
    decay = waiting.shift.value * (block.layer.duration or 0) if waiting else 0.0
    usual = np.append(np.zeros(len(rows) - 3), decay * (np.eye(4) + ptm)[1:, _Z] / 2)
    return _in_own_frame(_given(fitted, rows, usual), ptm)


def _given(block: FittedBlock, rows: np.ndarray, usual: np.ndarray) -> FittedBlock:
    """Give linear functions of the parameters their usual values, but for those that differ.

    If the others differ too when they are taken together, none is assumed.
    """
    size, root = block.model.layout.size, block.uncertainty.root
    excess, moves = rows[:, :size] @ block.model.values - usual, root @ rows.T
    # Their scatter about the usual values is their covariance without the bound's part in it.
    of_bound = moves.T @ root[:, block.model.layout.coherences] / block.coherence_width
    scatter = moves.T @ moves - of_bound @ of_bound.T
    scatter += np.diag(_ROUNDING * np.sum(moves**2, axis=0))
    agree = special.chdtrc(1, excess**2 / np.diag(scatter)) * len(rows) > _FALSE_ALARM
    together = excess[agree] @ np.linalg.solve(scatter[agree][:, agree], excess[agree])
    if not agree.any() or special.chdtrc(agree.sum(), together) < _FALSE_ALARM:
        return block
    moves = moves[:, agree]
    gains = np.linalg.solve(moves.T @ moves, moves.T @ root).T
    values = block.model.values - gains[:size] @ excess[agree]
    return _changed(block, values, np.eye(len(gains)) - gains @ rows[agree])


def _in_own_frame(block: FittedBlock, ptm: np.ndarray) -> FittedBlock:
    """Turn a pulse's axis about Z until its error has no part that such a turn could cause.

    The pulses' own axes define the qubit's X. A run sees that phase only against the pulses that
    prepare and measure, at depth one, where their over-rotation passes for it.
    """
    model, places = block.model, block.model.layout
    phase = (np.eye(4) - ptm)[1:, _Z]
    if phase @ phase < 1e-9:
        return block
    turn = linalg.expm(generator.rotations(1)[_Z] * (phase @ model["angles"]) / (phase @ phase))
    values, jacobian = model.values.copy(), np.eye(block.uncertainty.root.shape[1])
    noise = linalg.expm(generator.rotation(model["angles"]))
    beyond = ptm @ turn @ ptm.T  # the turn on the far side of the gate
    moved = beyond @ noise @ turn.T if model.site == "before" else turn.T @ noise @ beyond
    values[places.angles] = generator.nearest_angles(moved)
    along = np.outer(phase, phase) / (phase @ phase)
    jacobian[np.ix_(places.angles, places.angles)] -= along
    if block.twirled is not None:
        # The twirled rows fixed the whole infidelity, so the rates had made room for that angle.
        together = generator.mixed_paulis(ptm)[1:, 1:]
        sharing = together / together.sum(axis=0)
        variances = np.diag(along @ block.uncertainty.covariance(places.angles) @ along)
        squares = model["angles"] ** 2 - values[places.angles] ** 2 - variances
        values[places.rates] += sharing @ squares / 4
        jacobian[np.ix_(places.rates, places.angles)] += sharing * (along @ model["angles"]) / 2
    return _changed(block, values, jacobian)


def _changed(block: FittedBlock, values: np.ndarray, jacobian: np.ndarray) -> FittedBlock:
    model = replace(block.model, values=values)
    return replace(block, model=model, uncertainty=block.uncertainty.mapped(jacobian))
