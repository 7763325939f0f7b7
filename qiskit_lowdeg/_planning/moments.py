"""Exact moments of a product of blocks' factors, under noise that may join the blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qiskit_lowdeg._planning.factor import BlockFactor
from qiskit_lowdeg.simulation._clusters import Cluster
from qiskit_lowdeg.simulation._exact import Factor, by_option, combinations, contract, sub_ptm

_MAX_ELEMENTS = 2**24


class TooLinked(ValueError):
    """The noise joins more qubits than an exact variance can take."""


class ClusterFactors:
    """A cluster's PTMs, one for each combination of actions, with an axis for each block."""

    def __init__(self, cluster: Cluster, factors: Sequence[BlockFactor]) -> None:
        self.branches = cluster.branches
        self.factors = factors
        actions = combinations(cluster)
        if len(actions) * max(16**cluster.width, len(actions)) > _MAX_ELEMENTS:
            raise TooLinked(
                f"The gates and the guessed noise join qubits {list(cluster.qubits)}, which is too "
                "much for an exact variance: the limit is six qubits, or five with far-reaching "
                "errors. Weak crosstalk hardly changes the variance, so leave it out."
            )
        places = [cluster.qubits.index(q) for factor in factors[::-1] for q in factor.qubits]
        sizes = [4 ** len(factor.qubits) for factor in factors]
        ptms = np.array([sub_ptm(cluster, places, row) for row in actions])
        paired = [axis for i in range(len(sizes)) for axis in (1 + i, 1 + len(sizes) + i)]
        self.ptms = ptms.reshape(-1, *sizes, *sizes).transpose(0, *paired).reshape(len(actions), -1)

    def linear(self, functionals: Sequence[np.ndarray]) -> Factor:
        """Return the mean of a product, given each block's functional."""
        values = self.ptms
        for functional in reversed(functionals):
            values = values.reshape(-1, functional.size) @ functional.ravel()
        return by_option(values, self.branches)

    def gram(self, conjugate: bool) -> np.ndarray:
        """Return the mean product of E[g | setting] under each pair of combinations."""
        images = self.ptms.T
        for factor in self.factors:
            columns = images.reshape(16 ** len(factor.qubits), -1)
            images = factor.quadratic(columns, conjugate).T
        return (images.reshape(self.ptms.shape) @ self.ptms.T).ravel()


def mean(
    parts: Sequence[ClusterFactors], coefficients: Callable[[BlockFactor], np.ndarray]
) -> complex:
    """Return the mean of the product over blocks of the sums with these coefficients."""
    return _total(
        [part.linear([f.functional(coefficients(f)) for f in part.factors]) for part in parts]
    )


def mean_square_of_means(parts: Sequence[ClusterFactors], conjugate: bool) -> complex:
    """Return the mean over settings of |E[G | setting]|², or of its plain square."""
    # Two shots of one setting throw their dice independently, so every mixture gets a twin.
    twins = {b.mixture: replace(b.mixture) for part in parts for b in part.branches}
    factors = []
    for part in parts:
        second = [replace(branch, mixture=twins[branch.mixture]) for branch in part.branches]
        factors.append(by_option(part.gram(conjugate), [*part.branches, *second]))
    return _total(factors)


def contrast_slopes(parts: Sequence[ClusterFactors]) -> dict[int, complex]:
    """Return how much of the estimator's mean is divided by each qubit's contrast."""
    functionals = [[f.functional(f.coefficients) for f in part.factors] for part in parts]
    whole = [part.linear(of_part) for part, of_part in zip(parts, functionals, strict=True)]
    slopes = {}
    for i, (part, of_part) in enumerate(zip(parts, functionals, strict=True)):
        for j, factor in enumerate(part.factors):
            for place, qubit in enumerate(factor.qubits):
                measured = np.arange(len(of_part[j]))[:, None] // 4**place % 4 > 0
                changed = part.linear([*of_part[:j], of_part[j] * measured, *of_part[j + 1 :]])
                slopes[qubit] = _total([*whole[:i], changed, *whole[i + 1 :]])
    return slopes


def _total(factors: Sequence[Factor]) -> complex:
    scalars = np.prod([tensor for tensor, names in factors if not names])
    return complex(scalars * contract([factor for factor in factors if factor[1]], ()))
