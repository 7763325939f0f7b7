"""Estimates as the noise model of the runtime's Estimator."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction
from qiskit.quantum_info import PauliLindbladMap
from samplomatic import InjectNoise
from samplomatic.utils import BoxKey, get_annotation, undress_box

from qiskit_lowdeg._circuits.boxes import box_gates, gate_boxes, placed_box
from qiskit_lowdeg._device.sources import Estimates, device_model, is_device
from qiskit_lowdeg._exports.box_noise import BoxNoise
from qiskit_lowdeg._threads import small_matrices


@small_matrices
def layer_noise_model(
    boxes: Any, estimates: Estimates
) -> list[tuple[CircuitInstruction, PauliLindbladMap]]:
    """Pair each box with its twirled noise, for ``options.resilience.layer_noise_model``.

    A box gets the noise of the layer that has exactly its gates on its physical qubits, and which
    measured its idle qubits too. If a :class:`DeviceNoise` has no such layer, the box is put
    together from its measured gates and waiting, with a warning. The map includes the two pulses
    that the box plays on each qubit, which a mixed run measures; a warning says if they are absent.

    The map is on the box's qubits in ascending order, with the layer's other qubits traced out. It
    stands after the gates, as the ``Estimator`` expects, unless the box's ``InjectNoise``
    annotation says before; an estimate of the other side is carried through the gates.

    Args:
        boxes: What ``Estimator.find_unique_layers(pubs)`` returns, once the mitigation options are
            set. One box, or a circuit that holds boxes, will also do.
        estimates: A :class:`DeviceNoise`, or one :class:`NoiseEstimate` or several, in any order.
            One without physical qubits is taken to be numbered as the device is.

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
    noise = BoxNoise(device_model(estimates), from_parts=is_device(estimates))
    if not placed:
        warnings.warn(
            "There are no boxes of gates, so the noise model is empty. Switch on the Estimator's "
            "mitigation before you call find_unique_layers.",
            stacklevel=3,
        )
    model = []
    for box, qubits in placed:
        annotation = get_annotation(box.operation, InjectNoise)
        site = "after" if annotation is None else annotation.site.value
        model.append((box, noise.of(box_gates(box, qubits), sorted(qubits), site)))
    for note in noise.notes():
        warnings.warn(note, stacklevel=3)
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
