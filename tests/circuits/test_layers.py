import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import BoxOp, Gate, Parameter, ParameterVector, Qubit
from qiskit.circuit.library import PauliEvolutionGate, UnitaryGate
from qiskit.quantum_info import Operator, SparsePauliOp, random_unitary
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.executor_estimator import Estimator
from qiskit_ibm_runtime.fake_provider import FakeGuadalupeV2
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_lowdeg import LowDegreeNoiseTomography, distinct_layers
from qiskit_lowdeg._circuits.boxes import is_box, layer_of_box
from tests.circuits.cases import circuit_of, listed, trotter


def layers_in(circuit):
    return [listed(layer) for layer in distinct_layers(circuit)]


@pytest.mark.parametrize("barriers", [False, True])
@pytest.mark.parametrize("boxed", [False, True])
def test_a_trotter_circuit_on_a_chain_has_two(barriers, boxed):
    circuit = trotter(12, 5, field=Parameter("h"), barriers=barriers)
    circuit.measure_all()
    if boxed:
        circuit = generate_boxing_pass_manager().run(circuit)
    untouched = circuit.copy()
    assert layers_in(circuit) == [
        [("rzz", 0.4, qubit, qubit + 1) for qubit in range(start, 11, 2)] for start in (0, 1)
    ]
    for layer in distinct_layers(circuit):
        assert (layer.num_qubits, layer.num_clbits, layer.num_parameters) == (12, 0, 0)
    assert circuit == untouched


def test_order_does_not_matter_but_direction_and_angle_do():
    same = circuit_of(4, ("cz", 0, 1), ("cx", 2, 3), ("cx", 2, 3), ("h", 0), ("cz", 1, 0))
    assert layers_in(same) == [[("cz", 0, 1), ("cx", 2, 3)]]
    assert len(layers_in(circuit_of(2, ("cx", 0, 1), ("cx", 1, 0), ("cx", 0, 1)))) == 2
    angles = [0.3, 0.1 + 0.2, 0.31]
    assert len(layers_in(circuit_of(2, *[("rzz", angle, 0, 1) for angle in angles]))) == 2


def test_barriers_choose_the_layers():
    assert len(layers_in(circuit_of(4, ("cz", 0, 1), ("cz", 2, 3)))) == 1
    assert len(layers_in(circuit_of(4, ("cz", 0, 1), ("barrier",), ("cz", 2, 3)))) == 2


def test_unbound_angles_stay_unbound():
    a, b = ParameterVector("angle", 2)
    circuit = circuit_of(2, ("rzz", 2 * a, 0, 1), ("rzz", 2 * a, 1, 0), ("rzz", b, 0, 1))
    first, second = distinct_layers(circuit)
    assert (set(first.parameters), set(second.parameters)) == ({a}, {b})
    with pytest.raises(ValueError, match="assign_parameters"):
        LowDegreeNoiseTomography(first)
    first.assign_parameters([0.2], inplace=True)
    assert listed(first) == [("rzz", 0.4, 0, 1)]
    assert circuit.num_parameters == 2


def test_custom_gates_are_told_apart_by_their_matrices():
    one, other = (random_unitary(4, seed=seed) for seed in (1, 2))
    circuit = QuantumCircuit(2)
    for unitary in one, other, one:
        circuit.append(UnitaryGate(unitary), [0, 1])
    assert [Operator(layer) for layer in distinct_layers(circuit)] == [one, other]


def test_subcircuits_and_control_flow_are_searched():
    terms = [("ZZ", [q, q + 1], 0.2) for q in (0, 2, 1)] + [("X", [0], 1.0)]
    circuit = QuantumCircuit(5, 1)
    circuit.append(PauliEvolutionGate(SparsePauliOp.from_sparse_list(terms, 4)), [1, 2, 3, 4])
    circuit.measure(0, 0)
    circuit.reset(0)
    with circuit.if_test((0, 1)):
        circuit.cx(4, 0)
    with circuit.for_loop(range(3)), circuit.box():
        circuit.cz(3, 1)
    circuit.append(circuit_of(2, ("h", 0), ("ecr", 0, 1)).to_instruction(), [3, 2])
    assert layers_in(circuit) == [
        [("rzz", 0.4, 1, 2), ("rzz", 0.4, 3, 4)],
        [("rzz", 0.4, 2, 3)],
        [("cx", 4, 0)],
        [("cz", 3, 1)],
        [("ecr", 3, 2)],
    ]


