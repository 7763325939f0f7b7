"""The layers whose noise describes a circuit: its gates, measurements, pulses and waiting."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, ControlFlowOp, Delay
from qiskit.circuit.library import SXGate, XGate
from qiskit.transpiler import Target

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._circuits import measuring
from qiskit_lowdeg._circuits.boxes import is_box, layer_of_box
from qiskit_lowdeg._circuits.layers import distinct_layers
from qiskit_lowdeg._circuits.steps import Step, gate_key, opened, steps_of

#: Each layer is planned, run and fitted apart, so more would take hours and share the time thinly.
MAX_LAYERS = 64
#: A circuit with free one-qubit angles may have any number of different pulses on a qubit.
_MAX_PULSE_LAYERS = 4
#: Sixty-four of these waits show T1 and slow noise, and one leaves a detuning of 1 MHz unwrapped.
WAIT_NANOSECONDS = 400


class Needs(NamedTuple):
    """Layers by name, and the physical qubits on which to measure each."""

    layers: dict[str, QuantumCircuit]
    physical_qubits: tuple[int, ...]


def needs_of(source: Any, physical_qubits: Any, target: Target | None, can_wait: bool) -> Needs:
    """Return what to measure for a circuit, or for a list of layers, which stay as they are.

    Args:
        source: The circuit, or the list.
        physical_qubits: One for each of its qubits, or those to measure; by default those it uses.
        target: The device's instructions, if there is a device.
        can_wait: Whether time passes in a delay.

    Raises:
        ValueError: If there is nothing to measure, or too much.
    """
    if isinstance(source, QuantumCircuit):
        used, width = measuring.used_qubits(_everywhere(steps_of(source))), source.num_qubits
        that_measure, gates, loose = _apart_from_measuring(source)
        steps, (layers, notes) = list(_everywhere(steps_of(gates))), _two_qubit_layers(gates)
        layers, notes = layers + that_measure, notes + loose
    else:
        layers, used = _given_layers(source)
        steps, notes = [], []
        width = max(max(used, default=0) + 1, *(getattr(x, "num_qubits", 0) for x in source))
    if len(layers) > MAX_LAYERS:
        raise ValueError(
            f"The circuit has {len(layers)} different layers, past the limit of {MAX_LAYERS}. A "
            "two-qubit gate with another angle is another gate: transpile without fractional gates."
        )
    if not used:
        raise ValueError("The circuit acts on no qubit, so there is nothing to measure.")
    given = sorted(used) if physical_qubits is None else physical_qubits
    physical = as_qubits(given, None, "physical_qubits")
    qubits = (
        range(width) if len(physical) == width else as_qubits(physical, width, "physical_qubits")
    )

    named = {f"layer {number}": gates for number, gates in enumerate(layers, 1)}
    # Preparing and reading X or Y takes an sx, and any circuit may follow a list of layers.
    usual = [SXGate()] if isinstance(source, QuantumCircuit) else [SXGate(), XGate()]
    pulses = [Step(gate, (qubit,)) for gate in usual for qubit in qubits]
    pulses += [step for step in steps if step.is_pulse and not _is_unbound(step)]
    native = [step for step in pulses if target is None or step.operation.name in target]
    kept, left_out = _pulse_layers(native)
    for number, gates in enumerate(kept, 1):
        named["pulses" if len(kept) == 1 else f"pulses {number}"] = gates
    if left_out:
        notes.append(
            f"Only the {_MAX_PULSE_LAYERS} commonest one-qubit gates of each qubit are measured, "
            "so this circuit cannot be predicted. Transpile it to sx, x and rz."
        )
    if can_wait:
        named["waiting"] = [Step(Delay(WAIT_NANOSECONDS, "ns"), (qubit,)) for qubit in qubits]
    circuits = {name: _circuit(name, gates, width) for name, gates in named.items()}
    if not circuits:
        raise ValueError("The circuit has no gate that the backend runs, so nothing is measured.")
    for name, layer in circuits.items():
        layer.metadata["lowdeg_pulses"] = name.startswith("pulses")
    next(iter(circuits.values())).metadata["lowdeg_notes"] = notes  # its estimate repeats them
    return Needs(circuits, physical)


def _everywhere(steps: Iterable[Step]) -> Iterator[Step]:
    """Yield the instructions, with those inside boxes and control flow."""
    for step in opened(steps):
        if isinstance(step.operation, ControlFlowOp):
            for block in step.operation.blocks:
                yield from _everywhere(steps_of(block, step.qubits))
        else:
            yield step


def _apart_from_measuring(
    circuit: QuantumCircuit,
) -> tuple[list[list[Step]], QuantumCircuit, list[str]]:
    """Return the layers that measure or reset, the rest of the circuit, and a note on any gap."""
    parts = measuring.stretches(list(opened(steps_of(circuit))))
    notes = [part.complaint for part in parts if part.kind == measuring.LOOSE][:1]
    if not (layers := measuring.measuring_layers(parts)):
        return [], circuit, notes
    fence = Step(Barrier(circuit.num_qubits), tuple(range(circuit.num_qubits)))
    rest = [x for part in parts if part.kind != measuring.LAYER for x in (*part.steps, fence)]
    return layers, _circuit(circuit.name, rest, circuit.num_qubits), notes


def _is_unbound(step: Step) -> bool:
    return hasattr(step.operation, "is_parameterized") and step.operation.is_parameterized()


def _two_qubit_layers(circuit: QuantumCircuit) -> tuple[list[list[Step]], list[str]]:
    """Return the circuit's own layers, unless its gates fit into fewer."""
    own = [list(steps_of(layer)) for layer in distinct_layers(circuit)]
    gates = list({gate_key(gate): gate for layer in own for gate in layer}.values())
    if len(fewer := packed(gates, circuit.num_qubits)) >= len(own):
        return own, []
    return fewer, [
        f"The circuit's {len(own)} different layers are measured as {len(fewer)}, which hold each "
        f"of its {len(gates)} two-qubit gates once. So a gate runs beside other gates than in the "
        "circuit, and crosstalk that they cause may differ. To measure the layers as they stand, "
        "give for_circuit the list distinct_layers(circuit)."
    ]


