"""The layer's process fidelity, as a function of the fitted model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from operator import mul

import numpy as np

from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model.fitted import ROTATION, LayerModel, Term
from qiskit_lowdeg._model.pair import model_of_pair


def layer_fidelity(model: LayerModel, of_blocks: Sequence[Grouped]) -> Grouped:
    """Return F = Π_b F_b × Π_pairs F_ab / (F_a F_b), for the shots that were kept.

    F_b is the fidelity of block b with the others traced out, and F_ab that of two blocks. The
    ratios undo the double counting of the errors that blocks share.
    """
    ratios = [shared_ratio(model, terms) for terms in model.terms_by_blocks().values()]
    weak = [] if model.weak_flips is None else [model.weak_flips.exp()]
    return reduce(mul, [*of_blocks, *ratios, *weak])


def shared_ratio(model: LayerModel, terms: Mapping[Term, Grouped]) -> Grouped:
    """Return the factor that counts once the terms of a pair or a triple of blocks.

    To first order, and for its error, it has 1 / (1 - chance) for each time that a term is counted
    too often: in each block, less once for each pair whose flips hold it. A pair of fitted blocks
    has the exact F_ab / (F_a F_b).
    """
    logarithm = total_of(
        (1 - term.chance(size)).log() * (1.0 + len(model.flips_holding(term)) - len(term.blocks))
        for term, size in terms.items()
    )
    if (pair := model_of_pair(model, next(iter(terms)).blocks)) is None:
        return logarithm.exp()
    joint = pair.noise()
    ratio = np.trace(joint) / np.prod([np.trace(alone) for alone in pair.split(joint)[1]])
    ratio *= np.exp(-sum(size.stderr**2 for x, size in terms.items() if x.kind == ROTATION) / 4)
    return logarithm.apply(ratio, ratio)


def retained_share(model: LayerModel) -> Grouped | float:
    """Return the trace of χ: the share of a mixed state that is neither discarded nor leaks."""
    leaks = [block["leakage"] @ np.ones(block.model.width) for block in model.fitted_blocks()]
    kept = 1.0 if model.survival is None else model.survival
    return (total_of(leaks) * -1.0).exp() * kept if leaks else kept
