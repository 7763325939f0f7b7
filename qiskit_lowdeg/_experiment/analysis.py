"""The analysis class."""

from __future__ import annotations

import warnings
from concurrent.futures import Future
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
    Options,
)
from uncertainties import ufloat

from qiskit_lowdeg._estimation.noise_estimate import NoiseEstimate, estimate_noise
from qiskit_lowdeg._experiment.backends import coupled_pairs
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._inputs.options import check_options, check_scan

_ESTIMATOR_OPTIONS = ("degree", "site", "dual", "average", "preparation_error")


class LowDegreeNoiseAnalysis(BaseAnalysis):
    """Turns the shots of a :class:`LowDegreeNoiseTomography` into a :class:`NoiseEstimate`.

    The results are ``process_fidelity``, with the method and the warnings as extra columns, and for
    each gate and each idle qubit ``gate_infidelity`` and ``coherent_share``, on its physical
    qubits. The quality is ``"bad"`` where there is a warning or a flag to read. The artifact
    ``noise_estimate`` holds everything else.

    The options ``degree``, ``site``, ``dual``, ``average`` and ``preparation_error`` are those of
    :func:`estimate_noise`; a ``degree`` of None is the experiment's. ``plot`` turns the figures on
    or off; by default they are drawn, unless a composite's ``generate_figures`` says otherwise.

    If a job fails, the others are analysed and the warnings say what is missing.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(
            degree=None, site="after", dual="optimal", average="mean", preparation_error=0.0
        )
        options.update_options(plot=None)
        return options

    def _estimator_options(self, degree: int, num_qubits: int) -> dict[str, Any]:
        """Return the checked keywords for ``estimate_noise``."""
        options = {name: self.options[name] for name in _ESTIMATOR_OPTIONS}
        if options["degree"] is None:
            options["degree"] = degree
        check_scan(num_qubits, check_options(**options, num_qubits=num_qubits).degree)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set the options that the class describes."""
        if unknown := sorted(set(fields) - {*self.options, "broadcast"}):
            # Not an error, because a composite broadcasts the options of its other analyses.
            warnings.warn(f"LowDegreeNoiseAnalysis has no options {unknown}.", stacklevel=2)
        super().set_options(**fields)

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the data once their jobs have ended, whether or not all of them succeed."""
        pending = experiment_data._job_futures
        for job_id, future in list(pending.items()):
            pending[job_id] = _forgiving(job_id, future)
        return super().run(experiment_data, replace_results, **options)

    def _run_analysis(self, experiment_data: ExperimentData) -> tuple[list[Any], list[Any]]:
        artifact = None
        try:
            noise = self._estimate(experiment_data)
            artifact = ArtifactData(name="noise_estimate", data=noise)
            fidelity = _fidelity_result(noise, experiment_data.metadata["notes"])
        except Exception as error:
            if artifact is not None:
                experiment_data.add_artifacts(artifact)
            # A composite would hide the failure, and end as DONE with no results.
            warnings.warn(f"LowDegreeNoiseAnalysis has no result: {error}", stacklevel=2)
            raise
        results, figures = [fidelity, artifact], []
        try:
            results += _gate_results(noise) if noise.site != "gate" else []
        except Exception as error:
            warnings.warn(f"The results for each gate are left out: {error!r}", stacklevel=2)
        try:
            figures = _figures(noise, experiment_data) if self._plots(fidelity.quality) else []
        except Exception as error:
            warnings.warn(f"The figures are left out: {error!r}", stacklevel=2)
        return results, figures

    def _estimate(self, data: ExperimentData) -> NoiseEstimate:
        snapshots, notes = read_snapshots(data)
        return estimate_noise(
            data.metadata["layer"],
            snapshots,
            physical_qubits=data.metadata["physical_qubits"],
            notes=[*data.metadata["notes"], *notes],
            **self._estimator_options(data.metadata["degree"], snapshots.num_qubits),
        )

    def _plots(self, quality: str) -> bool:
        if self.options.plot is not None:
            return bool(self.options.plot)
        wish = getattr(self, "_generate_figures", "always")
        return wish == "always" or (wish == "selective" and quality == "bad")


def _forgiving(job_id: str, future: Future) -> Future:
    """Follow a job's future, but report a failed job as done, so that the analysis runs."""
    follower: Future = Future()

    def finish(done: Future) -> None:
        if follower.cancelled():
            return
        if not done.cancelled() and done.exception() is not None:
            follower.set_exception(done.exception())
        else:
            follower.set_result((job_id, True))

    future.add_done_callback(finish)
    return follower


def _fidelity_result(noise: NoiseEstimate, announced: list[str]) -> AnalysisResultData:
    fidelity = noise.process_fidelity
    notes = list(dict.fromkeys(filter(None, [*noise.warnings, fidelity.warning])))
    return AnalysisResultData(
        "process_fidelity",
        ufloat(fidelity.value, fidelity.stderr),
        quality="bad" if set(notes) - set(announced) else "good",
        extra={"method": fidelity.method, "warnings": notes},
    )


def _gate_results(noise: NoiseEstimate) -> list[AnalysisResultData]:
    return [
        AnalysisResultData(
            name,
            ufloat(float(row[column]), float(row[f"{column}_stderr"])),
            quality="bad" if row["flag"] else "good",
            device_components=[Qubit(int(qubit)) for qubit in row["physical_qubits"]],
            extra={"gate": row["gate"], "flag": row["flag"]},
        )
        for row in noise.gates().to_dict("records")
        for name, column in [("gate_infidelity", "infidelity"), ("coherent_share",) * 2]
    ]


def _figures(noise: NoiseEstimate, data: ExperimentData) -> list[FigureData]:
    from qiskit_lowdeg.plots._standard import standard_figures

    edges = data.metadata["coupling_map"]
    if edges is None and data.backend is not None:
        edges = coupled_pairs(data.backend)  # from the jobs, if JSON lost the backend
    qubits = "_".join(f"Q{qubit}" for qubit in data.metadata["physical_qubits"][:5])
    return [
        FigureData(figure, f"{name}_{qubits}_{data.experiment_id[:8]}.svg")
        for name, figure in standard_figures(noise, edges).items()
    ]
