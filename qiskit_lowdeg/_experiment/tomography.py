"""The experiment class."""

from __future__ import annotations

import dataclasses
import secrets
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit_experiments.framework import (
    BaseExperiment,
    ExperimentConfig,
    ExperimentData,
    Options,
)

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._duals.designs import draw_cycle
from qiskit_lowdeg._experiment import arguments, budget, circuit_tomography, record, run_options
from qiskit_lowdeg._experiment.analysis import LowDegreeNoiseAnalysis
from qiskit_lowdeg._experiment.export import write_export
from qiskit_lowdeg._experiment.job_details import describe_on_download
from qiskit_lowdeg._experiment.local import Progress
from qiskit_lowdeg._experiment.placement import place, runs_z_frames
from qiskit_lowdeg._experiment.program import Program
from qiskit_lowdeg._experiment.results import PackedData
from qiskit_lowdeg._experiment.run_plan import RunPlan
from qiskit_lowdeg._experiment.submit import hold_place
from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._layer import allows_z_frames, recorded_qubits, split_layer
from qiskit_lowdeg._planning.forecast import Precision
from qiskit_lowdeg._planning.hopeless import hopeless_variance
from qiskit_lowdeg._rows.measured_rows import check_measured_options
from qiskit_lowdeg._snapshots.settings import Settings


