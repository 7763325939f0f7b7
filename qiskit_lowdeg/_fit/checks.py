"""The tests of each block, and the error bars that carry what the model leaves unexplained."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from qiskit_lowdeg._fit.drift import SLOW_SHAPES, Drift, measure_drift, shapes_in_time
from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._fit.linearisation import watched_directions
from qiskit_lowdeg._fit.misfit import Misfit, measure_misfit
from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel, Term
from qiskit_lowdeg._rows.shot_order import shots_keep_their_order
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg._whole_layer.solved import SolvedBlock


@dataclass(frozen=True)
class BlockChecks:
    """The tests of one block.

    Attributes:
        level: The chance below which a test has failed. The blocks share ``FLAG_LEVEL``.
        misfit: What its model does not explain.
        drift: How its noise changed in time.
        links: The rotations that it shares, in the order of its parameters.
        left_out: Why its greatest depths were not used, if they were not.
        converged: Whether its fit, and those of its pairs, converged.
        twirl_pvalue: In a mixed run, ``TwirlFit.decay_pvalue``.
        twirl_gap: Likewise ``TwirlFit.decay_gap``.
    """

    level: float
    misfit: Misfit = field(default_factory=Misfit)
    drift: Drift = field(default_factory=Drift)
    links: tuple[Term, ...] = ()
    left_out: str | None = None
    converged: bool = True
    twirl_pvalue: float = np.nan
    twirl_gap: float = 0.0


def check_blocks(fit: LayerFit) -> list[BlockChecks]:
    """Return the tests of each block. A wide block's channel cannot fit if it has crosstalk."""
    data, solutions = fit.solver.data, fit.solver.solutions()
    order = shapes_in_time(data), shots_keep_their_order(data.original)
    level = FLAG_LEVEL / len(data.blocks)

    def check(index: int) -> BlockChecks:
        pairs = [pair for key, pair in fit.pairs.items() if index in key]
        if (block := fit.solver.fits.get(index)) is None:
            if any(pair.terms for pair in pairs):
                return BlockChecks(level)
            solved = SolvedBlock(data, index, np.arange(4 ** data.blocks[index].width))
            return BlockChecks(level, Misfit(*solved.goodness()))
        return BlockChecks(
            level,
            measure_misfit(block, solutions[index].linear_step(), level),
            measure_drift(block, *order, level),
            tuple(fit.solver.terms[place] for place in block.terms),
            block.left_out,
            not block.given_up and all(pair.converged for pair in pairs),
        )

    return in_threads(check, range(len(data.blocks)))


def twirl_misfit(model: LayerModel, index: int, checks: BlockChecks) -> float:
    """Return how much of a block's total rate the twirled rows of a mixed run leave in doubt.

    Their depths may disagree. And if the repeated rows show an off-resonant error in a layer with
    pulses of its own, those may be its cause. The twirl's pulses then have it too, and the two
    interfere by up to about half of the pulses' rate, which subtracting that does not remove.
    """
    block, misfit = model.blocks[index], checks.misfit
    if not isinstance(block, FittedBlock) or block.twirled is None:
        return 0.0
    gap = checks.twirl_gap * (checks.twirl_pvalue < checks.level)
    if misfit.pvalue < checks.level and 0 not in misfit.outcomes and _has_pulses(model):
        return max(gap, float(block.twirled.pulse_rates.value.sum()) / 2)
    return gap


def _has_pulses(model: LayerModel) -> bool:
    return any(gate.width == 1 and gate.ptm[3, 3] < 1 - 1e-6 for gate in model.gates)


def with_unexplained(model: LayerModel, checks: Sequence[BlockChecks]) -> LayerModel:
    """Widen the error bars by each block's misfit and drift. No value changes."""
    blocks, terms, on_bits = list(model.blocks), dict(model.terms), dict(model.bit_terms)
    for index, (block, found) in enumerate(zip(model.blocks, checks, strict=True)):
        if not isinstance(block, FittedBlock):
            continue
        own = block.model.layout.size
        watched = watched_directions(block.model.width, own + len(found.links)).T
        # The run's average is taken to stray as far as each of the slow shapes does.
        drifts = found.drift.sizes[:, None] * watched / np.sqrt(SLOW_SHAPES)
        in_twirl = twirl_misfit(model, index, found) * watched[0]
        moves = np.nan_to_num([*found.misfit.moves, *drifts, in_twirl])
        if len(moves := moves[moves.any(axis=1)]):
            blocks[index] = replace(block, uncertainty=block.uncertainty.widened(moves))
            for term, move in zip(found.links, np.linalg.norm(moves[:, own:], axis=0), strict=True):
                sizes = on_bits if term in on_bits else terms
                sizes[term] = sizes[term].with_floor(move)
    return replace(model, blocks=tuple(blocks), terms=terms, bit_terms=on_bits)
