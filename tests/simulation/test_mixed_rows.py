"""The shots of each kind of row against density matrices."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import HGate, RXGate, RZGate, SdgGate
from qiskit.quantum_info import DensityMatrix, Pauli
from scipy.stats import binom

from qiskit_lowdeg.simulation import PlantedNoise, simulate


@pytest.mark.parametrize(("letter", "error"), [("Z", RZGate(0.4)), ("X", RXGate(0.4))])
def test_pulses_rows_meet_only_preparation_and_readout_errors(letter, error):
    layer, shots = QuantumCircuit(2), 2000
    layer.rzz(0.3, 0, 1)
    noise = PlantedNoise(2).add_rotation(letter, [0], 0.4)
    noise.add_preparation_error(0.1).add_readout_error(0.05)
    options = {"repetitions": (0, 1, 2), "twirled_repetitions": (3,)}
    data = simulate(layer, noise, 100, shots, interleave="mixed", **options, seed=1)
    settings, labels = data.settings, ["+-", "rl", "01"]
    for row, kind in enumerate(settings.kinds):
        state = DensityMatrix([1])
        for basis, sign in zip(settings.prep_basis[row], settings.prep_sign[row], strict=True):
            right, wrong = (DensityMatrix.from_label(labels[basis][s]) for s in (sign, 1 - sign))
            state = state.expand(0.9 * right + 0.1 * wrong)
        for low, high in settings.frames(row):
            if kind != "pulses":
                state = state.evolve(layer).evolve(error, [0])
            state = state.evolve(Pauli("IXYZ"[high] + "IXYZ"[low]))
        for qubit, basis in enumerate(settings.meas_basis[row]):
            for gate in [[HGate()], [SdgGate(), HGate()], []][basis]:
                state = state.evolve(gate, [qubit])
        detector = np.array([[0.95, 0.05], [0.05, 0.95]])
        chances = np.kron(detector, detector) @ state.probabilities()
        counts = np.bincount(data.outcomes[row] @ [1, 2], minlength=4)
        low, high = binom.interval(1 - 1e-6, shots, chances)
        assert np.all((low <= counts) & (counts <= high)), (row, kind)
