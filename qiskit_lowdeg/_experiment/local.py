"""Running a program on Aer, with seeds under our control."""

from __future__ import annotations

import dataclasses
import uuid
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import cache, cached_property
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay
from qiskit.circuit.library import IGate
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.providers import BackendV2, JobStatus, JobV1
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import PassManager
from qiskit_aer import AerError, AerSimulator
from qiskit_aer.backends.aerbackend import AerBackend
from qiskit_aer.noise import NoiseModel, QuantumError
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._experiment import aer
from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._experiment.placement import NativeLayer
from qiskit_lowdeg._experiment.program import Circuits, Program
from qiskit_lowdeg._file_formats.record import REPEATED
from qiskit_lowdeg._snapshots.records import layers_of

#: Called with the number of settings just simulated, which may be fractional.
Progress = Callable[[float], Any]

_DENSITY_MATRIX_QUBITS = 5


class LocalJob(JobV1):
    """A simulation in the background. Jobs take turns; a cancelled one stops at its next step."""

    _worker = ThreadPoolExecutor(max_workers=1)

    def __init__(
        self,
        backend: BackendV2,
        work: Callable[[Progress], list[SamplerPubResult]],
        progress: Progress | None,
    ) -> None:
        super().__init__(backend, str(uuid.uuid4()))
        self._progress = progress
        self._cancelled = False
        self._future = self._worker.submit(work, self._advance)

    def _advance(self, settings: float) -> None:
        if self._cancelled:
            raise CancelledError
        if self._progress is not None:
            self._progress(settings)

    def submit(self) -> None:
        """Do nothing: the job starts when it is made."""

    def result(self) -> PrimitiveResult:
        """Wait for the shots."""
        return PrimitiveResult(self._future.result())

    def cancel(self) -> None:
        """Stop the simulation."""
        self._cancelled = True
        self._future.cancel()

    def status(self) -> JobStatus:
        """Return the job's state."""
        if not self._future.done():
            return JobStatus.RUNNING if self._future.running() else JobStatus.QUEUED
        if self._future.cancelled() or isinstance(self._future.exception(), CancelledError):
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._future.exception() else JobStatus.DONE

    def error_message(self) -> str:
        """Return why the job failed."""
        return str(self._future.exception()) if self.status() == JobStatus.ERROR else ""


class Simulation:
    """A program on Aer or on a fake device.

    Aer's noise acts only on the qubits of the instruction that carries it, so qubits that no
    instruction joins are independent. Under the automatic method, each such part is simulated alone
    as a small density matrix. That is exact, and its cost hardly grows with the shots.
    """

    def __init__(self, program: Program, backend: Any, options: Mapping[str, Any]) -> None:
        program, options = _localise(program, backend, options)
        self.program = program
        self.backend = backend
        self.options = options
        self.simulator = backend if isinstance(backend, AerBackend) else AerSimulator()
        layer = program.layer
        self.split = (
            type(self.simulator) is AerSimulator
            and aer.option(backend, options, "method") in (None, "automatic")
            and aer.is_local(aer.option(backend, options, "noise_model"))
        )
        self.parts = self._independent_parts() if self.split else [list(range(len(layer.qubits)))]
        widest = max(map(len, self.parts))
        self.method = aer.choose_method(backend, options, layer.steps, widest, free=True)

    def _independent_parts(self) -> list[list[int]]:
        layer = self.program.layer
        column = {qubit: index for index, qubit in enumerate(layer.qubits)}
        links = [(index, index) for index in column.values()]
        for gate, on in layer.steps:
            if not isinstance(gate, Barrier):
                links += [(column[on[0]], column[qubit]) for qubit in on[1:]]
        graph = coo_array((np.ones(len(links)), tuple(zip(*links, strict=True))))
        count, labels = connected_components(graph, directed=False)
        return [np.flatnonzero(labels == label).tolist() for label in range(count)]

    def _circuits(self, layer: NativeLayer) -> list[Circuits]:
        parts = self.parts if self.split else [None]
        program = Program(layer, self.program.settings, self.program.checksum)
        return [Circuits(program, columns) for columns in parts]

    @cached_property
    def _runs(self) -> list[tuple[Circuits, dict[str, Any]]]:
        """The circuits of each part, and the options that they are run with."""
        layer = self.program.layer
        parts = self._circuits(layer)
        steps = [step for circuits in parts for step in circuits.steps]
        noise = aer.noise_of(self.backend, self.options, steps)
        if self.split and noise is not None and (self.program.kinds != REPEATED).any():
            layer, noise = _with_tabulated_delays(layer, noise)
            parts = self._circuits(layer)
        known = {k: v for k, v in self.options.items() if hasattr(self.simulator.options, k)}
        runs = []
        for circuits in parts:
            small = self.split and len(circuits.columns) <= _DENSITY_MATRIX_QUBITS
            options = {
                "memory": True,
                "noise_model": aer.restrict(noise, circuits.steps) if self.split else noise,
                "method": "density_matrix" if small else self.method,
            }
            runs.append((circuits, known | options))
        return runs

    def sample(
        self, rows: np.ndarray, metadata: dict, seed: Callable[[int], int], advance: Progress
    ) -> SamplerPubResult:
        """Simulate rows of one template. ``seed`` gives the first row's seed for each part."""
        shots = self.options["shots"]
        width, recorded = self.program.settings.num_qubits, self.program.layer.recorded
        layers = layers_of(self.program.settings)[rows[0]]
        records = width + np.arange(layers * len(recorded)).reshape(layers, len(recorded))
        bits = np.empty((len(rows), shots, width + records.size), bool)
        for part, (circuits, shared) in enumerate(self._runs):
            columns = [*circuits.columns, *records[:, np.isin(recorded, circuits.recorded)].ravel()]
            template = circuits.template(rows[0])
            values = dict(zip(template.parameters, circuits.values(rows).T, strict=True))
            options = {**shared, "seed_simulator": seed(part), "parameter_binds": [values]}
            result = self.simulator.run([template], **options).result()
            if not result.success:
                causes = {str(item.status) for item in result.results if not item.success}
                raise AerError(f"Aer failed: {'; '.join(causes) or result.status}")
            memory = [shot for item in result.results for shot in item.data.memory]
            bits[:, :, columns] = _hex_bits(memory, len(columns)).reshape(len(rows), shots, -1)
            advance(len(rows) / len(self.parts))
        data = DataBin(c=BitArray.from_bool_array(bits, order="little"), shape=(len(rows),))
        return SamplerPubResult(data, {"shots": shots, "circuit_metadata": metadata})


