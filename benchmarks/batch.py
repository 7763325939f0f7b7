"""The memory that a batch of FakeFez's covering layers takes, against running them one by one.

The shots are simulated beforehand, and a stand-in sampler hands them out, so that no simulator's
memory is counted. Each way runs in a process of its own, and keeps all its results.
"""

import time
import uuid
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import PTM
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks._measure import header, isolated, row
from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from qiskit_lowdeg._experiment.job_details import innermost
from qiskit_lowdeg.simulation import PlantedNoise, simulate


class RecordedSampler:
    """Answers with the detectors' bits that it was given for each experiment's checksum."""

    def __init__(self, backend, bits):
        self._backend, self.bits = backend, bits

    def run(self, pubs, shots):
        results = []
        for circuit, _ in pubs:
            ours = innermost(circuit.metadata)
            bits = BitArray(self.bits[ours["checksum"]][ours["settings"]], circuit.num_clbits)
            data = DataBin(c=bits, shape=bits.shape)
            results.append(SamplerPubResult(data, {"circuit_metadata": circuit.metadata}))
        name, answers = str(uuid.uuid4()), [PrimitiveResult(results)]
        return SimpleNamespace(job_id=lambda: name, result=answers.pop)


def experiments_on(backend, qubits, **options):
    for layer in covering_layers(backend, qubits=qubits):
        experiment = LowDegreeNoiseTomography(layer, backend, qubits, seed=1, **options)
        experiment.analysis.set_options(plot=False)
        yield experiment


def detector_bits(experiment, shots):
    layer, settings = experiment._layer, experiment._settings()
    noise = PlantedNoise(layer.num_qubits).add_readout_error(0.005, 0.015)
    for gate in layer.data:
        qubits = [layer.find_bit(qubit).index for qubit in gate.qubits]
        noise.add_channel(PTM(np.diag([1] + [0.995] * 15)), qubits)
    bits = simulate(layer, noise, settings, shots, seed=1).outcomes ^ settings.meas_sign[:, None]
    return np.packbits(bits, axis=-1, bitorder="little")[..., ::-1]


def study(qubits, size, shots, bits, batched, analysis):
    backend, start = FakeFez(), time.process_time()
    experiments = list(experiments_on(backend, qubits, **size))
    if batched:
        experiments = [BatchExperiment(experiments, backend)]
        experiments[0].set_experiment_options(separate_jobs=True)
    options = {"sampler": RecordedSampler(backend, bits), "shots": shots, "analysis": analysis}
    kept = [experiment.run(**options).block_for_results() for experiment in experiments]
    assert sum(len(data.artifacts()) for data in kept) == (len(bits) if analysis else 0)
    return time.process_time() - start


def main(quick: bool = False) -> None:
    backend = FakeFez()
    qubits, seconds = (range(6), 10) if quick else (range(backend.num_qubits), 60)
    layer = covering_layers(backend, qubits=qubits)[0]
    sized = LowDegreeNoiseTomography.for_budget(
        layer, backend, seconds, physical_qubits=qubits, interleave=None
    )
    size = {name: sized.experiment_options[name] for name in ("num_settings", "repetitions")}
    shots = sized.run_options.shots
    bits = {x._checksum(): detector_bits(x, shots) for x in experiments_on(backend, qubits, **size)}
    header(
        f"FakeFez, {len(qubits)} qubits, {len(bits)} layers of {size['num_settings']:,} settings x "
        f"{shots} shots, or {seconds} s each. The goal is at most 1.5 times the baseline's memory.",
        ["analysed", "batch, peak MB", "CPU s", "baseline: one by one, peak MB", "CPU s", "ratio"],
    )
    for analysis in None, "default":
        runs = [isolated(study, qubits, size, shots, bits, way, analysis) for way in (True, False)]
        cells = [f"{figure:,.0f}" for seconds, peak in runs for figure in (peak, seconds)]
        row("yes" if analysis else "no", *cells, f"{runs[0][1] / runs[1][1]:.2f}")


if __name__ == "__main__":
    main()
