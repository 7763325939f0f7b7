"""One use of the bare layer, from the three kinds of row of a mixed run.

The repeated rows give a block's angles, decay, slow noise, preparation and readout. Their rates and
leakage hold only the errors that add up, so these are replaced. For each set of Paulis that the
gate turns into each other,

    the rate in one use = the twirled rows' - the pulses rows' - the cross term of the two,

and the difference from the repeated rows is shared equally within the set. Errors that do not add
up also shift the repeated Z angles, which the twirled rows correct. Every parameter is then a
linear function of three independent fits, and that gives its error.

Each quantity here is a *row*: its value, and then its derivatives by the three fits' parameters.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from qiskit_lowdeg._fit.checks import BlockChecks
from qiskit_lowdeg._fit.cross_term import cross_term
from qiskit_lowdeg._fit.level_shifts import weigh_shifted
from qiskit_lowdeg._fit.swap_fit import fit_swap
from qiskit_lowdeg._fit.twirl_fit import TwirlFit, fit_twirled_rows
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import SWAP_PAULIS, Block, can_swap, kept_z_paulis, walking_paulis
from qiskit_lowdeg._limits import LEAST_TWIRLED_SIGNAL, MAX_STEPS
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel, Twirled, Uncertainty, WideBlock
from qiskit_lowdeg._model.one_use import block_ptm
from qiskit_lowdeg._model.swap import SQUARE_PER_RATE, Swap, rate_of_its_paulis, swap_coherences
from qiskit_lowdeg._model.twirl_average import TwirlAverage, untwirled_paulis
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._rows.twirled_rows import MixedRows, TwirledRows

_LEAST_FIDELITY = 1e-3  # a Pauli that one layer erases has no rate
_CLOSE_RATES = 1e-7

#: The rows of a twirled step's parameters, by name.
_Step = dict[str, np.ndarray]


def with_twirled_rows(
    model: LayerModel, checks: list[BlockChecks], rows: MixedRows
) -> tuple[LayerModel, list[BlockChecks]]:
    """Turn the model of the repeated rows into that of one use, and add the twirled rows' tests."""

    def one_block(index: int) -> tuple[FittedBlock | WideBlock, BlockChecks]:
        if isinstance(block := model.blocks[index], WideBlock):
            return block, checks[index]
        twirled, pulses = fit_twirls(block, index, rows)
        converged = checks[index].converged and twirled.converged and pulses.converged
        faintest = np.diag(block_ptm(block)[0]).clip(0).min() ** rows.twirled.depths.min()
        if faintest < LEAST_TWIRLED_SIGNAL and _sharing(block).any():
            block = in_one_use(block, twirled, pulses, rows.time_beside_layer, with_layer=False)
            return block, replace(checks[index], left_out=checks[index].left_out or "no signal")
        block = in_one_use(block, twirled, pulses, rows.time_beside_layer)
        return _with_swap_phase(block, rows.twirled, twirled), replace(
            checks[index],
            converged=converged,
            twirl_pvalue=twirled.decay_pvalue,
            twirl_gap=twirled.decay_gap,
        )

    # The matrices are so small that threads would only wait for each other.
    blocks, tested = zip(*map(one_block, range(len(checks))), strict=True)
    return replace(model, blocks=blocks), list(tested)


def _with_swap_phase(block: FittedBlock, rows: TwirledRows, fit: TwirlFit) -> FittedBlock:
    if block.twirled is None or block.twirled.swap is None:
        return block
    # The swap is expected to make up half of the rates of its Paulis.
    rates = rate_of_its_paulis(block["rates"])
    unplaced, placed = fit_swap(rows, fit, SQUARE_PER_RATE * max(rates.value, rates.stderr) / 2)
    swap = replace(block.twirled.swap, unplaced=unplaced, placed=placed)
    return replace(block, twirled=replace(block.twirled, swap=swap))


def fit_twirls(block: FittedBlock, index: int, rows: MixedRows) -> tuple[TwirlFit, TwirlFit]:
    """Return the fits of a block's twirled rows and of its pulses rows."""
    with_layer, alone = twirl_averages(block, rows.pulses.blocks[index], rows.time_beside_layer)
    pulses = fit_twirled_rows(rows.pulses, alone, 0.0)
    guess = max(twirled_rates(block)[0].sum(), 0) + max(pulses["rates"].sum(), 0)
    return fit_twirled_rows(rows.twirled, with_layer, guess), pulses


