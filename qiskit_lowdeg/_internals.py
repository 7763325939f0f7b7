"""Every use of a private attribute of Numba, Qiskit, Aer, the runtime or qiskit-experiments.

Each stands here because nothing public serves, for the reason given. If a new release of one of
them breaks the package, look here first. The methods that the frameworks ask subclasses to
override, such as ``_run_jobs``, are not counted. Only Qiskit is imported when this file loads, so
any part of the package may use it.
"""

from __future__ import annotations

import copy
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Delay, Qubit
from qiskit.primitives import DataBin

if TYPE_CHECKING:
    from qiskit.transpiler import Target
    from qiskit_aer.backends.aerbackend import AerBackend
    from qiskit_aer.noise import NoiseModel
    from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, ExperimentData

# Numba


def use_cache(kernel: Any, cache: Any) -> None:
    """Give a compiled function a cache of our own; ``njit`` offers only Numba's."""
    kernel._cache = cache


def drop_index(cache: Any) -> None:
    """Empty a function's cache. ``flush`` writes a file to do so, which a full disk refuses."""
    with suppress(OSError):
        os.unlink(cache._cache_file._index_path)


# Qiskit


def append_unchecked(circuit: QuantumCircuit, instructions: Iterable[CircuitInstruction]) -> None:
    """Append instructions. ``append`` checks and broadcasts each, which is many times slower."""
    for instruction in instructions:
        circuit._append(instruction)


def place_in_register(qubit: Qubit) -> tuple[Any, int]:
    """Return a qubit's register and index, which otherwise only its circuit can tell."""
    return qubit._register, qubit._index


class DeferredCircuit(QuantumCircuit):
    """Holds only its metadata until anything else is asked of it, and then becomes a circuit.

    A batch experiment collects all its components' circuits, even if it goes on to hand them back.
    """

    def __init__(self, build: Callable[[], QuantumCircuit], metadata: dict[str, Any]) -> None:
        object.__getattribute__(self, "__dict__").update(_build=build, _metadata=metadata)

    def __getattribute__(self, name: str) -> Any:
        if name not in ("metadata", "_metadata"):
            state = object.__getattribute__(self, "__dict__")
            state.update(vars(state["_build"]()), _metadata=state["_metadata"])
            del state["_build"]
            object.__setattr__(self, "__class__", QuantumCircuit)
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in ("metadata", "_metadata"):
            vars(self)  # builds it, which would otherwise overwrite the value later
        object.__setattr__(self, name, value)


# Aer. A noise model shows its errors only through ``to_dict``, which loses their circuits.


def modelled_target(backend: AerBackend) -> Target | None:
    """Return the target of the device that Aer models. ``target`` makes one up if there is none."""
    return backend._target


def noise_passes(noise: NoiseModel) -> list[Any]:
    """Return the transpiler passes with which a model adds noise, as it does to delays."""
    return noise._custom_noise_passes


def acts_only_on_delays(noise_pass: Any) -> bool:
    """Whether one of Aer's noise passes leaves every other instruction alone."""
    return tuple(noise_pass._ops) == (Delay,)


def without_passes(noise: NoiseModel) -> NoiseModel:
    """Return a copy of a model, with only the errors that it looks up by name."""
    plain = copy.copy(noise)
    plain._custom_noise_passes = []
    return copy.deepcopy(plain)


def declare_noise(noise: NoiseModel, name: str, qubits: Iterable[int]) -> None:
    """Have Aer count an instruction and qubits as noisy, for an error that it cannot add itself."""
    noise._noise_instructions.add(name)
    noise._noise_qubits.update(qubits)


def copy_errors(source: NoiseModel, plain: NoiseModel) -> None:
    """Give a plain model the errors of a subclass's instance, without what the subclass adds."""
    vars(plain).update({name: copy.deepcopy(getattr(source, name)) for name in vars(plain)})


def quantum_errors(noise: NoiseModel) -> list[Any]:
    """Return every error that a model attaches to an instruction."""
    local = [error for on in noise._local_quantum_errors.values() for error in on.values()]
    return [*noise._default_quantum_errors.values(), *local]


def readout_groups(noise: NoiseModel) -> list[tuple[int, ...]]:
    """Return the qubits of each readout error that is not the same for all qubits."""
    return list(noise._local_readout_errors)


def part_of_noise(noise: NoiseModel, names: set[str], qubits: set[int]) -> NoiseModel:
    """Return a model with only the errors of these instructions on these qubits."""
    part = copy.copy(noise)
    part._default_quantum_errors = {
        name: error for name, error in noise._default_quantum_errors.items() if name in names
    }
    part._local_quantum_errors = {
        name: {on: error for on, error in errors.items() if qubits.issuperset(on)}
        for name, errors in noise._local_quantum_errors.items()
        if name in names
    }
    part._local_readout_errors = {
        on: error for on, error in noise._local_readout_errors.items() if on[0] in qubits
    }
    return part


# Samplers


def backend_of(sampler: Any) -> Any:
    """Return the backend that ``BaseExperiment.run`` will take from a sampler, or None."""
    return getattr(sampler, "_backend", None)


