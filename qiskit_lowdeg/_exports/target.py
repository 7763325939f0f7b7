"""The measured errors in a transpiler's target."""

from __future__ import annotations

import copy
from collections import defaultdict

import numpy as np
from qiskit.providers import QubitProperties
from qiskit.transpiler import InstructionProperties, Target

from qiskit_lowdeg._circuits.steps import describe, orders
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._device.pooled import pooled
from qiskit_lowdeg._device.tables import qubit_table
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._report.device import layer_warnings, some_qubits
from qiskit_lowdeg._results.channels import block_fidelity

_Instruction = tuple[str, tuple[int, ...]]


def measured_target(device: DeviceModel, target: Target) -> tuple[Target, list[str]]:
    """Return a copy of a target with the measured errors, and what the user should hear of it."""
    if outside := [qubit for qubit in device.qubits if qubit >= (target.num_qubits or 0)]:
        raise ValueError(
            f"The target has {target.num_qubits or 0} qubits, but the noise was measured on "
            f"{some_qubits(outside)}. Give the target of the device that ran the experiment."
        )
    result, notes = copy.deepcopy(target), layer_warnings(device)
    listed = {(name, on) for name in target.operation_names for on in target[name] if on}
    gates = _gate_errors(device)
    # Readout has preparation's error in it, as in a device's own calibration.
    errors = gates | {("measure", (q,)): x.value.mean() for q, x in device.calibration.items()}
    for name, qubits in listed & errors.keys():
        duration = getattr(target[name][qubits], "duration", None)
        measured = InstructionProperties(duration, float(np.clip(errors[name, qubits], 0, 1)))
        result.update_instruction_properties(name, qubits, measured)
    result.qubit_properties = _with_lifetimes(device, target)

    used = {(name, frozenset(qubits)) for name, qubits in listed & gates.keys()}
    steps = [step for layer in device.layers for step in layer.gates]
    if unused := [x for x in steps if (x.operation.name, frozenset(x.qubits)) not in used]:
        notes.append(
            f"The errors of {describe(unused)} are left out: the target does not list these gates "
            "on these qubits, or they were measured only together with other gates."
        )
    couplers = {frozenset(qubits) for _, qubits in listed if len(qubits) == 2}
    if others := couplers - {qubits for _, qubits in used}:
        notes.append(
            f"{len(others)} of the target's {len(couplers)} couplers were not measured, and keep "
            "their reported errors. Those are often lower, which draws the transpiler to them. "
            "Measure covering_layers(backend) to have them all."
        )
    if reverse := [x for x in listed - gates.keys() if (x[0], frozenset(x[1])) in used]:
        name, qubits = min(reverse)
        notes.append(
            f"{len(reverse)} gates, such as {name} on {list(qubits)}, were measured only in the "
            "other direction. They keep their reported errors, and a circuit that has them cannot "
            "be predicted until for_circuit has measured it."
        )
    return result, notes


def _gate_errors(device: DeviceModel) -> dict[_Instruction, float]:
    """Return the average gate infidelity of the pulses, and of each gate that was a block."""
    readings: dict[_Instruction, list[Grouped]] = defaultdict(list)
    for layer in device.layers:
        for step in layer.gates:
            if (block := layer.block_of[step.qubits[0]]) in device.blocks_of(step):
                size = 2 ** len(step.qubits)
                error = (1 - block_fidelity(block.fitted)) * (size / (size + 1))
                for qubits in orders(step):
                    readings[step.operation.name, qubits].append(error)
    for qubit, rates in device.pulses.items():
        error = (1 - (rates @ -np.ones(3)).exp()) * (2 / 3)
        readings["sx", (qubit,)].append(error)  # the twirls measure this very pulse
        readings.setdefault(("x", (qubit,)), [error])
    return {instruction: pooled(found).value for instruction, found in readings.items()}


def _with_lifetimes(device: DeviceModel, target: Target) -> list[QubitProperties] | None:
    """Return the qubits' properties, with each T1 and T2 that is resolved."""
    if not device.waiting:
        return target.qubit_properties
    properties = list(target.qubit_properties or [None] * target.num_qubits)
    properties = [each or QubitProperties() for each in properties]
    for row in qubit_table(device).to_dict("records"):
        old = properties[row["qubit"]]
        times = {x: getattr(old, x) if np.isnan(row[x]) else row[x] for x in ("t1", "t2")}
        properties[row["qubit"]] = QubitProperties(**times, frequency=old.frequency)
    return properties
