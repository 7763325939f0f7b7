"""A circuit as disjoint blocks: gates with their unitary, and qubits that are measured or reset."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, ControlFlowOp, Delay, Gate, Instruction, Operation
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_lowdeg._paulis import LETTERS, digits, single_paulis, unitary_ptm, z_paulis

MAX_BLOCK_QUBITS = 4
MAX_REPEATED_BLOCK_QUBITS = 2
INTERLEAVES = ("z", "twirl", "mixed")
#: XX, YX, XY and YY, the first qubit first. A swap of |01⟩ and |10⟩ turns about them.
SWAP_PAULIS = np.array([5, 6, 9, 10])

# Matrices and angles that are given to about seven digits count as exact.
_ROUNDING = 1e-6

# Devices number their further measurements and resets, as in measure_2.
_MEASURE, _RESET = re.compile(r"measure(_[0-9]+)?"), re.compile(r"reset(_[0-9]+)?")

_Placed = tuple[Operation, tuple[int, ...]]


@dataclass(frozen=True, eq=False)
class Block:
    """Qubits that gates join, in ascending order, and the unitary on them.

    The first qubit is the unitary's least significant. ``name`` lists the gates, or is "idle",
    or "decoupled" for a waiting qubit whose pulses undo each other. ``direction`` holds the qubits
    in the gate's own order if that matters, as for ``ecr``. A qubit that the layer ``measures`` or
    ``resets`` is a block of its own, with the identity in the place of a unitary.
    """

    qubits: tuple[int, ...]
    unitary: np.ndarray
    name: str
    direction: tuple[int, ...] = ()
    measures: bool = False
    resets: bool = False

    @property
    def is_classical(self) -> bool:
        """Whether the layer measures or resets this qubit."""
        return self.measures or self.resets

    @property
    def waits(self) -> bool:
        """Whether this is a qubit without a gate, idle or decoupled."""
        return self.name in ("idle", "decoupled")

    @property
    def width(self) -> int:
        """The number of qubits."""
        return len(self.qubits)

    @cached_property
    def ptm(self) -> np.ndarray:
        """The Pauli transfer matrix of the unitary."""
        return unitary_ptm(self.unitary)


def is_measurement(operation: Operation) -> bool:
    """Whether an instruction measures one qubit along Z, as ``measure`` and ``measure_2`` do."""
    shape = operation.num_qubits, operation.num_clbits
    return bool(_MEASURE.fullmatch(operation.name)) and shape == (1, 1)


def is_reset(operation: Operation) -> bool:
    """Whether an instruction resets one qubit, as ``reset`` and ``reset_2`` do."""
    shape = operation.num_qubits, operation.num_clbits
    return bool(_RESET.fullmatch(operation.name)) and shape == (1, 0)


def is_classical(operation: Operation) -> bool:
    """Whether an instruction is a measurement or a reset."""
    return not isinstance(operation, Gate) and (is_measurement(operation) or is_reset(operation))


def recorded_qubits(blocks: Iterable[Block]) -> tuple[int, ...]:
    """Return the qubits that the layer measures, in ascending order."""
    return tuple(sorted(block.qubits[0] for block in blocks if block.measures))


def refuse_measuring(blocks: Iterable[Block], what: str, remedy: str) -> None:
    """Refuse something that has no meaning if one of these blocks is measured or reset."""
    if qubits := [block.qubits[0] for block in blocks if block.is_classical]:
        raise ValueError(
            f"{what} needs gates alone, but the layer measures or resets qubits {qubits}. {remedy}"
        )


def split_layer(layer: QuantumCircuit, joined: Iterable[Sequence[int]] = ()) -> tuple[Block, ...]:
    """Split a circuit into blocks that cover every qubit, ordered by their first qubit.

    Args:
        layer: Gates, delays and barriers; and on qubits without a gate, a measurement, a reset, or
            one and then the other.
        joined: Sets of qubits to keep in one block whether or not a gate joins them.

    Raises:
        ValueError: If the circuit holds anything else or free parameters, or joins too many qubits.

    >>> circuit = QuantumCircuit(3)
    >>> _ = circuit.cx(2, 0)
    >>> [(block.qubits, block.name) for block in split_layer(circuit)]
    [((0, 2), 'cx'), ((1,), 'idle')]
    """
    if not isinstance(layer, QuantumCircuit):
        raise ValueError(f"The layer must be a QuantumCircuit, not {type(layer).__name__}.")
    if layer.num_qubits == 0:
        raise ValueError("The layer has no qubits.")
    if layer.parameters:
        names = ", ".join(parameter.name for parameter in layer.parameters)
        raise ValueError(f"The layer has unbound parameters ({names}); use assign_parameters.")
    steps = list(_steps(layer, range(layer.num_qubits)))
    gates = [step for step in steps if not isinstance(step[0], Delay)]
    delayed = {qubits for operation, qubits in steps if isinstance(operation, Delay)}
    members = {qubit: frozenset([qubit]) for qubit in range(layer.num_qubits)}
    for qubits in [*(qubits for _, qubits in gates), *joined]:
        union = frozenset().union(*(members[qubit] for qubit in qubits))
        members.update(dict.fromkeys(union, union))
        if len(union) > MAX_BLOCK_QUBITS:
            raise ValueError(_too_wide(sorted(union), gates))
    contents: dict[frozenset[int], list[_Placed]] = {union: [] for union in members.values()}
    for gate, qubits in gates:
        contents[members[qubits[0]]].append((gate, qubits))
    blocks = tuple(
        _block(tuple(sorted(union)), inside, delayed) for union, inside in contents.items()
    )
    if all(block.is_classical for block in blocks):
        raise ValueError(
            "The layer measures or resets every qubit. If those are the circuit's final "
            "measurements, remove them: the experiment adds its own. Otherwise add an idle qubit, "
            "such as a neighbour."
        )
    return blocks


def check_repeatable(
    blocks: Iterable[Block], repetitions: Iterable[int], *, taken: bool = False
) -> None:
    """Refuse depths that hide some of a layer's noise; or in data already ``taken``, all of it."""
    depths = sorted({int(depth) for depth in repetitions})
    if 1 not in depths and not (taken and any(depths)):
        raise ValueError(
            f"repetitions must include 1, but holds only {depths}: without it, one layer's "
            "errors cannot be told from errors that cancel or wrap around."
        )
    for block in blocks:
        if block.is_classical and depths[0]:
            raise ValueError(
                f"A layer that measures or resets needs 0 among its repetitions, {depths}, to tell "
                "its errors from those of preparation and readout."
            )
        if depths[-1] > 1 and block.width > MAX_REPEATED_BLOCK_QUBITS:
            raise ValueError(
                f"repetitions above 1 need blocks of at most {MAX_REPEATED_BLOCK_QUBITS} qubits, "
                f"but {block.name} joins qubits {list(block.qubits)}. Use repetitions=(0, 1)."
            )


