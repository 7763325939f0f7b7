"""LayerFidelity and qiskit-noise-learning on simulated transmons, for a CZ and an idle qubit.

Both count their own pulses as the layer's. So each also measures a layer without the CZ, in the
same job, as a reference that a careful user would divide out. Each function returns the fidelities
of the CZ and of the idle qubit, and their error bars: an array (layer or reference, block, 2).
"""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import QubitSparsePauli, pauli_basis
from qiskit_experiments.library.randomized_benchmarking import LayerFidelity
from qiskit_ibm_runtime.results import QuantumProgramResult
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl

from benchmarks._transmons import Device

BLOCKS = (0, 1), (2,)


def _benchmarking(lengths, samples) -> LayerFidelity:
    gates = {"two_qubit_gate": "cz", "one_qubit_basis_gates": ["rz", "sx", "x"]}
    return LayerFidelity(range(3), [[(0, 1)], []], lengths, num_samples=samples, seed=0, **gates)


@cache
def _sequences(lengths, samples) -> list[QuantumCircuit]:
    """Every device gets the same random circuits, which take longer to draw than to run."""
    return _benchmarking(lengths, samples)._transpiled_circuits()


def layer_fidelity(device: Device, shots: int, lengths, samples: int) -> np.ndarray:
    """Fit each decay with its asymptote fixed, which spends two lengths best."""
    built, circuits = _benchmarking(lengths, samples), _sequences(lengths, samples)
    for analysis, sizes in zip(
        built.analysis.component_analysis(), [(4, 2), (2, 2, 2)], strict=True
    ):
        for fit, size in zip(analysis.component_analysis(), sizes, strict=True):
            fit.set_options(plot=False, fixed_parameters={"b": 1 / size})
    stored = built._initialize_experiment_data()
    stored.add_data(device.backend.run(circuits, shots=shots // len(circuits)).result())
    stored = built.analysis.run(stored).block_for_results()
    table = stored.analysis_results("ProcessFidelity", dataframe=True)
    gate, idle, first, second, third = table.value
    if list(map(tuple, table.qubits)) != [*BLOCKS, (0,), (1,), (2,)]:
        raise RuntimeError(f"LayerFidelity gave its results in another order: {table.qubits}")
    found = (gate, idle), (first * second, third)
    return np.array([[(each.nominal_value, each.std_dev) for each in pair] for pair in found])


def noise_learning(device: Device, shots: int, pairs, twirls: int) -> np.ndarray:
    """``pairs`` are the depths in pairs of layers. The maps have no error bars."""
    circuit = QuantumCircuit(3)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        circuit.cz(0, 1)
        circuit.noop(2)
    with circuit.box([Twirl(), InjectNoise("reference")]):
        circuit.noop(circuit.qubits)
    program = prepare_vanilla_program(device.backend, list(circuit), twirls, 1, pairs)
    program.shots = shots // sum(item.size() for item in program.items)
    result = QuantumProgramResult(
        device.execute(program), passthrough_data=program.passthrough_data
    )
    maps, _, _ = process_vanilla_result(result)
    return np.array([[(_fidelity(each, block), np.nan) for block in BLOCKS] for each in maps])


def _fidelity(lindblad_map, block) -> float:
    paulis = (pauli.apply_layout(list(block), 3) for pauli in pauli_basis(len(block)))
    return np.mean([lindblad_map.pauli_fidelity(QubitSparsePauli(pauli)) for pauli in paulis])
