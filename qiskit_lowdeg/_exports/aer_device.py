"""A whole device as an Aer noise model: its layers, its pulses and its readout."""

from __future__ import annotations

from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error

from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._device.steadied import steadied_layer
from qiskit_lowdeg._exports.aer_anchors import layer_gates
from qiskit_lowdeg._exports.aer_model import noise_model
from qiskit_lowdeg._report.device import layer_warnings, missing


def device_noise_model(device: DeviceModel) -> tuple[NoiseModel, list[str]]:
    """Return the model, and what it leaves out."""
    waits = [
        layer
        for layer in device.layers
        if {step.operation.name for step in layer_gates(layer.circuit)} == {"delay"}
    ]
    gates = [steadied_layer(x, device.waiting) for x in device.layers if x not in waits]
    model, notes = noise_model(gates, any_delay=True)
    if waits:
        notes.append(
            "Delays are noiseless, since Aer would give them one error whatever their length. A "
            "qubit that is idle in a measured layer has its noise whenever that layer runs."
        )
    if device.measuring:
        notes.append(
            "The layers that measure or reset are left out: every measurement has only the readout "
            "error of a final one."
        )
    measured = {(x.operation.name, x.qubits) for layer in device.layers for x in layer.gates}
    for qubit, rates in device.pulses.items():
        # Shot noise can make a small rate negative. The others then give way, to keep the sum.
        chances, total = rates.value.clip(0), rates.value.sum()
        names = [name for name in ("sx", "x") if (name, (qubit,)) not in measured]
        if total > 0 and names:
            flips = zip("XYZ", chances * total / chances.sum(), strict=True)
            model.add_quantum_error(pauli_error([("I", 1 - total), *flips]), names, [qubit])
    for qubit, errors in device.calibration.items():
        zero, one = errors.value.clip(0, 1)
        model.add_readout_error(ReadoutError([[1 - zero, zero], [one, 1 - one]]), [qubit])
    return model, [*layer_warnings(device), *notes, *missing(device, waiting=False)]