def as_interleave(interleave: object) -> str | None:
    """Return ``interleave`` if it is ``None`` or names a way to interleave."""
    if interleave is None or (isinstance(interleave, str) and interleave in INTERLEAVES):
        return interleave
    raise ValueError(f"interleave must be None, 'z', 'twirl' or 'mixed', not {interleave!r}.")


def check_interleave(blocks: Iterable[Block], interleave: str | None) -> None:
    """Refuse a gate that does not map the Paulis between repetitions to Paulis.

    Args:
        blocks: The blocks of the layer.
        interleave: ``"z"`` or ``"twirl"``; or ``None`` or ``"mixed"``, which suit every gate.

    Raises:
        ValueError: If ``interleave`` is none of these, or cannot serve one of the blocks.
    """
    if as_interleave(interleave) in (None, "mixed"):
        return
    for block in blocks:
        if interleave == "twirl":
            refuse_measuring([block], "interleave='twirl'", "Use interleave='mixed'.")
        spoiled = _first_non_pauli_image(block, "XZ" if interleave == "twirl" else "Z")
        if spoiled is None:
            continue
        need = "Clifford gates" if interleave == "twirl" else "gates that map each Z to a Pauli"
        remedy = "None" if _first_non_pauli_image(block, "Z") else "'z' or None"
        raise ValueError(
            f"interleave={interleave!r} needs {need}, but {block.name} on qubits "
            f"{list(block.qubits)} does not map {spoiled} to a Pauli. Use interleave={remedy}."
        )


def allows_z_frames(blocks: Iterable[Block]) -> bool:
    """Whether every gate keeps each Z a Pauli, however often it is repeated."""
    return not any(_first_non_pauli_image(block, "Z") for block in blocks)


def kept_z_paulis(block: Block) -> np.ndarray:
    """Return the products of Zs that a gate leaves in place. Their angles are shifts of levels."""
    paulis = digits(2, block.width)[1:] @ z_paulis(block.width)
    return paulis[np.diag(block.ptm)[paulis] > 1 - _ROUNDING]


def can_swap(block: Block) -> bool:
    """Whether a block is a gate on two qubits that keeps their Z, as a flux-pulsed gate does."""
    return block.width == 2 and len(kept_z_paulis(block)) == 3


