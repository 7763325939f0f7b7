"""Layers that cover a device."""

from itertools import combinations

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, RXXGate, RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from tests.experiment.helpers import device_with, experiment_on, fake, snapshots_of


def edges_of(layer):
    return [tuple(layer.find_bit(qubit).index for qubit in item.qubits) for item in layer.data]


@pytest.mark.parametrize(
    ("backend", "gate", "most"),
    [
        (lambda: fake("FakeFez"), "cz", 3),
        (lambda: fake("FakeSherbrooke"), "ecr", 3),
        (lambda: GenericBackendV2(5, seed=1), "cx", 5),
    ],
)
def test_each_working_edge_is_covered_once(backend, gate, most):
    layers, known = covering_layers(backend()), backend().target[gate]
    working = {edge for edge in known if known[edge].error < 1}
    edges = [edge for layer in layers for edge in edges_of(layer)]
    assert len(layers) <= most
    assert set(edges) <= working
    assert sorted(map(sorted, edges)) == sorted(map(sorted, set(map(frozenset, working))))
    for layer in layers:
        assert (layer.depth(), list(layer.count_ops())) == (1, [gate])


def test_a_part_of_the_device_with_a_chosen_gate():
    qubits = [3, 2, 1]
    layers = covering_layers(fake("FakeFractionalBackend"), gate=RZZGate(0.3), qubits=qubits)
    assert sorted(sorted(edge) for layer in layers for edge in edges_of(layer)) == [[1, 2], [1, 3]]
    assert layers[0].data[0].operation == RZZGate(0.3)
    assert LowDegreeNoiseTomography(layers[0], physical_qubits=qubits).num_qubits == 3


def test_bad_input():
    with pytest.raises(ValueError, match="no coupling map"):
        covering_layers(AerSimulator())
    with pytest.raises(ValueError, match="'cx'"):
        covering_layers(fake("FakeFez"), gate=CXGate())
    with pytest.raises(ValueError, match="no working edge"):
        covering_layers(fake("FakeFez"), qubits=[0, 2])
    with pytest.raises(ValueError, match="200"):
        covering_layers(fake("FakeFez"), qubits=[0, 200])


@pytest.mark.parametrize(
    ("native", "expected"),
    [("cz", CZGate()), ("rxx", RXXGate(np.pi / 2)), (RXXGate(np.pi / 4), RXXGate(np.pi / 4))],
)
@pytest.mark.filterwarnings("error:.*not native")
def test_an_all_to_all_device_is_covered_and_runs(native, expected):
    backend = device_with(["r", native], width=5)
    layers = covering_layers(backend)
    edges = sorted(edge for layer in layers for edge in edges_of(layer))
    assert (edges, len(layers)) == (list(combinations(range(5), 2)), 5)
    assert all(item.operation == expected for layer in layers for item in layer.data)
    snapshots = snapshots_of(experiment_on(layers[0], backend, num_settings=8), shots=2)
    np.testing.assert_array_equal(snapshots.outcomes[::2, 0], snapshots.prep_sign[::2])
    assert "coupling_map" not in snapshots.metadata


def test_a_dead_qubit_is_left_out_of_device_wide_layers():
    backend = fake("FakeSherbrooke")
    layer, alive = covering_layers(backend)[0], tuple(sorted(set(range(127)) - {84}))
    for arguments in (layer, backend), (layer,), (QuantumCircuit(127), backend):
        with pytest.warns(UserWarning, match=r"Qubits \[84\] are left out"):
            experiment = LowDegreeNoiseTomography(*arguments)
        assert experiment.physical_qubits == alive
    assert "[84] are left out" in experiment._metadata()["notes"][0]
    with pytest.warns(UserWarning, match=r"does not work on qubits \[84\]"):
        assert LowDegreeNoiseTomography(layer, backend, range(127)).num_qubits == 127


def test_the_edges_of_a_dead_qubit_are_not_covered():
    backend = GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1)
    backend.target["measure"][2,].error = 0.5
    assert [edges_of(layer) for layer in covering_layers(backend)] == [[(0, 1)]]
