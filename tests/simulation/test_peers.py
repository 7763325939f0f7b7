"""The sampler's distributions against those of Aer and stim."""

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit.library import RZXGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    depolarizing_error,
    pauli_error,
)

from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.simulation.reference import histogram, preparation, rotation_to_z, same_pvalue

LEVEL = 1e-4


def test_against_aer():
    layer = QuantumCircuit(4)
    layer.rzz(0.7, 0, 1)
    layer.t(2)
    layer.cx(3, 2)
    damping = amplitude_damping_error(0.15)
    noise = PlantedNoise(4).add_channel(damping, [1]).add_pauli_error("XY", [0, 3], 0.1)
    noise.add_channel(RZXGate(0.5), [1, 0]).add_rotation("Y", [3], 0.3)
    noise.add_readout_error(0.02, 0.1)
    noisy = layer.copy()
    noisy.append(damping, [1])
    noisy.append(pauli_error([("YX", 0.1), ("II", 0.9)]), [0, 3])
    noisy.rzx(0.5, 1, 0)
    noisy.ry(0.3, 3)
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.1, 0.9]]))
    data = simulate(layer, noise, 12, 8000, repetitions=(0, 1, 2, 5), seed=1)
    settings, backend = data.settings, AerSimulator(method="density_matrix", noise_model=model)
    theirs = []
    for row in range(12):
        circuit = preparation(settings, row)
        for _ in range(settings.repetitions[row]):
            circuit.compose(noisy, inplace=True)
        circuit.compose(rotation_to_z(settings.meas_basis[row]), inplace=True)
        for qubit in np.flatnonzero(settings.meas_sign[row]):
            circuit.x(int(qubit))
        circuit.measure_all()
        counts = backend.run(circuit, shots=8000, seed_simulator=10**6 * row).result().get_counts()
        theirs.append([counts.get(f"{outcome:04b}", 0) for outcome in range(16)])
    ours = [histogram(bits) for bits in data.outcomes ^ settings.meas_sign[:, None]]
    assert same_pvalue(ours, theirs) > LEVEL


def test_against_stim_on_sixty_qubits():
    n, shots, rows = 60, 4000, 40
    layer, noise = QuantumCircuit(n), PlantedNoise(n)
    for qubit in range(0, n, 2):
        layer.cx(qubit + 1, qubit)
        noise.add_channel(depolarizing_error(0.016, 2), [qubit, qubit + 1])
    noise.add_pauli_error("YXZ", [0, 31, 58], 0.05).add_pauli_error("ZY", [30, 59], 0.03)
    noise.add_preparation_error(0.02).add_readout_error(0.01)
    every = " ".join(map(str, range(n)))
    once = stim.Circuit(
        f"XCZ {every}\nDEPOLARIZE2(0.015) {every}\nE(0.05) Y0 X31 Z58\nE(0.03) Z30 Y59"
    )
    data = simulate(layer, noise, rows, shots, repetitions=(0, 1, 2, 8), seed=1)
    theirs = []
    for row in range(rows):
        circuit = stim.Circuit(f"X_ERROR(0.02) {every}")
        circuit.append("X", np.flatnonzero(data.prep_sign[row]).tolist())
        for basis, gate in enumerate(["H", "H_YZ"]):
            circuit.append(gate, np.flatnonzero(data.prep_basis[row] == basis).tolist())
        circuit += once * int(data.repetitions[row])
        for qubit, basis in enumerate(data.meas_basis[row]):
            circuit.append("M" + "XYZ"[basis], [qubit], 0.01)
        theirs.append(circuit.compile_sampler(seed=row).sample(shots))
    for watched in ([0, 1, 30, 31], [30, 31, 58, 59], [0, 1, 58, 59], [7, 8, 9]):
        ours = [histogram(bits[:, watched]) for bits in data.outcomes]
        assert same_pvalue(ours, [histogram(bits[:, watched]) for bits in theirs]) > LEVEL
