"""A block's parameters, drawn towards their usual values where a run says little.

A block has hundreds of parameters, of which a device moves few. A circuit would add up the noise of
all the others until it hid the prediction. So each is taken to lie near its usual value, unless the
data contradict that, as crosstalk is absent unless it is significant. How near follows from how
they scatter together. All parameters then take their means given that knowledge.

* The coherences c_PQ lie at zero, as do the differences of the rates that a pulse mixes.
* The angles about Paulis with an X or a Y lie near zero, but for those of a pulse.
* The Bloch vectors drift about as in a wait of that length; in a pulse, exactly so.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._device.pooled import Waiting
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.swap import swap_coherences
from qiskit_lowdeg._paulis import digits, single_paulis, z_paulis
from qiskit_lowdeg._statistics import critical_score

# The chance that a usual block is taken for an unusual one, which only widens the error bar.
_FALSE_ALARM = 0.01
_Z, _ROUNDING = 3, 1e-3
# The spreads of the true values that are weighed, in standard errors. All are equally likely.
_SPREADS = np.arange(0.025, 4, 0.05)


class Steadied(NamedTuple):
    """A block's noise; and decay rates of waiting, with how far each has moved its parameters."""

    block: FittedBlock
    borrowed: list[tuple[Grouped, np.ndarray]]

    def errors(self, slopes: np.ndarray) -> Grouped:
        """Return the error of a function with these derivatives by the parameters."""
        own = self.block.uncertainty.function(0.0, slopes)
        return sum((decay.apply(0.0, moves @ slopes) for decay, moves in self.borrowed), own)


def steadied(block: PlacedBlock, waiting: Mapping[int, Waiting]) -> Steadied:
    """Return the noise of a block of one or two qubits, given what waiting does to each."""
    fitted, width = block.fitted, len(block.qubits)
    assert isinstance(fitted, FittedBlock)
    places, unit = fitted.model.layout, np.eye(fitted.uncertainty.root.shape[1])
    ptm = block.gate.ptm.T if block.layer.site == "before" else block.gate.ptm
    is_pulse, seconds = width == 1 and not block.is_idle, block.layer.duration or 0.0
    waits = enumerate(map(waiting.get, block.qubits))
    decays = {i: x.shift for i, x in waits if x and seconds and x.block != block}
    # Half of the decay comes before the gate. Where it is not known, only a pulse's counts as none.
    along = (np.eye(len(ptm)) + ptm)[np.ix_(single_paulis(width), z_paulis(width))] / 2
    known = is_pulse | np.all(np.abs(np.delete(along, list(decays), axis=1)) < _ROUNDING, axis=1)
    drifts, by_decay = (places.shifting @ unit[places.generator])[known], seconds * along[known]

    free = np.isin(places.coherences, fitted.free)
    if is_pulse:
        first = generator.mixed_paulis(ptm).argmax(axis=0)
        later = np.flatnonzero(first < np.arange(4))
        others = unit[places.rate_of(later)] - unit[places.rate_of(first[later])]
    else:
        others = unit[places.angles[(digits(4, width)[1:] % _Z).any(axis=1)]]
    rows = np.vstack([unit[places.coherences[free]], others, drifts])
    by_decay = np.pad(by_decay, ((len(rows) - len(drifts), 0), (0, 0)))
    usual = sum((by_decay[:, i] * decay.value for i, decay in decays.items()), np.zeros(len(rows)))
    limits = np.append(_coherence_limits(fitted)[free], np.full(len(rows) - free.sum(), np.inf))
    fitted, gains = _drawn_towards(fitted, rows, usual, is_pulse | np.isfinite(limits), limits)
    borrowed = [(decay, gains @ by_decay[:, i]) for i, decay in decays.items()]
    return Steadied(_in_own_frame(fitted, ptm) if is_pulse else fitted, borrowed)


