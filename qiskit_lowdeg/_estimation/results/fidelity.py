"""The layer's process fidelity, by the best method that the data support."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import mul

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._estimation.products.factor import Factor
from qiskit_lowdeg._estimation.products.means import nonzero
from qiskit_lowdeg._estimation.products.whole_layer import WholeLayer
from qiskit_lowdeg._estimation.statistics import ONE_EVENT, Grouped

_TOLERATED_WIDENING = 1.25  # for an estimate that assumes nothing about correlations
_DISAGREEMENT = 3.5


def block_fidelity(fit: LayerFit, whole: WholeLayer, block: int) -> Grouped:
    """Return χ[I,I] of one block with the rest traced out."""
    own = fit.alone(block) if len(fit.data.depths) == 1 else fit.blocks[block]
    if own is not None:
        return own.fidelity
    mean = whole.mean([whole.identity(block)]).with_floor(ONE_EVENT / fit.data.samples[1].num_shots)
    return mean.linear(np.real, mean.floor)


def layer_fidelity(fit: LayerFit, whole: WholeLayer) -> tuple[Grouped, str]:
    """Return the fidelity and the name of the method.

    The product of the blocks' fidelities has the least variance, but counts an error that spans
    blocks more than once. The significant ones are put right. The rest is checked with the
    whole-layer estimator, or where that is hopeless with the sum over all pairs of blocks, and that
    result is taken if it disagrees or is nearly as precise.
    """
    blocks = range(len(fit.data.blocks))
    repeated = len(fit.data.depths) > 1
    parts = [block_fidelity(fit, whole, block) for block in blocks]
    depths = " across depths" if repeated else ""
    if len(parts) == 1:
        return parts[0], f"fit of the one block{depths}"
    product = reduce(mul, parts)
    best, method = product, f"product of block fidelities{depths}"
    if fit.pairs:
        best = _with_crosstalk(fit, whole, parts)
        method += ", corrected for significant crosstalk"
    if whole.doubt(blocks) is None:
        other, name = product + _excess(whole, blocks), "whole-layer estimator"
    else:
        pairs = _pair_sum([whole.identity(block) for block in blocks])
        other = product * pairs.apply(np.exp(pairs.value), np.exp(pairs.value))
        name = "product of block fidelities, corrected for the correlations of all pairs"
    difference = (other - best).with_floor(ONE_EVENT / fit.data.samples[1].num_shots)
    if difference.score > _DISAGREEMENT or other.stderr < _TOLERATED_WIDENING * best.stderr:
        return other, name
    return best, method


def _with_crosstalk(fit: LayerFit, whole: WholeLayer, parts: list[Grouped]) -> Grouped:
    """Multiply the fidelities of clusters of linked blocks."""
    clusters = DisjointSet(range(len(parts)))
    for key in fit.pairs:
        clusters.merge(*key)
    factors = []
    for members in map(sorted, clusters.subsets()):
        product = reduce(mul, [parts[block] for block in members])
        if len(members) > 1 and len(fit.data.depths) == 1 and whole.doubt(members) is None:
            factors.append(product + _excess(whole, members))
            continue
        for key, pair in fit.pairs.items():
            for _, _, chance in pair.flips() if key[0] in members else ():
                product = product / (chance * -1.0 + 1.0)
        factors.append(product)
    return reduce(mul, factors)


def _excess(whole: WholeLayer, blocks: Sequence[int]) -> Grouped:
    """Return the joint fidelity of some blocks less the product of theirs, from depth one."""
    factors = [whole.identity(block) for block in blocks]
    excess = whole.mean(factors) - reduce(mul, [whole.mean([factor]) for factor in factors])
    joint_readout = 0.0
    if (correlation := whole.data.readout.correlation) is not None:
        joint_readout = _joint_readout(factors, correlation.stderr, 2) ** 0.5
    # Errors of the calibration inside a block are common to both terms, and cancel.
    return excess.linear(np.real, joint_readout * np.prod([f.mean.value[0] for f in factors]))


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


def _pair_sum(factors: Sequence[Factor]) -> Grouped:
    """Return the sum over all pairs of blocks of the relative covariance of their g_II."""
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
    if (correlation := factors[0].data.readout.correlation) is None:
        return result
    error = _joint_readout(factors, correlation.stderr, 2) ** 0.5
    return result.with_floor(error) - _joint_readout(factors, correlation.value, 1)
