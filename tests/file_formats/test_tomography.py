import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZXGate
from qiskit.quantum_info import Chi, SuperOp
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, amplitude_damping_error, coherent_unitary_error
from qiskit_experiments.framework import BatchExperiment, ExperimentDecoder, ExperimentEncoder
from qiskit_experiments.library import (
    MitigatedProcessTomography,
    ProcessTomography,
    StateTomography,
)
from qiskit_experiments.library.tomography import basis

from qiskit_lowdeg import Snapshots, estimate_noise

DECAY = amplitude_damping_error(0.08)
ERRORS = {
    1: coherent_unitary_error(RXGate(0.3).to_matrix()).compose(DECAY),
    2: coherent_unitary_error(RZXGate(0.3).to_matrix()).compose(DECAY, [0]),
}


def layer_on(width, clbits=0):
    layer = QuantumCircuit(width, clbits)
    layer.y(0) if width == 1 else layer.cx(1, 0)
    return layer


def run(experiment, width=1, shots=2000, readout=None):
    noise = NoiseModel(["u", "y", "cx"])
    noise.add_all_qubit_quantum_error(ERRORS[width], "y" if width == 1 else "cx")
    if readout:
        noise.add_all_qubit_readout_error(readout)
    backend = AerSimulator(noise_model=noise, method="density_matrix")
    options = {"shots": shots, "seed_simulator": 11, "backend_run": True, "analysis": None}
    return experiment.run(backend, **options).block_for_results()


def check_chi(layer, snapshots, contrast=1.0):
    width = layer.num_qubits
    # The error's first qubit is the gate's first: for cx(1, 0), that is qubit 1.
    channel = SuperOp(np.eye(4**width)).compose(SuperOp(ERRORS[width]), [1, 0][-width:])
    chi = estimate_noise(layer, snapshots).marginal(range(width))
    miss = chi.value - Chi(channel).data / 2**width
    for part in np.real, np.imag:
        assert np.all(np.abs(part(miss)) <= 4.5 * part(chi.stderr) + 1e-9)
        assert part(chi.stderr).max() < 0.012 / contrast


@pytest.mark.parametrize(
    ("width", "clbits", "states"),
    [
        (1, 2, basis.PauliPreparationBasis),
        (1, 0, basis.Pauli6PreparationBasis),
        (2, 0, basis.PauliPreparationBasis),
    ],
)
def test_a_stock_run_gives_the_planted_chi(width, clbits, states):
    layer = layer_on(width, clbits)
    data = run(ProcessTomography(layer, preparation_basis=states()), width)
    snapshots = Snapshots.from_process_tomography(data)
    stored = json.dumps(data.data(), cls=ExperimentEncoder)
    assert Snapshots.from_process_tomography(json.loads(stored, cls=ExperimentDecoder)) == snapshots
    check_chi(layer, snapshots)


def test_a_mitigated_run_is_corrected_for_readout():
    layer = layer_on(1)
    data = run(MitigatedProcessTomography(layer), readout=[[0.97, 0.03], [0.08, 0.92]])
    snapshots = Snapshots.from_process_tomography(data)
    assert np.bincount(snapshots.repetitions).tolist() == [2, 12]
    check_chi(layer, snapshots, contrast=1 - 0.03 - 0.08)


def test_the_experiment_says_which_states_it_prepared():
    states = basis.Pauli6PreparationBasis()
    experiment = ProcessTomography(
        layer_on(1), preparation_basis=states, basis_indices=[([3], [1])]
    )
    snapshots = Snapshots.from_process_tomography(run(experiment, shots=4))
    assert (snapshots.prep_basis.item(), snapshots.prep_sign.item()) == (0, 1)


def test_a_part_of_a_batch():
    batch = BatchExperiment([ProcessTomography(layer_on(1))], flatten_results=False)
    data = run(batch, shots=4)
    with pytest.raises(ValueError, match=r"child_data\(index\)"):
        Snapshots.from_process_tomography(data)
    batch.analysis.run(data, replace_results=True).block_for_results()
    assert Snapshots.from_process_tomography(data.child_data(0)).num_settings == 12


@pytest.mark.parametrize(
    ("experiment", "message"),
    [
        (StateTomography(layer_on(1)), "not from ProcessTomography"),
        (
            ProcessTomography(layer_on(2), preparation_indices=[0], measurement_indices=[1]),
            r"prepared qubits \[0\] and measured \[1\]",
        ),
        (
            ProcessTomography(
                layer_on(1),
                preparation_basis=basis.LocalPreparationBasis("Own", [layer_on(1)] * 4),
            ),
            "only Pauli bases",
        ),
    ],
    ids=["state", "other qubits", "other basis"],
)
def test_other_tomography_is_refused(experiment, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.from_process_tomography(run(experiment, shots=2))


def datum(**metadata):
    return {"counts": {"0": 1}, "metadata": {"p_idx": [0], "m_idx": [0]} | metadata}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("run.json", "not str"),
        ([], "no data"),
        ([{"memory": []}], "no counts"),
        ([datum(cond_clbits=[1])], "conditional"),
        ([datum(p_idx=[0, 1])], "prepares 2 qubits and measures 1"),
        ([datum(m_idx=[3])], "not those of the Pauli bases"),
        ([datum(p_idx=[-1])], "not those of the Pauli bases"),
        ([datum(), datum(p_idx=[0, 0], m_idx=[0, 0])], r"mix runs on \[1, 2\] qubits"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        Snapshots.from_process_tomography(data)
