"""End to end on FakeFez's own noise through Aer: one CZ layer across the device.

The truth is composed with qiskit.quantum_info from Aer's noise model of the device: each gate's
error, then relaxation until the slowest gate ends. The baseline is Aer's matrix product state
method on the whole circuit, timed on a few settings.
"""

import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import process_fidelity
from qiskit_aer.noise import NoiseModel, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers


def true_infidelities(backend, edges, qubits):
    """Return each block's infidelity, by its ascending physical qubits."""
    target = backend.target
    errors = NoiseModel.from_backend(backend)._local_quantum_errors["cz"]
    duration = max(target["cz"][edge].duration for edge in edges)

    def wait(qubit, seconds):
        known = target.qubit_properties[qubit]
        relaxation = thermal_relaxation_error(known.t1, min(known.t2, 2 * known.t1), seconds)
        return relaxation.to_quantumchannel()

    channels = {(qubit,): wait(qubit, duration) for qubit in set(qubits).difference(*edges)}
    for edge in edges:
        rest = duration - target["cz"][edge].duration
        padding = wait(edge[1], rest).tensor(wait(edge[0], rest))
        channels[tuple(sorted(edge))] = errors[edge].to_quantumchannel().compose(padding)
    return {block: 1 - process_fidelity(channel) for block, channel in channels.items()}


def edges_of(layer: QuantumCircuit):
    return [tuple(layer.find_bit(qubit).index for qubit in item.qubits) for item in layer.data]


def main(quick: bool = False) -> None:
    backend = FakeFez()
    qubits = range(12 if quick else backend.num_qubits)
    settings, shots = (700, 32) if quick else (2100, 128)
    layer = covering_layers(backend, qubits=qubits)[0]
    truth = true_infidelities(backend, edges_of(layer), qubits)
    fidelity = np.prod([1 - infidelity for infidelity in truth.values()])
    print(
        f"FakeFez, {len(qubits)} qubits, {layer.size()} CZs, {settings} settings x {shots} shots; "
        f"true fidelity {fidelity:.4f}\n"
    )
    print(
        "| repetitions | fidelity | RMS error of CZ infidelities | blocks within 2 error bars "
        "| false crosstalk | Aer, CPU s | Aer, ms per shot | analysis, CPU s |"
    )
    print("| --- " * 8 + "|")
    for depths in (0, 1), (0, 1, 2, 4, 8, 16, 32):
        experiment = LowDegreeNoiseTomography(
            layer, backend, qubits, num_settings=settings, repetitions=depths, seed=1
        )
        start = time.process_time()
        data = experiment.run(shots=shots, seed_simulator=1, analysis=None).block_for_results()
        simulated = time.process_time()
        data = experiment.analysis.run(data, plot=False).block_for_results()
        noise = data.artifacts("noise_estimate").data
        gates, errors = noise.gates(), noise.errors()
        analysed = time.process_time()
        miss = gates.infidelity - [truth[block] for block in gates.physical_qubits]
        row = [
            ", ".join(map(str, depths)),
            f"{noise.process_fidelity.value:.4f} ± {noise.process_fidelity.stderr:.4f}",
            f"{np.sqrt(np.mean(miss[gates.gate == 'cz'] ** 2)):.1e}",
            f"{(miss.abs() < 2 * gates.infidelity_stderr).sum()} of {len(gates)}",
            str((errors.significant & errors.crosstalk).sum()),
            f"{simulated - start:.0f}",
            f"{1e3 * (simulated - start) / (settings * shots):.2f}",
            f"{analysed - simulated:.0f}",
        ]
        print("|", " | ".join(row), "|", flush=True)
    few = LowDegreeNoiseTomography(layer, backend, qubits, num_settings=4, seed=1)
    times = []
    for count in 1, shots:  # the difference leaves out the fixed cost of a call
        start = time.process_time()
        few.run(shots=count, method="matrix_product_state", analysis=None).block_for_results()
        times.append(time.process_time() - start)
    per_shot = 1e3 * (times[1] - times[0]) / (4 * (shots - 1))
    print(f"| baseline: 0, 1 as one matrix product state | | | | | | {per_shot:.2f} | |")


if __name__ == "__main__":
    main()
