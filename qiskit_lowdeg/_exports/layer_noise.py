"""Estimates as the noise model of the runtime's Estimator."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap
from samplomatic import InjectNoise
from samplomatic.utils import BoxKey, get_annotation, undress_box

from qiskit_lowdeg._circuits.boxes import box_gates, gate_boxes, placed_box
from qiskit_lowdeg._circuits.steps import Step, describe, gates_by_qubit
from qiskit_lowdeg._exports.measured_layer import LayerEstimate, MeasuredLayer, measured_layers
from qiskit_lowdeg._exports.qubit_order import map_on_qubits


def layer_noise_model(
    boxes: Any, estimates: LayerEstimate | Iterable[LayerEstimate]
) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    """Pair each box with its twirled noise, for ``options.resilience.layer_noise_model``.

    A box gets the estimate whose layer has exactly its gates on its physical qubits, and which
    measured its idle qubits too. The map is on the box's qubits in ascending order, with the
    estimate's other qubits traced out. It stands after the gates, as the ``Estimator`` expects,
    unless the box's ``InjectNoise`` annotation says before; an estimate of the other side is
    carried through the gates.

    Args:
        boxes: What ``Estimator.find_unique_layers(pubs)`` returns, once the mitigation options are
            set. One box, or a circuit that holds boxes, will also do.
        estimates: One :class:`NoiseEstimate` or several, in any order. One without physical qubits
            is taken to be numbered as the device is.

    Returns:
        A ``(box, PauliLindbladMap)`` pair for each box, in the order given.

    Raises:
        ValueError: If a box has no estimate, two estimates are of the same layer on the same
            qubits, or noise would have to be carried through a gate that is not Clifford.

    >>> from qiskit_lowdeg import draw_settings, estimate_noise
    >>> from qiskit_lowdeg.simulation import PlantedNoise, simulate
    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> planted = PlantedNoise(2).add_pauli_error("X", [0], 0.05)
    >>> snapshots = simulate(layer, planted, draw_settings(layer, 1000, seed=1), 64, seed=2)
    >>> noise = estimate_noise(layer, snapshots, physical_qubits=[7, 6])
    >>> circuit = QuantumCircuit(8)
    >>> with circuit.box():
    ...     _ = circuit.cz(6, 7)
    >>> [(box, twirled)] = layer_noise_model(circuit, noise)
    >>> max(twirled.to_sparse_list(), key=lambda term: term[2])[:2]  # qubit 7 comes second
    ('X', [1])
    """
    placed = _placed_boxes(boxes)
    measured = measured_layers(estimates)
    if not placed:
        warnings.warn(
            "There are no boxes of gates, so the noise model is empty. Switch on the Estimator's "
            "mitigation before you call find_unique_layers.",
            stacklevel=2,
        )
    layers = [layer for _, layer in measured]
    chosen = [_choose(box_gates(box, qubits), qubits, layers) for box, qubits in placed]
    maps = {index: measured[index][0].to_pauli_lindblad_map() for index in dict.fromkeys(chosen)}
    model = []
    for (box, qubits), index in zip(placed, chosen, strict=True):
        noise, layer = maps[index], layers[index]
        annotation = get_annotation(box.operation, InjectNoise)
        site = "after" if annotation is None else annotation.site.value
        if site != layer.site:
            noise = _carried_across(noise, layer, site)
        model.append((box, map_on_qubits(noise, sorted(qubits), layer.qubits)))
    return model


def _placed_boxes(boxes: Any) -> list[tuple[CircuitInstruction, tuple[int, ...]]]:
    if isinstance(boxes, QuantumCircuit):
        distinct: dict[BoxKey, tuple[CircuitInstruction, tuple[int, ...]]] = {}
        for box, qubits in gate_boxes(boxes):
            key = BoxKey(box.replace(operation=undress_box(box.operation)))
            distinct.setdefault(key, (box, qubits))
        return list(distinct.values())
    single = isinstance(boxes, (str, CircuitInstruction)) or not isinstance(boxes, Iterable)
    return [
        placed
        for box in ([boxes] if single else boxes)
        for placed in (_placed_boxes(box) if isinstance(box, QuantumCircuit) else [placed_box(box)])
    ]


def _choose(gates: list[Step], qubits: Sequence[int], layers: list[MeasuredLayer]) -> int:
    """Return the index of the narrowest layer that has these gates and all these qubits."""
    name = f"The box with {describe(gates)} has no estimate"
    if any(getattr(gate.operation, "is_parameterized", bool)() for gate in gates):
        raise ValueError(
            f"{name}: noise depends on a gate's angle, so assign its parameters first."
        )
    wanted = gates_by_qubit(gates)
    same = [index for index, layer in enumerate(layers) if layer.gates_by_qubit == wanted]
    if not same:
        given = "; ".join(describe(layer.gates) for layer in layers) or "none"
        raise ValueError(
            f"{name}. Measure each of distinct_layers(circuit), for the transpiled circuit, and "
            f"give each estimate its physical qubits. The layers measured are: {given}."
        )
    unmeasured = {index: sorted(set(qubits) - set(layers[index].qubits)) for index in same}
    best = min(same, key=lambda index: (len(unmeasured[index]), len(layers[index].qubits)))
    if unmeasured[best]:
        raise ValueError(
            f"{name} of its idle qubits {unmeasured[best]}. Measure the layer on physical qubits "
            f"{sorted(qubits)}, or set the Estimator's options.twirling.strategy to 'active'."
        )
    return best


def _carried_across(noise: PauliLindbladMap, layer: MeasuredLayer, site: str) -> PauliLindbladMap:
    """Return the same noise on the other side of the layer's gates."""
    number = {qubit: index for index, qubit in enumerate(layer.qubits)}
    terms = []
    for letters, support, rate in noise.to_sparse_list():
        moved = layer.across({layer.qubits[q]: p for q, p in zip(support, letters, strict=True)})
        if moved is None:
            raise ValueError(
                f"The box needs the noise {site} its gates ({describe(layer.gates)}), but the "
                f"estimate has it {layer.site} them, and Pauli noise cannot be carried through a "
                "gate that is not Clifford. Analyse the same snapshots again, with "
                f"estimate_noise(..., site={site!r})."
            )
        pauli, _ = moved
        terms.append(("".join(pauli.values()), [number[qubit] for qubit in pauli], rate))
    return PauliLindbladMap.from_sparse_list(terms, noise.num_qubits)
