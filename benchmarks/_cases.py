"""Layers with planted noise. Every method's data and the truth come from the same channels."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate, RZZGate
from qiskit.quantum_info import PTM, Chi, Kraus, Operator, SuperOp, pauli_basis
from scipy.linalg import expm, logm

DEEP = (0, 1, 2, 4, 8, 16, 32)
#: Under a twirl no angle needs unwrapping, so nearly all shots can go to the greatest depth.
TWIRLED = {"repetitions": (0, 1, *[128] * 6), "interleave": "twirl", "design": "pauli"}


@dataclass(frozen=True)
class Case:
    """Blocks side by side, each with the channel that follows its gate.

    A channel on one qubit follows SX, on two CZ, and on three CCX. ``readout`` and ``preparation``
    are each qubit's chances of a flip.
    """

    channels: tuple[SuperOp, ...]
    readout: float = 0.0
    preparation: float = 0.0

    @property
    def blocks(self) -> list[tuple[int, ...]]:
        ends = np.cumsum([0] + [channel.num_qubits for channel in self.channels]).tolist()
        return [tuple(range(start, end)) for start, end in pairwise(ends)]

    @property
    def num_qubits(self) -> int:
        return sum(channel.num_qubits for channel in self.channels)

    @property
    def layer(self) -> QuantumCircuit:
        layer = QuantumCircuit(self.num_qubits)
        for block in self.blocks:
            (layer.sx, layer.cz, layer.ccx)[len(block) - 1](*block)
        return layer

    @property
    def chis(self) -> np.ndarray:
        """The true χ of each block."""
        return np.array([Chi(channel).data / 2**channel.num_qubits for channel in self.channels])

    @property
    def fidelities(self) -> np.ndarray:
        return self.chis[:, 0, 0].real


def depolarising(strength: float, num_qubits: int = 2) -> SuperOp:
    """Return the channel that gives the maximally mixed state with this chance."""
    return SuperOp(PTM(np.diag([1] + [1 - strength] * (4**num_qubits - 1))))


def damping(chance: float) -> SuperOp:
    """Return amplitude damping of one qubit."""
    return SuperOp(Kraus([np.diag([1, np.sqrt(1 - chance)]), np.diag([np.sqrt(chance)], 1)]))


def pauli_channel(rates: np.ndarray) -> SuperOp:
    """Return exp(Σ λ_P (P·P - 1)) from the rates of the 15 two-qubit Paulis."""
    paulis = pauli_basis(2)
    clashes = np.array([paulis[1:].anticommutes(pauli) for pauli in paulis])
    return SuperOp(PTM(np.diag(np.exp(-2 * clashes @ rates))))


def rotation(angles: np.ndarray) -> SuperOp:
    """Return exp(-i Σ θ_P P / 2) from the angles of the 15 two-qubit Paulis."""
    paulis = pauli_basis(2)[1:].to_matrix(array=True)
    return SuperOp(Operator(expm(-0.5j * np.tensordot(angles, paulis, 1))))


def generator_terms(ptm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the 15 angles and 15 Pauli rates in the logarithm of a two-qubit transfer matrix."""
    generator = Chi(PTM(logm(ptm))).data / 4
    return 2 * generator[0, 1:].imag, np.diag(generator)[1:].real


def over_rotated(num_qubits: int, readout: float = 0.0) -> Case:
    """One gate, depolarising 0.005, then a rotation of 0.04: ZZ on qubits 0 and 1, or X alone."""
    error = Operator(RXGate(0.04) if num_qubits == 1 else RZZGate(0.04))
    on = list(range(error.num_qubits))
    return Case((depolarising(0.005, num_qubits).compose(error, on),), readout)


def cz_layer(num_gates: int, *, coherent: bool = True) -> Case:
    """CZs with depolarising infidelities of 0.2-0.8%, damping of 0.1%, and 1% readout error.

    Coherent errors are a ZZ rotation of 0.04, and a Z and an X rotation of 0.02 on one qubit each.
    """
    channels = []
    for infidelity in np.linspace(0.002, 0.008, num_gates):
        channel = depolarising(infidelity * 16 / 15).compose(damping(0.001).tensor(damping(0.001)))
        if coherent:
            channel = channel.compose(Operator(RZZGate(0.04)))
            channel = channel.compose(Operator(RZGate(0.02)).tensor(RXGate(0.02)))
        channels.append(channel)
    return Case(tuple(channels), 0.01)
