"""Layers that together hold every working edge of a device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._circuits.needs import packed
from qiskit_lowdeg._circuits.steps import Step
from qiskit_lowdeg._experiment.backends import device_target, works
from qiskit_lowdeg._planning.qubits import dead_qubits

# Rotations that entangle fully at an angle of π/2.
_ROTATIONS = ("rxx", "ryy", "rzx", "rzz")


def covering_layers(
    backend: BackendV2, *, gate: Gate | None = None, qubits: Sequence[int] | None = None
) -> list[QuantumCircuit]:
    """Return few layers of native gates that together hold each working edge exactly once.

    Dead edges and the edges of dead qubits are left out, and a directed gate keeps the device's
    direction. A bipartite lattice needs as many layers as a qubit has neighbours, three for
    heavy-hex; others at most one more. On an all-to-all device every pair is an edge.

    Args:
        backend: The device.
        gate: A native two-qubit gate, such as ``RZZGate(0.3)``. By default each edge gets its
            native gate that has no free angle. A device with only a rotation such as ``rxx`` gets
            that, at π/2.
        qubits: Cover only the edges among these qubits.

    Returns:
        Device-wide circuits. Give the experiment ``physical_qubits=qubits`` to measure only those.

    Raises:
        ValueError: If there is no working edge to cover.

    >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
    >>> [dict(layer.count_ops()) for layer in covering_layers(FakeManilaV2())]
    [{'cx': 2}, {'cx': 2}]
    """
    target = device_target(backend)
    if target is None or not target.num_qubits:
        raise ValueError("The backend models no device, so it has no coupling map to cover.")
    width = target.num_qubits
    dead = dead_qubits(target, range(width))
    chosen = set(as_qubits(range(width) if qubits is None else qubits, width)) - set(dead)
    if gate is None:
        gates = _default_gates(target)
    elif isinstance(gate, Gate) and gate.num_qubits == 2 and gate.name in target:
        gates = [gate]
    else:
        name = getattr(gate, "name", gate)
        raise ValueError(f"gate must be a native two-qubit Gate of the backend, not {name!r}.")
    edges: dict[frozenset[int], Step] = {}
    for native in gates:
        listed = target[native.name]
        for edge in combinations(sorted(chosen), 2) if None in listed else sorted(listed):
            if chosen >= set(edge) and works(target, native.name, edge):
                edges.setdefault(frozenset(edge), Step(native, edge))
    if not edges:
        raise ValueError("The backend has no working edge among these qubits.")
    layers = []
    for index, steps in enumerate(packed(list(edges.values()), width)):
        metadata = {"device_wide": True, "dead_qubits": dead}
        layers.append(QuantumCircuit(width, name=f"layer_{index}", metadata=metadata))
        for step in steps:
            layers[-1].append(step.operation, step.qubits)
    return layers


def _default_gates(target: Target) -> list[Gate]:
    natives = map(target.operation_from_name, sorted(target.operation_names))
    gates = [gate for gate in natives if isinstance(gate, Gate) and gate.num_qubits == 2]
    fixed = [gate for gate in gates if not gate.is_parameterized()]
    rotations = [gate.base_class(math.pi / 2) for gate in gates if gate.name in _ROTATIONS]
    if gates and not fixed and not rotations:
        names = [gate.name for gate in gates]
        raise ValueError(f"The native gates {names} have free angles; choose one with gate=.")
    return fixed or rotations
