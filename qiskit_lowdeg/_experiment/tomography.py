"""The experiment class."""

from __future__ import annotations

import dataclasses
import secrets
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit_experiments.framework import BaseExperiment, ExperimentConfig, ExperimentData, Options

from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._data.settings import Settings
from qiskit_lowdeg._duals.designs import draw_settings
from qiskit_lowdeg._experiment import aer, arguments, jobs, record
from qiskit_lowdeg._experiment.analysis import LowDegreeNoiseAnalysis
from qiskit_lowdeg._experiment.backends import coupled_pairs, is_simulator
from qiskit_lowdeg._experiment.local import Progress
from qiskit_lowdeg._experiment.program import NativeLayer, Program, place
from qiskit_lowdeg._experiment.results import PackedData
from qiskit_lowdeg._experiment.submit import Submitter, check_sampler, enclosing_sampler
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._planning.hopeless import hopeless_variance


class LowDegreeNoiseTomography(BaseExperiment):
    """Learns the noise of a layer of gates from random Pauli preparations and measurements.

    Each setting prepares every qubit in a Pauli eigenstate, applies the layer a number of times,
    and measures every qubit in a Pauli basis. :class:`LowDegreeNoiseAnalysis` analyses the shots.
    The layer is never routed or optimised, so transpile options have no effect.

    ``num_settings``, ``repetitions``, ``design`` and ``seed`` are also experiment options, beside
    ``max_circuits``, the most settings in one job. ``shots`` is a run option, and defaults to 64.

    Args:
        layer: Gates that fall into small disjoint blocks. Qubits without a gate are measured too.
        backend: Where to run.
        physical_qubits: The device qubit of each of the layer's qubits; by default the same. For a
            device-wide layer, it may instead list the qubits to keep; the estimate's qubit i is
            then ``physical_qubits[i]``.
        degree: The largest weight of the errors to look for.
        num_settings: The total, shared equally among the entries of ``repetitions``.
        repetitions: How often the layer is applied. The depths take turns; 0 is calibration.
        design: How bases are drawn; see :func:`draw_settings`.
        seed: Fixes the settings. The run option ``seed_simulator`` fixes a simulator's shots.
        backend_run: Submit with ``backend.run`` rather than through a sampler.

    Raises:
        ValueError: If an argument is invalid, or the layer cannot run on the backend as it is.

    >>> layer = QuantumCircuit(3)
    >>> _ = layer.cz(0, 1)
    >>> experiment = LowDegreeNoiseTomography(layer, physical_qubits=[4, 5, 6], num_settings=100)
    >>> len(experiment.circuits())
    100
    """

    def __init__(
        self,
        layer: QuantumCircuit,
        backend: Backend | None = None,
        physical_qubits: Sequence[int] | None = None,
        *,
        degree: int = 2,
        num_settings: int = 1024,
        repetitions: Sequence[int] = (0, 1),
        design: str = "balanced",
        seed: int | None = None,
        backend_run: bool = False,
    ) -> None:
        if backend is not None and not isinstance(backend, Backend):
            raise ValueError(
                f"backend must be a backend, not {backend!r}. The arguments are (layer, backend, "
                "physical_qubits)."
            )
        self._layer, qubits = arguments.layer_on_qubits(layer, physical_qubits, backend)
        self._blocks = split_layer(self._layer)
        self._degree = as_int(degree, "degree", 1)
        self._drawn: Settings | None = None
        self._alone = False
        analysis = LowDegreeNoiseAnalysis()
        analysis.set_options(degree=self._degree)
        analysis._estimator_options(self._degree, self._layer.num_qubits)
        super().__init__(qubits, analysis, backend, backend_run=bool(backend_run))
        self.set_experiment_options(
            num_settings=num_settings, repetitions=repetitions, design=design, seed=seed
        )
        arguments.announce(filter(None, [hopeless_variance(self._layer)]))
        if backend is not None:
            arguments.announce(self._placed().notes)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(num_settings=1024, repetitions=(0, 1), design="balanced", seed=None)
        return options

    @classmethod
    def _default_run_options(cls) -> Options:
        options = super()._default_run_options()
        options.update_options(shots=arguments.DEFAULT_SHOTS)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``num_settings``, ``repetitions``, ``design``, ``seed`` or ``max_circuits``."""
        if "seed" in fields and fields["seed"] is None:
            fields["seed"] = secrets.randbits(53)  # any JSON reader keeps this many bits
        before = dict(self.experiment_options)
        checked = arguments.experiment_options({**before, **fields}, self._blocks, self.num_qubits)
        super().set_experiment_options(**{name: checked[name] for name in fields})
        if any(checked[name] != before[name] for name in arguments.RECIPE):
            self._drawn = None

    def _settings(self) -> Settings:
        if self._drawn is None:
            recipe = {name: self.experiment_options[name] for name in arguments.RECIPE}
            if self.physical_qubits != tuple(range(self.num_qubits)):
                # Neighbours that run in parallel under one seed must not mirror each other.
                recipe["seed"] = [recipe["seed"], *(qubit + 1 for qubit in self.physical_qubits)]
            self._drawn = draw_settings(self._layer, **recipe)
        return self._drawn

    def _checksum(self) -> str:
        return record.checksum(self._settings(), self._blocks, self.physical_qubits)

    def _placed(self, backend: Backend | None = None) -> NativeLayer:
        return place(self._layer, self.physical_qubits, backend or self.backend, self.run_options)

    def circuits(self) -> list[QuantumCircuit]:
        """Return one circuit for each setting, on the layer's own qubits and with its own gates."""
        layer = place(self._layer, tuple(range(self.num_qubits)), None, {})
        return list(Program(layer, self._settings(), self._checksum()))

    def _transpiled_circuits(self) -> Program:
        return Program(self._placed(), self._settings(), self._checksum())

    def job_info(self, backend: Backend | None = None, *, shots: int | None = None) -> dict:
        """Return what a run will cost, without building its circuits.

        Args:
            backend: By default the experiment's.
            shots: By default the run option.

        Returns:
            The framework's three entries, in which a circuit is a setting, and ``"Shots per
            setting"``, ``"Total number of shots"`` and ``"Estimated device seconds"``. The time
            follows IBM's rule of thumb and does not include the queue.
        """
        shots = arguments.shots(self.run_options.shots if shots is None else shots)
        layer, repetitions = self._placed(backend), self._settings().repetitions
        size = self._job_size(layer, shots, backend or self.backend, self._backend_run)
        count = -(-len(repetitions) // size)
        delay = self.run_options.get("rep_delay")
        return {
            "Total number of circuits in the experiment": len(repetitions),
            "Maximum number of circuits per job": size,
            "Total number of jobs": count,
            "Shots per setting": shots,
            "Total number of shots": shots * len(repetitions),
            "Estimated device seconds": jobs.device_seconds(
                layer, repetitions, shots, count, delay
            ),
        }

    def _job_size(self, layer: NativeLayer, shots: int, backend: Any, backend_run: bool) -> int:
        options = self.experiment_options
        limit = options.max_circuits if backend is None else self._max_circuits(backend)
        if backend_run and shots > aer.SEED_STRIDE and backend and is_simulator(backend):
            limit = 1
        return jobs.settings_per_job(layer, options.repetitions, shots, limit)

    def _job_ranges(self) -> list[range]:
        """Return the settings of each job, as :meth:`_submit` takes them."""
        size = self.job_info()["Maximum number of circuits per job"]
        rows = range(self.experiment_options.num_settings)
        return [rows[start : start + size] for start in rows[::size]]

    def _submit(
        self,
        ranges: Iterable[range] | None = None,
        *,
        sampler: Any = None,
        progress: Progress | None = None,
    ) -> Iterator[tuple[range, Any]]:
        """Submit jobs one at a time, so that each can be stored before the next is paid for.

        Set ``backend`` and the run options first. To resume, rebuild the experiment from its
        ``config()`` and pass the ranges that have no job yet. To collect, call ``add_jobs`` on
        ``_initialize_experiment_data()``; ``results.read_snapshots`` then gives the raw data.

        Args:
            ranges: Some of :meth:`_job_ranges`; by default all.
            sampler: A sampler of the experiment's backend.
            progress: Called from another thread with the number of settings just simulated, which
                may be fractional. Only Aer and fake devices call it, and not under ``backend_run``.

        Yields:
            Each range with its job, as soon as that is submitted.
        """
        self._validate()
        submitter = self._submitter(self._transpiled_circuits(), sampler, dict(self.run_options))
        for rows in self._job_ranges() if ranges is None else ranges:
            yield rows, submitter.submit(rows, progress)

    def _submitter(self, circuits: Any, sampler: Any, options: dict[str, Any]) -> Submitter:
        options["shots"] = arguments.shots(options.get("shots"))
        if isinstance(circuits, Program):
            return Submitter(circuits, self.backend, options, sampler, self._backend_run)
        # A batch with separate_jobs=True hands back our bound circuits, with its metadata on them.
        wrap = arguments.wrapper(circuits[0].metadata)
        program = self._transpiled_circuits()
        return Submitter(program, self.backend, options, sampler, self._backend_run, wrap)

    def _run_jobs(self, circuits: Any, sampler: Any = None, **run_options: Any) -> list[Any]:
        submitter = self._submitter(circuits, sampler, run_options)
        ranges, submitted = self._job_ranges(), []
        try:
            for rows in ranges:
                submitted.append(submitter.submit(rows))
        except BaseException as error:
            if submitted:
                warnings.warn(
                    f"Only {len(submitted)} of {len(ranges)} jobs were submitted ({error!r}). "
                    f"Their ids are {[job.job_id() for job in submitted]}.",
                    stacklevel=2,
                )
            if not submitted or not isinstance(error, Exception):
                raise
        return submitted

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> ExperimentData:
        """Submit the jobs and schedule the analysis; the arguments are ``BaseExperiment.run``'s.

        If a submission fails after others have succeeded, a warning says so, and those are kept
        and analysed.

        Raises:
            ValueError: Before anything is submitted, if the run could not give a right answer.
        """
        if sampler is not None and not hasattr(sampler, "_backend"):
            raise ValueError(
                f"{type(sampler).__name__} does not say which backend it runs on. Use the "
                "SamplerV2 of qiskit_ibm_runtime or of qiskit_aer, or BackendSamplerV2."
            )
        self._settings()
        lone: Any = self.copy()
        lone._alone = True
        data = BaseExperiment.run(
            lone, backend, sampler, analysis, timeout, backend_run, **run_options
        )
        data.experiment._alone = False
        return data

    def _validate(self) -> None:
        if self.backend is None:
            raise ValueError("The experiment has no backend.")
        arguments.check_run_options(self.run_options, self.transpile_options)
        if isinstance(self.analysis, LowDegreeNoiseAnalysis):
            self.analysis._estimator_options(self._degree, self._layer.num_qubits)
        arguments.announce(self._placed().notes)

    def _finalize(self) -> None:
        self._validate()
        if not self._alone:
            check_sampler(enclosing_sampler())
            count = self.experiment_options.num_settings
            arguments.check_composite(self.backend, self.run_options, count)

    def _initialize_experiment_data(self) -> ExperimentData:
        return PackedData(experiment=self)

    def _metadata(self) -> dict[str, Any]:
        backend = self.backend
        simulated = backend is not None and is_simulator(backend)
        try:
            notes = self._placed().notes
        except ValueError:
            notes = []  # an edge may have died since the jobs ran, which must not bar their data
        shots = self.run_options.shots
        return {
            **super()._metadata(),
            "layer": self._layer,
            "degree": self._degree,
            "settings": record.encode(self._settings()),
            "checksum": self._checksum(),
            "coupling_map": None if backend is None else coupled_pairs(backend),
            "notes": notes,
            "shots": None if shots is None else int(shots),
            "simulated": simulated,
            "seeded_backend": simulated and backend.options.get("seed_simulator") is not None,
        }

    def config(self) -> ExperimentConfig:
        """Return what rebuilds this experiment, with the very settings that it drew."""
        config = super().config()
        return dataclasses.replace(
            config,
            args=(self._layer,),
            kwargs={
                "backend": self.backend,
                "physical_qubits": list(self.physical_qubits),
                "degree": self._degree,
                "backend_run": self._backend_run,
                **{name: self.experiment_options[name] for name in arguments.RECIPE},
            },
            experiment_options={
                **config.experiment_options,
                "settings": record.encode(self._settings()),
            },
        )

    @classmethod
    def from_config(cls, config: ExperimentConfig | dict) -> LowDegreeNoiseTomography:
        """Rebuild an experiment. JSON does not keep the backend, so set it again to run."""
        if isinstance(config, dict):
            config = ExperimentConfig(**config)
        options = dict(config.experiment_options)
        stored = options.pop("settings", None)
        experiment = super().from_config(dataclasses.replace(config, experiment_options=options))
        if stored is not None:
            experiment._drawn = record.decode(stored)
        return experiment
