"""Layers, backends and stand-ins that the experiment's tests share."""

import uuid
from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import RXGate, RZGate, get_standard_gate_name_mapping
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers import JobStatus
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Chi, Operator, Pauli, Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error
from qiskit_ibm_runtime import fake_provider

from qiskit_lowdeg import LowDegreeNoiseTomography
from qiskit_lowdeg._experiment.results import read_snapshots

#: RX(0.3) on the first qubit and RZ(-0.2) on the second: it commutes with no CX.
ASYMMETRIC = Operator(RZGate(-0.2)).tensor(Operator(RXGate(0.3)))


STATES = np.array([["+", "-"], ["r", "l"], ["0", "1"]])


@cache
def fake(name):
    """A fake device that tests must not change."""
    return getattr(fake_provider, name)()


def device_with(gates, width=4):
    """A device on which these gates, and measurement, work on any qubits."""
    standard = get_standard_gate_name_mapping()
    backend = GenericBackendV2(width, seed=1)
    backend._target = Target(num_qubits=width)
    for gate in [*gates, "measure"]:
        backend.target.add_instruction(standard.get(gate, gate) if isinstance(gate, str) else gate)
    return backend


def layer_of(width, *gates):
    """A circuit from tuples such as ("cx", 0, 1)."""
    layer = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(layer, name)(*arguments)
    return layer


def aer_with(errors, **options):
    """Aer with an error on every gate of each name or label."""
    noise = NoiseModel()
    for name, error in errors.items():
        error = coherent_unitary_error(error.data) if isinstance(error, Operator) else error
        noise.add_all_qubit_quantum_error(error, name)
    return AerSimulator(noise_model=noise, **options)


def experiment_on(layer, backend=None, physical_qubits=None, **options):
    """A seeded experiment that draws no figures."""
    experiment = LowDegreeNoiseTomography(layer, backend, physical_qubits, **{"seed": 1, **options})
    experiment.analysis.set_options(plot=False)
    return experiment


def noise_of(data):
    data.block_for_results()
    assert not data.errors()
    return data.artifacts("noise_estimate").data


def snapshots_of(experiment, **options):
    return read_snapshots(experiment.run(analysis=None, **options).block_for_results())[0]


def probabilities(settings, row, layer):
    """Those of each outcome, by its index, from the definition of a setting."""
    state = Statevector.from_label(
        "".join(STATES[settings.prep_basis[row], settings.prep_sign[row]][::-1])
    )
    for paulis in settings.frames(row):
        if settings.kinds is None or settings.kinds[row] != "pulses":
            state = state.evolve(layer)
        state = state.evolve(Pauli("".join("IXYZ"[p] for p in paulis[::-1])))
    width = settings.num_qubits
    outcomes = np.arange(2**width)[:, None] >> np.arange(width) & 1
    ends = ["".join(STATES[settings.meas_basis[row], bits][::-1]) for bits in outcomes]
    return np.array([abs(Statevector.from_label(end).inner(state)) ** 2 for end in ends])


def chi_of(channel):
    chi = Chi(channel)
    return chi.data / 2**chi.num_qubits


def assert_close(estimate, truth, largest_stderr, sigmas=4.5):
    """Each part is within ``sigmas`` error bars, and those are small enough to mean something."""
    miss, stderr = np.asarray(estimate.value - truth), np.asarray(estimate.stderr)
    assert np.abs(stderr).max() < largest_stderr
    for part in np.real, np.imag:
        assert np.all(np.abs(part(miss)) <= sigmas * part(stderr) + 1e-9)


class StoredJob:
    """A job that has ended: with this result, or in failure if that is None."""

    def __init__(self, result):
        self._result, self._id = result, str(uuid.uuid4())

    def job_id(self):
        return self._id

    def status(self):
        return JobStatus.ERROR if self._result is None else JobStatus.DONE

    def result(self):
        if self._result is None:
            raise RuntimeError("the fridge warmed up")
        return self._result

    def error_message(self):
        return "the fridge warmed up"


class RecordingSampler:
    """Keeps the PUBs of each job, and answers with one random shot for each setting."""

    def __init__(self, backend):
        self._backend, self.jobs, self.rng = backend, [], np.random.default_rng(0)

    def run(self, pubs, shots):
        pubs = [SamplerPub.coerce(pub, shots) for pub in pubs]
        self.jobs.append(pubs)
        results = []
        for pub in pubs:
            bits = BitArray.from_bool_array(
                self.rng.random((*pub.shape, 1, pub.circuit.num_clbits)) < 0.5
            )
            metadata = {"circuit_metadata": pub.circuit.metadata}
            results.append(SamplerPubResult(DataBin(c=bits, shape=pub.shape), metadata))
        return StoredJob(PrimitiveResult(results))


def submitted(experiment, **options):
    """The PUBs of each job that a run submits."""
    sampler = RecordingSampler(experiment.backend)
    experiment.run(sampler=sampler, analysis=None, **options).block_for_results()
    return sampler.jobs
