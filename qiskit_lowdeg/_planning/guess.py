"""A guess of the noise, from a number, a backend or planted noise."""

from __future__ import annotations

import copy
import numbers
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate
from qiskit.transpiler import Target

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._layer import Block, split_layer
from qiskit_lowdeg.simulation._clusters import Channel
from qiskit_lowdeg.simulation._noise import PlantedNoise
from qiskit_lowdeg.simulation._sampler import check_noise


def as_noise(
    layer: QuantumCircuit, noise: Any, readout_error: Any = None, physical_qubits: Any = None
) -> PlantedNoise:
    """Return the guess as planted noise; ``readout_error`` replaces the guess's own."""
    blocks = split_layer(layer)
    target = noise if isinstance(noise, Target) else getattr(noise, "target", None)
    if isinstance(target, Target):
        guess = _reported(layer, blocks, target, physical_qubits)
    elif physical_qubits is not None:
        raise ValueError("physical_qubits needs a backend as the noise.")
    elif isinstance(noise, PlantedNoise):
        check_noise(noise, layer.num_qubits)
        guess = copy.copy(noise)
    elif isinstance(noise, numbers.Real) and 0 <= float(noise) <= 0.75:
        guess = PlantedNoise(layer.num_qubits)
        for block in blocks:
            if block.name != "idle":
                guess._add(_depolarising(block.qubits, float(noise)))
    else:
        raise ValueError(
            "noise must be each gate's infidelity (0 to 0.75), a PlantedNoise or a backend, not "
            f"{noise!r}."
        )
    if readout_error is not None:
        guess._readout = []
        try:
            guess.add_readout_error(readout_error)
        except ValueError as error:
            raise ValueError(str(error).replace("p1_given_0", "readout_error")) from None
    return guess


def _depolarising(qubits: tuple[int, ...], infidelity: float) -> Channel:
    size = 4 ** len(qubits)
    return Channel(qubits, np.diag([1] + [1 - infidelity * size / (size - 1)] * (size - 1)))


def _reported(
    layer: QuantumCircuit, blocks: tuple[Block, ...], target: Target, physical_qubits: Any
) -> PlantedNoise:
    """Depolarise each gate by its reported error, and let idle qubits relax meanwhile."""
    width = layer.num_qubits
    chosen = range(width) if physical_qubits is None else physical_qubits
    physical = as_qubits(chosen, target.num_qubits, "physical_qubits")
    if len(physical) != width:
        raise ValueError(f"The layer has {width} qubits, but physical_qubits has {len(physical)}.")
    guess, clock = PlantedNoise(width), np.zeros(width)
    waited = np.zeros(width)
    for instruction in layer.data:
        operation = instruction.operation
        qubits = [layer.find_bit(qubit).index for qubit in instruction.qubits]
        if isinstance(operation, Barrier) or not qubits:
            continue
        if isinstance(operation, Delay):
            seconds = operation.duration * _seconds_per(operation.unit, target)
            waited[qubits] += seconds
        else:
            error, seconds = _gate(target, operation.name, tuple(physical[q] for q in qubits))
            # Backends report 1 - the average gate fidelity.
            guess._add(_depolarising(tuple(qubits), error * (1 + 0.5 ** len(qubits))))
        clock[qubits] = clock[qubits].max() + seconds
    waited[[block.qubits[0] for block in blocks if block.name == "idle"]] = clock.max()
    for qubit in np.flatnonzero(waited).tolist():
        properties = target.qubit_properties[physical[qubit]] if target.qubit_properties else None
        t1, t2 = (getattr(properties, name, None) or np.inf for name in ("t1", "t2"))
        along, across = np.exp(-waited[qubit] / np.array([t1, min(t2, 2 * t1)]))
        ptm = np.diag([1, across, across, along])
        ptm[3, 0] = 1 - along
        guess._add(Channel((qubit,), ptm))
    measure = dict(target).get("measure", {})
    return guess.add_readout_error(
        [getattr(measure.get((qubit,)), "error", None) or 0.0 for qubit in physical]
    )


def _seconds_per(unit: str, target: Target) -> float:
    units = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "dt": target.dt or 0.0}
    if unit not in units:
        raise ValueError("To plan from a backend, give each delay a fixed duration.")
    return units[unit]


def _gate(target: Target, name: str, qubits: tuple[int, ...]) -> tuple[float, float]:
    """Return a gate's error and duration; for one that is not native, a native gate's."""
    for candidate in [name, "sx", "cz", "ecr", "cx", *sorted(target.operation_names)]:
        for on in (qubits, qubits[::-1]):
            if candidate not in target or not target.instruction_supported(candidate, on):
                continue
            if not isinstance(target.operation_from_name(candidate), Gate):
                continue
            properties = target[candidate].get(on)
            error = getattr(properties, "error", None) or 0.0
            if error >= 0.5:
                raise ValueError(
                    f"The backend reports an error of {error:g} for {candidate} on physical "
                    f"qubits {list(qubits)}. Leave that gate out of the layer."
                )
            return error, getattr(properties, "duration", None) or 0.0
    raise ValueError(
        f"The backend has no gate on physical qubits {list(qubits)}, where the layer has '{name}'. "
        "Choose physical_qubits that are coupled."
    )
