"""What `CancelCoherentErrors` gains on simulated transmons, beside the gain that it predicts."""

import warnings

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import PTM, Chi, Operator

from benchmarks._measure import fresh_seeds, header, row, scientific
from benchmarks._transmons import Device
from qiskit_lowdeg import CancelCoherentErrors, LowDegreeNoiseTomography

ROTATIONS, SECONDS, SEEDS = 5, 150, 12
#: The factor by which a ZZ error of 0.03 must come to cost less.
TARGET = 10
#: A name, the number of qubits, the device's sizes, and whether the target applies.
CASES = [
    ("ZZ of 0.03 alone", 2, {"ideal": True, "gate_zz": 0.03}, True),
    ("the same on a line of three", 3, {"ideal": True, "gate_zz": 0.03}, True),
    ("good transmons, ZZ of 0.03", 2, {"gate_zz": 0.03}, True),
    ("good transmons, ZZ near 0.006", 2, {}, False),
]


def ising_circuit(num_qubits: int) -> QuantumCircuit:
    """Return the Trotter steps in CZs. Level 2 would merge all steps of a lone pair into one."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(ROTATIONS):
        circuit.rx(0.5, range(num_qubits))
        for qubit in range(num_qubits - 1):
            circuit.rzz(0.3, qubit, qubit + 1)
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1)


def infidelities(device: Device, candidate: QuantumCircuit, intended: QuantumCircuit):
    """Return the true process infidelity of a candidate, and the part that is a rotation."""
    noise = PTM(device.truth(candidate).ptm(range(candidate.num_qubits)))
    difference = Operator(candidate).dot(Operator(intended).adjoint())
    chi = Chi(noise.dot(PTM(difference))).data / 2**candidate.num_qubits
    return 1 - chi[0, 0].real, np.sum((chi[1:, 0].imag / chi[0, 0].real) ** 2)


def run(num_qubits: int, sizes: dict, seed: int, seconds: float):
    """Return the infidelities as the circuit was and as corrected, and whether a gate was flagged.

    Each row holds the whole, the part that is a rotation, and the pass's prediction.
    """
    device, circuit = Device(num_qubits, seed, **sizes), ising_circuit(num_qubits)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        experiment = LowDegreeNoiseTomography.for_circuit(
            circuit, device.backend, seconds, seed=10 * seed
        )
        data = experiment.run(sampler=device.sampler).block_for_results()
        noise = data.artifacts("device_noise").data
        cancel = CancelCoherentErrors(noise)
        corrected = cancel(circuit)
    for name in "sx", "x", "cz":
        if corrected.count_ops().get(name, 0) > circuit.count_ops().get(name, 0):
            raise RuntimeError(f"The pass added an {name} gate.")
    pairs = zip((circuit, corrected), cancel.gain, strict=True)
    rows = [(*infidelities(device, each, circuit), predicted) for each, predicted in pairs]
    return rows, noise.gates().flag.str.contains("misfit").any()


def main(quick: bool = False) -> None:
    seeds, seconds = (1, 40) if quick else (SEEDS, SECONDS)
    header(
        f"{ROTATIONS} rotations of two CZs on each pair, measured for {seconds} s; the mean "
        f"process infidelity of {seeds} devices, before and after. No pulse was added.",
        ["device", "infidelity", "from rotations", "predicted", "rotations fall by", "flagged"],
    )
    for name, num_qubits, sizes, has_target in CASES[:1] if quick else CASES:
        results = [run(num_qubits, sizes, seed, seconds) for seed in fresh_seeds(seeds)]
        runs, flagged = map(np.array, zip(*results, strict=True))
        before, after = runs.mean(axis=0)
        changes = [f"{scientific(x)} → {scientific(y)}" for x, y in zip(before, after, strict=True)]
        factor = before[1] / after[1]
        goal = f" (goal {TARGET}{', **missed**' if factor < TARGET else ''})" * has_target
        row(name, *changes, f"{factor:.0f}{goal}", str(flagged.sum()))


if __name__ == "__main__":
    main()