def twirl_averages(
    block: FittedBlock, idle: Block, time_beside_layer: float
) -> tuple[TwirlAverage, TwirlAverage]:
    """Return the models of a block's twirled rows, and of its pulses rows, in which it idles."""
    model, (kept, in_pulses) = block.model, walking_paulis(block.model.block)
    alone = replace(model.with_values(generator=0, leakage=0), block=idle)
    walking = kept[~untwirled_paulis(model)[kept]]
    return TwirlAverage(model, walking, 1 + time_beside_layer), TwirlAverage(
        alone, in_pulses, time_beside_layer
    )


def in_one_use(
    block: FittedBlock,
    twirled: TwirlFit,
    pulses: TwirlFit,
    time_beside_layer: float,
    with_layer: bool = True,
) -> FittedBlock:
    """Return the block with the parameters of one use, and with what else the rows tell.

    Unless ``with_layer``, only the pulses rows count, and the block stays as it is.
    """
    model, places, sharing = block.model, block.model.layout, _sharing(block) * with_layer
    errors = Uncertainty.joined([block.uncertainty, twirled.uncertainty, pulses.uncertainty])
    own, both, alone = _as_rows(block, twirled, pulses)
    leakage = both["leakage"] - alone["leakage"] if sharing.any() else own[places.leakage]
    more_leakage = np.sum(leakage - own[places.leakage], axis=0)

    def excess(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates that some parameters lack, and the error of the cross term."""
        held, slopes = twirled_rates(
            replace(block, model=replace(model, values=rows[: places.size, 0]))
        )
        cross, doubt = cross_term(block, rows, alone, time_beside_layer)
        lacking = (
            both["rates"] - alone["rates"] - cross - np.column_stack([held, slopes @ rows[:, 1:]])
        )
        return sharing @ lacking, doubt

    hidden = excess(own)[0].sum(axis=0) + more_leakage
    result, shifts = own.copy(), np.zeros((0, len(own)))
    if sharing.any() and len(kept_z_paulis(model.block)):
        scale = max(abs(hidden[0]), more_leakage[0])
        result, shifts = _without_level_shifts(block, own, both, alone, errors, scale)
    lacking, doubt = excess(result)
    result[places.rates] += lacking
    result[places.leakage] = leakage
    if sharing.any() and model.width == 2:
        result, doubts = _with_possible_decay(block, result, errors, hidden)
        shifts = np.vstack([shifts, doubts])

    # The cross term, and how the lacking rates are shared, are only bounded.
    bounded = np.zeros((2 * len(sharing), len(own)))
    unshared = np.abs(lacking[:, :1]) * (np.eye(len(sharing)) - sharing)
    bounded[:, places.rates] = np.vstack([doubt[:, None] * sharing, unshared])

    def quantity(rows: np.ndarray) -> Grouped:
        return errors.function(rows[..., 0], rows[..., 1:].T)

    of_pulses = quantity(alone["rates"]), quantity(alone["leakage"])
    not_adding_up = quantity(hidden) if sharing.any() else None
    swaps = can_swap(model.block) and sharing.any()
    swap = Swap(quantity(_swap_rate(lacking, result))) if swaps else None
    target = both["rates"] - alone["rates"] - cross_term(block, result, alone, time_beside_layer)[0]
    block = replace(
        block,
        model=replace(model, values=result[: places.size, 0]),
        uncertainty=errors.mapped(result[:, 1:]).with_bounds(np.vstack([shifts, bounded])),
        free=np.union1d(block.free, places.leakage) if sharing.any() else block.free,
        unabsorbed=block.unabsorbed * untwirled_paulis(model)[block.angles[1]],
        twirled=Twirled(*of_pulses, quantity(both["return"]), not_adding_up, model, swap),
    )
    # Rates are not quite linear in the generator, and the angles' noise is now another.
    for _ in range(MAX_STEPS):
        lacking = sharing @ (target[:, 0] - twirled_rates(block)[0])
        block = replace(block, model=block.model.with_values(rates=block.model["rates"] + lacking))
        if np.abs(lacking).sum() < _CLOSE_RATES:
            break
    return block


def _swap_rate(lacking: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Add what the repeated rows lack of a swap, and what they show of it near a resonance."""
    coherences = swap_coherences()
    return lacking[SWAP_PAULIS - 1].sum(axis=0) + coherences @ rows[: len(coherences)]


def _as_rows(block: FittedBlock, *fits: TwirlFit) -> tuple[np.ndarray, _Step, _Step]:
    """Return the parameters of the repeated, the twirled and the pulses rows."""
    own = np.concatenate([block.model.values, *(link.angles for link in block.links)])
    point = np.concatenate([own, *(fit.point for fit in fits)])
    ends = len(own), len(own) + len(fits[0].point)
    repeated, *parts = np.split(np.column_stack([point, np.eye(len(point))]), ends)
    steps = []
    for rows, fit in zip(parts, fits, strict=True):
        rows[:, 1 + fit.average.borrowed] = fit.of_calibration
        steps.append({name: rows[at] for name, at in fit.average.places.items()})
        # The walking angles get a row for every Pauli, which is zero if it was not read.
        every = np.equal.outer(np.arange(4**block.model.width), fit.average.walking)
        steps[-1]["walking"] = every @ steps[-1]["walking"]
    return repeated, steps[0], steps[1]


def twirled_rates(block: FittedBlock) -> tuple[np.ndarray, np.ndarray]:
    """Return the rate of each Pauli but I in the twirl of a block's noise, and its derivatives."""
    ptm, slopes = block_ptm(block)
    kept = np.maximum(np.diag(ptm), _LEAST_FIDELITY)
    walsh = generator.signs(block.model.width)[1:] / len(ptm)
    return walsh @ np.log(kept), walsh @ (np.einsum("pii->ip", slopes) / kept[:, None])


def _sharing(block: FittedBlock) -> np.ndarray:
    """Return the matrix that averages rates over each set of Paulis that the gate mixes.

    The Paulis that commute with all of the twirl are left out: their errors add up under it too.
    """
    together = generator.mixed_paulis(block.model.block.ptm)
    return (together / together.sum(axis=0) * ~untwirled_paulis(block.model))[1:, 1:]


def _without_level_shifts(
    block: FittedBlock,
    own: np.ndarray,
    both: _Step,
    alone: _Step,
    errors: Uncertainty,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters with the Z angles of one use, and the further errors of those."""
    places, levels = block.model.layout, kept_z_paulis(block.model.block)
    at, untwirled = places.angle_of(levels), untwirled_paulis(block.model)
    is_kept, twirled = untwirled[levels], (both["walking"] - alone["walking"])[levels]
    twirled[is_kept] += both["angles"][np.isin(np.flatnonzero(untwirled)[1:], levels)]
    twirled[is_kept, 0] += own[at[is_kept], 0]

    repeated, unshifted = (
        errors.function(x[:, 0], x[:, 1:].T).stderr ** 2 for x in (own[at], twirled)
    )
    gaps, result, moves = own[at] - twirled, own.copy(), np.zeros((len(at), len(own)))
    gain, moves[:, at] = weigh_shifted(gaps[:, 0], repeated, unshifted, scale)
    result[at] -= gain @ gaps
    # The twirled rows fix the sum of an angle's flips and its rate.
    moves[:, places.rate_of(levels)] = -moves[:, at] * result[at, 0] / 2 * ~is_kept
    return result, moves


def _with_possible_decay(
    block: FittedBlock, rows: np.ndarray, errors: Uncertainty, hidden: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the parameters with each qubit's decay weighed against its bound, and further errors.

    A leak or a swap moves populations in the repeated rows, which read that as decay. Far from a
    resonance it moves them once, which is the ``hidden`` rate spread over the greatest depth. Near
    one it adds up, ``hidden`` is negative, and the false decay is about as large. Decay at the rate
    γ flips its qubit at γ/2, so the rates of one use give it a range.
    """
    beyond_chance = -hidden[0] - 2 * errors.function(0.0, hidden[1:]).stderr
    scale = max(abs(hidden[0]) / block.deepest, beyond_chance)
    places, result, moves = block.model.layout, rows.copy(), np.zeros((2, len(rows)))
    letters = digits(4, 2)[1:]
    for place, along_z in enumerate((2, 5)):
        decay = places.shifting[along_z] @ rows[places.generator]
        half_range = max((letters[:, place] % 3 > 0) @ rows[places.rates, 0], 0)
        gap, at = decay - half_range * (np.arange(len(decay)) == 0), places.shifts[along_z]
        expected = half_range**2 + errors.function(decay[0], decay[1:]).stderr ** 2
        false, further = weigh_shifted(gap[:1], np.zeros(1), expected[None], scale)
        error = np.hypot(further.item(), false.item() * np.sqrt(expected))
        result[at] -= false.item() * gap / places.shifting[along_z, at]
        moves[place, at] = error / places.shifting[along_z, at]
    return result, moves
