"""The package's own share of a 156-qubit run: building, submitting and unpacking.

A stand-in sampler checks the PUBs as a real one does and answers at once with random bits, so no
backend's time is counted. The baseline is the framework's usual way, a circuit for each setting and
a string for each shot, given the same circuits with no transpiler. A second table gives the size of
the request, and the time to build and encode it, for deep settings in each mode of interleaving.
"""

import time
import tracemalloc
import uuid
from functools import partial
from types import SimpleNamespace

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit_experiments.framework import BatchExperiment
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers
from qiskit_lowdeg._experiment.jobs import pub_size
from qiskit_lowdeg._experiment.results import read_snapshots

SHOTS = 64


class InstantSampler:
    """Answers each PUB with random bits."""

    def __init__(self, backend, encode=False):
        self._backend, self.encode = backend, encode
        self.rng = np.random.default_rng(0)

    def run(self, pubs, shots):
        if self.encode:
            encode_request(pubs, shots, self._backend)
        results = []
        for pub in (SamplerPub.coerce(pub, shots) for pub in pubs):
            width = pub.circuit.num_clbits
            packed = self.rng.integers(
                256, size=(*pub.shape, shots, -(-width // 8)), dtype=np.uint8
            )
            packed[..., 0] >>= -width % 8
            data = DataBin(c=BitArray(packed, width), shape=pub.shape)
            results.append(SamplerPubResult(data, {"circuit_metadata": pub.circuit.metadata}))
        name = str(uuid.uuid4())
        return SimpleNamespace(job_id=lambda: name, result=lambda: PrimitiveResult(results))


def encode_request(pubs, shots, backend):
    """Do what the runtime's sampler does before the network. These modules are its internals."""
    from qiskit_ibm_runtime.executor_sampler.prepare import prepare
    from qiskit_ibm_runtime.options_models import SamplerOptions
    from qiskit_ibm_runtime.quantum_program import params_converters

    converters = params_converters.QUANTUM_PROGRAM_PARAMS_CONVERTERS
    program, options = prepare(pubs, SamplerOptions(), shots, backend=backend)
    return converters[max(converters)].encoder(program, options).model_dump_json()


def templates(layer, backend, settings, encode=False):
    experiment = LowDegreeNoiseTomography(layer, backend, num_settings=settings, seed=1)
    data = experiment.run(sampler=InstantSampler(backend, encode), analysis=None, shots=SHOTS)
    snapshots, _ = read_snapshots(data.block_for_results())
    assert snapshots.shots.sum() == settings * SHOTS


def bound_circuits(layer, backend, settings):
    experiment = LowDegreeNoiseTomography(layer, backend, num_settings=settings, seed=1)
    batch = BatchExperiment([experiment])
    data = batch.run(sampler=InstantSampler(backend), analysis=None, shots=SHOTS)
    assert len(data.block_for_results().data()) == settings


def requests(layer, backend, quick):
    """Print the cost of the settings of depth 128, in whole PUBs."""
    print("\nDepth 128, 1024 shots a setting\n")
    print("| interleave | request kB per setting | CPU ms per setting | settings in a job |")
    print("| --- | --- | --- | --- |")
    for interleave in None, "z":
        experiment = LowDegreeNoiseTomography(
            layer, backend, repetitions=(1, 128), interleave=interleave, design="uniform", seed=1
        )
        experiment.set_run_options(shots=1024)
        program = experiment._transpiled_circuits()
        in_pub = pub_size(program.settings.repetitions, program.kinds, len(program), 1024)
        deep = np.flatnonzero(program.settings.repetitions == 128)[: in_pub * (1 if quick else 8)]
        start = time.process_time()
        pubs = [program.pub(rows, program.metadata(rows)) for rows in deep.reshape(-1, in_pub)]
        size = len(encode_request(pubs, 1024, backend)) / len(deep)
        seconds = (time.process_time() - start) / len(deep)
        in_job = experiment.job_info()["Maximum number of circuits per job"] // 2
        print(f"| {interleave} | {size / 1e3:.1f} | {1e3 * seconds:.0f} | {in_job} |")


def main(quick: bool = False) -> None:
    backend = FakeFez()
    layer = covering_layers(backend)[0]
    many, few = (256, 16) if quick else (6144, 256)
    templates(layer, backend, 8)  # imports and the design's tables, which are made once
    print(f"FakeFez, 156 qubits, {layer.size()} CZs, {SHOTS} shots a setting\n")
    print("| way | settings | CPU ms per setting | peak Python kB per setting |")
    print("| --- | --- | --- | --- |")
    ways = [
        ("templates and packed shots, to Snapshots", templates, many),
        ("the same at the default size", templates, min(many, 1024)),
        ("baseline: a circuit per setting, to strings", bound_circuits, few),
    ]
    if not quick:
        encoded = partial(templates, encode=True)
        encoded(layer, backend, 8)
        ways.insert(2, ("the same with the runtime's encoding of the request", encoded, 1024))
    for name, way, settings in ways:
        start = time.process_time()
        way(layer, backend, settings)
        seconds = time.process_time() - start
        tracemalloc.start()
        way(layer, backend, settings)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row = name, settings, f"{1e3 * seconds / settings:.2f}", f"{peak / 1e3 / settings:.1f}"
        print("|", " | ".join(map(str, row)), "|")
    requests(layer, backend, quick)


if __name__ == "__main__":
    main()
