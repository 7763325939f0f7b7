"""The layer's process fidelity, as a function of the fitted parameters."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations
from operator import mul

import numpy as np

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._fit.pair_fit import PairFit
from qiskit_lowdeg._limits import FLAG_LEVEL
from qiskit_lowdeg._results.channels import Channel
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._scan.pair_statistics import connected_part
from qiskit_lowdeg._statistics import Grouped, critical_score
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer


def layer_fidelity(fit: LayerFit, channels: Sequence[Channel]) -> tuple[Grouped, Estimate | None]:
    """Return F = Π_b F_b × Π_pairs F_ab / (F_a F_b).

    F_b is the fidelity of block b with the others traced out, and F_ab that of two blocks. The
    ratios undo the double counting of the errors that blocks share. Blocks that may all share one
    error have one ratio together.

    Returns:
        F; and the total rate of the joint errors that are each too weak for a term, if significant.
    """
    fidelity = reduce(mul, [channel.fidelity for channel in channels])
    ratios = cluster_ratios(fit)
    for ratio, _ in ratios.values():
        fidelity = fidelity * ratio
    together = {key for members in ratios for key in combinations(members, 2)}
    for key in sorted(fit.pairs.keys() - together):
        fidelity = fidelity * _pair_ratio(fit.pairs[key])
    rate, error, weak = _weak_joint_errors(fit, together)
    return (fidelity * np.exp(rate)).with_floor(fidelity.value * error), weak


def cluster_ratios(fit: LayerFit) -> dict[tuple[int, ...], tuple[Grouped, Grouped | float]]:
    """Return each cluster's F / Π_b F_b: by the paper's estimator, and from its pairs."""
    whole, ratios = WholeLayer(fit.data), {}
    for members in fit.clusters:
        if whole.unreliability(members) is None:
            factors = [whole.identity(block) for block in members]
            apart = reduce(mul, [whole.mean([factor]).real for factor in factors])
            pairs = [fit.pairs[key] for key in combinations(members, 2) if key in fit.pairs]
            explained = reduce(mul, [_pair_ratio(pair) for pair in pairs if pair.modelled] or [1.0])
            ratios[tuple(members)] = whole.mean(factors).real / apart, explained
    return ratios


def holds_flip(fit: LayerFit, first: Sequence[int], second: Sequence[int]) -> bool:
    """Whether the model has the joint flip of two (block, Pauli) labels, the lower block first."""
    if (pair := fit.pairs.get((first[0], second[0]))) is None:
        return False
    p, q = (
        int(np.searchsorted(side.paulis, x[1]))
        for side, x in zip(pair.sides, (first, second), strict=True)
    )
    return (1, p, q) in pair.modelled


def _pair_ratio(pair: PairFit) -> Grouped | float:
    """Return F_ab / (F_a F_b). Its error is that of Π 1 / (1 - chance) over the pair's terms."""
    if not pair.modelled:
        return 1.0
    logarithms = [c.apply(-np.log1p(-c.value), 1 / (1 - c.value)) for c in pair.chances().values()]
    total = sum(logarithms[1:], logarithms[0])
    ratio = np.exp(total.value)
    if pair.blocks is not None:
        joint = pair.noise(pair.point())
        alone = connected_part(joint, [4**side.width for side in pair.sides])[1]
        ratio = np.trace(joint) / np.trace(alone[0]) / np.trace(alone[1])
        ratio *= np.exp(-sum(x.stderr**2 for at, x in pair.modelled.items() if at[0] == 0) / 4)
    return total.apply(ratio, ratio)


def _weak_joint_errors(
    fit: LayerFit, skipped: Iterable[tuple[int, int]]
) -> tuple[float, float, Estimate | None]:
    """Return the rate and the error of the joint errors without a term that the fidelity counts.

    They are summed over the pairs in the model, and over all others. Each sum is like any term of
    the scan, and is counted if it is significant; the last result is then its size.

    A twirl turns ZZ into such joint errors and makes it far harder to find. Without a coupling map
    to say where it is, both sums are therefore always counted.
    """
    if fit.data.readout_spoils_pairs:
        return 0.0, 0.0, None
    rates, errors = np.triu(fit.scan.any_error, 1)
    in_model = np.zeros(rates.shape, dtype=bool)
    for key, pair in fit.pairs.items():
        rates[key], errors[key] = pair.terms.value[1, -1, -1], pair.terms.stderr[1, -1, -1]
        in_model[key] = True
    for key in skipped:
        rates[key] = errors[key] = 0
    total, variance, significant = 0.0, 0.0, False
    twirled = fit.data.interleave == "twirl" and len(fit.data.depths) > 1
    blind = twirled and fit.data.options.coupling_map is None
    for pairs in in_model, ~in_model:
        rate, error = rates[pairs].sum(), float(np.linalg.norm(errors[pairs]))
        found = rate > critical_score(FLAG_LEVEL, 1) * error  # one side of each of two sums
        if found or blind:
            total, variance, significant = total + rate, variance + error**2, significant or found
    error = float(np.sqrt(variance))
    return total, error, Estimate(total, error) if significant else None


def survival(data: Dataset) -> Grouped:
    """Return the share of shots that one layer keeps, without what preparation and readout lose.

    The logarithm of the share kept at depth k is fitted as a + b k + c k². The last term, which
    needs four depths, allows for a loss that depends on the state.
    """
    shares = {depth: data.survival(depth) for depth in data.samples}
    if len(shares) == 1:
        return shares[1]
    logarithms = [share.apply(np.log(share.value), 1 / share.value) for share in shares.values()]
    attempted = np.bincount(data.snapshots.repetitions, data.snapshots.attempted)[list(shares)]
    errors = np.hypot([x.stderr for x in logarithms], 1 / attempted)
    powers = np.vander(list(shares), 3 if len(shares) > 3 else 2, increasing=True)
    gains = np.linalg.pinv(powers / errors[:, None])[1:].sum(axis=0) / errors
    parts = [logarithm * gain for logarithm, gain in zip(logarithms, gains, strict=True)]
    total = sum(parts[1:], parts[0])
    return total.apply(np.exp(total.value), np.exp(total.value))
