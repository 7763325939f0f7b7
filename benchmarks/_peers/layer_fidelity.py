"""qiskit-experiments' LayerFidelity: simultaneous direct randomised benchmarking."""

import numpy as np
from qiskit_experiments.library.randomized_benchmarking import LayerFidelity

from benchmarks._cases import Case
from benchmarks._peers import aer


def experiment(case: Case, lengths, samples: int, seed: int = 0) -> LayerFidelity:
    return LayerFidelity(
        range(case.num_qubits),
        [case.blocks],
        lengths,
        num_samples=samples,
        seed=seed,
        two_qubit_gate="cz",
        one_qubit_basis_gates=["u"],
    )


def run(case: Case, total_shots: int, lengths, samples: int, *, seed: int) -> list[dict]:
    """Draw the random circuits and run them on Aer."""
    circuits = experiment(case, lengths, samples, seed)._transpiled_circuits()
    parts = [[aer.part(circuit, block) for circuit in circuits] for block in case.blocks]
    backend = aer.IndependentAer(seed, noise_model=aer.noise_model(case))
    return aer.run_by_block(parts, circuits, backend, round(total_shots / len(circuits)))


def fidelities(data: list[dict], case: Case, lengths, samples: int, **options) -> np.ndarray:
    """Return the values and the error bars of the layer's fidelity, then of each block's.

    The options go to each block's fit.
    """
    built = experiment(case, lengths, samples)
    for fit in built.analysis.component_analysis(0).component_analysis():
        fit.set_options(plot=False, **options)
    stored = built._initialize_experiment_data()
    stored.add_data(data)
    stored = built.analysis.run(stored).block_for_results()
    table = stored.analysis_results("ProcessFidelity", dataframe=True)
    gates = {row.qubits[0]: row.value for row in table.itertuples()}
    layer = stored.analysis_results("LF", dataframe=True).iloc[0].value
    found = layer, *(gates[block[0]] for block in case.blocks)
    return np.transpose([(each.nominal_value, each.std_dev) for each in found])