def copy_of_sampler(sampler: Any, seed: int | None = None) -> Any:
    """Return a sampler whose options can be changed without touching the user's.

    Most samplers have no setter for their options, and building a new one would lose a subclass's
    state. ``seed`` is for Aer's sampler, which keeps it outside its options.
    """
    from qiskit.primitives import BackendSamplerV2
    from qiskit_aer.primitives import SamplerV2 as AerSampler

    twin = copy.copy(sampler)
    if isinstance(sampler, AerSampler):
        twin._seed = seed
    elif isinstance(sampler, BackendSamplerV2):
        twin._options = copy.copy(sampler.options)
    else:
        name = "options" if "options" in vars(sampler) else "_options"
        setattr(twin, name, copy.deepcopy(sampler.options))
    return twin


# IBM's runtime


def instance_of(backend: Any) -> str | None:
    """Return the instance that pays for a backend's jobs; the service may have another active."""
    return backend._instance


def usage_of(backend: Any) -> dict[str, Any]:
    """Return the usage of that instance. ``usage`` takes no argument, and reads the active one."""
    service = copy.copy(backend.service)
    service._active_api_client = backend._api_client
    return service.usage()


def why_it_ended(job: Any) -> tuple[int | None, str | None]:
    """Return the service's code and reason, which the client does not show for a cancelled job."""
    return getattr(job, "_reason_code", None), getattr(job, "_reason", None)


@cache
def watch_downloads(look: Callable[[Any, str | None], None]) -> None:
    """Show each result of a sampler's job, decoded and raw, to a function, as it is downloaded.

    The client takes a decoder only from whoever asks for the result, which is the framework.
    """
    from qiskit_ibm_runtime.decoders.defaults import DEFAULT_DECODERS, ResultDecoder

    downloaded = threading.local()

    class Showing(ResultDecoder):
        @classmethod
        def decode(cls, result: Any) -> Any:
            with suppress(Exception):  # it must never cost anyone a result
                look(result, vars(downloaded).pop("raw", None))
            return result

    def remembering(first: Any) -> type:
        class Remembering(first):
            @classmethod
            def decode(cls, raw: Any) -> Any:
                downloaded.raw = raw
                return super().decode(raw)

        return Remembering

    # The lists are changed in place, because the jobs that exist already share them.
    for steps in DEFAULT_DECODERS["executor"], DEFAULT_DECODERS["sampler"]:
        steps[:] = [remembering(steps[0]), *steps[1:], Showing]


# qiskit-experiments


def uses_backend_run(experiment: BaseExperiment) -> bool:
    """Return the ``backend_run`` that the constructor or ``run`` was given; it has no getter."""
    return bool(experiment._backend_run)


def set_backend_run(experiment: BaseExperiment, backend_run: bool) -> None:
    """Set what :func:`uses_backend_run` returns, which a composite does not pass on."""
    experiment._backend_run = backend_run


def figure_policy(analysis: BaseAnalysis) -> str:
    """Return the ``generate_figures`` that a composite analysis has planted on its component."""
    return getattr(analysis, "_generate_figures", "always")


def forgive_failed_jobs(data: ExperimentData) -> None:
    """Let analyses run once the jobs have ended, however they end.

    The framework cancels an analysis if waiting for any job fails, and remembers that failure for
    every later analysis.
    """
    for job_id, future in list(data._job_futures.items()):
        data._job_futures[job_id] = _always_succeeding(job_id, future)


def _always_succeeding(job_id: str, future: Future) -> Future:
    follower: Future = Future()

    def finish(_: Future) -> None:
        if not follower.cancelled():
            follower.set_result((job_id, True))

    future.add_done_callback(finish)
    return follower


def mend_empty_results(data: ExperimentData) -> None:
    """Let data that were stored before any analysis be analysed.

    JSON loses the columns of an empty table of results, and every analysis then fails.
    """
    if not len(data._analysis_results):
        data._analysis_results = type(data._analysis_results)()


def add_entries(data: ExperimentData, entries: Iterable[dict]) -> None:
    """Add to ``data.data()``. ``add_data`` logs a warning whenever an analysis is waiting."""
    with data._result_data.lock:
        for entry in entries:
            data._result_data.append(entry)


def add_result(data: ExperimentData, result: Any, job_id: str) -> None:
    """Add a job's result. ``add_data`` refuses a sampler's, for want of the job's id."""
    data._add_result_data(result, job_id)


class HiddenData(DataBin):
    """A PUB's data, which ``ExperimentData`` takes for none, and so does not turn into strings."""

    def __bool__(self) -> bool:
        return False


class Intercepting:
    """Gives ``ExperimentData`` a say in how a job is awaited and how its result is kept."""

    def _awaited(self, job: Any) -> Any:
        """Return what to ask for the job's result."""
        raise NotImplementedError

    def _entries(self, result: Any, job_id: str) -> list[dict] | None:
        """Return the entries of ``data()`` for a result, or None for the framework's."""
        raise NotImplementedError

    def _add_job_data(self, job: Any) -> tuple[str, bool]:
        return super()._add_job_data(self._awaited(job))  # type: ignore[misc]

    def _add_result_data(self, result: Any, job_id: str | None = None) -> None:
        entries = None if job_id is None else self._entries(result, job_id)
        if entries is None:
            super()._add_result_data(result, job_id)  # type: ignore[misc]
        else:
            add_entries(self, entries)
