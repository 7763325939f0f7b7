"""A guess of the noise, from a number, a backend or planted noise."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.transpiler import Target

from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._planning.qubits import gate_error
from qiskit_lowdeg.simulation._channels import depolarising_ptm
from qiskit_lowdeg.simulation._clusters import Channel
from qiskit_lowdeg.simulation._noise import PlantedNoise
from qiskit_lowdeg.simulation._sampler import check_noise

#: What is assumed of a backend that reports no errors: a gate's infidelity, and readout error.
GATE_ERROR, READOUT_ERROR = 0.005, 0.01


def target_of(noise: Any) -> Target | None:
    """Return the target, if the guess is a backend or a target."""
    target = noise if isinstance(noise, Target) else getattr(noise, "target", None)
    return target if isinstance(target, Target) else None


def pulse_errors(target: Target, qubits: Iterable[int]) -> np.ndarray:
    """Return each qubit's process infidelity in the two ``sx`` that make a Pauli of a twirl."""
    # Backends report 1 - the average gate fidelity, which is two thirds of the process infidelity.
    return np.array([min(2 * 1.5 * gate_error(target, "sx", (qubit,)), 0.7) for qubit in qubits])


def as_noise(
    layer: QuantumCircuit,
    noise: Any,
    readout_error: Any = None,
    physical_qubits: Any = None,
    *,
    with_zz: bool = True,
) -> PlantedNoise:
    """Return the guess as planted noise.

    Args:
        layer: The layer of gates.
        noise: Each gate's process infidelity, planted noise, or a backend.
        readout_error: Replaces that of the guess.
        physical_qubits: The layer's qubits on the backend.
        with_zz: Whether to include the ZZ that a backend reports, which joins all its qubits.

    Raises:
        ValueError: If the guess is none of these, or does not fit the layer.
    """
    blocks = split_layer(layer)
    if target_of(noise) is not None:
        zz_angles = None if with_zz else 0.0
        guess = PlantedNoise.from_backend(layer, noise, physical_qubits, zz_angles=zz_angles)
    elif physical_qubits is not None:
        raise ValueError("physical_qubits needs a backend as the noise.")
    elif isinstance(noise, PlantedNoise):
        check_noise(noise, layer.num_qubits)
        guess = copy.copy(noise)
    elif isinstance(noise, numbers.Real) and 0 <= float(noise) <= 0.75:
        guess = PlantedNoise(layer.num_qubits)
        for block in blocks:
            if block.name != "idle":
                guess._add(Channel(block.qubits, depolarising_ptm(block.width, float(noise))))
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
