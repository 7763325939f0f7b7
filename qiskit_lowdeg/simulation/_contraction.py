"""Sums over the indices of a product of small tensors."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import rustworkx as rx

#: A tensor and the index on each of its axes. Any number of factors may share an index.
Factor = tuple[np.ndarray, tuple[int, ...]]

_MAX_TENSOR = 2**22
# Summing out indices with up to three neighbours leaves only the lattice's bulk.
_SMALL_TENSOR = 4**3
# Singular values below this share of the largest are dropped. The sum then errs by a few times as
# much for each factor.
_TRUNCATION = 1e-11
_MAX_BOND = 256
_MAX_MERGED = 2**24
_TOO_DENSE = (
    "The errors are linked too densely for their χ to be computed, though they may still be "
    "sampled. Plant fewer or weaker errors between qubits, or ask for a smaller marginal."
)


def contract(factors: Sequence[Factor], kept: Sequence[int] = ()) -> np.ndarray:
    """Sum the product of the factors over every index but ``kept``.

    The sum is exact if its tensors fit in memory. Otherwise a single number comes from sweeping a
    matrix product state across the network.

    Raises:
        ValueError: If the factors are linked too densely.
    """
    order, complete = _elimination_order(factors, kept, _MAX_TENSOR)
    if complete:
        return _multiply(_eliminate(factors, order), kept)
    if kept:
        raise ValueError(_TOO_DENSE)
    return _sweep(_eliminate(factors, _elimination_order(factors, (), _SMALL_TENSOR)[0]))


def sweep_order(count: int, edges: Iterable[tuple[int, int]]) -> list[int]:
    """Order a graph's nodes so that, at any point, few nodes ahead touch the nodes behind."""
    graph = rx.PyGraph(multigraph=False)
    graph.add_nodes_from(range(count))
    graph.add_edges_from_no_data(list(edges))
    near = [set(graph.neighbors(node)) for node in range(count)]
    order: list[int] = []
    for component in sorted(map(min, rx.connected_components(graph))):
        # The farthest node from the farthest node lies on the rim.
        start = component
        for _ in range(2):
            start = min(rx.bfs_layers(graph, [start])[-1])
        front, reached = [start], {start}
        while front:
            node = min(front, key=lambda candidate: len(near[candidate] - reached))
            front.remove(node)
            front += sorted(near[node] - reached)
            reached |= near[node]
            order.append(node)
    return order


def _sweep(factors: Sequence[Factor]) -> np.ndarray:
    """Sum over every index, keeping the sum so far as a function of the indices on its rim."""
    indices = list(_sizes(factors))
    edges = [
        pair for _, on in factors for pair in itertools.combinations(map(indices.index, on), 2)
    ]
    rim = _Rim()
    for node in sweep_order(len(indices), edges):
        index = indices[node]
        rim.absorb([factor for factor in factors if index in factor[1]], index)
        factors = [factor for factor in factors if index not in factor[1]]
    return rim.tensors[0].reshape(()) * _multiply(factors, ())


