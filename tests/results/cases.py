"""Layers and simulated estimates that the tests of results and plots share."""

from functools import cache

from qiskit import QuantumCircuit
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error

from qiskit_lowdeg import Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

HOSTILE = r"_<i>$\nope{$"


def layer_of(width, *gates):
    """A circuit from tuples such as ("cx", 0, 1)."""
    layer = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(layer, name)(*arguments)
    return layer


def learn(layer, planted, settings=2000, shots=256, *, seed=1, repetitions=(0, 1), **options):
    """The estimate from simulated shots."""
    drawn = draw_settings(layer, settings, repetitions=repetitions, seed=seed)
    site = "before" if options.get("site") == "before" else "after"
    snapshots = simulate(layer, planted, drawn, shots, site=site, seed=seed + 10_000)
    return estimate_noise(layer, snapshots, **options)


def significant(noise):
    """The significant rows of errors(), by kind, letters and qubits."""
    rows = noise.errors().query("significant").itertuples()
    return {(row.kind, row.pauli, row.qubits): row for row in rows}


def three_qubit_noise():
    """Rotation, decay and depolarisation on two qubits, and crosstalk to the third."""
    planted = PlantedNoise(3).add_channel(depolarizing_error(0.01, 2), [0, 1])
    planted.add_rotation("Y", [1], 0.12).add_channel(amplitude_damping_error(0.05), [0])
    return planted.add_rotation("XZ", [1, 2], -0.15).add_pauli_error("YY", [0, 2], 0.02)


@cache
def three_qubits():
    """That noise after a CX beside an idle qubit, on physical qubits 4, 3 and 1."""
    layer = layer_of(3, ("cx", 1, 0))
    return learn(layer, three_qubit_noise().add_readout_error(0.01), physical_qubits=[4, 3, 1])


@cache
def repeated():
    """A CZ with a ZZ rotation and depolarisation, at several depths."""
    planted = PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.03).add_readout_error(0.01)
    planted.add_channel(depolarizing_error(0.005, 2), [0, 1])
    layer = layer_of(2, ("cz", 0, 1))
    return learn(layer, planted, 1500, 128, repetitions=(0, 1, 2, 4, 8), physical_qubits=[41, 42])


@cache
def named_gate():
    """A gate whose name is neither valid mathtext nor harmless HTML, beside an idle qubit."""
    inner, layer = QuantumCircuit(1, name=HOSTILE), QuantumCircuit(3)
    inner.x(0)
    layer.append(inner.to_gate(), [0])
    planted = PlantedNoise(3).add_pauli_error("Z", [0], 0.02)
    return learn(layer, planted, 600, 32, repetitions=(0, 1, 2))


def undetermined():
    """One qubit that is prepared and measured along Z alone."""
    counts = [{"0": 990, "1": 10}, {"0": 15, "1": 985}]
    snapshots = Snapshots.from_counts([[2], [2]], [[0], [1]], [[2], [2]], counts)
    return estimate_noise(QuantumCircuit(1), snapshots)
