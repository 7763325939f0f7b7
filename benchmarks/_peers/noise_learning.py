"""qiskit-noise-learning's standard protocol, on Aer through the runtime's Executor."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import pauli_basis
from qiskit_ibm_runtime import Executor
from qiskit_noise_learning.protocols import prepare_vanilla_program, process_vanilla_result
from samplomatic import InjectNoise, Twirl

from benchmarks._cases import Case
from benchmarks._peers import aer


class _Device(aer.IndependentAer):
    """Starts every circuit with a reset, which carries the preparation error."""

    def run(self, circuits, parameter_binds=None, **options):
        prepared = [circuit.copy_empty_like() for circuit in circuits]
        for new, circuit in zip(prepared, circuits, strict=True):
            new.reset(new.qubits)
            new.compose(circuit, inplace=True)
        return super().run(prepared, parameter_binds, **options)


def run(case: Case, total_shots: int, pairs, randomizations: int, *, seed: int):
    """Return the Executor's result; ``pairs`` are the depths in pairs of layers."""
    # With only the gates' own edges, the peer's model has no terms that the noise lacks.
    edges = [list(block) for block in case.blocks]
    device = GenericBackendV2(case.num_qubits, ["cz", "rz", "sx", "x"], coupling_map=edges, seed=0)
    circuit = QuantumCircuit(case.num_qubits)
    with circuit.box([Twirl(), InjectNoise("layer")]):
        circuit.compose(case.layer, inplace=True)
    program = prepare_vanilla_program(device, [circuit[0]], randomizations, 1, pairs)
    program.shots = round(total_shots / sum(item.size() for item in program.items))
    executor = Executor(_Device(seed, noise_model=aer.noise_model(case)))
    executor.options.simulator.seed_simulator = seed
    return executor.run(program).result()


def pauli_rates(result, case: Case) -> np.ndarray:
    """Return each CZ's 15 Lindblad rates."""
    (learned,), _, _ = process_vanilla_result(result)
    labels = learned.generators().to_pauli_list().to_labels()
    rates = dict(zip(labels, learned.rates, strict=True))
    return np.array(
        [
            [
                rates[(label + "I" * block[0]).rjust(case.num_qubits, "I")]
                for label in pauli_basis(2).to_labels()[1:]
            ]
            for block in case.blocks
        ]
    )


def num_circuits(result) -> int:
    """Return how many circuits were run, each twirl counted."""
    return sum(int(np.prod(item["meas0"].shape[:-2])) for item in result)
