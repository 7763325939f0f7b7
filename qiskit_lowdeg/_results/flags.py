"""What is wrong with a result: the blocks' flags, and the checks by the paper's estimator."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from operator import mul

from qiskit_lowdeg._fit.checks import twirl_misfit
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import (
    GATE_TIME,
    LARGE_FREQUENCY,
    LARGE_MISS,
    LARGE_SHARE,
    STRONG_INFIDELITY,
)
from qiskit_lowdeg._model.fitted import FittedBlock, LayerModel
from qiskit_lowdeg._results.fidelity import shared_ratio
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer


def block_flags(findings: Findings, fidelities: Sequence[Grouped]) -> list[str]:
    """Return each block's flags, joined by commas."""
    flags = []
    for index, checks in enumerate(findings.checks):
        rate, angle = _large(findings, fidelities[index])
        raised = {
            "misfit": failing_part(findings, index, fidelities[index]),
            "not converged": not checks.converged,
            "drift": checks.drift.rate > rate or checks.drift.angle > angle,
            "too deep": checks.left_out,
            "strong": 1 - fidelities[index].value > STRONG_INFIDELITY,
        }
        flags.append(", ".join(name for name in raised if raised[name]))
    return flags


def _large(findings: Findings, fidelity: Grouped) -> tuple[float, float]:
    """Return from which size an unexplained rate, and an unexplained angle, matter to a block."""
    seconds = max(findings.data.options.duration or 0.0, GATE_TIME)
    return LARGE_SHARE * max(1 - fidelity.value, 0), 2 * math.pi * LARGE_FREQUENCY * seconds


def failing_part(findings: Findings, index: int, fidelity: Grouped) -> str | None:
    """Return the part of a block's model that fails by an amount that matters, if one does.

    It is the ``"readout"``, the ``"preparation"``, the ``"growth"`` with depth, or ``"crosstalk"``.
    """
    checks, block = findings.checks[index], findings.model.blocks[index]
    misfit, (rate, angle) = checks.misfit, _large(findings, fidelity)
    if any(index in pair for pair in findings.left_out):
        return "crosstalk"
    if not isinstance(block, FittedBlock):  # nothing measures the size of its misfit
        return "preparation" if misfit.pvalue < checks.level else None
    missed, gap = misfit.outcomes, misfit.rate
    # The scatter of drawn settings carries their miss into the error bars. Listed ones have none.
    large = 0.0 if findings.data.samples[findings.data.depths[0]].listed else LARGE_MISS
    if block.twirled and block.twirled.not_adding_up:
        # The rates are those of the twirled rows, so the repeated ones matter for the angles alone.
        missed, gap = {0: missed.get(0, 0.0)}, twirl_misfit(findings.model, index, checks)
    calibration, shallow = missed.get(0, 0.0), max(missed.get(0, 0.0), missed.get(1, 0.0))
    worst = max(missed.values(), default=0.0)
    # An error outside the layer shows about equally at every depth, and also sets them at odds.
    if worst > large and worst <= 2 * shallow:
        return "readout" if misfit.in_readout and worst <= 2 * calibration else "preparation"
    if worst > large or gap > rate or misfit.angle > angle:
        return "growth"
    return "growth" if checks.left_out == "contradicted" else None


def whole_layer_fidelity(whole: WholeLayer) -> Grouped | None:
    """Return the paper's fidelity, which allows any correlation, if it can check the model's."""
    data = whole.data
    comparable = len(data.blocks) > 1 and (0 in data.samples or len(data.depths) == 1)
    if not comparable or not data.tomographic or whole.unreliability(range(len(data.blocks))):
        return None
    # A run can lack the rare shots that make up much of this estimator's variance.
    unseen = whole.typical_error(range(len(data.blocks)))
    return whole.fidelity[0].with_floor(unseen)


def cluster_check(model: LayerModel, whole: WholeLayer, members: list[int]) -> Grouped | None:
    """Return a cluster's F / Π_b F_b by the paper's estimator, over the model's; if it can tell."""
    if whole.unreliability(members):
        return None
    factors = [whole.identity(block) for block in members]
    apart = [whole.mean([factor]).real for factor in factors]
    inside = [x for blocks, x in model.terms_by_blocks().items() if set(blocks) <= set(members)]
    return whole.mean(factors).real / reduce(
        mul, [*apart, *(shared_ratio(model, x) for x in inside)]
    )
