from itertools import combinations

import numpy as np
import pytest
from qiskit.transpiler import CouplingMap
from qiskit_ibm_runtime import fake_provider

from qiskit_lowdeg.plots._layout import block_layout, device_layout


def measure(positions, edges):
    """The length of each edge, and the distance between the closest two qubits."""
    lengths = np.array([np.linalg.norm(positions[a] - positions[b]) for a, b in edges])
    points = np.array(list(positions.values()))
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    return lengths, gaps[np.triu_indices(len(points), 1)].min()


@pytest.mark.parametrize(
    ("name", "size"),
    [("FakeFez", (15, 14)), ("FakeSherbrooke", (14, 12)), ("FakeTorino", (14, 13))],
)
def test_heavy_hex_devices_are_drawn_as_their_lattice(name, size):
    edges = getattr(fake_provider, name)().configuration().coupling_map
    positions = device_layout([], edges)
    lengths, closest = measure(positions, edges)
    assert set(lengths) == {1} and closest == 1
    assert tuple(np.ptp(list(positions.values()), axis=0)) == size
    assert positions[1] - positions[0] == pytest.approx((1, 0))


@pytest.mark.parametrize(
    "edges",
    [
        CouplingMap.from_heavy_hex(5),
        CouplingMap.from_ring(12),
        CouplingMap.from_line(100),
        CouplingMap.from_grid(4, 6),
        CouplingMap.from_full(6),
        [(0, 1), (1, 2), (1, 3), (3, 4)],
        [(0, 5), (2, 9)],
    ],
)
def test_other_graphs_keep_qubits_apart_and_neighbours_close(edges):
    positions = device_layout([200], list(edges))
    lengths, closest = measure(positions, edges)
    assert 200 in positions and closest > 0.8 and lengths.max() < 2.5


def test_blocks_without_a_device_are_kept_together():
    blocks = [(0, 9), (1,), (4, 2, 3), *((i, i + 1) for i in range(10, 150, 2))]
    positions = block_layout(blocks)
    lengths, closest = measure(positions, [p for block in blocks for p in combinations(block, 2)])
    width, height = np.ptp(list(positions.values()), axis=0)
    assert closest == pytest.approx(1) and lengths.max() < 2.01 and 1 < width / height < 2
