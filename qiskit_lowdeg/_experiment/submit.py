"""Sending a program to a sampler, a backend or Aer, so that every shot is independent."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BackendSamplerV2, SamplerPubResult

from qiskit_lowdeg._experiment import aer
from qiskit_lowdeg._experiment.account import Account, broke_off, new_job_tag, new_run_tag
from qiskit_lowdeg._experiment.backends import is_ibm, is_mock, is_simulator
from qiskit_lowdeg._experiment.job_details import kept_packed
from qiskit_lowdeg._experiment.jobs import pub_size, pubs_of
from qiskit_lowdeg._experiment.local import LocalJob, Progress, Simulation
from qiskit_lowdeg._experiment.program import Program
from qiskit_lowdeg._experiment.retrieval import PatientJob, UnsubmittedJob
from qiskit_lowdeg._experiment.run_options import (
    SERVICE_OPTIONS,
    find,
    is_runtime_sampler,
    takes_a_seed,
    takes_dry_run,
)
from qiskit_lowdeg._internals import copy_of_sampler
from qiskit_lowdeg._progress import tell

_SPLIT_PUB_SHOTS = 2**16
# The packages whose samplers are known to hand a fake device's circuits to Aer.
_AER_SAMPLERS = ("qiskit.", "qiskit_aer.", "qiskit_ibm_runtime.")


class Submitter:
    """Submits ranges of a program's settings as jobs. It refuses what it must when it is made.

    Args:
        program: The circuits.
        backend: Where they run.
        options: The run options, with ``shots``, which ``check_run_options`` has passed.
        sampler: The user's sampler, if any.
        backend_run: Whether to call ``backend.run`` with a circuit for each setting.
        wrap: Puts a circuit's metadata inside that of the batch experiments around it, if any.

    Attributes:
        account: IBM's account, if the jobs go there.
        run_tag: The tag that all the jobs get there.
    """

    def __init__(
        self,
        program: Program,
        backend: Any,
        options: Mapping[str, Any],
        sampler: Any = None,
        backend_run: bool = False,
        wrap: Callable[[dict], dict] | None = None,
    ) -> None:
        self.program, self.backend, self.options = program, backend, options
        self.in_batch = wrap is not None
        self.wrap: Callable[[dict], dict] = wrap or dict
        self.shots = options["shots"]
        self.simulated = is_simulator(backend)
        sampler = None if backend_run else _prepared(sampler, backend, options)
        self.sampler: Any = sampler
        self.account = Account(backend) if is_ibm(backend) else None
        self.run_tag = new_run_tag()
        self.seed = self._given_seed()
        self.size = pub_size(program.settings.repetitions, program.kinds, len(program), self.shots)
        self.simulation = None
        self.method: dict[str, str] = {}
        layer = program.layer
        if self.simulated and sampler is None and not backend_run:
            self.simulation = Simulation(program, backend, options)
            if self.simulation.split:
                self.size = max(1, min(512, _SPLIT_PUB_SHOTS // self.shots))
        elif self.simulated and (backend_run or type(sampler).__module__.startswith(_AER_SAMPLERS)):
            given = options if backend_run else _simulator_options(sampler)
            far = aer.has_far_errors(aer.option(backend, given, "noise_model"))
            width = layer.width if far else len(layer.qubits)
            method = aer.choose_method(backend, given, layer.steps, width, free=backend_run)
            self.method = {"method": method} if method == aer.MPS else {}
        if self.simulated and self.shots > aer.SEED_STRIDE:
            self.size = 1

    def _given_seed(self) -> int | None:
        sampler = self.sampler
        seeds = [
            self.options.get("seed_simulator"),
            find(sampler, "seed"),
            find(sampler, "options.seed_simulator"),
            find(sampler, "options.simulator.seed_simulator"),
            _simulator_options(sampler).get("seed_simulator"),
            self.backend.options.get("seed_simulator") if self.simulated else None,
        ]
        return next((int(seed) for seed in seeds if isinstance(seed, (int, np.integer))), None)

    def _seed(self, rows: np.ndarray, part: int = 0) -> int:
        """Return the seed of the first of a PUB's rows.

        Aer's own stride carries it on to the others, so a setting's shots do not depend on the job
        or the PUB that it is in.
        """
        template = int(self.program.templates[rows[0]])
        earlier = int(np.count_nonzero(self.program.templates[: rows[0]] == template))
        base = aer.derive_seed(self.seed, self.program.checksum, template, part)
        return base + earlier * max(aer.SEED_STRIDE, self.shots)

    def _metadata(self, rows: np.ndarray, independent: bool = True) -> dict[str, Any]:
        # Without "average_params", ExperimentData rejects the result of a PUB with a shape.
        inner = {**self.program.metadata(rows), "independent": independent}
        return {**self.wrap(inner), "average_params": True}

    def submit_all(self, ranges: Sequence[range], seconds: float) -> list[Any]:
        """Submit a job for each range, of a run that is quoted at ``seconds``.

        If a submission fails, the earlier jobs are returned, with a warning.
        """
        account, submitted = self.account, []
        paying = None if self.options.get("dry_run") or is_mock(self.backend) else account
        for note in paying.allowance_notes(seconds) if paying else ():
            warnings.warn(note, stacklevel=2)
        try:
            for rows in ranges:
                submit = partial(self.submit, rows, tag=new_job_tag(self.run_tag))
                submitted.append(job := account.paced(submit) if account else submit())
                if paying:
                    paying.note_quote(job, seconds * len(rows) / sum(map(len, ranges)))
                if self.in_batch and not self.simulated:
                    # If another experiment of the batch then raises, nothing else gives this id.
                    tell(f"lowdeg: Submitted job {job.job_id()}.")
            if account and self.in_batch:
                account.wait_for_turn()  # the next experiment of the batch may not wait for its own
        except BaseException as error:
            if account and (broke_off(error) or not isinstance(error, Exception)):
                error.add_note(f"Its job may exist all the same, with the tag {self.run_tag}.")
            if submitted:
                warnings.warn(
                    f"Only {len(submitted)} of {len(ranges)} jobs were submitted ({_why(error)}). "
                    f"Their ids are {[job.job_id() for job in submitted]}.",
                    stacklevel=2,
                )
            if not submitted or not isinstance(error, Exception):
                raise
        return submitted

    def submit(self, job: range, progress: Progress | None = None, tag: str | None = None) -> Any:
        """Submit consecutive settings as one job, without waiting for its turn, and return it."""
        if self.sampler is None and self.simulation is None:
            return self._backend_run(job)
        pubs = list(pubs_of(self.program, job, self.size))
        reseed = self.simulated and takes_a_seed(self.sampler)
        at_risk = self.seed is not None or self.shots > aer.SEED_STRIDE
        if self.simulation is not None or (reseed and at_risk):
            return LocalJob(
                self.backend, lambda advance: [self._run(rows, advance) for rows in pubs], progress
            )
        independent = reseed or not self.simulated
        dry = self.options.get("dry_run") and takes_dry_run(self.sampler)
        sampler = self.sampler
        if self.account and is_runtime_sampler(sampler):
            sampler, tag = copy_of_sampler(sampler), tag or new_job_tag(self.run_tag)
            environment = sampler.options.environment
            environment.job_tags = [*(environment.job_tags or ()), self.run_tag, tag]
        else:
            tag = None
        send = partial(
            sampler.run,
            [self.program.pub(rows, self._metadata(rows, independent)) for rows in pubs],
            shots=self.shots,
            **({"dry_run": True} if dry else {}),
        )
        handle = self.account.submit_once(send, tag) if self.account else send()
        if self.in_batch:
            return PatientJob(handle, placeholder=self._metadata(np.array([], int)))
        return handle

    def _run(self, rows: np.ndarray, advance: Progress) -> SamplerPubResult:
        metadata = self._metadata(rows)
        if self.simulation is not None:
            result = self.simulation.sample(rows, metadata, partial(self._seed, rows), advance)
        else:
            sampler = _reseeded(self.sampler, self._seed(rows))
            result = sampler.run([self.program.pub(rows, metadata)], shots=self.shots).result()[0]
            advance(len(rows))
        return kept_packed(result) if self.in_batch else result

    def _backend_run(self, job: range) -> Any:
        options = {"memory": True, **self.method, **self.options}
        options = {name: value for name, value in options.items() if value is not None}
        for name in SERVICE_OPTIONS if self.simulated else ():
            options.pop(name, None)
        if not options.get("dry_run"):
            options.pop("dry_run", None)
        if "meas_level" not in self.backend.options:
            options.pop("meas_level", None)
        if self.simulated or self.seed is not None:
            first = job.start * max(aer.SEED_STRIDE, self.shots)
            options["seed_simulator"] = aer.derive_seed(self.seed, self.program.checksum) + first
        circuits = self.program[job.start : job.stop]
        for circuit in circuits:
            circuit.metadata = self.wrap({**circuit.metadata, "independent": True})
        return self.backend.run(circuits, **options)


def hold_place(
    error: Exception, program: Program, backend: Any, wrap: Callable[[dict], dict] | None
) -> list[Any]:
    """Return what stands for an experiment of a batch that could submit nothing, with a warning.

    An error would leave the batch, and take with it the paid jobs of the earlier experiments. The
    list is empty if there are none.
    """
    placeholder = metadata = (wrap or dict)(program.metadata(np.array([], int)))
    while metadata.get("composite_index") == [0]:
        metadata = metadata["composite_metadata"][0]
    if "composite_index" not in metadata or is_simulator(backend):
        return []
    warnings.warn(
        f"No job was submitted for one experiment of the batch ({_why(error)}). The jobs of the "
        "others are kept and analysed; the data's job_ids lists them.",
        stacklevel=2,
    )
    return [UnsubmittedJob(placeholder, f"its submission failed ({_why(error)})")]


def _why(error: BaseException) -> str:
    return " ".join([repr(error), *getattr(error, "__notes__", ())]).rstrip(".")


def _prepared(sampler: Any, backend: Any, options: Mapping[str, Any]) -> Any:
    """Return the sampler to use, if any, with the run options on it. The user's is not changed."""
    delay, limit = options.get("rep_delay"), options.get("max_execution_time")
    if sampler is None and is_ibm(backend):
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(backend)
    if is_runtime_sampler(sampler) and (delay, limit) != (None, None):
        sampler = copy_of_sampler(sampler)
        if delay is not None:
            sampler.options.execution.rep_delay = float(delay)
        if limit is not None:
            sampler.options.max_execution_time = int(limit)
    return sampler


def _simulator_options(sampler: Any) -> Mapping[str, Any]:
    return find(sampler, "options.run_options") or {}


def _reseeded(sampler: Any, seed: int) -> Any:
    """Return a copy of a local sampler with another seed."""
    twin = copy_of_sampler(sampler, seed)
    if isinstance(twin, BackendSamplerV2):
        twin.options.seed_simulator = seed
    elif is_runtime_sampler(twin):
        twin.options.simulator.seed_simulator = seed
    return twin
