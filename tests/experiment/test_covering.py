"""Layers that cover a device."""

import pytest
from qiskit.circuit.library import CXGate, RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator

from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from tests.experiment.helpers import fake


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