def test_circuits_without_layers_and_bad_input():
    assert distinct_layers(QuantumCircuit()) == distinct_layers(circuit_of(2, ("h", 0))) == []
    with pytest.raises(ValueError, match="must be a QuantumCircuit, not list"):
        distinct_layers([QuantumCircuit(2)])
    with pytest.raises(ValueError, match=r"'opaque' on qubits \[0, 1, 2\].*Transpile"):
        distinct_layers(circuit_of(3, ("append", Gate("opaque", 3, []), [0, 1, 2])))


def test_a_transpiled_circuit_gives_layers_that_the_experiment_can_narrow():
    backend, chain = FakeGuadalupeV2(), [7, 4, 1, 2]
    circuit = transpile(trotter(4, 3), backend, initial_layout=chain, optimization_level=1)
    layers = distinct_layers(circuit)
    assert [[set(gate[1:]) for gate in listed(layer)] for layer in layers] == [
        [{1, 2}, {4, 7}],
        [{1, 4}],
    ]
    assert [layer.num_qubits for layer in layers] == [16, 16]
    assert LowDegreeNoiseTomography(layers[0], physical_qubits=chain).num_qubits == 4


@pytest.mark.parametrize("seed", range(4))
def test_they_are_the_layers_that_the_estimator_finds(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(7)
    for _ in range(30):
        qubits = rng.permutation(7).tolist()
        circuit.sx(qubits[0])
        circuit.cx(*qubits[1:3])
        if rng.random() < 0.2:
            circuit.barrier(qubits[2:5])
    estimator = Estimator(AerSimulator(), {"resilience": {"pec_mitigation": True}})
    estimator.options.twirling.strategy = "all"
    boxes = estimator.find_unique_layers([(circuit, "Z" * 7)])
    theirs = {frozenset(listed(layer_of_box(box)[0])) for box in boxes}
    assert {frozenset(layer) for layer in layers_in(circuit)} == theirs
    assert len(distinct_layers(circuit)) == len(boxes)


def test_a_box_in_any_form_becomes_a_layer_on_ascending_qubits():
    circuit = circuit_of(9, ("sx", 4), ("h", 8), ("cx", 8, 2))
    circuit.measure_active()
    boxed = generate_boxing_pass_manager(twirling_strategy="active_circuit").run(circuit)
    for form in boxed, boxed.data[0], boxed.data[0].operation:
        layer, qubits = layer_of_box(form)
        assert is_box(form)
        assert (listed(layer), layer.num_qubits, qubits) == ([("cx", 2, 0)], 3, (2, 4, 8))
    assert not is_box(circuit) and not is_box(circuit.data[0])


def test_a_plain_box_keeps_its_gates_and_follows_the_instructions_qubits():
    circuit = QuantumCircuit(6)
    circuit.append(BoxOp(circuit_of(2, ("h", 0), ("cx", 0, 1))), [5, 3])
    layer, qubits = layer_of_box(circuit.data[0])
    assert (listed(layer), qubits) == ([("h", 1), ("cx", 1, 0)], (3, 5))


@pytest.mark.parametrize(
    "bits", [[QuantumRegister(2), QuantumRegister(2)], [[Qubit() for _ in range(4)]]]
)
def test_qubits_of_no_single_register_are_numbered_only_by_their_circuit(bits):
    circuit = QuantumCircuit(*bits)
    with circuit.box():
        circuit.cz(1, 2)
    assert layer_of_box(circuit)[1] == (1, 2)
    with pytest.raises(ValueError, match="Give the circuit that holds the box"):
        layer_of_box(circuit.data[0])


def test_what_is_not_one_box_of_gates_is_refused():
    circuit = circuit_of(3, ("cz", 0, 1), ("cz", 1, 2), ("measure_all",))
    boxed = generate_boxing_pass_manager().run(circuit)
    beside = circuit_of(3, ("append", BoxOp(circuit_of(2, ("cz", 0, 1))), [0, 1]), ("x", 2))
    for bad, message in [
        (boxed, "different boxes.*distinct_layers"),
        (boxed.data[-1], "holds measure"),
        (beside, r"x on \[2\] outside"),
        (circuit, "holds no box"),
        (circuit.data[0], "Expected a box.*'cz'"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer_of_box(bad)