class LowDegreeNoiseTomography(BaseExperiment):
    """Learns the noise of a layer of gates from random Pauli preparations and measurements.

    Each setting prepares every qubit in a Pauli eigenstate, applies the layer a number of times,
    and measures every qubit in a Pauli basis. :class:`LowDegreeNoiseAnalysis` analyses the shots.
    The layer is never routed or optimised, so transpile options have no effect.

    The arguments from ``num_settings`` to ``seed`` are also experiment options, beside
    ``max_circuits``, the most settings in one job. The run options are ``shots``, by default 64,
    and IBM's ``rep_delay``, ``max_execution_time`` and ``dry_run``.

    Args:
        layer: Gates that fall into small disjoint blocks. Qubits without a gate are measured too,
            and the layer itself may measure or reset them.
            A box of Qiskit's mitigation tools serves as well, and brings its physical qubits.
        backend: Where to run.
        physical_qubits: The device qubit of each of the layer's qubits; by default the same. For a
            device-wide layer, it may instead list the qubits to keep; the estimate's qubit i is
            then ``physical_qubits[i]``. By default such a layer keeps all but the dead qubits.
        degree: The largest weight of the errors to look for.
        num_settings: The total, shared equally among the rows of a cycle of depths.
        repetitions: How often the layer is applied. The depths are interleaved; 0 is calibration.
            By default (0, 1), or (0, 1, 2, 4, ..., 64) with ``"mixed"``.
        design: How bases are drawn; see :func:`draw_settings`.
        interleave: Known Paulis after each repetition: ``"z"``, which costs no pulse and amplifies
            every angle of a CZ; ``"twirl"``, for the tightest fidelity and Pauli rates; or
            ``"mixed"``, which has rows of both kinds, and rows of the twirl's pulses alone.
        twirled_repetitions: The depths of a mixed run's twirled rows; see :func:`draw_settings`.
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
        repetitions: Sequence[int] | None = None,
        design: str = "balanced",
        interleave: str | None = None,
        twirled_repetitions: Sequence[int] | None = None,
        seed: int | None = None,
        backend_run: bool = False,
    ) -> None:
        arguments.check_backend(backend)
        run_options.check_backend_run(backend, backend_run)
        self._layer, qubits = arguments.placed_layer(layer, physical_qubits, backend)
        self._blocks = split_layer(self._layer)
        self._degree = as_int(degree, "degree", 1)
        self._drawn: Settings | None = None
        # The depths as they were given; those that were not follow interleave.
        self._given_depths = dict.fromkeys(arguments.DEPTHS)
        # What the backend reported when a restored experiment was stored.
        self._stored_device: dict[str, Any] | None = None
        # Whether run() has been called on this very experiment, and with which sampler.
        self._alone, self._sampler = False, None
        self._lost_dry_run = False
        analysis = LowDegreeNoiseAnalysis()
        analysis.set_options(degree=self._degree)
        analysis._estimator_options(self._degree, self._layer.num_qubits)
        super().__init__(qubits, analysis, backend, backend_run=bool(backend_run))
        self.set_experiment_options(
            num_settings=num_settings,
            repetitions=repetitions,
            design=design,
            interleave=interleave,
            twirled_repetitions=twirled_repetitions,
            seed=seed,
        )
        arguments.announce(filter(None, [hopeless_variance(self._layer)]))
        arguments.announce(self._plan().notes)

    @classmethod
    def for_budget(
        cls, layer: QuantumCircuit, backend: Backend | None, seconds: float, **options: Any
    ) -> LowDegreeNoiseTomography:
        """Return the experiment whose depths, settings and shots use some device time best.

        Unless ``interleave`` or ``repetitions`` is given, the run is ``"mixed"``, and its results
        describe one use of the layer. ``interleave=None`` is bare repetition.

        Args:
            layer: As for the constructor.
            backend: Its reported errors, durations, ``rep_delay`` and couplers decide the size.
                Without one, IBM's usual timing is assumed.
            seconds: What ``job_info()["Estimated device seconds"]`` will be just under.
            **options: The constructor's, but for ``num_settings``; ``shots``, ``rep_delay`` and
                ``max_circuits``; the analysis's ``slow_noise``; and ``noise`` and ``readout_error``
                as for :meth:`expected_precision`. Given depths or ``shots`` are kept.

        Returns:
            The experiment, with its ``shots`` set as a run option.

        Raises:
            ValueError: If an option is invalid, or the time is too short for honest error bars.
        """
        budget.check_request(seconds, options)
        experiment = cls(layer, backend, **budget.chosen(options, *budget.CONSTRUCTOR))
        budget.spend(experiment, seconds, options)
        return experiment

    @classmethod
    def for_circuit(
        cls,
        circuit: QuantumCircuit | Sequence[QuantumCircuit],
        backend: Backend | None,
        seconds: float,
        **options: Any,
    ) -> BaseExperiment:
        """Return one experiment that measures all that a circuit needs, within some device time.

        That is its two-qubit gates, its one-qubit pulses and its waiting, on the qubits that it
        uses. The gates are packed into as few layers as their couplers allow. Each layer is one
        ``component_experiment()``, and is sized as :meth:`for_budget` would size it. What stands
        between two barriers with a measurement or a reset, as in a round of error correction, is
        one more layer, with its pulses and delays.

        Args:
            circuit: A transpiled circuit. Or a list of layers or boxes, which are measured as they
                stand; those of :func:`covering_layers` give a whole device.
            backend: Where to run.
            seconds: What ``job_info()["Estimated device seconds"]`` will be just under.
            **options: Those of :meth:`for_budget`, for every layer.

        Returns:
            The experiment. Its artifact ``"device_noise"`` is a :class:`DeviceNoise`.

        Raises:
            ValueError: If a gate cannot run as it is, or the time is too short for all layers.
        """
        return circuit_tomography.for_circuit(cls, circuit, backend, seconds, options)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(num_settings=1024, repetitions=(0, 1), design="balanced")
        options.update_options(interleave=None, twirled_repetitions=None, seed=None)
        return options

    @classmethod
    def _default_run_options(cls) -> Options:
        options = super()._default_run_options()
        options.update_options(shots=run_options.DEFAULT_SHOTS)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set the experiment options that the class lists; a bad value changes nothing.

        Args:
            **fields: The options, by name.
        """
        if "seed" in fields and fields["seed"] is None:
            fields["seed"] = secrets.randbits(53)  # any JSON reader keeps this many bits
        before = dict(self.experiment_options)
        wanted = {**before, **self._given_depths, **fields}
        checked = arguments.experiment_options(wanted, self._blocks, self.num_qubits)
        depths = {name: checked[name] for name in arguments.DEPTHS}
        super().set_experiment_options(**{name: checked[name] for name in fields} | depths)
        self._given_depths = {x: None if wanted[x] is None else depths[x] for x in depths}
        if any(checked[name] != before[name] for name in arguments.RECIPE):
            self._drawn = None

    def set_run_options(self, **fields: Any) -> None:
        """Set the run options. They are checked when the backend and the sampler are known.

        Args:
            **fields: The options, by name.
        """
        if "dry_run" in fields:
            # This is how a composite that sets no dry_run overrides that of a component.
            was_dry = self._lost_dry_run or bool(self.run_options.get("dry_run"))
            self._lost_dry_run = was_dry and fields["dry_run"] is None
        super().set_run_options(**fields)

    def _set_backend(self, backend: Backend) -> None:
        super()._set_backend(backend)
        drawn = self._drawn
        if (
            drawn
            and drawn.interleave == "mixed"
            and drawn._has_z_frames != self._may_have_z_frames()
        ):
            self._drawn = None

    def _may_have_z_frames(self) -> bool:
        return allows_z_frames(self._blocks) and runs_z_frames(self.backend, self.physical_qubits)

    def _settings(self) -> Settings:
        if self._drawn is None:
            options = self.experiment_options
            self._drawn = draw_cycle(
                self._blocks,
                options.num_settings,
                arguments.cycle_of(options),
                options.design,
                options.interleave,
                arguments.settings_seed(options.seed, self.physical_qubits),
                self._may_have_z_frames(),
            )
        return self._drawn

    def _checksum(self) -> str:
        return record.checksum(self._settings(), self._blocks, self.physical_qubits)

    def _plan(self, backend: Backend | None = None, **options: Any) -> RunPlan:
        return RunPlan(
            self._layer,
            self.physical_qubits,
            backend or self.backend,
            dict(self.experiment_options),
            {**self.run_options, **options},
            internals.uses_backend_run(self),
        )

    def circuits(self) -> list[QuantumCircuit]:
        """Build the circuits, with the layer's qubits and gates as given.

        Returns:
            One circuit for each setting.
        """
        qubits, interleave = tuple(range(self.num_qubits)), self.experiment_options.interleave
        layer = place(self._layer, qubits, None, {}, interleave)
        return Program(layer, self._settings(), self._checksum())[:]

    def export(self, directory: PathLike, *, barriers: bool = True) -> list[Path]:
        """Write the circuits as OpenQASM. :func:`analyze_export` then reads their counts.

        They hold the layer's gates as given, on its physical qubits. They are OpenQASM 2 if that
        can express the layer, and else 3. The directory's ``README.txt`` says how to run them.

        Args:
            directory: A new or empty directory.
            barriers: Whether to keep a compiler from merging the steps. Cirq cannot read barriers.

        Returns:
            The circuits' files, in the order in which to run them.

        Raises:
            ValueError: If the directory holds anything, or the circuits cannot be written.
        """
        return write_export(self, Path(directory), barriers=barriers)

    def _transpiled_circuits(self) -> Program:
        return Program(self._plan().placed, self._settings(), self._checksum())

    def job_info(self, backend: Backend | None = None, *, shots: int | None = None) -> dict:
        """Return what a run will cost, without building its circuits.

        Args:
            backend: By default the experiment's.
            shots: By default the run option.

        Returns:
            The framework's three entries, in which a circuit is a setting, and ``"Shots per
            setting"``, ``"Total number of shots"`` and ``"Estimated device seconds"``. The time
            counts 2 s a job, and the ``rep_delay`` and the circuit's length for each shot. It does
            not include the queue.

        Raises:
            ValueError: If the layer or the run options do not suit the backend.
        """
        return self._plan(backend, **({} if shots is None else {"shots": shots})).job_info()

    def expected_precision(self, noise: Any = None, readout_error: Any = None) -> Precision:
        """Return the standard errors to expect for the fidelity, a gate and a ZZ angle.

        Args:
            noise: A guess, as for :func:`plan_experiment`. By default it is what the backend
                reports or, if that models no device, an infidelity of 0.005 for each gate.
            readout_error: In place of the guess's; 0.01 if the guess is a number.

        Returns:
            The errors ``fidelity``, ``gate`` and ``zz_angle``, which print as a sentence.
        """
        plan = self._plan()
        size = arguments.cycle_of(plan.recipe), plan.recipe["num_settings"], plan.shots
        return budget.forecaster(plan, self.analysis, noise, readout_error).precision(*size)

    def _job_ranges(self) -> list[range]:
        """Return the settings of each job, as :meth:`_submit` takes them."""
        return self._plan().job_ranges()

    def _submit(
        self, ranges: Iterable[range] | None = None, *, progress: Progress | None = None
    ) -> Iterator[tuple[range, Any]]:
        """Submit jobs one at a time, so that each can be stored before the next is paid for.

        Args:
            ranges: Some of :meth:`_job_ranges`; by default all.
            progress: Called from another thread with the number of settings just simulated, which
                may be fractional. Only Aer and fake devices call it, and not under ``backend_run``.

        Yields:
            Each range with its job, as soon as that is submitted.
        """
        plan = self._validate()
        submitter = plan.submitter(self._transpiled_circuits())
        for rows in plan.job_ranges() if ranges is None else ranges:
            yield rows, submitter.submit(rows, progress)

    def _run_jobs(self, circuits: Any, sampler: Any = None, **options: Any) -> list[Any]:
        wrap = None
        if not isinstance(circuits, Program):
            # A batch with separate_jobs=True hands back our bound circuits, with its metadata.
            wrap, circuits = arguments.wrapper(circuits[0].metadata), self._transpiled_circuits()
        plan = self._plan(**run_options.with_sampler_options(options, sampler))
        try:
            plan.check(sampler)
            submitter = plan.submitter(circuits, sampler, wrap)
            return submitter.submit_all(plan.job_ranges(), plan.quote.seconds)
        except Exception as error:
            if placeholder := hold_place(error, circuits, self.backend, wrap):
                return placeholder
            raise

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **options: Any,
    ) -> ExperimentData:
        """Submit the jobs and schedule the analysis.

        If a submission fails after others have succeeded, a warning says so, and those are kept
        and analysed.

        Args:
            backend: By default the experiment's.
            sampler: A sampler to submit through, as for a runtime ``Batch`` or ``Session``.
            analysis: Another analysis, or None for none.
            timeout: The seconds after which unfinished jobs are cancelled.
            backend_run: By default the constructor's.
            **options: Run options for this run only. ``dry_run=True`` sends the jobs to an IBM
                device's mock twin, and ``max_execution_time`` caps the seconds of each job.

        Returns:
            The data, which fill in the background; call ``block_for_results()`` on them.

        Raises:
            ValueError: Before anything is submitted, if an option would be ignored or the run could
                not give a right answer.
        """
        arguments.check_sampler(sampler)
        direct = internals.uses_backend_run(self) if backend_run is None else backend_run
        run_options.check_backend_run(
            internals.backend_of(sampler) or backend or self.backend, direct
        )
        self._settings()
        lone: Any = self.copy()
        lone._alone, lone._sampler = True, sampler
        data = BaseExperiment.run(lone, backend, sampler, analysis, timeout, backend_run, **options)
        data.experiment._alone, data.experiment._sampler = False, None
        return data

    def _validate(self) -> RunPlan:
        if self.backend is None:
            raise ValueError("The experiment has no backend.")
        self._stored_device = None
        plan = self._plan(**run_options.with_sampler_options(self.run_options, self._sampler))
        plan.check(self._sampler)
        arguments.check_transpile_options(self.transpile_options)
        if isinstance(self.analysis, LowDegreeNoiseAnalysis):
            options = self.analysis._estimator_options(self._degree, self._layer.num_qubits)
            check_measured_options(self._blocks, options["site"], options["dual"])
        arguments.announce(plan.notes)
        return plan

    def _finalize(self) -> None:
        if not self._alone:
            run_options.check_composite(self.backend, self.run_options, self._lost_dry_run)
        plan = self._validate()
        if not self._alone:
            arguments.announce(plan.composite_notes())

    def _initialize_experiment_data(self) -> ExperimentData:
        return PackedData(experiment=self)

    def _device(self) -> dict[str, Any]:
        """Return what the backend reports for a run, or reported when the experiment was stored."""
        stored, backend = self._stored_device, self.backend
        if stored and (backend is None or backend.name == stored["reported"]["name"]):
            return stored
        plan = self._plan(**run_options.with_sampler_options(self.run_options, self._sampler))
        return plan.device(self._settings(), self._checksum())

    def _metadata(self) -> dict[str, Any]:
        describe_on_download()  # every ExperimentData comes here before it is given a job
        return {
            **super()._metadata(),
            "layer": self._layer,
            "degree": self._degree,
            "settings": record.encode(self._settings()),
            "checksum": self._checksum(),
            "recorded_qubits": list(recorded_qubits(self._blocks)),
            **self._device(),
            **self._plan().origin_of_shots(),
        }

    def config(self) -> ExperimentConfig:
        """Describe the experiment for storage.

        Returns:
            What rebuilds this experiment, with the very settings that it drew.
        """
        config, device = super().config(), self._device()
        return dataclasses.replace(
            config,
            args=(self._layer,),
            kwargs={
                "backend": self.backend,
                "physical_qubits": list(self.physical_qubits),
                "degree": self._degree,
                "backend_run": internals.uses_backend_run(self),
                **{name: self.experiment_options[name] for name in arguments.RECIPE},
            },
            experiment_options={
                **config.experiment_options,
                "settings": record.encode(self._settings()),
                **({"device": device} if device["reported"] else {}),
            },
        )

    @classmethod
    def from_config(cls, config: ExperimentConfig | dict) -> LowDegreeNoiseTomography:
        """Rebuild an experiment. JSON does not keep the backend, so set it again to run.

        Args:
            config: What :meth:`config` returned.

        Returns:
            The experiment.
        """
        if isinstance(config, dict):
            config = ExperimentConfig(**config)
        options = dict(config.experiment_options)
        stored, device = options.pop("settings", None), options.pop("device", None)
        experiment = super().from_config(dataclasses.replace(config, experiment_options=options))
        if stored is not None:
            experiment._drawn = record.decode(stored)
        experiment._stored_device = device
        return experiment
