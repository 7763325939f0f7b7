import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import CZGate, RZGate
from qiskit.quantum_info import Operator, Statevector, state_fidelity
from qiskit.transpiler import PassManager, generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from samplomatic.transpiler import generate_boxing_pass_manager

from benchmarks import cancelling
from benchmarks._on_transmons import measure
from benchmarks._transmons import Device
from benchmarks._transmons.shots import Machine
from qiskit_lowdeg import CancelCoherentErrors, LowDegreeNoiseTomography, distinct_layers
from qiskit_lowdeg.simulation import PlantedNoise
from tests.circuits.cases import Known, circuit_of, learn, listed, rotation, trotter

# A rotation that is left without the test expecting it is a failure.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CZ = circuit_of(3, ("cz", 0, 1))
TWO_CZ = circuit_of(5, ("cz", 0, 1), ("cz", 2, 3))


def with_errors(circuit, errors, site="after"):
    """The circuit's unitary, with rotations beside each two-qubit gate on the given pairs."""
    total = Operator(np.eye(2**circuit.num_qubits) * np.exp(1j * circuit.global_phase))
    for gate in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
        parts = [] if gate.name == "barrier" else [(Operator(gate.operation), qubits)]
        if parts and tuple(qubits) in errors:
            parts.append((rotation(errors[tuple(qubits)], circuit.num_qubits), None))
        for part, on in parts if site == "after" else parts[::-1]:
            total = total.compose(part, on)
    return total


def pulses(circuit):
    return {name: count for name, count in circuit.count_ops().items() if name != "rz"}


def on_wire(circuit, qubit):
    return [g for g, i in zip(listed(circuit), circuit.data, strict=True) if qubit_in(i, qubit)]


def qubit_in(instruction, qubit):
    return any(bit._index == qubit for bit in instruction.qubits)


def leaving(estimates, circuit):
    """The corrected circuit and the table of what is left, which a warning must announce."""
    cancel = CancelCoherentErrors(estimates)
    with pytest.warns(UserWarning, match="rotations are left"):
        return cancel(circuit), cancel.left


