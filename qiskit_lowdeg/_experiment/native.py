"""The layer in a backend's own instructions, gate by gate, with no routing and no merging."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import permutations
from typing import Any, NoReturn

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Barrier, Delay, Gate, Instruction, Measure, Reset
from qiskit.circuit.library import (
    RZGate,
    RZZGate,
    UnitaryGate,
    XGate,
    get_standard_gate_name_mapping,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator
from qiskit.transpiler import Target

from qiskit_lowdeg._experiment.backends import works
from qiskit_lowdeg._layer import is_classical, is_measurement, is_reset
from qiskit_lowdeg._planning.qubits import reported

#: An instruction and the qubits that it acts on.
NativeStep = tuple[Any, tuple[int, ...]]

_STANDARD = get_standard_gate_name_mapping()
_SYMMETRIC = frozenset(["cz", "cp", "rxx", "ryy", "rzz", "swap", "iswap"])
_MAX_MATRIX_QUBITS = 10


def steps_of(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[NativeStep]:
    """Yield a circuit's instructions, with its qubit i on ``wires[i]``."""
    for instruction in circuit.data:
        if instruction.qubits:
            indices = (circuit.find_bit(qubit).index for qubit in instruction.qubits)
            gate = instruction.operation
            if instruction.clbits and not is_measurement(gate):  # it wraps a measurement
                yield from steps_of(gate.definition, [wires[index] for index in indices])
                continue
            if not isinstance(gate, Instruction):  # a Clifford, or a gate with modifiers
                gate = UnitaryGate(Operator(gate))
            yield gate, tuple(wires[index] for index in indices)


def for_device(step: NativeStep, target: Target, keep_labels: bool) -> list[NativeStep]:
    """Return one instruction as working instructions of the target, on the same qubits.

    Aer looks up noise by a gate's label in place of its name, so a label would switch off a fake
    device's noise; it is dropped unless ``keep_labels``.
    """
    gate, qubits = _recognise(step[0]), step[1]
    if isinstance(gate, (Barrier, Delay)):
        return [step]
    if is_classical(gate):
        return [_offered(gate, qubits, target)]
    if gate.label and not keep_labels:
        gate = gate.to_mutable()
        gate.label = None
    orders = (qubits, qubits[::-1]) if gate.name in _SYMMETRIC else (qubits,)
    offered = [
        order
        for order in orders
        if target.instruction_supported(gate.name, order) and _accepts(target, gate, order)
    ]
    for order in offered:
        if works(target, gate.name, order):
            return _fold_rzz(gate, order, target)
    if offered:
        refuse_dead(gate.name, qubits, "its reported error is 1")
    if _is_wrapper(gate):
        inner = steps_of(gate.definition, qubits)
        return [new for old in inner for new in for_device(old, target, keep_labels)]
    return [new for old in translate(gate, qubits, target) for new in _fold_rzz(*old, target)]


def _offered(gate: Any, qubits: tuple[int, ...], target: Target) -> NativeStep:
    """Return a measurement or a reset as the device has it. Nothing else can stand in for it."""
    if not target.instruction_supported(gate.name, qubits):
        kind = gate.name.partition("_")[0]
        names = sorted(name for name in target.operation_names if name.startswith(kind))
        others = [name for name in names if target.instruction_supported(name, qubits)]
        raise ValueError(
            f"The backend has no '{gate.name}' on physical qubit {qubits[0]}. "
            + (f"It has {others} there." if others else f"It cannot {kind} that qubit.")
        )
    return target.operation_from_name(gate.name), qubits


def for_rehearsal(step: NativeStep, target: Target | None) -> list[NativeStep]:
    """Return a measurement or a reset in the only form that Aer knows; other steps stay.

    Aer lets no time pass in a measurement, so a delay of its length follows it.
    """
    gate, qubits = step
    if is_reset(gate):
        return [(Reset(), qubits)]
    if not is_measurement(gate):
        return [step]
    seconds = None if target is None else reported(target, gate.name, qubits, "duration")
    return [(Measure(), qubits), *([(Delay(seconds, "s"), qubits)] if seconds else [])]


def refuse_dead(name: str, qubits: tuple[int, ...], sign: str) -> NoReturn:
    """Refuse a native gate that does not work. Other gates in its place would not measure it."""
    raise ValueError(
        f"Cannot run '{name}' on physical qubits {list(qubits)}: the gate is dead there ({sign}). "
        "Leave it out of the layer, or choose other physical_qubits."
    )


def _accepts(target: Target, gate: Any, qubits: tuple[int, ...]) -> bool:
    """Whether the target's instruction of this name is this gate, with these angles."""
    if _borrows_name(gate):
        return False
    if gate.name == "rzz" or gate.name not in _STANDARD:
        return True
    return target.instruction_supported(gate.name, qubits, parameters=gate.params)


