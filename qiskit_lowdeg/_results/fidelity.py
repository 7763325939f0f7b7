"""The layer's process fidelity, by the best method that the data support."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Sequence
from functools import reduce
from itertools import chain
from operator import mul

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._estimation.crosstalk.remainder import echoed_loss, remainder
from qiskit_lowdeg._statistics import ONE_EVENT, Grouped
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.means import nonzero
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_TOLERATED_WIDENING = 1.25  # for an estimate that assumes less about correlations
# The scores from which such an estimate overrules the product. Joint errors that the product counts
# twice can only make it too low; errors on three blocks make its correction by pairs too high.
_IF_EXPECTED, _OTHERWISE = 2.5, 5.0
_ALL_PAIRS = "corrected for the correlations of all pairs"


def block_fidelity(fit: LayerFit, whole: WholeLayer, block: int) -> Grouped:
    """Return χ[I,I] of one block with the rest traced out."""
    own = fit.alone(block) if len(fit.data.depths) == 1 else fit.blocks[block]
    return _from_depth_one(whole, block) if own is None else own.fidelity


def _from_depth_one(whole: WholeLayer, block: int) -> Grouped:
    event = ONE_EVENT / whole.data.samples[1].num_shots
    mean = whole.mean([whole.identity(block)]).with_floor(event)
    return mean.linear(np.real, mean.floor)


def layer_fidelity(fit: LayerFit, whole: WholeLayer) -> tuple[Grouped, str]:
    """Return the fidelity and the name of the method.

    The product of the blocks' fidelities has the least variance, but counts an error that spans
    blocks more than once. The significant ones are put right. The rest is checked with estimates
    that assume less, and one of those is taken if it disagrees or is nearly as precise.
    """
    blocks = range(len(fit.data.blocks))
    depths = " across depths" if len(fit.data.depths) > 1 else ""
    parts = [block_fidelity(fit, whole, block) for block in blocks]
    if len(parts) == 1:
        return parts[0], f"fit of the one block{depths}"
    name = f"product of block fidelities{depths}"
    if fit.data.readout_spoils_pairs:
        return reduce(mul, parts), name
    shallow = _shallow_clusters(fit, whole)
    for block in chain(*shallow) if depths else ():
        parts[block] = _from_depth_one(whole, block)
    product, best = reduce(mul, parts), _with_crosstalk(fit, whole, parts, shallow)
    method = name + (", corrected for significant crosstalk" if fit.pairs else "")
    checks = []
    if depths:
        (turns, turns_error), (rest, error) = (
            remainder(fit, flips=False),
            remainder(fit, flips=True),
        )
        echoed = echoed_loss(fit) * best.value
        product, best = product.with_floor(echoed), best.with_floor(echoed)
        if not _may_span_three(fit, blocks):
            checks.append((best * np.exp(rest), error * best.value, f"{name}, {_ALL_PAIRS}"))
        best = (best * np.exp(turns)).with_floor(turns_error * best.value)
        method += f"{' and' if fit.pairs else ', corrected for'} weak joint rotations"
    # Without calibration, depth one alone cannot tell joint readout errors from the layer's.
    if whole.doubt(blocks) is None and (not depths or 0 in fit.data.samples):
        label = f"{name}, corrected by the " * bool(depths) + "whole-layer estimator"
        excess = _excess(whole, blocks)
        checks.append((product + excess.linear(np.real), excess.floor, label))
    elif not depths:
        pairs = _pair_sum(whole)
        other = product * pairs.linear(np.real).apply(np.exp(pairs.value), np.exp(pairs.value))
        checks.append((other, pairs.floor * other.value, f"{name}, {_ALL_PAIRS}"))
    least, event = best.stderr, ONE_EVENT / fit.data.samples[1].num_shots
    for other, floor, label in checks:
        # A check that is taken brings its own error, which the groups' scatter does not hold.
        difference = (other - best).linear(np.real, np.hypot(floor, event))
        expected = difference.value > 0 or method.endswith(_ALL_PAIRS)
        overruled = difference.score > (_IF_EXPECTED if expected else _OTHERWISE)
        if overruled or other.with_floor(floor).stderr < _TOLERATED_WIDENING * least:
            best, method = other.with_floor(floor), label
    return best, method


def _shallow_clusters(fit: LayerFit, whole: WholeLayer) -> list[list[int]]:
    """Return the clusters of linked blocks whose joint fidelity is read from depth one alone.

    Depth one assumes nothing of a cluster's noise. It is taken where no pair uses more, and where
    the fits of pairs may not describe the noise.
    """
    linked = DisjointSet(range(len(fit.data.blocks)))
    for key in fit.pairs:
        linked.merge(*key)
    shallow = []
    for members in map(sorted, linked.subsets()):
        depths = {pair.deepest for key, pair in fit.pairs.items() if key[0] in members}
        if (depths == {1} or _may_span_three(fit, members)) and whole.doubt(members) is None:
            shallow.append(members)
    return shallow


def _with_crosstalk(
    fit: LayerFit, whole: WholeLayer, parts: list[Grouped], shallow: list[list[int]]
) -> Grouped:
    """Multiply the blocks' fidelities, counting each significant joint error once."""
    inside = {block for members in shallow for block in members}
    factors = [part for block, part in enumerate(parts) if block not in inside]
    factors += [reduce(mul, [parts[b] for b in own]) + _excess(whole, own) for own in shallow]
    product = reduce(mul, factors)
    for key, pair in fit.pairs.items():
        for _, _, chance in () if key[0] in inside else pair.flips():
            product = product / (chance * -1.0 + 1.0)
    return product