@pytest.mark.slow
def test_on_aer_the_infidelity_of_six_steps_falls_twentyfold():
    model = NoiseModel()
    for pair, angles in {
        (0, 1): (0.05, -0.03),
        (2, 3): (0.04, 0.06),
        (1, 2): (-0.05, 0.02),
    }.items():
        phases = Operator(RZGate(angles[1])).tensor(Operator(RZGate(angles[0])))
        for order in 1, -1:
            model.add_quantum_error(coherent_unitary_error(phases.data), "cz", pair[::order])
            phases = phases.reverse_qargs()
    device = AerSimulator(noise_model=model)
    circuit = transpile(trotter(4, 6, field=0.8), basis_gates=["rz", "sx", "cz"], seed_transpiler=1)
    estimates = []
    for seed, layer in enumerate(distinct_layers(circuit)):
        experiment = LowDegreeNoiseTomography(
            layer, device, num_settings=600, repetitions=(0, 1, 4, 16), seed=seed
        )
        experiment.analysis.set_options(plot=False)
        data = experiment.run(shots=128, seed_simulator=seed).block_for_results()
        estimates.append(data.artifacts("noise_estimate").data)

    def infidelity(candidate):
        candidate = candidate.copy()
        candidate.save_density_matrix()
        state = device.run(candidate, method="density_matrix").result().data()["density_matrix"]
        return 1 - state_fidelity(state, Statevector(circuit))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a false alarm among the terms is no failure of the pass
        corrected = PassManager([CancelCoherentErrors(estimates)]).run(circuit)
    assert infidelity(circuit) > 20 * infidelity(corrected)
    assert pulses(corrected) == pulses(circuit)


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("gate", ["cz", "cx", "ecr", "iswap"])
@pytest.mark.parametrize("basis", [["u"], ["rz", "sx"], ["rz", "rx"]])
def test_one_qubit_rotations_are_undone_exactly_in_the_circuits_gates(site, gate, basis):
    rng, circuit = np.random.default_rng(1), QuantumCircuit(3)
    for step in range(4):
        if step:
            circuit.barrier()
            getattr(circuit, gate)(2, 0)
            circuit.barrier()
        for qubit in range(3):
            single = circuit_of(1, ("u", *rng.uniform(0.3, 1.2, 3), 0))
            circuit.compose(transpile(single, basis_gates=basis), [qubit], inplace=True)
    terms = [(letter, (q,), rng.uniform(-0.1, 0.1)) for q in range(3) for letter in "XYZ"]
    known = Known(circuit_of(3, (gate, 0, 1)), terms, physical_qubits=(2, 0, 1), site=site)
    corrected = CancelCoherentErrors(known)(circuit)
    placed = [(letter, [(2, 0, 1)[q]], angle) for letter, (q,), angle in terms]
    assert with_errors(corrected, {(2, 0): placed}, site) == Operator(circuit)
    assert pulses(corrected) == pulses(circuit)


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize(
    ("gates", "pauli"),
    [
        ([("cx", 0, 1)], "ZZ"),  # a Z on the other side
        ([("ecr", 0, 1)], "ZI"),
        ([("ry", 0.3, 0), ("cz", 0, 1), ("ry", 0.3, 0)], "XZ"),  # an X on the other side
        ([("sx", 0), ("cz", 0, 1), ("sx", 0)], "YI"),  # a Z beyond the pulse
        ([("h", 0), ("t", 0), ("barrier",), ("cz", 0, 1), ("barrier",), ("t", 0)], "XZ"),
        ([("t", 0), ("barrier",), ("cz", 0, 1), ("t", 0), ("barrier",), ("h", 0)], "XI"),
        ([("rzz", 0.4, 0, 1)], "ZZ"),
    ],
)
def test_rotations_that_have_a_free_equivalent(gates, pauli, site):
    circuit = circuit_of(2, *gates)
    if site == "before":
        circuit = circuit.reverse_ops()
    terms = [(pauli.replace("I", ""), (0, 1)[: 2 - pauli.count("I")], 0.1)]
    corrected = CancelCoherentErrors(Known(*distinct_layers(circuit), terms, site=site))(circuit)
    assert with_errors(corrected, {(0, 1): terms}, site) == Operator(circuit)
    assert sum(pulses(corrected).values()) <= sum(pulses(circuit).values())


@pytest.mark.parametrize("barriers", [False, True])
def test_zz_crosstalk_is_folded_into_the_rzz_of_the_other_layer(barriers):
    circuit = trotter(4, 3, barriers=barriers)
    circuit.h(range(4))
    even = [("ZZ", (0, 1), 0.02), ("ZZ", (1, 2), 0.05), ("Z", (3,), 0.03)]
    odd = [("ZZ", (2, 3), -0.04), ("ZZ", (0, 1), 0.06)]
    layers = distinct_layers(circuit)
    cancel = CancelCoherentErrors([Known(layers[1], odd), Known(layers[0], even)])
    if not barriers:  # the idle qubits' rx may then run before or after the odd layer
        with pytest.warns(UserWarning, match="put barriers"):
            corrected = cancel(circuit)
        assert cancel.left.physical_qubits.tolist() == [(0, 1), (2, 3)]
        assert with_errors(corrected, {(0, 1): even[:1], (2, 3): even[1:]}) == Operator(circuit)
        return
    corrected = cancel(circuit)
    assert with_errors(corrected, {(2, 3): even, (1, 2): odd}) == Operator(circuit)
    assert pulses(corrected) == pulses(circuit)


def test_it_says_what_it_left_and_changes_nothing_for_it():
    terms = [("ZZ", (0, 1), 0.03), ("X", (0,), -0.05), ("XY", (0, 2), 0.04)]
    circuit = circuit_of(3, ("sx", 0), ("cz", 0, 1), ("sx", 0), ("reset", 1), ("cz", 1, 0))
    circuit.sx(0)
    cancel = CancelCoherentErrors(Known(CZ, terms))
    manager = PassManager([cancel])
    with pytest.warns(UserWarning, match=r"X by -0.05 rad on qubits \[0\].*ZZ by 0.03"):
        assert manager.run(circuit) == circuit
    assert manager.property_set["coherent_errors_left"] is cancel.left
    assert cancel.left.drop(columns="reason").values.tolist() == [
        ["X", (0,), -0.05, 2],
        ["XY", (0, 2), 0.04, 2],
        ["ZZ", (0, 1), 0.03, 2],
    ]
    for reason, words in zip(cancel.left.reason, ["pulse", "entangling", "rzz"], strict=True):
        assert words in reason


