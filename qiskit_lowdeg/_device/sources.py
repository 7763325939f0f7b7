"""From what a user gives, a ``DeviceNoise`` or estimates, to the layers of a device model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Protocol

from qiskit import QuantumCircuit

from qiskit_lowdeg._circuits.measuring import timeline
from qiskit_lowdeg._circuits.steps import describe, gates_by_qubit, opened, steps_of
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._layer import is_classical, refuse_measuring, split_layer


class LayerEstimate(Protocol):
    """What a device model needs of a ``NoiseEstimate``. Only ``_on_device`` runs the fit."""

    @property
    def layer(self) -> QuantumCircuit:
        """The ideal gates."""

    @property
    def site(self) -> str:
        """Whether the noise stands after or before them."""

    @property
    def physical_qubits(self) -> Sequence[int] | None:
        """The device's numbers of the layer's qubits, if known."""

    @property
    def _on_device(self) -> DeviceLayer: ...


class DeviceEstimate(Protocol):
    """What the exports need of a ``DeviceNoise``."""

    @property
    def estimates(self) -> Sequence[LayerEstimate]:
        """Those of its layers."""

    @property
    def _model(self) -> DeviceModel: ...


#: What the exports accept.
Estimates = DeviceEstimate | LayerEstimate | Iterable[LayerEstimate]


def is_device(estimates: Any) -> bool:
    """Whether this is a ``DeviceNoise``."""
    return hasattr(type(estimates), "_model")


def device_model(estimates: Any) -> DeviceModel:
    """Return the model of a ``DeviceNoise``, of one estimate or of several."""
    if is_device(estimates):
        return estimates._model
    return DeviceModel([estimate._on_device for estimate in estimates_of_gates(estimates)])


def estimates_of_gates(estimates: Any) -> list[Any]:
    """Return the estimates without a measurement. Only a ``DeviceNoise`` may hold any other."""
    found = [(estimate, split_layer(estimate.layer)) for estimate in checked_estimates(estimates)]
    for _, blocks in () if is_device(estimates) else found:
        refuse_measuring(blocks, "Mitigation or cancellation", "Leave that estimate out.")
    return [estimate for estimate, blocks in found if not any(x.is_classical for x in blocks)]


def checked_estimates(estimates: Any) -> tuple[Any, ...]:
    """Return the estimates of a ``DeviceNoise``, or one estimate or several, each once."""
    if is_device(estimates):
        return estimates.estimates
    several = isinstance(estimates, Iterable) and not isinstance(estimates, (str, QuantumCircuit))
    found, layers = [], []
    for estimate in estimates if several else [estimates]:
        if not hasattr(type(estimate), "_on_device"):
            raise ValueError(
                "estimates must be a NoiseEstimate, a list of them or a DeviceNoise, but got a "
                f"{type(estimate).__name__}. An experiment's is "
                "data.artifacts('noise_estimate').data."
            )
        if estimate.site == "gate":
            raise ValueError(
                "An estimate with site='gate' does not separate the noise from the gates; use "
                "site='after' or site='before'."
            )
        if estimate in found:
            continue
        if (layer := identity_of(estimate)) in layers:
            steps = opened(steps_of(estimate.layer, estimate.physical_qubits))
            raise ValueError(
                f"Two estimates are of the same layer ({describe(steps)}) on the same qubits. "
                "Give only the one to use."
            )
        found.append(estimate)
        layers.append(layer)
    return tuple(found)


def identity_of(estimate: LayerEstimate) -> tuple[set[int], Any]:
    """Return a layer's physical qubits, and its gates; without any, the lengths of its delays."""
    qubits = estimate.physical_qubits or range(estimate.layer.num_qubits)
    steps = list(opened(steps_of(estimate.layer, qubits)))
    if any(is_classical(step.operation) for step in steps):
        return set(qubits), timeline(steps)
    delays = {(x.duration, x.unit) for x, _, _ in steps if x.name == "delay"}
    return set(qubits), gates_by_qubit(steps) or delays
