"""qiskit-experiments' process tomography, on one block or on all of them in parallel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Chi, Operator, SuperOp
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import (
    LocalReadoutError,
    MitigatedProcessTomography,
    ProcessTomography,
)
from qiskit_experiments.library.tomography import MitigatedTomographyAnalysis
from qiskit_experiments.library.tomography.basis import (
    Pauli6PreparationBasis,
    PauliPreparationBasis,
)

from benchmarks._cases import Case
from benchmarks._peers import aer

_GATES = ["h", "s", "sdg", "x", "z", "sx", "cz", "ccx"]


def _gate(case: Case, index: int) -> QuantumCircuit:
    return Case(case.channels[index : index + 1]).layer


def experiment(case: Case, states: int, mitigated: bool, **analysis_options):
    """Return the experiment with 4 or 6 prepared states a qubit."""
    parts = []
    for index, block in enumerate(case.blocks):
        gate = _gate(case, index)
        basis = PauliPreparationBasis() if states == 4 else Pauli6PreparationBasis()
        part = ProcessTomography(gate, physical_qubits=block, preparation_basis=basis)
        if mitigated and states == 4:
            part = MitigatedProcessTomography(gate, physical_qubits=block)
        elif mitigated:  # the same two parts, since that class takes no basis
            both = LocalReadoutError(block), part
            analysis = MitigatedTomographyAnalysis(*(each.analysis for each in both))
            part = BatchExperiment(list(both), flatten_results=True, analysis=analysis)
        if mitigated:
            part.component_experiment(0).analysis.set_options(plot=False)
        part.analysis.set_options(target=None, **analysis_options)
        parts.append(part)
    return parts[0] if len(parts) == 1 else ParallelExperiment(parts, flatten_results=True)


@dataclass
class Run:
    """The circuits of one design, built once and run for each seed.

    ``calibration`` is the share of the shots for the two readout circuits. By default they get as
    many as any other circuit.
    """

    case: Case
    total_shots: int
    states: int = 4
    mitigated: bool = False
    calibration: float | None = None

    @cached_property
    def circuits(self) -> list[QuantumCircuit]:
        built = experiment(self.case, self.states, self.mitigated)
        built.set_transpile_options(basis_gates=_GATES, optimization_level=0)
        return built._transpiled_circuits()

    @cached_property
    def _batches(self) -> list[tuple[list, list[QuantumCircuit], int]]:
        shares = [(self.circuits, 1.0)]
        if self.calibration:
            shares = [
                (self.circuits[:2], self.calibration),
                (self.circuits[2:], 1 - self.calibration),
            ]
        return [
            (
                [[aer.part(circuit, block) for circuit in circuits] for block in self.case.blocks],
                circuits,
                round(share * self.total_shots / len(circuits)),
            )
            for circuits, share in shares
        ]

    def __call__(self, seed: int) -> list[dict]:
        backend = aer.IndependentAer(seed, noise_model=aer.noise_model(self.case))
        return [
            datum
            for parts, circuits, shots in self._batches
            for datum in aer.run_by_block(parts, circuits, backend, shots)
        ]


def chis(data: list[dict], case: Case, states: int, mitigated: bool, **options) -> np.ndarray:
    """Return the χ of each block's noise."""
    built = experiment(case, states, mitigated, **options)
    stored = built._initialize_experiment_data()
    stored.add_data(data)
    stored = built.analysis.run(stored).block_for_results()
    if stored.errors():
        raise RuntimeError(stored.errors())
    table = stored.analysis_results("state", dataframe=True)
    fitted = {row.components[0].index: row.value for row in table.itertuples()}
    return np.array(
        [
            Chi(SuperOp(fitted[block[0]]).dot(Operator(_gate(case, index)).adjoint())).data
            / 2 ** len(block)
            for index, block in enumerate(case.blocks)
        ]
    )