def test_zz_neither_crosses_a_pulse_nor_takes_an_rzz_out_of_its_native_range():
    layer = circuit_of(2, ("rzz", 0.02, 0, 1))
    assert leaving(Known(layer, [("ZZ", (0, 1), 0.05)]), layer)[0] == layer
    circuit = circuit_of(3, ("cz", 0, 1), ("sx", 1), ("rzz", 0.4, 0, 1))
    estimates = [Known(CZ, [("ZZ", (0, 1), 0.05)]), Known(circuit_of(2, ("rzz", 0.4, 0, 1)))]
    assert leaving(estimates, circuit)[0] == circuit


def test_unbound_one_qubit_angles_survive():
    angle, terms = Parameter("a"), [("X", (0,), 0.1), ("Z", (1,), 0.05)]
    circuit = circuit_of(3, ("cz", 0, 1), ("rx", angle, 0), ("ry", angle, 1))
    corrected = CancelCoherentErrors(Known(CZ, terms))(circuit).assign_parameters([0.7])
    assert with_errors(corrected, {(0, 1): terms}) == Operator(circuit.assign_parameters([0.7]))
    assert leaving(Known(CZ, [("Y", (0,), 0.1)]), circuit)[0] == circuit


def test_an_idle_qubit_is_corrected_only_where_its_wait_is_known():
    known = Known(CZ, [("Z", (2,), 0.1)])
    circuit = circuit_of(3, ("h", 2), ("cz", 0, 1), ("h", 2))
    assert leaving(known, circuit)[0] == circuit
    marked = circuit_of(3, ("h", 2), ("cz", 0, 1), ("id", 2), ("sx", 2))
    expected = [("h", 2), ("id", 2), ("rz", -0.1, 2), ("sx", 2)]
    assert on_wire(CancelCoherentErrors(known)(marked), 2) == expected
    assert on_wire(CancelCoherentErrors(known)(CZ.compose(CZ)), 2) == [("rz", -0.2, 2)]


def test_part_of_a_layer_gets_only_the_corrections_of_its_gates():
    terms = [("Z", (0,), 0.1), ("Z", (2,), 0.2), ("Z", (4,), 0.3)]
    corrected, left = leaving(Known(TWO_CZ, terms), circuit_of(5, ("cz", 1, 0)))
    assert listed(corrected) == [("cz", 1, 0), ("rz", -0.1, 0)]
    assert left.physical_qubits.tolist() == [(4,)]


def test_a_gate_in_several_layers_takes_the_one_that_stands_there():
    estimates = [Known(TWO_CZ, [("Z", (0,), 0.1)]), Known(CZ, [("Z", (0,), 0.2)])]
    circuit = circuit_of(5, ("cz", 0, 1), ("cz", 2, 3), ("cz", 0, 1))
    for order in estimates, estimates[::-1]:
        corrected = CancelCoherentErrors(order)(circuit)
        assert [gate[1] for gate in on_wire(corrected, 0) if gate[0] == "rz"] == [-0.1, -0.2]


def test_layers_that_run_side_by_side_correct_a_shared_idle_qubit_once():
    terms = [("Z", (2,), 0.1)]
    estimates = [Known(CZ, terms, physical_qubits=on) for on in [(0, 1, 4), (2, 3, 4)]]
    assert on_wire(leaving(estimates, TWO_CZ)[0], 4) == [("rz", -0.1, 4)]


def test_layers_with_several_gates_on_a_qubit_or_with_one_qubit_gates():
    gates = [("cx", 0, 1), ("rz", 0.4, 1), ("cx", 0, 1), ("sx", 2)]
    layer = circuit_of(3, *gates)
    known = Known(layer, [("Z", (1,), 0.1), ("Z", (2,), 0.2)])
    expected = circuit_of(3, *[*gates, ("rz", -0.1, 1), ("rz", -0.2, 2)] * 2)
    assert CancelCoherentErrors(known)(layer.compose(layer)) == expected
    other = circuit_of(3, ("cx", 0, 1), ("rz", 0.5, 1), ("cx", 0, 1), ("sx", 2))
    with pytest.warns(UserWarning, match="No measured layer"):
        assert CancelCoherentErrors(known)(other) == other
    single = Known(circuit_of(1, ("rx", 0.5, 0)), [("X", (0,), 0.125)], physical_qubits=(1,))
    corrected = CancelCoherentErrors(single)(circuit_of(2, ("rx", 0.5, 0), ("rx", 0.5, 1)))
    assert corrected == circuit_of(2, ("rx", 0.5, 0), ("rx", 0.375, 1))


