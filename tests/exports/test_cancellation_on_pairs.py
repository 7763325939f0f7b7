"""Two-qubit rotations that the gates on their pair undo, and the gain that the pass predicts."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import RXXGate, RZZGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, process_fidelity
from qiskit.transpiler import Target

from qiskit_lowdeg import CancelCoherentErrors, distinct_layers
from tests.circuits.cases import Known, circuit_of, listed, rotation, trotter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CZ = circuit_of(2, ("cz", 0, 1))
ZZ = [("ZZ", (0, 1), 0.03)]


def noisy(circuit, estimates):
    """The circuit's unitary, with each estimate's rotations beside the gates that they lie on."""
    errors = {}
    for known in estimates:
        for name, *arguments in listed(known.layer):
            qubits = frozenset(q for q in arguments if isinstance(q, int))
            terms = [term for term in known.rotations if {*term[1]} <= qubits]
            errors[name, qubits] = rotation(terms, circuit.num_qubits), known.site
    total = Operator(np.eye(2**circuit.num_qubits) * np.exp(1j * circuit.global_phase))
    for gate in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in gate.qubits]
        error, site = errors.get((gate.name, frozenset(qubits)), (None, None))
        if site == "before":
            total = total.compose(error)
        if gate.name not in ("barrier", "delay"):
            total = total.compose(Operator(gate.operation), qubits)
        if site == "after":
            total = total.compose(error)
    return total


def infidelity(candidate, circuit, estimates):
    return 1 - process_fidelity(noisy(candidate, estimates), noisy(circuit, []))


def schedule(circuit):
    """What each qubit runs, but for the changes of frame."""
    gates = [(gate, row) for gate, row in zip(circuit.data, listed(circuit), strict=True)]
    return [
        [row for gate, row in gates if qubit in gate.qubits and gate.name != "rz"]
        for qubit in circuit.qubits
    ]


def on_a_line(circuit, gate="cz", level=1, **options):
    couplers = [[qubit, qubit + 1] for qubit in range(circuit.num_qubits - 1)]
    line = GenericBackendV2(
        circuit.num_qubits, ["rz", "sx", "x", gate], coupling_map=couplers, seed=1
    )
    layout = range(circuit.num_qubits)
    return transpile(
        circuit, line, optimization_level=level, initial_layout=layout, seed_transpiler=1, **options
    )


def on_every_gate(circuit, pauli="ZZ"):
    layers = distinct_layers(circuit)
    return [Known(layer, [(pauli, gate[1:], 0.03) for gate in listed(layer)]) for layer in layers]


def quietly(estimates, circuit):
    cancel = CancelCoherentErrors(estimates)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These rotations are left")
        return cancel(circuit), cancel


def among_general_gates(kind, rotations=5):
    rng, circuit = np.random.default_rng(1), QuantumCircuit(2)
    for step in range(rotations + 1):
        if step:
            circuit.barrier()
            if kind == "cx-rz-cx":
                circuit.compose(
                    circuit_of(2, ("cx", 1, 0), ("rz", 0.4, 0), ("cx", 1, 0)), inplace=True
                )
            else:
                getattr(circuit, kind)(0.4, step % 2, 1 - step % 2)
            circuit.barrier()
        for qubit in 0, 1:
            circuit.u(*rng.uniform(0.3, 1.2, 3), qubit)
    return circuit


@pytest.mark.parametrize("level", [0, 1, 2, 3])
@pytest.mark.parametrize("kind", ["rzz", "rxx", "ryy", "cx-rz-cx"])
@pytest.mark.parametrize(("gate", "pauli"), [("cz", "ZZ"), ("ecr", "ZX"), ("cx", "ZX")])
def test_transpiled_rotations_are_mended_exactly_and_keep_their_schedule(gate, pauli, kind, level):
    scheduling = [None, "alap", "asap", "alap"][level]
    circuit = on_a_line(among_general_gates(kind), gate, level, scheduling_method=scheduling)
    estimates = on_every_gate(circuit, pauli)
    corrected = CancelCoherentErrors(estimates)(circuit)
    assert noisy(circuit, estimates) != noisy(circuit, [])
    assert noisy(corrected, estimates) == noisy(circuit, [])
    assert schedule(corrected) == schedule(circuit)


@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("basis", [["u"], ["rz", "rx"], ["rz", "sx"]])
def test_any_two_qubit_rotations_are_mended_in_any_basis(basis, site):
    circuit = transpile(among_general_gates("rzz", 2), basis_gates=[*basis, "cz"])
    terms = [*ZZ, ("XY", (1, 0), 0.02), ("ZY", (0, 1), -0.01)]
    estimates = [Known(CZ, terms, site=site)]
    corrected = CancelCoherentErrors(estimates)(circuit)
    assert noisy(corrected, estimates) == noisy(circuit, [])
    assert all(corrected.count_ops()[name] == circuit.count_ops()[name] for name in basis[-1:])


@pytest.mark.parametrize("angle", [0.3, 0.01])
@pytest.mark.parametrize("level", [1, 2])
@pytest.mark.parametrize("basis", ["sx", "rx"])
def test_a_chain_with_few_pulses_gains_what_the_pass_predicts(basis, level, angle):
    """The last qubit has no pulse between two rotations, and the others often have just one."""
    circuit = transpile(
        trotter(4, 5, angle, 0.5), basis_gates=["rz", basis, "cz"], optimization_level=level
    )
    estimates = on_every_gate(circuit)
    corrected, cancel = quietly(estimates, circuit)
    before, after = (infidelity(c, circuit, estimates) for c in (circuit, corrected))
    # An echo leaves θε of 2ε.
    assert after < before * angle**2
    assert cancel.gain == pytest.approx((before, after), rel=0.1, abs=1e-9)
    assert np.trace(noisy(corrected, estimates).data @ Operator(circuit).data.conj().T).real > 15.9
    assert corrected.count_ops()[basis] == circuit.count_ops()[basis]
    assert all("in part" in reason for reason in cancel.left.reason)
    assert cancel.left.empty == (after < 1e-13)


def test_the_measured_errors_of_the_pulses_are_allowed_for_once():
    """Neighbouring runs share pulses, whose over-rotation must not be undone by both."""
    circuit = on_a_line(among_general_gates("rzz"))
    terms = [("X", (0,), 0.01), ("X", (1,), -0.02)]
    estimates = [Known(CZ, ZZ), Known(circuit_of(2, ("sx", 0), ("sx", 1)), terms)]
    corrected = CancelCoherentErrors(estimates)(circuit)
    assert noisy(corrected, estimates) == noisy(circuit, [])
    assert schedule(corrected) == schedule(circuit)


def test_one_qubit_rotations_are_undone_as_well():
    circuit = on_a_line(among_general_gates("rzz"))
    estimates = [Known(CZ, [*ZZ, ("Z", (0,), 0.05), ("Z", (1,), -0.04)])]
    assert noisy(CancelCoherentErrors(estimates)(circuit), estimates) == noisy(circuit, [])


@pytest.mark.parametrize(
    "between", [[], [("rz", Parameter("a"), 1), ("sx", 1)], [("sx", 1), ("reset", 0), ("sx", 1)]]
)
def test_gates_that_cannot_be_mended_stay_as_they_are(between):
    circuit = circuit_of(2, ("sx", 1), ("cz", 0, 1), *between, ("cz", 0, 1), ("sx", 1))
    corrected, cancel = quietly([Known(CZ, ZZ)], circuit)
    assert corrected == circuit
    assert cancel.left.occurrences.item() == 2
    assert cancel.gain.after == cancel.gain.before > 0


@pytest.mark.parametrize("qubits", [(0, 1), (1, 0)])
@pytest.mark.parametrize("name", ["rxx", "ryy", "rzz", "rzx"])
def test_a_gate_with_an_angle_takes_its_own_over_rotation(name, qubits):
    layer = circuit_of(2, (name, 0.4, *qubits))
    known = Known(layer, [(name[1:].upper(), qubits, 0.03)])
    circuit = circuit_of(2, *[(name, 0.4, *qubits), ("h", 0), ("t", 1)] * 2)
    corrected = CancelCoherentErrors(known)(circuit)
    assert noisy(corrected, [known]) == Operator(circuit)
    assert corrected.count_ops() == circuit.count_ops()


def test_rzx_does_not_take_a_rotation_about_xz():
    layer = circuit_of(2, ("rzx", 0.4, 0, 1))
    corrected, cancel = quietly(Known(layer, [("XZ", (0, 1), 0.03)]), layer)
    assert corrected == layer
    assert "no rzx" in cancel.left.reason.item()


@pytest.mark.parametrize(
    ("gate", "bounds", "error", "expected"),
    [
        (RXXGate(Parameter("a")), [(0, 0.42)], -0.01, 0.41),
        (RXXGate(Parameter("a")), [(0, 0.42)], -0.03, 0.4),
        (RXXGate(0.4), None, -0.01, 0.4),
        (RZZGate(Parameter("a")), [(-1, 1)], 0.5, -0.1),
        (RZZGate(Parameter("a")), None, 0.5, 0.4),
    ],
)
def test_an_angle_stays_within_what_the_target_allows(gate, bounds, error, expected):
    target = Target(num_qubits=2)
    target.add_instruction(gate, {(0, 1): None}, angle_bounds=bounds)
    layer = circuit_of(2, (gate.name, 0.4, 0, 1))
    known = Known(layer, [(gate.name[1:].upper(), (0, 1), error)])
    cancel = CancelCoherentErrors(known, target=target)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert cancel(layer).data[0].params == pytest.approx([expected])
    assert cancel.left.empty == (expected != 0.4)


def test_a_backend_is_not_taken_for_a_target():
    with pytest.raises(ValueError, match=r"backend\.target"):
        CancelCoherentErrors(Known(CZ), target=GenericBackendV2(2))


@pytest.mark.parametrize(("flip", "net_turns"), [([], 10), ([("x", 0)], 0)])
def test_the_predicted_gain_knows_that_angles_add_up_or_cancel(flip, net_turns):
    cancel = CancelCoherentErrors(Known(CZ, [("Z", (0,), 0.01)]))
    assert cancel.gain == (0, 0)
    cancel(circuit_of(2, *[("cz", 0, 1), *flip] * 10))
    assert cancel.gain == pytest.approx((np.sin(net_turns * 0.01 / 2) ** 2, 0), rel=0.01, abs=1e-12)


def test_the_predicted_gain_of_a_wider_circuit_with_rotations_left():
    rng = np.random.default_rng(2)
    circuit = trotter(6, 4, 0.7, 0.6)
    estimates = []
    for layer in distinct_layers(circuit):
        pairs = [gate[2:] for gate in listed(layer)]
        terms = [(p, on[: len(p)], rng.normal(0, 0.01)) for on in pairs for p in ("Z", "ZZ", "XY")]
        estimates.append(Known(layer, terms))
    corrected, cancel = quietly(estimates, circuit)
    assert {*cancel.left.pauli} == {"XY"}
    true = [infidelity(c, circuit, estimates) for c in (circuit, corrected)]
    assert cancel.gain == pytest.approx(true, rel=0.05)