def steadied_layer(layer: DeviceLayer, waiting: Mapping[int, Waiting]) -> DeviceLayer:
    """Return a layer in which every block of one or two qubits is steadied."""
    blocks = tuple(
        steadied(block, waiting).block if isinstance(block.fitted, FittedBlock) else block.fitted
        for block in layer.blocks
    )
    return replace(layer, model=replace(layer.model, blocks=blocks))


def _coherence_limits(block: FittedBlock) -> np.ndarray:
    """Return c_PP c_QQ, which no |c_PQ|² exceeds. Those of a swap are counted with the swap."""
    rates, places = block["rates"], block.model.layout
    most = rates.value.clip(0) + rates.stderr
    products = np.outer(most, most)[np.triu_indices(len(most), 1)]
    limits = np.tile(products, 2)[places.coherences - places.rates[-1] - 1]
    if block.twirled and block.twirled.swap:
        limits[swap_coherences()[places.coherences] != 0] = 0
    return limits


def _drawn_towards(
    block: FittedBlock, rows: np.ndarray, usual: np.ndarray, firm: np.ndarray, limits: np.ndarray
) -> tuple[FittedBlock, np.ndarray]:
    """Return the block given that linear functions of its parameters lie near their usual values.

    Args:
        block: The fit.
        rows: The functions.
        usual: Their usual values.
        firm: Which lie at those, unless they differ significantly when they are taken together.
        limits: The most that the square of each one's distance from its usual value can be.

    Returns:
        The block, and the derivatives of its parameters by the usual values.
    """
    size, errors = block.model.layout.size, block.uncertainty.with_unexplained_as_bounds()
    excess, moves = rows[:, :size] @ block.model.values - usual, errors.root @ rows.T
    # Their scatter about the usual values is their covariance without the bound's part in it.
    of_bound = moves.T @ errors.root[:, block.model.layout.coherences] / block.coherence_width
    scatter = (1 + _ROUNDING) * np.sum(moves**2, axis=0) - np.sum(of_bound**2, axis=1)
    squares = excess**2 / scatter
    agree = special.chdtrc(1, squares) * len(rows) > _FALSE_ALARM
    spreads = np.full(len(rows), np.inf)
    spreads[agree & ~firm] = _mean_square_spread(squares[agree & ~firm])
    held = squares[agree & firm]
    differ = special.chdtrc(len(held), held.sum()) < _FALSE_ALARM
    spreads[agree & firm] = _mean_square_spread(held) if differ else 0.0

    variances = np.minimum(spreads * scatter, limits)
    used, gains = np.isfinite(variances), np.zeros(rows.T.shape)
    moves, variances = moves[:, used], variances[used]
    gains[:, used] = np.linalg.solve(moves.T @ moves + np.diag(variances), moves.T @ errors.root).T
    bounds = (gains[:, used] * np.sqrt(variances)).T[variances > 0]
    errors = errors.mapped(np.eye(len(gains)) - gains @ rows).with_bounds(bounds)
    model = replace(block.model, values=block.model.values - gains[:size] @ excess)
    return replace(block, model=model, uncertainty=errors), gains[:size]


def _mean_square_spread(squares: np.ndarray) -> float:
    """Return the variance of some true values, given their measured squares in standard errors."""
    variances = 1 + _SPREADS**2
    chances = special.softmax(-(len(squares) * np.log(variances) + squares.sum() / variances) / 2)
    return float(1 / (chances @ (1 / variances)) - 1)


def _in_own_frame(block: FittedBlock, ptm: np.ndarray) -> FittedBlock:
    """Turn a pulse's axis about Z until its error has no part that such a turn could cause.

    The pulses' own axes define the qubit's X. A run sees that phase only against the pulses that
    prepare and measure, and depth does not amplify it. So it is kept only if it is significant.
    """
    model, places = block.model, block.model.layout
    phase = (np.eye(4) - ptm)[1:, _Z]
    if phase @ phase < 1e-9 or (block["angles"] @ phase).score > critical_score(_FALSE_ALARM, 1):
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
    errors = block.uncertainty.mapped(jacobian)
    return replace(block, model=replace(model, values=values), uncertainty=errors)
