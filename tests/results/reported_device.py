"""An estimate whose data carry a backend's figures."""

from functools import cache

from qiskit.quantum_info import average_gate_fidelity
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error

from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn

DURATION = 100e-9
GATE = depolarizing_error(0.02, 2)
IDLE = thermal_relaxation_error(20e-6, 15e-6, DURATION)
REPORTED = 1 - average_gate_fidelity(GATE.to_quantumchannel())


def gate(qubits, error):
    return {"qubits": qubits, "name": "cz", "error": error, "duration": DURATION}


@cache
def calibrated():
    """Two CZs and an idle qubit, as reported but for the second CZ, which is twice as bad."""
    planted = PlantedNoise(5).add_channel(GATE, [0, 1]).add_channel(IDLE, [4])
    planted.add_channel(GATE.compose(GATE), [2, 3]).add_rotation("ZZ", [3, 4], 0.03)
    planted.add_rotation("Z", [4], -0.04)
    noise = learn(
        layer_of(5, ("cz", 0, 1), ("cz", 2, 3)),
        planted.add_readout_error(0.01),
        2000,
        128,
        repetitions=(0, 1, 2, 4, 8),
        physical_qubits=[10, 11, 13, 12, 20],
        coupling_map=[(0, 1), (1, 2), (2, 3), (3, 4)],
        duration=DURATION,
    )
    noise.snapshots.metadata["backend"] = {
        "name": "device",
        "gates": [gate([1, 0], REPORTED), gate([2, 3], REPORTED), gate([2], 0.0)],
        "qubits": [{"t1": 20e-6, "t2": 15e-6, "readout_error": 0.01}] * 5,
        "rep_delay": 250e-6,
        "seconds": 70.0,
    }
    return noise
