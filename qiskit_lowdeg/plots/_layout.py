"""Where to draw each qubit. Neighbours are about one unit apart, and y grows downwards."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import rustworkx as rx

Positions = dict[int, np.ndarray]

#: The radius of a qubit's disc, and the distance within which two are drawn as neighbours.
RADIUS, ADJACENT = 0.31, 1.5

_LONGEST_ROW = 16
_MOST_RELAXED = 400  # stress majorisation is cubic in the number of qubits
_ASPECT = 1.5


def device_layout(qubits: Iterable[int], edges: Iterable[tuple[int, int]]) -> Positions:
    """Return a position for each qubit, and for each end of an edge.

    A lattice that is numbered row by row, as heavy-hex and square devices are, is drawn exactly.
    """
    edges = list(edges)
    nodes = sorted({*qubits, *(qubit for edge in edges for qubit in edge)})
    graph = rx.PyGraph(multigraph=False)
    index = dict(zip(nodes, graph.add_nodes_from(nodes), strict=True))
    graph.add_edges_from_no_data([(index[a], index[b]) for a, b in edges])
    pieces = []
    for members in sorted(map(sorted, rx.connected_components(graph))):
        part = graph.subgraph(members)
        points = _lattice(part)
        if points is None:
            points = _relaxed(part)
        pieces.append(dict(zip(part.nodes(), points, strict=True)))
    return _shelved(pieces, gap=1.0)


def block_layout(blocks: Iterable[Sequence[int]]) -> Positions:
    """Return positions for a layer with no device: its blocks in rows, in order of their qubits."""
    pieces = [
        {qubit: np.array([i, 0.0]) for i, qubit in enumerate(block)}
        for block in sorted(map(sorted, blocks))
    ]
    return _shelved(pieces, gap=1.3)


def _lattice(graph: rx.PyGraph) -> np.ndarray | None:
    """Put consecutive numbers side by side and other neighbours in columns, if that fits."""
    points = np.zeros((len(graph), 2))

    def step(a: int, b: int) -> np.ndarray:
        change = graph[b] - graph[a]
        return np.sign(change) * np.array([1, 0] if abs(change) == 1 else [0, 1])

    for a, b in rx.dfs_edges(graph, 0):
        points[b] = points[a] + step(a, b)
    if len(np.unique(points, axis=0)) < len(points):
        return None
    if any(np.any(points[b] - points[a] != step(a, b)) for a, b in graph.edge_list()):
        return None
    if np.ptp(points[:, 1]) == 0 and len(points) > _LONGEST_ROW:
        return _snake(np.argsort(np.argsort(points[:, 0])))
    return points


def _snake(order: np.ndarray) -> np.ndarray:
    """Fold a chain into rows that run to and fro."""
    length = int(np.ceil(np.sqrt(1.4 * _ASPECT * len(order))))
    row, column = np.divmod(order, length)
    return np.column_stack([np.where(row % 2, length - 1 - column, column), 1.4 * row])


def _relaxed(graph: rx.PyGraph) -> np.ndarray:
    """Match distances on the page to those in the graph, by stress majorisation."""
    count = len(graph)
    if count > _MOST_RELAXED:
        return _snake(np.argsort(np.argsort(graph.nodes())))
    distances = rx.distance_matrix(graph)
    centre = np.eye(count) - 1 / count
    values, vectors = np.linalg.eigh(-centre @ distances**2 @ centre / 2)
    points = vectors[:, [-1, -2]] * np.sqrt(np.abs(values[[-1, -2]]))
    points += np.random.default_rng(0).normal(0, 0.05, points.shape)  # parts symmetric twins
    pull = 1 / np.where(distances > 0, distances, np.inf)
    solver = np.linalg.pinv(np.diag(np.sum(pull**2, axis=1)) - pull**2)
    for _ in range(150):
        ratio = pull / np.maximum(_gaps(points), 1e-9)
        points = solver @ (ratio.sum(axis=1)[:, None] * points - ratio @ points)
    points = points @ np.linalg.svd(points, full_matrices=False)[2].T
    points *= np.where(points[0] > 0, -1, 1)
    nearest = (_gaps(points) + np.diag(np.full(count, np.inf))).min()
    return points * np.clip(0.85 / max(nearest, 1e-9), 1, 4)


def _gaps(points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - points, axis=2)


def _shelved(pieces: list[Positions], gap: float) -> Positions:
    """Place separate drawings from left to right, in rows."""
    corners = [np.min(list(piece.values()), axis=0) for piece in pieces]
    sizes = np.array([np.ptp(list(piece.values()), axis=0) for piece in pieces]) + gap
    width = max(sizes[:, 0].max(), np.sqrt(_ASPECT * sizes.prod(axis=1).sum()), 7)
    positions: Positions = {}
    x = y = height = 0.0
    for piece, corner, size in zip(pieces, corners, sizes, strict=True):
        if x + size[0] > width + 1e-9:
            x, y, height = 0.0, y + height, 0.0
        positions |= {qubit: point - corner + (x, y) for qubit, point in piece.items()}
        x, height = x + size[0], max(height, size[1])
    return positions