def _may_span_three(fit: LayerFit, blocks: Container[int]) -> bool:
    """Whether joint flips close a triangle among the blocks, as one error on all three would."""
    partners = defaultdict(set)
    for (a, b), pair in fit.pairs.items():
        if a in blocks and (pair.modelled[1].any() or not pair.modelled.any()):
            partners[a].add(b)
            partners[b].add(a)
    return any(own & partners[other] for own in partners.values() for other in own)


def _excess(whole: WholeLayer, blocks: Sequence[int]) -> Grouped:
    """Return the joint fidelity of some blocks less the product of theirs, from depth one."""
    factors = [whole.identity(block) for block in blocks]
    excess = whole.mean(factors) - reduce(mul, [whole.mean([factor]) for factor in factors])
    # Errors of the calibration inside a block are common to both terms, and cancel.
    excess = excess.linear(np.real)
    scale = np.prod([factor.mean.value[0] for factor in factors])
    return excess.with_floor(_unseen_error(factors, excess.stderr, scale))


def _unseen_error(factors: Sequence[Factor], scatter: float, scale: float) -> float:
    """Return what the groups' scatter misses of the error of a sum over pairs of blocks.

    That is the error of the joint readout errors, and any shortfall against the error that
    independent blocks would have: the sum is of rare coincidences, which a run may lack.
    """
    sample, variances = factors[0].sample, []
    for factor in factors:
        table = factor.table(slice(None))[:, :, 0]
        squares = sample.frequencies(factor.block) * (table[:, :-1] - table[:, -1:]) ** 2
        variances.append(
            sample.weights @ squares.sum(axis=1) / nonzero(factor.mean.value[0], 0.1) ** 2
        )
    pairs = (np.sum(variances) ** 2 - np.sum(np.square(variances))) / 2
    variance = max(scale**2 * pairs / sample.num_shots - scatter**2, 0)
    if (correlation := factors[0].data.readout.correlation) is not None:
        variance += scale**2 * _joint_readout(factors, correlation.stderr, 2)
    return float(np.sqrt(variance))


def _joint_readout(factors: Sequence[Factor], matrix: np.ndarray, power: int) -> float:
    """Return Σ (matrix × relative responses)^power over the pairs of qubits in different blocks."""
    qubits = [qubit for factor in factors for qubit in factor.qubits]
    responses = np.array(
        [
            f.stretch([i])[0] / nonzero(f.mean.value[0])
            for f in factors
            for i in range(len(f.qubits))
        ]
    )
    owner = factors[0].data.block_of[qubits]
    terms = (
        matrix[np.ix_(qubits, qubits)] * (owner != owner[:, None]) * np.outer(responses, responses)
    )
    return float(np.sum(terms**power) / 2)


def _pair_sum(whole: WholeLayer) -> Grouped:
    """Return the sum over all pairs of blocks of the relative covariance of their g_II."""
    factors = [whole.identity(block) for block in range(len(whole.data.blocks))]
    sample = factors[0].sample
    rows = np.zeros(len(sample.rows))
    for chunk in sample.chunks([factor.block for factor in factors], 2**17):
        total, squares = np.zeros(chunk.weights.shape), np.zeros(chunk.weights.shape)
        for index, factor in enumerate(factors):
            table = factor.table(chunk.positions)[:, :, 0]
            table[:, :-1] -= factor.mean.value
            table[:, -1] -= factor.expected
            values = chunk.lookup(index, table / nonzero(factor.mean.value, 0.1))
            total += values
            squares += values**2
        np.add.at(rows, chunk.positions, np.sum(chunk.weights * (total**2 - squares), axis=1) / 2)
    result = sample.mean(rows / sample.weights)
    if (correlation := whole.data.readout.correlation) is not None:
        result -= _joint_readout(factors, correlation.value, 1)
    return result.with_floor(_unseen_error(factors, result.stderr, 1.0))
