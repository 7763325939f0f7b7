"""One run on one backend: what will run, in how many jobs, and what to tell the user first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from qiskit import QuantumCircuit
from qiskit_experiments.framework import BackendData

from qiskit_lowdeg._experiment import aer, jobs, run_options
from qiskit_lowdeg._experiment.account import JOBS_PER_MINUTE, Account
from qiskit_lowdeg._experiment.arguments import announce, cycle_of, left_out_notes
from qiskit_lowdeg._experiment.backends import coupled_pairs, is_ibm, is_mock, is_simulator
from qiskit_lowdeg._experiment.placement import NativeLayer, place
from qiskit_lowdeg._experiment.program import Program
from qiskit_lowdeg._experiment.reported import reported_figures
from qiskit_lowdeg._experiment.submit import Submitter
from qiskit_lowdeg._snapshots.settings import Settings

# The shots that the runtime's sampler takes if a composite experiment sets none.
_SAMPLER_SHOTS = 4096


@dataclass
class RunPlan:
    """An experiment's options, applied to a backend. No setting is drawn and no circuit is built.

    Attributes:
        layer: The layer as it was given.
        qubits: Its physical qubits.
        backend: Where it runs, or None.
        recipe: The experiment options.
        options: The run options.
        backend_run: Whether it is submitted with ``backend.run``.
    """

    layer: QuantumCircuit
    qubits: tuple[int, ...]
    backend: Any
    recipe: dict[str, Any]
    options: dict[str, Any]
    backend_run: bool

    @property
    def shots(self) -> int:
        """The shots per setting."""
        return run_options.shots(self.options.get("shots"))

    @cached_property
    def placed(self) -> NativeLayer:
        """The layer in the backend's instructions."""
        return place(self.layer, self.qubits, self.backend, self.options, self.recipe["interleave"])

    @property
    def notes(self) -> list[str]:
        """How what will run differs from what was given."""
        return [*left_out_notes(self.layer), *(self.placed.notes if self.backend else ())]

    @cached_property
    def quote(self) -> jobs.Quote:
        """The jobs and their device time."""
        limits = [self.recipe["max_circuits"]]
        if self.backend is not None:
            limits.append(BackendData(self.backend).max_circuits)
            if self.backend_run and self.shots > aer.SEED_STRIDE and is_simulator(self.backend):
                limits.append(1)
        return self._quote(self.shots, max_circuits=min(filter(None, limits), default=None))

    def _quote(self, shots: int, **limits: Any) -> jobs.Quote:
        delay = self.options.get("rep_delay")
        run_options.check_rep_delay(delay, self.backend)
        size = cycle_of(self.recipe), self.recipe["num_settings"], shots
        return jobs.quote(self.placed, self.backend, *size, rep_delay=delay, **limits)

    def job_info(self) -> dict[str, Any]:
        """Return the size and the cost, as the experiment's method of that name describes them."""
        settings = self.recipe["num_settings"]
        return {
            "Total number of circuits in the experiment": settings,
            "Maximum number of circuits per job": self.quote.settings_per_job,
            "Total number of jobs": self.quote.jobs,
            "Shots per setting": self.shots,
            "Total number of shots": self.shots * settings,
            "Estimated device seconds": self.quote.seconds,
        }

    def job_ranges(self) -> list[range]:
        """Return the settings of each job."""
        rows, size = range(self.recipe["num_settings"]), self.quote.settings_per_job
        return [rows[start : start + size] for start in rows[::size]]

    def check(self, sampler: Any = None) -> None:
        """Refuse what cannot be honoured, and warn of a cap that may stop a job."""
        run_options.check_run_options(self.options, self.backend, sampler, self.backend_run)
        quote, limit = self.quote, self.options.get("max_execution_time")
        settings = self.recipe["num_settings"]
        longest = quote.seconds * min(quote.settings_per_job, settings) / settings
        announce(run_options.cap_notes(longest, limit))

    def composite_notes(self) -> list[str]:
        """Return warnings for a component, which cannot see how its composite will submit it."""
        settings, notes, shots = self.recipe["num_settings"], [], self.shots
        if self.options.get("shots") is None:
            shots = _SAMPLER_SHOTS
            notes.append(
                f"The composite experiment sets no shots, so each of the {settings} settings may "
                f"get the sampler's default of {shots}. Pass shots={run_options.DEFAULT_SHOTS} to "
                "its run()."
            )
        if is_ibm(self.backend) and (quote := self._quote(shots, pub_settings=1)).jobs > 1:
            notes.append(
                f"These {settings} settings take about {quote.seconds:.0f} s and do not fit in one "
                "job. A batch with separate_jobs=True splits them; any other composite needs "
                f"max_circuits={quote.settings_per_job} or less, or its job will be lost."
            )
            if quote.jobs > JOBS_PER_MINUTE:
                notes[-1] += (
                    f" That makes {quote.jobs} jobs, and only such a batch keeps to the "
                    f"{JOBS_PER_MINUTE} a minute that IBM takes."
                )
        if is_ibm(self.backend) and not is_mock(self.backend):
            notes += Account(self.backend).allowance_notes(self._quote(shots).seconds)
        return notes

    def submitter(
        self, program: Program, sampler: Any = None, wrap: Callable[[dict], dict] | None = None
    ) -> Submitter:
        """Return what submits the program's jobs."""
        options = {**self.options, "shots": self.shots}
        return Submitter(program, self.backend, options, sampler, self.backend_run, wrap)

    def origin_of_shots(self) -> dict[str, Any]:
        """Return the shots per setting, and whether a simulator, perhaps seeded, gives them."""
        backend, shots = self.backend, self.options.get("shots")
        simulated = backend is not None and is_simulator(backend)
        return {
            "shots": None if shots is None else int(shots),
            "simulated": simulated,
            "seeded_backend": simulated and backend.options.get("seed_simulator") is not None,
        }

    def device(self, settings: Settings, checksum: str) -> dict[str, Any]:
        """Return, as plain JSON, what a later analysis needs to know of the backend."""
        backend = self.backend
        facts = {
            "coupling_map": None if backend is None else coupled_pairs(backend),
            "duration": None,
            "twirl_timing": None,
            "layer_times": None,
            "reported": None,
            "dry_run": is_mock(backend) or (is_ibm(backend) and bool(self.options.get("dry_run"))),
            "notes": left_out_notes(self.layer),
        }
        if self.layer.metadata.get("lowdeg_pulses"):
            # A circuit's waiting gives the couplers' ZZ. Between pulses it is slight and partly
            # echoed away, and the doubt about that part would cost the fit its greatest depths.
            facts["coupling_map"] = []
        if backend is None:
            return facts
        try:
            delay, seconds = self.options.get("rep_delay"), self.quote.seconds
        except ValueError:
            return facts  # an edge may have died since the jobs ran, which must not bar their data
        return facts | {
            **self.placed.timing(),
            "layer_times": Program(self.placed, settings, checksum).layer_times(),
            "reported": reported_figures(self.placed, backend, delay, seconds),
            "notes": self.notes,
        }