def translate(gate: Any, qubits: tuple[int, ...], target: Target) -> list[NativeStep]:
    """Synthesise one gate from the instructions that work on its own qubits."""
    usable = []
    for name in sorted(target.operation_names):
        native = target.operation_from_name(name)
        if isinstance(native, Gate) and native.num_qubits <= 2:
            places = permutations(range(len(qubits)), native.num_qubits)
            working = tuple(p for p in places if works(target, name, tuple(qubits[i] for i in p)))
            if working:
                usable.append((name, _Keyed(repr(native.params), native), working))
    what = f"'{gate.name}' on physical qubits {list(qubits)}"
    if len(qubits) == 2 and not any(native.gate.num_qubits == 2 for _, native, _ in usable):
        dead = any(on in (target.qargs or ()) for on in (qubits, qubits[::-1]))
        cause = "their edge is dead (its reported error is 1)" if dead else "they are not coupled"
        raise ValueError(
            f"Cannot run {what}: {cause}. The layer is never routed; choose other physical_qubits."
        )
    key = tuple(gate.params) if gate.is_parameterized() else Operator(gate).data.tobytes()
    try:
        circuit = _synthesise(_Keyed((gate.name, key), gate), tuple(usable))
    except QiskitError as error:
        raise ValueError(
            f"Cannot build {what} from the gates that work on those qubits without routing. Give "
            f"it in the backend's own gates. ({error})"
        ) from None
    return list(steps_of(circuit, qubits))


@dataclass(frozen=True)
class _Keyed:
    """A gate with a hashable key, so that the many equal gates of a layer share one synthesis."""

    key: Hashable
    gate: Any = field(compare=False)


@lru_cache(maxsize=1024)
def _synthesise(wanted: _Keyed, usable: tuple[tuple[str, _Keyed, tuple], ...]) -> QuantumCircuit:
    circuit = QuantumCircuit(wanted.gate.num_qubits)
    circuit.append(wanted.gate, circuit.qubits)
    local = Target(num_qubits=circuit.num_qubits)
    for name, native, places in usable:
        local.add_instruction(native.gate, dict.fromkeys(places), name=name)
    result = transpile(
        circuit,
        target=local,
        initial_layout=list(range(circuit.num_qubits)),
        routing_method="none",
        optimization_level=1,
        seed_transpiler=0,
    )
    if not result.parameters and not Operator(result).equiv(Operator(circuit), atol=1e-6):
        raise QiskitError("The transpiler changed the gate.")
    return result


def _fold_rzz(gate: Any, qubits: tuple[int, ...], target: Target) -> list[NativeStep]:
    """Bring a native RZZ's angle into [0, π/2], the range that IBM's devices accept."""
    if gate.name != "rzz" or 0 <= float(gate.params[0]) <= math.pi / 2:
        return [(gate, qubits)]
    half_turns = round(float(gate.params[0]) / math.pi)
    angle = float(gate.params[0]) - half_turns * math.pi
    flip = for_device((XGate(), qubits[:1]), target, False) if angle < 0 else []
    steps = [*flip, (RZZGate(min(abs(angle), math.pi / 2), label=gate.label), qubits), *flip]
    for qubit in qubits if half_turns % 2 else ():
        steps += for_device((RZGate(math.pi), (qubit,)), target, False)
    return steps


def for_aer(step: NativeStep, basis: frozenset[str], noisy: frozenset[str]) -> list[NativeStep]:
    """Return one instruction in a form that Aer runs and that its noise model still recognises.

    Args:
        step: The instruction.
        basis: The gates of the simulation method.
        noisy: The names and labels that carry noise.
    """
    gate, qubits = _recognise(step[0]), step[1]
    if is_classical(gate):
        return for_rehearsal(step, None)
    if isinstance(gate, (Barrier, Delay)) or (gate.name in basis and not _is_wrapper(gate)):
        return [(gate, qubits)]
    tag = gate.label or gate.name
    if _is_wrapper(gate) and tag not in noisy:
        inner = steps_of(gate.definition, qubits)
        return [new for old in inner for new in for_aer(old, basis, noisy)]
    if len(qubits) > _MAX_MATRIX_QUBITS:
        raise ValueError(
            f"Aer can attach noise to '{tag}' only as a matrix, and its {len(qubits)} qubits are "
            f"past the limit of {_MAX_MATRIX_QUBITS}."
        )
    if "unitary" in basis:
        return [(UnitaryGate(Operator(gate), label=tag), qubits)]
    if tag not in noisy:
        try:
            return list(steps_of(Clifford.from_operator(Operator(gate)).to_circuit(), qubits))
        except QiskitError:
            pass
    raise ValueError(
        f"This Aer method cannot run '{tag}' on qubits {list(qubits)}. Choose "
        "AerSimulator(method='matrix_product_state')."
    )


def _is_wrapper(gate: Any) -> bool:
    """Whether the instruction is only a name for a circuit."""
    kind = gate.base_class
    plain = kind in (Gate, Instruction) or kind.__module__.startswith("qiskit.qasm2")
    return (plain or _borrows_name(gate)) and gate.definition is not None


def _borrows_name(gate: Any) -> bool:
    return gate.name in _STANDARD and not isinstance(gate, _STANDARD[gate.name].base_class)


def _recognise(gate: Any) -> Any:
    """Return the standard gate for a copy of it, as an OpenQASM file defines ``ecr`` or ``rzz``."""
    if not _borrows_name(gate) or len(gate.params) != len(_STANDARD[gate.name].params):
        return gate
    standard = _STANDARD[gate.name].base_class(*gate.params, label=gate.label)
    return standard if Operator(standard).equiv(Operator(gate)) else gate
