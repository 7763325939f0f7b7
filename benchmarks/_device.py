"""A simulated device of CZ layers, for the benchmarks at full width."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM

from qiskit_lowdeg import draw_settings
from qiskit_lowdeg.simulation import PlantedNoise, simulate


def device(num_qubits, infidelities=(0.002, 0.008), rotations=False):
    """Return a layer with 61 CZs for every 156 qubits, its noise, and the generator's terms."""
    layer, noise, terms = QuantumCircuit(num_qubits), PlantedNoise(num_qubits), {}
    for gate, loss in enumerate(
        np.random.default_rng(0).uniform(*infidelities, num_qubits * 61 // 156)
    ):
        a, b = 2 * gate, 2 * gate + 1
        layer.cz(a, b)
        noise.add_channel(PTM(np.diag([1] + [1 - loss * 16 / 15] * 15)), [a, b])
        flip = (1 - (1 - loss * 16 / 15) ** (1 / 8)) / 2
        for p in "XYZ":
            terms |= {("pauli", p, (a,)): flip, ("pauli", p, (b,)): flip}
            terms |= {("pauli", p + q, (a, b)): flip for q in "XYZ"}
        if rotations:
            plant(noise, terms, {("coherent", "Z", (a,)): 0.05, ("coherent", "X", (b,)): 0.02})
    return layer, noise.add_readout_error(0.005, 0.015), terms


def plant(noise, terms, faults):
    """Add rotations and flips, given as ``{(kind, pauli, qubits): size}``."""
    for (kind, pauli, qubits), size in faults.items():
        (noise.add_rotation if kind == "coherent" else noise.add_pauli_error)(pauli, qubits, size)
    terms |= faults


def far_faults(num_qubits):
    """Return two rotations and a flip between qubits that are far apart."""
    middle, last = num_qubits // 2, num_qubits - 1
    return {
        ("coherent", "ZZ", (1, middle)): 0.04,
        ("coherent", "XZ", (2, last)): 0.04,
        ("pauli", "XX", (5, middle + 3)): 0.006,
    }


def run(layer, noise, num_settings, shots, repetitions, seed, design="balanced"):
    """Return simulated snapshots."""
    settings = draw_settings(layer, num_settings, repetitions=repetitions, design=design, seed=seed)
    return simulate(layer, noise, settings, shots, seed=10_000 + seed)