def _localise(
    program: Program, backend: Any, options: Mapping[str, Any]
) -> tuple[Program, Mapping[str, Any]]:
    """Turn the far errors of a learned noise model into local errors on identity gates."""
    noise = aer.option(backend, options, "noise_model")
    if not aer.has_far_errors(noise) or aer.option(backend, options, "method") == "stabilizer":
        return program, options
    steps, plain = noise._localised(program.layer.steps)
    if outside := sorted({qubit for _, on in steps for qubit in on} - set(program.layer.qubits)):
        raise ValueError(
            f"The noise model has this layer disturb qubits {outside}. Add them to the layer and "
            "to physical_qubits."
        )
    layer = dataclasses.replace(program.layer, steps=steps)
    return Program(layer, program.settings, program.checksum), {**options, "noise_model": plain}


def _with_tabulated_delays(layer: NativeLayer, noise: NoiseModel) -> tuple[NativeLayer, NoiseModel]:
    """Return the same noisy layer, with each delay's relaxation on an identity gate after it.

    Aer works out the relaxation anew for every delay of every circuit, which for the many waits
    of a twirl takes far longer than simulating them.
    """
    passes = internals.noise_passes(noise)
    if not passes or not all(map(internals.acts_only_on_delays, passes)):
        return layer, noise
    plain = internals.without_passes(noise)

    @cache
    def carrier(length: float, unit: str, qubit: int) -> list[NativeStep]:
        wait = QuantumCircuit(layer.width)
        wait.delay(length, qubit, unit)
        channel = SuperOp(np.eye(4))
        for item in PassManager(passes).run(wait).data:
            channel = channel.compose(SuperOp(item.operation))
        label = f"wait_{length}_{unit}"
        plain.add_quantum_error(QuantumError(Kraus(channel)), label, [qubit])
        return [(IGate(label=label), (qubit,))]

    def carried(steps: list[NativeStep]) -> list[NativeStep]:
        result: list[NativeStep] = []
        for gate, on in steps:
            result.append((gate, on))
            result += carrier(gate.duration, gate.unit, on[0]) if isinstance(gate, Delay) else []
        return result

    pulses = dataclasses.replace(
        layer.pulses,
        prepare=list(map(carried, layer.pulses.prepare)),
        measure=list(map(carried, layer.pulses.measure)),
        paulis=list(map(carried, layer.pulses.paulis)),
        waits=[list(map(carried, choices)) for choices in layer.pulses.waits],
    )
    return dataclasses.replace(layer, steps=carried(layer.steps), pulses=pulses), plain


def _hex_bits(memory: list[str], width: int) -> np.ndarray:
    size = -(-width // 8)
    packed = {shot: int(shot, 16).to_bytes(size, "little") for shot in set(memory)}
    flat = np.frombuffer(b"".join(map(packed.__getitem__, memory)), np.uint8)
    return np.unpackbits(flat.reshape(-1, size), axis=1, count=width, bitorder="little")
