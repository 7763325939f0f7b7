"""The analysis class."""

from __future__ import annotations

import dataclasses
import difflib
import warnings
from typing import Any

from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    AnalysisConfig,
    AnalysisResultData,
    ArtifactData,
    BaseAnalysis,
    ExperimentData,
    FigureData,
    Options,
)
from uncertainties import ufloat

from qiskit_lowdeg import _internals as internals
from qiskit_lowdeg._analysis.estimate_noise import estimate_noise
from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._circuits.delays import keeping_delay_units
from qiskit_lowdeg._experiment.backends import coupled_pairs
from qiskit_lowdeg._experiment.collection import complete
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._rows.options import as_couplers, check_options, check_scan

_ESTIMATOR_OPTIONS = {
    "degree": None,
    "site": "after",
    "dual": "optimal",
    "average": "mean",
    "preparation_error": None,
    "coupling_map": None,
    "slow_noise": True,
    "duration": None,
}


class LowDegreeNoiseAnalysis(BaseAnalysis):
    """Turns the shots of a :class:`LowDegreeNoiseTomography` into a :class:`NoiseEstimate`.

    The results are ``process_fidelity``, with the method and the warnings as extra columns, and for
    each gate and each idle qubit ``gate_infidelity`` and ``coherent_share``, on its physical
    qubits. The quality is ``"bad"`` where there is a warning or a flag to read. The artifact
    ``noise_estimate`` holds everything else.

    The options ``degree``, ``site``, ``dual``, ``average``, ``preparation_error``,
    ``coupling_map``, ``slow_noise`` and ``duration`` are those of :func:`estimate_noise`. Left at
    None, ``degree`` is the experiment's, and ``coupling_map`` and ``duration`` are what the backend
    reported for the run. ``plot`` turns the figures on or off; by default they are drawn, unless a
    composite's ``generate_figures`` says otherwise.

    Results that have not arrived are asked for again. If a job has none to give, the others are
    analysed and the warnings say what is missing.
    """

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.update_options(**_ESTIMATOR_OPTIONS, plot=None)
        return options

    def _estimator_options(self, degree: int, num_qubits: int) -> dict[str, Any]:
        """Return the checked keywords for ``estimate_noise``."""
        options = {name: self.options[name] for name in _ESTIMATOR_OPTIONS}
        if options["degree"] is None:
            options["degree"] = degree
        check_scan(num_qubits, check_options(**options, num_qubits=num_qubits).degree)
        return options

    def set_options(self, **fields: Any) -> None:
        """Set the options that the class describes.

        Args:
            **fields: The options, by name.

        Raises:
            ValueError: If there is no such option, or ``coupling_map`` does not list pairs.
        """
        unknown = sorted(set(fields) - {*self.options, "broadcast"})
        # A composite that broadcasts also sends the options of its other analyses.
        if unknown and not fields.get("broadcast"):
            close = difflib.get_close_matches(unknown[0], list(self.options), 1)
            raise ValueError(
                f"LowDegreeNoiseAnalysis has no options {unknown}. "
                + (f"Did you mean {close[0]!r}?" if close else f"It has {list(self.options)}.")
            )
        if unknown:
            warnings.warn(f"LowDegreeNoiseAnalysis has no options {unknown}.", stacklevel=2)
        if fields.get("coupling_map") is not None:
            fields["coupling_map"] = as_couplers(fields["coupling_map"], None)  # as JSON keeps it
        super().set_options(**{name: fields[name] for name in self.options if name in fields})

    @classmethod
    def from_config(cls, config: AnalysisConfig | dict) -> LowDegreeNoiseAnalysis:
        """Rebuild an analysis.

        Args:
            config: What ``config()`` returned. Options that the class lacks are left out, because
                the first release stored them.

        Returns:
            The analysis.
        """
        if isinstance(config, dict):
            config = AnalysisConfig(**config)
        known = {k: v for k, v in config.options.items() if k in cls._default_options()}
        return super().from_config(dataclasses.replace(config, options=known))

    def run(
        self, experiment_data: ExperimentData, replace_results: bool = False, **options: Any
    ) -> ExperimentData:
        """Analyse the data once their jobs have ended, whether or not all of them succeed.

        Args:
            experiment_data: The data of a :class:`LowDegreeNoiseTomography`.
            replace_results: Whether to replace earlier results, rather than work on a copy.
            **options: Options for this analysis only.

        Returns:
            The data, to which the results are added in the background.

        Raises:
            ValueError: If there is no such option.
        """
        internals.forgive_failed_jobs(experiment_data)
        internals.mend_empty_results(experiment_data)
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
        reasons, doubts = complete(data)
        snapshots, notes = read_snapshots(data, reasons)
        options = self._estimator_options(data.metadata["degree"], snapshots.num_qubits)
        for name in "coupling_map", "duration":
            if options[name] is None:
                options[name] = snapshots.metadata.get(name)
        return estimate_noise(
            keeping_delay_units(data.metadata["layer"]),
            snapshots,
            physical_qubits=data.metadata["physical_qubits"],
            notes=[*data.metadata["notes"], *notes, *doubts],
            **options,
        )

    def _plots(self, quality: str) -> bool:
        if self.options.plot is not None:
            return bool(self.options.plot)
        wish = internals.figure_policy(self)
        return wish == "always" or (wish == "selective" and quality == "bad")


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