def walking_paulis(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Return the Paulis whose angles a mixed run reads in its twirled rows, and in its pulses rows.

    They are those that the gate leaves in place and about which the pulses can turn too: products
    of Zs, and a driven qubit's own axis. The pulses rows also read each qubit's Z.
    """
    stays, singles = np.diag(block.ptm) > 1 - _ROUNDING, single_paulis(block.width)
    kept = np.union1d(kept_z_paulis(block), singles[stays[singles] & ~stays.all()])
    return kept, np.union1d(kept, z_paulis(block.width))


def twirling_group(block: Block) -> np.ndarray:
    """Return, in ascending order, the Paulis that stay Paulis however often the gate acts.

    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.rzz(0.3, 0, 1)
    >>> [LETTERS[p // 4] + LETTERS[p % 4] for p in twirling_group(split_layer(circuit)[0])]
    ['II', 'IZ', 'XX', 'XY', 'YX', 'YY', 'ZI', 'ZZ']
    """
    sizes = np.abs(block.ptm)
    image, stays = sizes.argmax(axis=0), np.sort(sizes, axis=0)[-2] <= _ROUNDING
    while (stays & ~stays[image]).any():
        stays &= stays[image]
    return np.flatnonzero(stays)


def _first_non_pauli_image(block: Block, letters: str) -> str | None:
    """Name a one-qubit Pauli, among these letters, that repetitions do not keep a Pauli."""
    group = twirling_group(block)
    for position, qubit in enumerate(block.qubits):
        for letter in letters:
            if LETTERS.index(letter) * 4**position not in group:
                return f"{letter} on qubit {qubit}"
    return None


def _gates(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[_Placed]:
    """Yield the gates and their qubits."""
    steps = _steps(circuit, wires)
    return (step for step in steps if not (isinstance(step[0], Delay) or is_classical(step[0])))


def _steps(circuit: QuantumCircuit, wires: Sequence[int]) -> Iterator[_Placed]:
    """Yield all but barriers, with their qubits, opening instructions that only wrap a circuit."""
    for instruction in circuit.data:
        operation = instruction.operation
        qubits = tuple(wires[circuit.find_bit(qubit).index] for qubit in instruction.qubits)
        if isinstance(operation, Barrier):
            continue
        wrapper = type(operation) is Instruction or (type(operation) is Gate and len(qubits) > 2)
        if is_classical(operation):
            yield operation, qubits
        elif wrapper and operation.definition is not None:
            yield from _steps(operation.definition, qubits)
        elif isinstance(operation, ControlFlowOp):
            raise ValueError(
                f"The layer holds control flow ('{operation.name}' on qubits {list(qubits)}); "
                "it may hold only gates, delays, barriers, measurements and resets. "
                "distinct_layers(circuit) finds the layers inside."
            )
        elif instruction.clbits or operation.name in ("initialize", "store"):
            raise ValueError(
                f"The layer holds '{operation.name}' on qubits {list(qubits)}, which is not a "
                "gate, a measurement or a reset. Remove it: the experiment prepares its own states."
            )
        elif qubits:
            yield operation, qubits


def _too_wide(union: list[int], gates: list[_Placed]) -> str:
    joining = dict.fromkeys(
        f"{gate.name} on {list(qubits)}"
        for gate, qubits in gates
        if len(qubits) > 1 and set(qubits) <= set(union)
    )
    return (
        f"Qubits {union} form one block, joined by {', '.join(joining) or 'the design'}, but a "
        f"block may have at most {MAX_BLOCK_QUBITS} qubits. If the circuit has several layers, "
        "characterise them one at a time: distinct_layers(circuit) finds them, and so does "
        "--distinct-layers for 'lowdeg run' and 'lowdeg plan'."
    )


def _classical_block(qubits: tuple[int, ...], steps: list[_Placed]) -> Block:
    kinds = [(is_measurement(operation), is_reset(operation)) for operation, _ in steps]
    names = [operation.name for operation, _ in steps]
    if len(qubits) > 1 or not (len(kinds) == 1 or kinds == [(True, False), (False, True)]):
        raise ValueError(
            f"Qubits {list(qubits)} meet {', '.join(map(repr, names))} in one layer. A qubit may "
            "be measured, reset, or measured and then reset, but has no gate beside that. Remove "
            "the circuit's final measurements, since the experiment adds its own; and put other "
            "gates in a layer of their own."
        )
    measures, resets = np.any(kinds, axis=0).tolist()
    return Block(qubits, np.eye(2, dtype=complex), " ".join(names), (), measures, resets)


def _block(qubits: tuple[int, ...], gates: list[_Placed], delayed: set[tuple[int, ...]]) -> Block:
    if any(is_classical(gate) for gate, _ in gates):
        return _classical_block(qubits, gates)
    total = Operator(np.eye(2 ** len(qubits)))
    directions = set()
    for gate, on in gates:
        try:
            matrix = Operator(gate)
        except (QiskitError, TypeError, ValueError):
            matrix = None
        if matrix is None or not matrix.is_unitary(atol=_ROUNDING):
            raise ValueError(f"'{gate.name}' on qubits {list(on)} has no unitary matrix.")
        total = total.compose(matrix, qargs=[qubits.index(qubit) for qubit in on])
        if len(on) == len(qubits) > 1 and not matrix.equiv(matrix.reverse_qargs()):
            directions.add(on)
    name = " ".join(dict.fromkeys(gate.name for gate, _ in gates)) or "idle"
    if len(gates) > 1 and qubits in delayed and total.equiv(np.eye(2), atol=_ROUNDING):
        name = "decoupled"
    direction = directions.pop() if len(directions) == 1 else ()
    return Block(qubits, np.array(total.data, dtype=complex), name, direction)
