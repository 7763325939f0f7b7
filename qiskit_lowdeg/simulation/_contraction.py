"""Sums over the indices of a product of small tensors."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import rustworkx as rx

#: A tensor and the index on each of its axes. Any number of factors may share an index.
Factor = tuple[np.ndarray, tuple[int, ...]]

_MAX_TENSOR = 2**22


def contract(factors: Sequence[Factor], kept: Sequence[int] = ()) -> np.ndarray:
    """Sum the product of the factors over every index but ``kept``.

    Raises:
        ValueError: If the factors are linked too densely.
    """
    order, complete = _elimination_order(factors, kept, _MAX_TENSOR)
    if not complete:
        raise ValueError("The errors are linked too densely for exact values.")
    return _multiply(_eliminate(factors, order), kept)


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
    total, held = np.ones(()), []
    ordered = sorted(factors, key=lambda factor: factor[0].size)
    for count, (tensor, on) in enumerate(ordered, 1):
        axes = [label[index] for index in on]
        result = [label[i] for i in kept] if count == len(ordered) else sorted({*held, *axes})
        total, held = np.einsum(total, held, tensor, axes, result), result
    return total
