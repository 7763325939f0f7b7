"""Exact χ entries and marginals of clusters that share mixtures.

Given every mixture's choice the clusters are independent, so each quantity is a product over
clusters, averaged over the choices: a tensor network with one index per mixture.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from functools import partial

import numpy as np

from qiskit_lowdeg._paulis import chi_functionals, digits, embedded, from_digits
from qiskit_lowdeg.simulation._clusters import Branch, Cluster, Mixture

_MAX_COMBINATIONS = 2**14
_MAX_TENSOR = 2**24
_CHUNK = 2**17

#: A tensor and the name of each axis: a mixture, or a cluster's rows or columns.
Factor = tuple[np.ndarray, tuple[Hashable, ...]]


def chi_entry(clusters: Sequence[Cluster], left: np.ndarray, right: np.ndarray) -> complex:
    """Return χ[left, right], given the letter on each qubit."""
    factors = []
    for cluster in clusters:
        qubits = list(cluster.qubits)
        if cluster.steps:
            factors.append(
                _tabulate(cluster, partial(_entry, cluster, left[qubits], right[qubits]))
            )
        elif left[qubits].any() or right[qubits].any():
            return 0j
    return complex(contract(factors, ()))


def _entry(cluster: Cluster, left: np.ndarray, right: np.ndarray, actions: np.ndarray) -> complex:
    # An entry of χ weighs exactly one element in each column of the PTM.
    letters = digits(4, cluster.width)
    rows = letters ^ left ^ right
    single = chi_functionals(left, right, 1)
    weights = single[np.arange(cluster.width), rows, letters].prod(axis=1)
    size, rows = len(letters), from_digits(rows, 4)
    total = 0j
    for columns in np.array_split(np.arange(size), max(1, size * size // _CHUNK)):
        images = _columns(cluster, columns, actions)
        total += weights[columns] @ images[rows[columns], np.arange(len(columns))]
    return total


def _columns(cluster: Cluster, columns: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return columns of the cluster's PTM when each branch takes the given action."""
    units = np.zeros((4**cluster.width, len(columns)))
    units[columns, np.arange(len(columns))] = 1
    return cluster.evolve(units, np.repeat(actions[:, None], len(columns), axis=1))


def sub_ptm(cluster: Cluster, places: Sequence[int], actions: np.ndarray) -> np.ndarray:
    """Return the PTM of the listed places in a cluster, with the rest traced out."""
    kept = embedded(places)
    pieces = np.array_split(kept, max(1, len(kept) * 4**cluster.width // _CHUNK))
    return np.hstack([_columns(cluster, piece, actions)[kept] for piece in pieces])


def marginal_ptm(clusters: Sequence[Cluster], qubits: Sequence[int], lossy: bool) -> np.ndarray:
    """Return the PTM of ``qubits``. The other clusters matter only if they may lose shots."""
    factors = []
    for cluster in clusters:
        places = [i for i, qubit in enumerate(cluster.qubits) if qubit in qubits]
        if places or lossy:
            tensor, names = _tabulate(cluster, partial(sub_ptm, cluster, places))
            legs = [(side, cluster.qubits[i]) for side in "rc" for i in reversed(places)]
            factors.append((tensor.reshape(*tensor.shape[:-2], *[4] * len(legs)), (*names, *legs)))
    legs = [(side, qubit) for side in "rc" for qubit in reversed(qubits)]
    return contract(factors, legs).reshape(4 ** len(qubits), -1)


def combinations(cluster: Cluster) -> np.ndarray:
    """Return every combination of the branches' actions, one row each."""
    counts = [len(branch.actions) for branch in cluster.branches]
    if math.prod(counts) > _MAX_COMBINATIONS:
        raise ValueError(
            f"{len(counts)} far-reaching errors meet on qubits {list(cluster.qubits)}: too many "
            "for exact values, though they can be sampled. Plant the nearest with add_channel."
        )
    return np.array(list(itertools.product(*map(range, counts))), dtype=np.int16)


def by_option(values: np.ndarray, branches: Sequence[Branch]) -> Factor:
    """Turn values for each combination of actions into a tensor with an axis per mixture.

    The last index of such an axis is "no option". The values' other axes follow, and have no names.
    """
    values = values.reshape((*(len(branch.actions) for branch in branches), *values.shape[1:]))
    for axis, branch in enumerate(branches):
        values = values.take(np.append(branch.action_of, 0), axis=axis)
    return values, tuple(branch.mixture for branch in branches)


def _tabulate(cluster: Cluster, function: Callable[[np.ndarray], np.ndarray | complex]) -> Factor:
    return by_option(np.array([function(row) for row in combinations(cluster)]), cluster.branches)


def contract(factors: Sequence[Factor], kept: Sequence[Hashable]) -> np.ndarray:
    """Average a product of factors over the mixtures, the cheapest first."""
    holders: dict[Mixture, set[int]] = defaultdict(set)
    pool = dict(enumerate(factors))
    for index, (_, names) in pool.items():
        for name in names:
            if isinstance(name, Mixture):
                holders[name].add(index)

    def cost(mixture: Mixture) -> int:
        return len({name for index in holders[mixture] for name in pool[index][1]})

    while holders:
        mixture = min(holders, key=cost)
        merged = sorted(holders.pop(mixture))
        chances = np.append(mixture.probabilities, 1 - mixture.probabilities.sum())
        tensor, names = _product([(chances, (mixture,)), *map(pool.pop, merged)])
        pool[merged[0]] = tensor.sum(axis=0), names[1:]
        for name in names[1:]:
            if isinstance(name, Mixture):
                holders[name] = holders[name] - set(merged) | {merged[0]}
    tensor, names = _product(list(pool.values()))
    return tensor.transpose([names.index(name) for name in kept])


def _product(factors: Sequence[Factor]) -> Factor:
    sizes = {n: size for tensor, on in factors for n, size in zip(on, tensor.shape, strict=True)}
    if math.prod(sizes.values()) > _MAX_TENSOR:
        raise ValueError(
            "The far-reaching errors are linked too densely for exact values, though they can be "
            "sampled. Ask for a smaller marginal, or plant fewer."
        )
    names = tuple(sizes)
    total = np.ones([1] * len(names))
    for tensor, on in factors:
        order = np.argsort([names.index(name) for name in on]).tolist()
        total = total * tensor.transpose(order).reshape([sizes[n] if n in on else 1 for n in names])
    return total, names
