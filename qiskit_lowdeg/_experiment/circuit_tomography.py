"""The experiment that measures all of a circuit's layers, and its analysis."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from qiskit import QuantumCircuit
from qiskit.providers import Backend
from qiskit_experiments.framework import (
    ArtifactData,
    BatchExperiment,
    CompositeAnalysis,
    ExperimentConfig,
    ExperimentData,
)

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._analysis.device_noise import DeviceNoise
from qiskit_lowdeg._checks import as_int
from qiskit_lowdeg._experiment import arguments, budget, run_options
from qiskit_lowdeg._experiment.account import Account
from qiskit_lowdeg._experiment.backends import device_target, is_ibm, is_mock
from qiskit_lowdeg._experiment.job_details import innermost
from qiskit_lowdeg._experiment.sharing import naming, share_budget

if TYPE_CHECKING:
    from qiskit_lowdeg._circuits.needs import Needs


def needed_layers(circuit: Any, backend: Any, physical_qubits: Any = None) -> Needs:
    """Return the layers to measure on a backend, for a circuit or a list of layers."""
    from qiskit_lowdeg._circuits.needs import needs_of  # samplomatic is slow to import

    arguments.check_backend(backend)
    target = None if backend is None else device_target(backend)
    can_wait = backend is None or bool(target is not None and target.dt and "delay" in target)
    return needs_of(circuit, physical_qubits, target, can_wait)


def for_circuit(
    of_layer: Any, circuit: Any, backend: Any, seconds: float, options: dict[str, Any]
) -> CircuitNoiseTomography:
    """Return the experiment of ``for_circuit``; ``of_layer`` is the class of its components."""
    budget.check_request(seconds, options)
    needs = needed_layers(circuit, backend, options.get("physical_qubits"))
    experiments = {}
    for index, (name, layer) in enumerate(needs.layers.items()):
        given = budget.chosen(
            options | {"physical_qubits": needs.physical_qubits}, *budget.CONSTRUCTOR
        )
        if options.get("seed") is not None:  # the layers' shots must be independent
            given["seed"] = as_int(options["seed"], "seed") + index
        with naming(name):
            experiments[name] = of_layer(layer, backend, **given)
    share_budget(experiments, seconds, options)
    return CircuitNoiseTomography(list(experiments.values()), backend)


# Stored JSON names these classes by their module, so they stay here.
class CircuitNoiseTomography(BatchExperiment):
    """The experiments of several layers, each of which is submitted as it would be alone.

    Unlike a plain batch it keeps each layer's shots, and passes on ``dry_run``,
    ``max_execution_time`` and ``seed_simulator``. Options that are set on it go to every layer.

    Args:
        experiments: A ``LowDegreeNoiseTomography`` for each layer.
        backend: Where they run.
    """

    def __init__(self, experiments: Sequence[Any], backend: Backend | None = None) -> None:
        self._alone = False
        analysis = CircuitNoiseAnalysis([experiment.analysis for experiment in experiments])
        super().__init__(list(experiments), backend, analysis=analysis)

    def set_experiment_options(self, **fields: Any) -> None:
        """Set ``max_circuits``, the most settings in one job."""
        super().set_experiment_options(**fields)
        for layer in self.component_experiment() if "max_circuits" in fields else ():
            layer.set_experiment_options(max_circuits=fields["max_circuits"])

    def job_info(self, backend: Backend | None = None, *, shots: int | None = None) -> dict:
        """Return the layers' ``job_info`` added up; ``"Shots per setting"`` is their mean."""
        each = [layer.job_info(backend, shots=shots) for layer in self.component_experiment()]
        total = {name: sum(info[name] for info in each) for name in each[0]}
        largest = "Maximum number of circuits per job"
        settings = total["Total number of circuits in the experiment"]
        mean = round(total["Total number of shots"] / settings)
        return total | {largest: max(info[largest] for info in each), "Shots per setting": mean}

    def run(
        self,
        backend: Backend | None = None,
        sampler: Any = None,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **options: Any,
    ) -> ExperimentData:
        """Submit every layer's jobs and schedule the analysis, as one layer's ``run`` does."""
        arguments.check_sampler(sampler)
        for layer in self.component_experiment():
            layer._settings()
        lone = self.copy()
        lone._mark(True, sampler)
        for layer in lone.component_experiment():
            if backend_run is not None:
                internals.set_backend_run(layer, backend_run)
            used = internals.backend_of(sampler) or backend or self.backend
            run_options.check_backend_run(used, internals.uses_backend_run(layer))
        data = BatchExperiment.run(lone, backend, sampler, analysis, timeout, **options)
        data.experiment._mark(False, None)
        return data

    def _mark(self, alone: bool, sampler: Any) -> None:
        """Note whether ``run`` was called on this very experiment, and with which sampler."""
        self._alone = alone
        for layer in self.component_experiment():
            layer._alone, layer._sampler = alone, sampler

    def _finalize(self) -> None:
        if not self._alone:
            self._finalize_in_composite()
            return
        plans = [layer._validate() for layer in self.component_experiment()]
        if is_ibm(self.backend) and not (is_mock(self.backend) or self.run_options.get("dry_run")):
            seconds = sum(plan.quote.seconds for plan in plans)
            arguments.announce(Account(self.backend).allowance_notes(seconds))

    def _finalize_in_composite(self) -> None:
        """A composite that sets no shots erases the layers'. With separate jobs they are needed."""
        planned = [(layer, layer.run_options.shots) for layer in self.component_experiment()]
        super()._finalize()
        if self.run_options.get("shots") is None:
            for layer, shots in planned:
                layer.set_run_options(shots=shots)
            note = (
                "The circuit's layers keep their planned shots, and so their budget, only in a "
                "batch with separate_jobs=True. In any other composite, pass "
                f"shots={min(run_options.shots(shots) for _, shots in planned)} to its run()."
            )
            arguments.announce([note])

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if not self._alone:
            return super()._transpiled_circuits()
        # A layer builds its own circuits when it is submitted, and needs only their metadata.
        return [
            QuantumCircuit(
                metadata={
                    "experiment_type": self.experiment_type,
                    "composite_metadata": [{"checksum": layer._checksum()}],
                    "composite_index": [index],
                }
            )
            for index, layer in enumerate(self.component_experiment())
        ]

    def _run_jobs_recursive(
        self, circuits: Any, truncated_metadata: Any, sampler: Any = None, **options: Any
    ) -> list[Any]:
        examples = {innermost(circuit.metadata)["checksum"]: circuit for circuit in circuits}
        return [
            job
            for layer in self.component_experiment()
            for job in layer._run_jobs(
                [examples[layer._checksum()]], sampler, **{**options, **layer.run_options}
            )
        ]

    def config(self) -> ExperimentConfig:
        """Return what rebuilds this experiment, with the very settings that its layers drew."""
        layers, kwargs = self.component_experiment(), {"backend": self.backend}
        return dataclasses.replace(super().config(), args=(layers,), kwargs=kwargs)


class CircuitNoiseAnalysis(CompositeAnalysis):
    """Analyses each layer, and joins the estimates in the artifact ``device_noise``.

    Its options are those of ``LowDegreeNoiseAnalysis``, and go to every layer. It draws no figures
    unless ``plot`` is set.
    """

    def __init__(self, analyses: Sequence[Any]) -> None:
        super().__init__(list(analyses), flatten_results=True, generate_figures="never")

    def set_options(self, **fields: Any) -> None:
        """Set the options of every layer's analysis."""
        for analysis in self.component_analysis():
            analysis.set_options(**fields)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        results, figures = super()._run_analysis(experiment_data)
        estimates = [result.data for result in results if isinstance(result, ArtifactData)]
        if not estimates:
            raise ValueError("No layer could be analysed; the warnings say why.")
        if len(estimates) < (count := len(self.component_analysis())):
            warnings.warn(f"Only {len(estimates)} of {count} layers have a result.", stacklevel=2)
        return [*results, ArtifactData(name="device_noise", data=DeviceNoise(estimates))], figures