SPECTATOR = Known(circuit_of(2, ("sx", 0), ("id", 1)), [("Z", (1,), 0.1)])


@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        ([("sx", 0), ("rz", 0.3, 0), ("sx", 0)], [("rz", -0.2, 1)]),
        ([("sx", 0), ("id", 1), ("h", 1)] * 2, [("id", 1), ("rz", -0.1, 1), ("h", 1)] * 2),
        (
            [("h", 1), ("barrier",), ("sx", 0), ("barrier",), ("h", 1)],
            [("h", 1), ("barrier", 0, 1), ("rz", -0.1, 1), ("barrier", 0, 1), ("h", 1)],
        ),
    ],
)
def test_the_spectator_of_a_one_qubit_layer_is_corrected_where_it_waits(gates, expected):
    assert on_wire(CancelCoherentErrors(SPECTATOR)(circuit_of(2, *gates)), 1) == expected


def test_a_spectator_that_may_be_busy_is_left():
    circuit = circuit_of(2, ("sx", 0), ("h", 1))
    corrected, left = leaving(SPECTATOR, circuit)
    assert corrected == circuit and "barriers" in left.reason.item()


def test_a_drive_that_reaches_the_spectator_is_undone_in_its_next_gate():
    terms = [("X", (1,), 0.05), ("Y", (1,), -0.02), ("Z", (1,), 0.1)]
    step = circuit_of(2, ("sx", 0), ("barrier",), ("u", 0.3, 0.4, 0.5, 1), ("barrier",))
    circuit = step.compose(step)
    corrected = CancelCoherentErrors(Known(SPECTATOR.layer, terms))(circuit)
    assert with_errors(corrected, {(0,): terms}) == Operator(circuit)
    assert pulses(corrected) == pulses(circuit)


def test_the_spectator_of_several_pulses_is_corrected_once_for_each_whole_layer():
    layer = circuit_of(3, ("sx", 0), ("id", 1), ("sx", 2))
    known = Known(layer, [("Z", (1,), 0.1)])
    twice = circuit_of(3, ("sx", 0), ("sx", 0), ("sx", 2), ("sx", 2))
    assert on_wire(CancelCoherentErrors(known)(twice), 1) == [("rz", -0.2, 1)]
    corrected, left = leaving(known, circuit_of(3, ("sx", 0)))
    assert on_wire(corrected, 1) == [] and "whole layer" in left.reason.item()


def test_zz_with_an_unused_qubit_of_the_device_is_undone_as_a_z():
    backend = FakeManilaV2()
    circuit = transpile(circuit_of(2, ("h", 0), ("cx", 0, 1)), backend, initial_layout=[2, 1])
    terms = [("ZZ", (2, 3), 0.1), ("Z", (4,), 0.2), ("X", (3,), 0.0)]
    cancel = CancelCoherentErrors(Known(*distinct_layers(circuit), terms))
    corrected = cancel(circuit)
    state = Statevector.from_label("00000").evolve(with_errors(corrected, {(2, 1): terms}))
    assert state.equiv(Statevector(circuit))
    assert on_wire(corrected, 3) == on_wire(corrected, 4) == []
    assert corrected.layout == circuit.layout
    manager = generate_preset_pass_manager(backend=backend, initial_layout=[2, 1])
    manager.post_optimization = PassManager([cancel])
    assert manager.run(circuit_of(2, ("h", 0), ("cx", 0, 1))) == corrected
    # A circuit that is not laid out may be a part of a larger one, in which qubit 3 is in use.
    with pytest.warns(UserWarning, match="ZZ by 0.1"):
        assert cancel(circuit_of(5, ("cx", 2, 1))).layout is None


