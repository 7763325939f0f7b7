"""What is wrong with a result: the blocks' flags, and the checks by the paper's estimator."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import mul

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import FLAG_LEVEL, STRONG_INFIDELITY
from qiskit_lowdeg._model.fitted import LayerModel
from qiskit_lowdeg._results.fidelity import shared_ratio
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer


def block_flags(findings: Findings, fidelities: Sequence[Grouped]) -> list[str]:
    """Return each block's flags, joined by commas."""
    level, flags = FLAG_LEVEL / len(fidelities), []
    unmodelled = {block for key in findings.left_out for block in key}
    for index, checks in enumerate(findings.checks):
        raised = {
            "misfit": checks.fit_pvalue < level
            or checks.left_out == "contradicted"
            or index in unmodelled,
            "not converged": not checks.converged,
            "drift": checks.drift_pvalue < level,
            "too deep": checks.left_out,
            "strong": 1 - fidelities[index].value > STRONG_INFIDELITY,
        }
        flags.append(", ".join(name for name in raised if raised[name]))
    return flags


def whole_layer_fidelity(whole: WholeLayer) -> Grouped | None:
    """Return the paper's fidelity, which allows any correlation, if it can check the model's."""
    data = whole.data
    comparable = len(data.blocks) > 1 and (0 in data.samples or len(data.depths) == 1)
    if not comparable or whole.unreliability(range(len(data.blocks))):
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