class _Rim:
    """A matrix product state with a site for each open index, after a first site with none.

    All tensors but the one at ``centre`` are isometries, so that truncating there is optimal.
    """

    # Stand-ins for the indices of the two outer bonds of some sites, and of the first site.
    _LEFT, _RIGHT, _NONE = -1, -2, -3

    def __init__(self) -> None:
        self.tensors = [np.ones((1, 1, 1), dtype=complex)]
        self.indices = [self._NONE]
        self.centre = 0

    def absorb(self, factors: Sequence[Factor], index: int) -> None:
        """Multiply by the factors, and sum over an index that no later factor has."""
        wanted = dict.fromkeys([index, *_sizes(factors)])
        places = sorted(self.indices.index(i) for i in wanted if i in self.indices)
        start = stop = places[0] if places else len(self.indices)
        for place in places:
            for site in range(place, stop, -1):
                self._rewrite(site - 1, site + 1, [], [self.indices[site], self.indices[site - 1]])
            stop += 1
        order = self.indices[start:stop]
        at = order.index(index) if index in order else len(order)
        order[at : at + 1] = [i for i in wanted if i != index and i not in self.indices]
        if not order or not places:
            start -= 1
            order.insert(0, self.indices[start])
        self._rewrite(start, stop, factors, order)

    def _rewrite(self, start: int, stop: int, factors: Sequence[Factor], order: list[int]) -> None:
        """Merge some sites, multiply by the factors, and split into the listed indices."""
        self._move_centre(min(max(self.centre, start), stop - 1))
        sites, on = self.tensors[start:stop], self.indices[start:stop]
        sizes = _sizes(factors) | {i: site.shape[1] for i, site in zip(on, sites, strict=True)}
        if len(sites[0]) * math.prod(sizes.values()) * sites[-1].shape[2] > _MAX_MERGED:
            raise ValueError(_TOO_DENSE)
        merged = reduce(lambda left, right: np.tensordot(left, right, 1), sites)
        parts = [*factors, (merged, (self._LEFT, *on, self._RIGHT))]
        rest, tensors = _multiply(parts, [self._LEFT, *order, self._RIGHT]), []
        for _ in order[:-1]:
            matrix = rest.reshape(rest.shape[0] * rest.shape[1], -1)
            # The triangle of a QR factorisation has the same left singular vectors, and is small.
            triangle = np.asarray(np.linalg.qr(matrix.T, "r"))
            vectors, values, _ = np.linalg.svd(triangle.T, full_matrices=False)
            bond = max(1, int(np.count_nonzero(values > _TRUNCATION * values[0])))
            if bond > _MAX_BOND:
                raise ValueError(_TOO_DENSE)
            tensors.append(vectors[:, :bond].reshape(*rest.shape[:2], bond))
            rest = (vectors[:, :bond].conj().T @ matrix).reshape(bond, *rest.shape[2:])
        self.tensors[start:stop], self.indices[start:stop] = [*tensors, rest], order
        self.centre = start + len(tensors)

    def _move_centre(self, site: int) -> None:
        tensors = self.tensors
        for here in range(self.centre, site):
            isometry, rest = np.linalg.qr(tensors[here].reshape(-1, tensors[here].shape[2]))
            tensors[here] = isometry.reshape(*tensors[here].shape[:2], -1)
            tensors[here + 1] = np.tensordot(rest, tensors[here + 1], 1)
        for here in range(self.centre, site, -1):
            isometry, rest = np.linalg.qr(tensors[here].reshape(len(tensors[here]), -1).T)
            tensors[here] = isometry.T.reshape(-1, *tensors[here].shape[1:])
            tensors[here - 1] = tensors[here - 1] @ rest.T
        self.centre = site


def _sizes(factors: Iterable[Factor]) -> dict[int, int]:
    return {i: size for tensor, on in factors for i, size in zip(on, tensor.shape, strict=True)}


def _elimination_order(
    factors: Sequence[Factor], kept: Sequence[int], limit: int
) -> tuple[list[int], bool]:
    """Choose the index whose sum leaves the smallest tensor, again and again, up to a limit.

    Returns:
        The indices in order, and whether they are all but ``kept``.
    """
    sizes = _sizes(factors)
    near: dict[int, set[int]] = defaultdict(set)
    for _, on in factors:
        for index in on:
            near[index] |= set(on) - {index}

    def cost(index: int) -> int:
        return math.prod(sizes[other] for other in near[index])

    left = set(sizes) - set(kept)
    queue = sorted((cost(index), index) for index in left)
    order = []
    while queue and queue[0][0] <= limit:
        size, index = heapq.heappop(queue)
        if index not in left or size != cost(index):
            continue
        left.remove(index)
        order.append(index)
        for other in near[index]:
            near[other] = (near[other] | near[index]) - {index, other}
            if other in left:
                heapq.heappush(queue, (cost(other), other))
    return order, not left


def _eliminate(factors: Sequence[Factor], order: Iterable[int]) -> list[Factor]:
    """Sum over the listed indices, one at a time."""
    pool, keys = dict(enumerate(factors)), itertools.count(len(factors))
    holders: dict[int, list[int]] = defaultdict(list)
    for key, (_, on) in pool.items():
        for index in on:
            holders[index].append(key)
    for index in order:
        parts = [pool.pop(key) for key in holders.pop(index) if key in pool]
        others = tuple(other for other in _sizes(parts) if other != index)
        key = next(keys)
        pool[key] = _multiply(parts, others), others
        for other in others:
            holders[other].append(key)
    return list(pool.values())


def _multiply(factors: Sequence[Factor], kept: Sequence[int]) -> np.ndarray:
    """Multiply the factors, the smallest first, and sum over the indices that are not kept."""
    label = {index: number for number, index in enumerate(_sizes(factors))}
    total: Any = np.ones(())
    held: list[int] = []
    ordered = sorted(factors, key=lambda factor: factor[0].size)
    for count, (tensor, on) in enumerate(ordered, 1):
        axes = [label[index] for index in on]
        result = [label[i] for i in kept] if count == len(ordered) else sorted({*held, *axes})
        operands = [total, held, tensor, axes, result]
        total, held = np.einsum(*operands), result
    return total
