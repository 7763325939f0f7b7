"""A circuit's instructions on numbered qubits, and when two of them are the same gate."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ControlFlowOp, Gate, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator
from samplomatic.constants import SYMMETRIC_2Q_GATES

_STANDARD = get_standard_gate_name_mapping()
_DECIMALS = 8  # samplomatic compares angles to this many decimals
_SWAPPED = [0, 2, 1, 3]
_NAMED = 4
#: The one-qubit gates that are only a change of frame.
VIRTUAL = frozenset(["rz", "p", "u1", "z", "s", "sdg", "t", "tdg"])


class Step(NamedTuple):
    """An instruction, with the numbers of its qubits and classical bits."""

    operation: Any
    qubits: tuple[int, ...]
    clbits: tuple[int, ...] = ()

    @property
    def is_wait(self) -> bool:
        """Whether it leaves its qubits as they are: a barrier, a delay or an identity."""
        return self.operation.name in ("barrier", "delay", "id")

    @property
    def is_gate(self) -> bool:
        """Whether it is a unitary operation other than a wait."""
        # A Clifford, or a gate with modifiers, is an operation but not an Instruction.
        unitary = isinstance(self.operation, Gate) or not isinstance(self.operation, Instruction)
        return unitary and bool(self.qubits) and not self.is_wait

    @property
    def is_pulse(self) -> bool:
        """Whether it is a one-qubit gate that takes time, as a change of frame does not."""
        return len(self.qubits) == 1 and self.is_gate and self.operation.name not in VIRTUAL

    @property
    def is_two_qubit_gate(self) -> bool:
        """Whether it is a gate on exactly two qubits."""
        return len(self.qubits) == 2 and self.is_gate


def steps_of(circuit: QuantumCircuit, wires: Sequence[int] | None = None) -> Iterator[Step]:
    """Yield a circuit's instructions, with its qubit i numbered ``wires[i]``."""
    numbers = range(circuit.num_qubits) if wires is None else wires
    qubits = dict(zip(circuit.qubits, numbers, strict=True))
    clbits = {clbit: index for index, clbit in enumerate(circuit.clbits)}
    for instruction in circuit.data:
        yield Step(
            instruction.operation,
            tuple(qubits[qubit] for qubit in instruction.qubits),
            tuple(clbits[clbit] for clbit in instruction.clbits),
        )


def opened(steps: Iterable[Step]) -> Iterator[Step]:
    """Replace subcircuits, and gates on more than two qubits, with their definitions."""
    for step in steps:
        operation = step.operation
        composite = len(step.qubits) > 2 or (len(step.qubits) == 2 and not step.is_gate)
        if not composite or step.is_wait or isinstance(operation, ControlFlowOp):
            yield step
        elif (definition := getattr(operation, "definition", None)) is None:
            raise ValueError(
                f"'{operation.name}' on qubits {list(step.qubits)} is not defined in terms of "
                "one- and two-qubit gates. Transpile the circuit first."
            )
        else:
            for inner in opened(steps_of(definition, step.qubits)):
                yield inner._replace(clbits=tuple(step.clbits[bit] for bit in inner.clbits))


def matrix_of(operation: Any) -> np.ndarray | None:
    """Return a gate's unitary, or None if it has unbound parameters or no definition."""
    try:
        return Operator(operation).data
    except (QiskitError, TypeError):
        return None


def gate_key(step: Step) -> Hashable:
    """Return a value that two steps share if they are the same gate on the same qubits.

    ``cz(0, 1)`` and ``cz(1, 0)`` are the same gate; ``cx(0, 1)`` and ``cx(1, 0)`` are not.
    """
    operation, qubits = step.operation, step.qubits
    name, params = operation.name, getattr(operation, "params", [])
    ascending = tuple(sorted(qubits))
    if not step.is_gate or len(qubits) > 2:
        action = None
    elif name in _STANDARD and getattr(operation, "base_class", None) is _STANDARD[name].base_class:
        action = _standard_action(name, tuple(params), qubits != ascending)
    else:
        action = _action(operation, qubits != ascending)
    if action is not None:
        return name, ascending, action
    return name, ascending if name in SYMMETRIC_2Q_GATES else qubits, tuple(map(str, params))


def orders(step: Step) -> list[tuple[int, ...]]:
    """Return a step's qubits, and also their reverse if that gives the same gate."""
    reverse = step._replace(qubits=step.qubits[::-1])
    symmetric = step.is_two_qubit_gate and gate_key(step) == gate_key(reverse)
    return [step.qubits, reverse.qubits] if symmetric else [step.qubits]


@lru_cache(maxsize=4096)
def _standard_action(name: str, params: tuple[Any, ...], swapped: bool) -> bytes | None:
    return _action(_STANDARD[name].base_class(*params), swapped)


def _action(operation: Any, swapped: bool) -> bytes | None:
    matrix = matrix_of(operation)
    if matrix is None:
        return None
    if swapped:
        matrix = matrix[np.ix_(_SWAPPED, _SWAPPED)]
    return (matrix.round(_DECIMALS) + 0j).tobytes()  # adding zero turns -0.0 into 0.0


def gates_by_qubit(steps: Iterable[Step]) -> dict[int, list[Hashable]]:
    """Return the gates that each qubit meets, in order. Equal layers give equal results."""
    found = defaultdict(list)
    for step in steps:
        if step.qubits and not step.is_wait:
            key = gate_key(step)
            for qubit in step.qubits:
                found[qubit].append(key)
    return dict(found)


def describe(steps: Iterable[Step]) -> str:
    """Return the first few gates as a message lists them."""
    names = dict.fromkeys(_name(step) for step in steps if not step.is_wait)
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(list(names)[:_NAMED]) + more or "no gates"


def _name(step: Step) -> str:
    params = getattr(step.operation, "params", []) if step.operation.name in _STANDARD else []
    angles = ", ".join(f"{p:.6g}" if isinstance(p, float) else str(p) for p in params)
    return f"{step.operation.name}{f'({angles})' if angles else ''} on {list(step.qubits)}"
