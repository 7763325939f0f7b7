"""Layers that measure, and noise whose effect on them is known by a formula."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus

from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

DEPTHS = (0, 1, 2, 4, 8, 16)
MISREAD, PREPARATION, DECAY, FLIP = (0.01, 0.02), 0.004, 0.006, 0.001
Z_ANGLE, ZZ_ANGLE = 0.03, 0.05


def layer_of(instructions, width=3, qubits=(1,)):
    """Return a layer with "measure", "reset" or "measure reset" on some qubits."""
    layer = QuantumCircuit(width, len(qubits))
    for bit, qubit in enumerate(qubits):
        if "measure" in instructions:
            layer.measure(qubit, bit)
        if "reset" in instructions:
            layer.reset(qubit)
    return layer


def planted(width=3):
    """Qubit 1 decays and flips, and is coupled to qubit 0, which also turns and dephases."""
    decay = Kraus([np.diag([1, np.sqrt(1 - DECAY)]), np.array([[0, np.sqrt(DECAY)], [0, 0]])])
    noise = PlantedNoise(width).add_rotation("ZZ", [0, 1], ZZ_ANGLE).add_rotation("Z", [0], Z_ANGLE)
    noise.add_channel(decay, [1]).add_pauli_error("X", [1], FLIP).add_pauli_error("Z", [0], 0.003)
    return noise.add_readout_error(*MISREAD).add_preparation_error(PREPARATION)


def expected_errors(instructions):
    """Return the columns of measurements() that apply to qubit 1 under ``planted``."""
    if "reset" in instructions:
        misreads = dict(zip(("misread_0", "misread_1"), MISREAD, strict=True))
        return {"reset_error": PREPARATION} | (misreads if "measure" in instructions else {})
    flips = FLIP, DECAY * (1 - FLIP) + (1 - DECAY) * FLIP
    found = {f"flip_{state}": flips[state] for state in (0, 1)}
    return found | {f"misread_{state}": MISREAD[state] * (1 - flips[state]) for state in (0, 1)}


def run(layer, noise, seed, settings=1200, shots=32, depths=DEPTHS, interleave="z", **options):
    drawn = draw_settings(layer, settings, repetitions=depths, interleave=interleave, seed=seed)
    return estimate_noise(layer, simulate(layer, noise, drawn, shots, seed=seed), **options)


@cache
def estimate(instructions):
    line = [(0, 1), (1, 2)]
    return run(layer_of(instructions), planted(), 1, 3000, coupling_map=line, duration=1e-6)


def pulls(row, truth):
    return np.array([(row[name] - value) / row[f"{name}_stderr"] for name, value in truth.items()])


def angle(noise, pauli, qubits):
    table = noise.errors()
    rows = table[(table.kind == "coherent") & (table.pauli == pauli)]
    return next(row for row in rows.itertuples() if row.qubits == qubits)
