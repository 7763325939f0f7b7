"""What is submitted to a device: valid, the user's own layer, and on time."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, transpile
from qiskit.circuit import Gate
from qiskit.circuit.library import CZGate, RZZGate, UnitaryGate
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, process_fidelity, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error
from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_valid_rzz_pub

import qiskit_lowdeg
from qiskit_lowdeg._experiment.results import read_snapshots
from tests.experiment.helpers import (
    device_with,
    experiment_on,
    fake,
    layer_of,
    noise_of,
    snapshots_of,
    submitted,
)

FRACTIONAL = "FakeFractionalBackend"


def layers_in(circuit):
    """The instructions between each two barriers, as (operation, physical qubits)."""
    parts = [[]]
    for item in circuit.data:
        if item.name == "barrier":
            parts.append([])
        else:
            parts[-1].append(
                (item.operation, tuple(circuit.find_bit(q).index for q in item.qubits))
            )
    return parts[1:-2]


def check_submission(layer, backend, qubits):
    """Check every PUB against the target and the user's layer; return one layer's instructions."""
    experiment = experiment_on(layer, backend, qubits, num_settings=6, repetitions=(0, 1, 4))
    for pub in submitted(experiment)[0]:
        assert is_isa_circuit(pub.circuit, backend.target) == ""
        assert is_valid_rzz_pub(pub) == ""
        row = pub.circuit.metadata["settings"][0]
        assert len(layers_in(pub.circuit)) == (0, 1, 4)[row % 3]
        for steps in layers_in(pub.circuit):
            rebuilt = QuantumCircuit(len(qubits))
            for gate, on in steps:
                rebuilt.append(gate, [qubits.index(qubit) for qubit in on])
            assert Operator(rebuilt).equiv(Operator(layer))
    return layers_in(experiment._transpiled_circuits()[1])[0]


def names(steps):
    return [gate.name for gate, _ in steps if gate.name != "delay"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("device", "gate", "qubits"),
    [
        ("FakeFez", ("cz", 0, 1), [42, 41, 3]),
        ("FakeSherbrooke", ("ecr", 0, 1), [1, 0, 3]),
        (FRACTIONAL, ("rzz", 0.3, 0, 1), [1, 0, 3]),
    ],
)
def test_a_native_layer_is_left_alone(device, gate, qubits):
    layer = layer_of(3, gate, ("x", 2), ("x", 2), ("id", 2))
    assert names(check_submission(layer, fake(device), qubits)) == [gate[0], "x", "x", "id"]


@pytest.mark.parametrize(
    ("device", "gate", "two_qubit_gates"),
    [
        ("FakeFez", ("cx", 0, 1), ["cz"]),
        ("FakeFez", ("rzz", 0.3, 0, 1), ["cz", "cz"]),
        ("FakeFez", ("append", UnitaryGate(random_unitary(4, seed=1)), [1, 0]), ["cz"] * 3),
        ("FakeSherbrooke", ("ecr", 0, 1), ["ecr"]),
        *((FRACTIONAL, ("rzz", angle, 0, 1), ["rzz"]) for angle in (-0.3, 2.0, 3.5, -4.0, 7.0)),
    ],
)
def test_other_gates_are_translated_on_their_own_qubits(device, gate, two_qubit_gates):
    with pytest.warns(UserWarning, match=rf"on physical qubits .* runs as: .*{two_qubit_gates[0]}"):
        steps = check_submission(layer_of(3, gate), fake(device), [0, 1, 2])
    assert [gate.name for gate, on in steps if len(on) == 2] == two_qubit_gates
    assert [gate.name for gate, on in steps if 2 in on] == ["delay"]


def test_a_gate_that_borrows_a_native_name_is_not_taken_for_it():
    impostor = Gate("cz", 2, [])
    impostor.definition = layer_of(2, ("h", 0), ("cx", 0, 1))
    with pytest.warns(UserWarning, match="runs as"):
        steps = check_submission(layer_of(2, ("append", impostor, [0, 1])), fake("FakeFez"), [0, 1])
    assert "sx" in names(steps)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("qasm", [qasm2, qasm3])
def test_a_native_gate_stays_native_through_openqasm(qasm):
    read = QuantumCircuit.from_qasm_str if qasm is qasm2 else qasm3.loads
    layer = read(qasm.dumps(layer_of(2, ("ecr", 0, 1))))
    assert names(check_submission(layer, fake("FakeSherbrooke"), [1, 0])) == ["ecr"]


def test_gates_inside_a_wrapper_do_not_cancel():
    twice = layer_of(2, ("cz", 0, 1), ("cz", 0, 1)).to_gate()
    with pytest.warns(UserWarning, match="runs as: cz cz"):
        check_submission(layer_of(2, ("append", twice, [0, 1])), fake("FakeFez"), [0, 1])


def test_a_target_without_sx_gets_its_own_basis_changes():
    backend = GenericBackendV2(2, ["rx", "rz", "cz"], seed=1)
    assert names(check_submission(layer_of(2, ("cz", 0, 1)), backend, [0, 1])) == ["cz"]


def test_routing_never_happens():
    backend, layer = fake("FakeFez"), layer_of(2, ("cz", 0, 1))
    dead = next(edge for edge, known in backend.target["cz"].items() if known.error == 1)
    for qubits, message in ([0, 2], r"\[0, 2\].*not coupled"), (dead, "dead"), ([0, 156], "156"):
        with pytest.raises(ValueError, match=message):
            experiment_on(layer, backend, qubits)
        with pytest.raises(ValueError, match=message):
            experiment_on(layer, None, qubits).run(backend)
    with pytest.raises(ValueError, match=r"'ccx'.*\[0, 1, 2\]"):
        experiment_on(layer_of(3, ("ccx", 0, 1, 2)), backend)
    with pytest.raises(ValueError, match="not coupled"):
        experiment_on(layer, AerSimulator(coupling_map=[[0, 1], [1, 2]]), [0, 2])


def test_a_qubit_that_cannot_be_read_is_named():
    with pytest.warns(UserWarning, match=r"qubits \[84\]"):
        experiment_on(QuantumCircuit(2), fake("FakeSherbrooke"), [83, 84])


@pytest.mark.parametrize(("device", "gate"), [("FakeFez", "cz"), ("FakeSherbrooke", "ecr")])
def test_every_qubit_is_busy_for_the_whole_layer(device, gate):
    target = fake(device).target
    layer = layer_of(5, ("sx", 0), (gate, 1, 0), ("x", 2), ("delay", 0.05, 3, "us"))
    busy = np.zeros(5, int)
    for operation, on in check_submission(layer, fake(device), [0, 1, 2, 3, 4]):
        assert len({busy[qubit] for qubit in on}) == 1
        assert busy[on[0]] % target.pulse_alignment == 0
        if operation.name == "delay":
            busy[list(on)] += operation.params[0]
        else:
            busy[list(on)] += round(target[operation.name][on].duration / target.dt)
    longest = target["sx"][0,].duration + target[gate][1, 0].duration
    np.testing.assert_allclose(busy * target.dt, longest)


@pytest.mark.slow
def test_gate_infidelities_match_a_fake_devices_noise_model():
    backend = fake("FakeManilaV2")
    layer = layer_of(5, ("cx", 0, 1), ("cx", 4, 3))
    layer.data[0] = layer.data[0].replace(operation=layer.data[0].operation.to_mutable())
    layer.data[0].operation.label = "a label must not switch the noise off"
    experiment = experiment_on(layer, backend, num_settings=600, repetitions=(0, 1, 4, 16))
    experiment.analysis.set_options(slow_noise=False)
    gates = noise_of(experiment.run(shots=512, seed_simulator=1)).gates()
    target, errors = backend.target, NoiseModel.from_backend(backend)._local_quantum_errors["cx"]
    duration = max(target["cx"][edge].duration for edge in [(0, 1), (4, 3)])

    def wait(qubit, seconds):
        known = target.qubit_properties[qubit]
        return thermal_relaxation_error(known.t1, min(known.t2, 2 * known.t1), seconds)

    truth = {(2,): wait(2, duration).to_quantumchannel()}
    for edge in (0, 1), (4, 3):
        rest = duration - target["cx"][edge].duration
        padding = wait(edge[1], rest).tensor(wait(edge[0], rest)).to_quantumchannel()
        truth[tuple(sorted(edge))] = errors[edge].to_quantumchannel().compose(padding)
    assert len(gates) == 3
    for row in gates.itertuples():
        expected = 1 - process_fidelity(truth[row.qubits])
        assert abs(row.infidelity - expected) < 4 * row.infidelity_stderr < 0.25 * expected


@pytest.mark.slow
def test_a_transpiled_layer_on_fez_is_ordinary_input():
    backend = fake("FakeFez")
    wide = transpile(layer_of(2, ("append", CZGate(), [0, 1])), backend, initial_layout=[41, 42])
    few = experiment_on(wide, backend, [41, 42, 43], num_settings=900, repetitions=(0, 1, 16))
    few.analysis.set_options(slow_noise=False)
    row = noise_of(few.run(shots=128, seed_simulator=1)).gates().iloc[0]
    expected = 5 / 4 * backend.target["cz"][41, 42].error
    assert row.physical_qubits == (41, 42)
    assert abs(row.infidelity - expected) < 4 * row.infidelity_stderr < 0.4 * expected
    whole = experiment_on(wide, backend, num_settings=4)
    assert snapshots_of(whole, shots=2).num_qubits == 156
    assert [block.qubits for block in whole._blocks if block.name == "cz"] == [(41, 42)]


def test_a_devices_noise_model_on_a_gate_that_it_lacks_is_announced():
    backend = AerSimulator(noise_model=NoiseModel.from_backend(fake("FakeManilaV2")))
    with pytest.warns(UserWarning, match=r"\['cz'\].*without noise"):
        experiment_on(layer_of(4, ("cz", 0, 1), ("cx", 2, 3), ("rz", 1.0, 0)), backend)


def test_another_providers_backend_runs_the_circuits_itself():
    experiment = experiment_on(layer_of(2, ("cx", 0, 1)), BasicSimulator(), [2, 0], num_settings=8)
    data = experiment.run(shots=4, analysis=None).block_for_results()
    snapshots, _ = read_snapshots(data)
    assert isinstance(data.jobs()[0].backend(), BasicSimulator)
    np.testing.assert_array_equal(snapshots.outcomes[::2, 0], snapshots.prep_sign[::2])


def test_a_stabilizer_simulator_gets_cliffords_and_refuses_the_rest():
    backend = AerSimulator(method="stabilizer")
    layer = layer_of(2, ("append", RZZGate(np.pi / 2), [0, 1]))
    noise = noise_of(experiment_on(layer, backend, num_settings=400).run(shots=8, seed_simulator=1))
    assert noise.process_fidelity.value == pytest.approx(1, abs=5e-3)
    with pytest.raises(ValueError, match=r"'t'.*matrix_product_state"):
        experiment_on(layer_of(1, ("t", 0)), backend)


def test_a_change_of_basis_is_one_pulse_on_a_device_with_r():
    experiment = experiment_on(layer_of(2, ("cz", 0, 1)), device_with(["r", "cz"]), num_settings=4)
    assert [pub.circuit.count_ops()["r"] for pub in submitted(experiment)[0]] == [2 * 2] * 4


@pytest.mark.parametrize("interleave", [None, "twirl"])
def test_unequal_pulses_are_padded_to_one_length_with_legal_delays(interleave):
    backend = GenericBackendV2(3, ["rz", "sx", "x", "cz"], dt=1e-9, seed=1)
    target = backend.target
    target.min_length, target.granularity = 64, 16
    ticks = {"sx": [160, 176, 320], "x": [160, 176, 320], "rz": [0, 0, 0]}
    for name, lengths in ticks.items():
        for qubit, length in enumerate(lengths):
            target[name][qubit,].duration = length * 1e-9
    layer = layer_of(3, ("x", 0), ("x", 1), ("delay", 5, 2), ("delay", 0, 2))
    experiment = experiment_on(layer, backend, num_settings=4, interleave=interleave)
    circuit, clock, first = experiment._transpiled_circuits()[1], np.zeros(3), {}
    for item in circuit.data[:-3]:
        qubit = circuit.find_bit(item.qubits[0]).index
        if item.name == "barrier":
            assert np.ptp(clock) == 0
        elif item.name == "delay":
            assert item.params[0] >= 64 and item.params[0] % 16 == 0
            clock[qubit] += item.params[0]
        else:
            clock[qubit] += ticks[item.name][qubit]
        first.setdefault(qubit, item.name)
    # The faster qubits wait before they are prepared, where waiting does no harm.
    assert first == {0: "delay", 1: "delay", 2: "sx"}


def test_only_one_file_touches_the_frameworks_private_attributes():
    package = Path(qiskit_lowdeg.__file__).parent
    sources = {path: ast.parse(path.read_text("utf-8")) for path in package.rglob("*.py")}
    # A named tuple's methods are public. The hooks that qiskit-experiments has subclasses override
    # are defined here, and so count too.
    ours = {"_replace", "_asdict", "_fields"} | {
        node.attr if isinstance(node, ast.Attribute) else node.name
        for path, tree in sources.items()
        for node in ast.walk(tree)
        if path.name != "_internals.py"
        and (isinstance(node, ast.FunctionDef) or isinstance(getattr(node, "ctx", 0), ast.Store))
        and not isinstance(node, (ast.Name, ast.Subscript, ast.Tuple, ast.List, ast.Starred))
    }
    foreign = {
        (path.name, node.attr)
        for path, tree in sources.items()
        for node in ast.walk(tree)
        if path.name != "_internals.py"
        if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)
        if node.attr not in ours | {"_worker"}
    }
    assert not foreign
