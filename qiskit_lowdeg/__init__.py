"""Coherent, stochastic and correlated noise of a layer of gates, at any width."""

import sys as _sys
import typing as _typing
from importlib import import_module as _import_module

if _typing.TYPE_CHECKING:
    from qiskit_lowdeg._analysis.device_noise import DeviceNoise as DeviceNoise
    from qiskit_lowdeg._analysis.estimate_noise import estimate_noise as estimate_noise
    from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate as NoiseEstimate
    from qiskit_lowdeg._circuits.layers import distinct_layers as distinct_layers
    from qiskit_lowdeg._duals.designs import draw_settings as draw_settings
    from qiskit_lowdeg._error_bar import Estimate as Estimate
    from qiskit_lowdeg._experiment.analysis import LowDegreeNoiseAnalysis as LowDegreeNoiseAnalysis
    from qiskit_lowdeg._experiment.covering import covering_layers as covering_layers
    from qiskit_lowdeg._experiment.exported import analyze_export as analyze_export
    from qiskit_lowdeg._experiment.tomography import (
        LowDegreeNoiseTomography as LowDegreeNoiseTomography,
    )
    from qiskit_lowdeg._exports.cancellation.transpiler_pass import (
        CancelCoherentErrors as CancelCoherentErrors,
    )
    from qiskit_lowdeg._exports.layer_noise import layer_noise_model as layer_noise_model
    from qiskit_lowdeg._planning.plan import Plan as Plan
    from qiskit_lowdeg._planning.plan import plan_experiment as plan_experiment
    from qiskit_lowdeg._planning.plan import recommend_repetitions as recommend_repetitions
    from qiskit_lowdeg._planning.variance import EntryVariance as EntryVariance
    from qiskit_lowdeg._planning.variance import entry_variance as entry_variance
    from qiskit_lowdeg._snapshots.settings import Settings as Settings
    from qiskit_lowdeg._snapshots.snapshots import Snapshots as Snapshots
    from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction as Reconstruction

# Each name is imported on first use, so that analysis alone loads neither qiskit-experiments, Aer
# nor Matplotlib, and the command line starts at once.
_LAZY = {
    "CancelCoherentErrors": "_exports.cancellation.transpiler_pass",
    "DeviceNoise": "_analysis.device_noise",
    "EntryVariance": "_planning.variance",
    "Estimate": "_error_bar",
    "LowDegreeNoiseAnalysis": "_experiment.analysis",
    "LowDegreeNoiseTomography": "_experiment.tomography",
    "NoiseEstimate": "_analysis.noise_estimate",
    "Plan": "_planning.plan",
    "Reconstruction": "_whole_layer.reconstruction",
    "Settings": "_snapshots.settings",
    "Snapshots": "_snapshots.snapshots",
    "analyze_export": "_experiment.exported",
    "covering_layers": "_experiment.covering",
    "distinct_layers": "_circuits.layers",
    "draw_settings": "_duals.designs",
    "entry_variance": "_planning.variance",
    "estimate_noise": "_analysis.estimate_noise",
    "layer_noise_model": "_exports.layer_noise",
    "plan_experiment": "_planning.plan",
    "recommend_repetitions": "_planning.plan",
}

__all__ = list(_LAZY)

# Stored JSON names each public class by the module that held it, so former modules must import.
for _former in (
    "_data.snapshots",
    "_estimate",
    "_estimation.estimate",
    "_estimation.noise_estimate",
    "_estimation.products.reconstruction",
):
    _sys.modules[f"{__name__}.{_former}"] = _sys.modules[__name__]


def __getattr__(name: str) -> _typing.Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