def test_boxes_and_control_flow_are_corrected_inside_unless_twirled():
    known = Known(CZ, [("Z", (0,), 0.1)], physical_qubits=(3, 1, 0))

    def build(angle):
        circuit = QuantumCircuit(4, 1, name="program", metadata={"a": 1})
        circuit.measure(2, 0)
        for scope in lambda: circuit.box(), lambda: circuit.if_test((0, 1)):
            with scope():
                circuit.cz(1, 3)
                if angle:
                    circuit.rz(angle, 3)
        return circuit

    corrected = CancelCoherentErrors(known)(build(0))
    assert (corrected, corrected.name, corrected.metadata) == (build(-0.1), "program", {"a": 1})
    twirled = generate_boxing_pass_manager().run(circuit_of(4, ("cz", 1, 3)))
    corrected, left = leaving(known, twirled)
    assert corrected == twirled and "twirled" in left.reason[0]


def test_gates_that_were_not_measured_are_named():
    cancel = CancelCoherentErrors(Known(CZ, [("Z", (0,), 0.1)]))
    with pytest.warns(UserWarning, match=r"no measured layer.*cz on \[2, 3\]"):
        assert cancel(TWO_CZ).count_ops()["rz"] == 1
    with pytest.warns(UserWarning, match="No measured layer occurs"):
        cancel(circuit_of(2, ("cx", 0, 1)))


def test_the_estimates_warnings_are_passed_on_and_bad_input_is_refused():
    with pytest.warns(UserWarning, match="The noise drifted"):
        CancelCoherentErrors(Known(CZ, warnings=("The noise drifted.",)))
    for estimates, message in [
        (Known(CZ, site="gate"), "site='gate'"),
        ([Known(CZ), Known(CZ)], "Two estimates"),
        (CZ, "got a QuantumCircuit"),
    ]:
        with pytest.raises(ValueError, match=message):
            CancelCoherentErrors(estimates)


@pytest.mark.parametrize("flag", ["misfit", "not converged", "drift, strong"])
def test_a_rotation_that_a_flag_puts_in_doubt_is_left(flag):
    corrected, left = leaving(Known(CZ, [("Z", (0,), 0.1)], flag=flag), CZ)
    assert corrected == CZ
    assert (left.pauli.item(), left.occurrences.item()) == ("Z", 1)
    assert "flagged" in left.reason.item()


def test_an_average_over_drift_or_over_fewer_depths_is_still_undone():
    corrected = CancelCoherentErrors(Known(CZ, [("Z", (0,), 0.1)], flag="drift, too deep"))(CZ)
    assert listed(corrected) == [("cz", 0, 1), ("rz", -0.1, 0)]


def test_a_gate_that_does_nothing_is_left_alone_and_its_neighbour_is_corrected():
    layer = circuit_of(4, ("cz", 0, 1), ("cz", 2, 3))
    planted = PlantedNoise(4).add_channel(CZGate(), [0, 1]).add_rotation("Z", [3], 0.2)
    noise = learn(layer, planted.add_readout_error(0.01), 1000, 64)
    with pytest.warns(UserWarning):
        cancel = CancelCoherentErrors(noise)
        corrected = cancel(layer)
    assert listed(corrected)[2:] == [("rz", pytest.approx(-0.2, abs=0.05), 3)]
    assert {qubit for qubits in cancel.left.physical_qubits for qubit in qubits} == {0, 1}


@pytest.mark.slow
def test_a_zz_that_twirled_rows_confirm_is_cancelled_in_spite_of_a_resonant_leak():
    device, layer = Device(2, 0, gate_zz=0.05, leakage=2e-3), circuit_of(2, ("cz", 0, 1))
    device.chip.leak_beat[:] = (17 * np.pi + 0.1) / 68e-9  # its phase hardly advances
    device._machine = Machine(device.chip)
    noise, circuit = measure(layer, device, 60), cancelling.ising_circuit(2)
    assert "misfit" in noise.gates().flag[0]
    with pytest.warns(UserWarning):
        corrected = CancelCoherentErrors(noise)(circuit)
    before, after = (cancelling.infidelities(device, x, circuit)[1] for x in (circuit, corrected))
    assert after < before / 4