def packed(gates: Sequence[Step], num_qubits: int) -> list[list[Step]]:
    """Sort two-qubit gates into few layers, by colouring the edges of their graph.

    A bipartite lattice takes as many layers as its busiest qubit has gates.
    """
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.add_nodes_from(range(num_qubits))
    graph.add_edges_from([(gate.qubits[0], gate.qubits[1], gate) for gate in gates])
    if rustworkx.is_bipartite(graph):
        colours = rustworkx.graph_bipartite_edge_color(graph)
    elif graph.has_parallel_edges():
        colours = rustworkx.graph_greedy_edge_color(graph)
    else:
        colours = rustworkx.graph_misra_gries_edge_color(graph)
    return [
        [gate for index, gate in enumerate(gates) if colours[index] == colour]
        for colour in sorted(set(colours.values()))
    ]


def _given_layers(layers: Any) -> tuple[list[list[Step]], set[int]]:
    """Return the instructions of each layer or box of a list, and the qubits that they act on."""
    if not isinstance(layers, (list, tuple)) or not layers:
        raise ValueError(f"Give a circuit or a list of layers, not {layers!r:.60}.")
    found: list[list[Step]] = []
    used: set[int] = set()
    for layer in layers:
        if is_box(layer):
            inside, qubits = layer_of_box(layer)
            found.append(list(steps_of(inside, qubits)))
            used.update(qubits)
        elif isinstance(layer, QuantumCircuit):
            found.append(list(steps_of(layer)))
            used.update(measuring.used_qubits(found[-1]))
        else:
            raise ValueError(f"A layer must be a QuantumCircuit, not {type(layer).__name__}.")
    return found, used


def _pulse_layers(pulses: Sequence[Step]) -> tuple[list[list[Step]], bool]:
    """Return layers that hold each qubit's different pulses, and whether any were left out."""
    keys = list(map(gate_key, pulses))
    counts, by_qubit = Counter(keys), defaultdict(list)
    for key, pulse in dict(zip(keys, pulses, strict=True)).items():
        by_qubit[pulse.qubits].append((pulse.operation.name != "sx", -counts[key], pulse))
    ranked = [sorted(found, key=lambda entry: entry[:2]) for found in by_qubit.values()]
    most = max(map(len, ranked), default=0)
    ranks = range(min(most, _MAX_PULSE_LAYERS))
    return [[x[rank][2] for x in ranked if x[rank:]] for rank in ranks], most > len(ranks)


def _circuit(name: str, steps: Sequence[Step], width: int) -> QuantumCircuit:
    clbits = 1 + max((clbit for step in steps for clbit in step.clbits), default=-1)
    layer = QuantumCircuit(width, clbits, name=name, metadata={"device_wide": True})
    for step in steps:
        layer.append(step.operation, step.qubits, step.clbits)
    return layer
