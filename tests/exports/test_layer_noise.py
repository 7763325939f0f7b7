import re
from pathlib import Path

import pytest
from qiskit import transpile
from qiskit.circuit import Parameter
from qiskit.quantum_info import Clifford, PauliLindbladMap, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.executor_estimator import Estimator
from samplomatic.transpiler import generate_boxing_pass_manager

from qiskit_lowdeg import layer_noise_model
from tests.circuits.cases import Known, circuit_of
from tests.device.cases import transmons
from tests.transmons.stand_in import TransmonService


def estimator(**resilience):
    options = {"resilience": {"pec_mitigation": True, "measure_mitigation": False, **resilience}}
    return Estimator(AerSimulator(), options)


def boxes_of(circuit, types="gates"):
    return estimator().find_unique_layers([(circuit, "Z" * circuit.num_qubits)], types)


def terms(noise):
    found = {(letters, *qubits): round(rate, 6) for letters, qubits, rate in noise.to_sparse_list()}
    return {term: rate for term, rate in found.items() if rate}


@pytest.mark.slow
def test_the_manuals_recipe_removes_the_bias_of_the_estimator(monkeypatch, tmp_path):
    device, noise = transmons()
    page = (Path(__file__).parents[2] / "docs" / "acting.md").read_text("utf-8")
    recipe = {}
    exec(re.search(r"from \S+ import XGate.*?\n\n\n(?=print)", page, re.S)[0], recipe)
    backend = TransmonService(device).install(monkeypatch, tmp_path).backend()
    # X on qubit 0 spreads to qubit 1, whose 2% of preparation error it never meets.
    steps = [("h", 0), *[("cz", 0, 1), ("cz", 1, 2)] * 13]
    circuit = transpile(
        circuit_of(3, *steps), backend, initial_layout=range(3), optimization_level=0
    )
    options = {"resilience": {"pec_mitigation": True}, "default_precision": 0.003}
    runner = Estimator(backend, options | {"twirling": {"shots_per_randomization": 16}})
    runner.options.resilience.measure_noise_learning.num_randomizations = 6000
    boxes = runner.find_unique_layers([(circuit, "IZX")])
    runner.options.resilience.layer_noise_model = layer_noise_model(boxes, noise)
    plain = runner.run([(circuit, "IZX")]).result()[0].data.evs
    corrected = recipe["with_preparation_corrected"](runner, circuit, "IZX", noise, [0, 1, 2])
    # The run leaves 2ε uncertain by 0.007, and the shots add 0.004.
    assert corrected == pytest.approx(1, abs=0.024)
    assert plain > 1.024


def test_each_box_gets_its_estimate_on_its_qubits_in_ascending_order():
    circuit = circuit_of(8, ("h", 6), ("cz", 6, 3), ("cz", 3, 1), ("cz", 3, 6))
    rates = [("X", [0], 0.01), ("YZ", [1, 2], 0.02), ("ZX", [0, 3], 0.03), ("Z", [3], 0.04)]
    first = Known(circuit_of(4, ("cz", 0, 1), ("id", 2)), [], rates, (6, 3, 1, 0))
    second = Known(circuit_of(8, ("cz", 1, 3)), [], [("Y", [6], 0.05)])
    boxes = boxes_of(circuit)
    model = layer_noise_model(iter(boxes), iter([second, first]))
    assert [box for box, _ in model] == boxes
    # The runtime's boxes grow to take in each qubit that has been used so far.
    assert [(noise.num_qubits, terms(noise)) for _, noise in model] == [
        (2, {("X", 1): 0.01, ("Y", 0): 0.02, ("Z", 1): 0.03}),
        (3, {("Y", 2): 0.05}),
        (3, {("X", 2): 0.01, ("ZY", 0, 1): 0.02, ("Z", 2): 0.03}),
    ]


@pytest.mark.parametrize("measured", ["after", "before"])
@pytest.mark.parametrize("wanted", ["after", "before"])
def test_the_noise_stands_on_the_side_that_the_box_names(measured, wanted):
    layer = circuit_of(4, ("dcx", 2, 0), ("ecr", 1, 3))  # dcx is not its own inverse
    rates = [("X", [0], 0.01), ("ZY", [2, 3], 0.02), ("Z", [1], 0.03)]
    known = Known(layer, [], rates, site=measured)
    boxing = generate_boxing_pass_manager(inject_noise_targets="gates", inject_noise_site=wanted)
    ((_, noise),) = layer_noise_model(boxing.run(layer.compose(layer)), known)
    paulis = SparsePauliOp.from_sparse_list(rates, 4).paulis
    if measured != wanted:
        paulis = paulis.evolve(Clifford(layer), frame="s" if wanted == "after" else "h")
    labels = [label.lstrip("-") for label in paulis.to_labels()]
    expected = PauliLindbladMap.from_list(list(zip(labels, [0.01, 0.02, 0.03], strict=True)))
    assert terms(noise) == terms(expected)


def test_noise_is_not_carried_through_a_gate_that_is_not_clifford():
    layer = circuit_of(2, ("rzz", 0.3, 0, 1))
    boxed = circuit_of(2, ("box", layer, [0, 1], []))
    with pytest.raises(ValueError, match="site='after'"):
        layer_noise_model(boxed, Known(layer, [], [("X", [0], 0.01)], site="before"))


CX = circuit_of(3, ("cx", 0, 1))
UNBOUND = circuit_of(2, ("box", circuit_of(2, ("rzz", Parameter("a"), 0, 1)), [0, 1], []))


@pytest.mark.parametrize(
    ("estimates", "message"),
    [
        ([], r"cx on \[0, 1\] has no estimate.*none"),
        (Known(circuit_of(3, ("cx", 1, 0))), r"no estimate.*cx on \[1, 0\]"),
        (Known(circuit_of(3, ("cz", 0, 1))), "no estimate"),
        (Known(circuit_of(3, *[("cx", 0, 1)] * 3)), "no estimate"),
        (Known(circuit_of(4, ("cx", 0, 1), ("cx", 2, 3))), "no estimate"),
        (Known(CX, physical_qubits=(1, 2, 0)), "no estimate"),
        (Known(CX, physical_qubits=(0, 1, 7)), r"idle qubits \[2\]"),
        ([Known(CX), Known(CX)], "Two estimates"),
        (Known(CX, site="gate"), "site='gate'"),
        ([CX], "got a QuantumCircuit"),
        (None, "got a NoneType"),
    ],
)
def test_a_box_without_one_fitting_estimate_is_refused(estimates, message):
    boxes = boxes_of(circuit_of(3, ("cz", 1, 2), ("cx", 0, 1)))[1:]
    with pytest.raises(ValueError, match=message):
        layer_noise_model(boxes, estimates)


def test_what_is_not_a_box_of_bound_gates_is_refused():
    for boxes, message in [
        (boxes_of(CX, "all"), "types='gates'"),
        ([CX], "holds no box"),
        (3, "Expected a box"),
        (UNBOUND, "assign its parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            layer_noise_model(boxes, Known(CX))


def test_boxes_that_were_asked_for_before_mitigation_was_on_give_a_warning():
    boxes = Estimator(AerSimulator()).find_unique_layers([(CX, "ZZZ")])
    with pytest.warns(UserWarning, match="Switch on"):
        assert layer_noise_model(boxes, Known(CX)) == []
