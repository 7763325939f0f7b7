"""Coherent, stochastic and correlated noise of a layer of gates, at any width."""

from importlib import import_module as _import_module
from typing import Any as _Any

from qiskit_lowdeg._data.settings import Settings
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._duals.designs import draw_settings
from qiskit_lowdeg._estimation.estimate import Estimate
from qiskit_lowdeg._estimation.noise_estimate import NoiseEstimate, estimate_noise
from qiskit_lowdeg._estimation.products.reconstruction import Reconstruction
from qiskit_lowdeg._planning.plan import Plan, plan_experiment, recommend_repetitions
from qiskit_lowdeg._planning.variance import EntryVariance, entry_variance

# These load qiskit-experiments, Aer or Matplotlib, so they are imported on first use.
_LAZY: dict[str, str] = {
    "LowDegreeNoiseAnalysis": "_experiment.analysis",
    "LowDegreeNoiseTomography": "_experiment.tomography",
    "covering_layers": "_experiment.covering",
    # "PublicName": "_package.module",
}

__all__ = [
    "EntryVariance",
    "Plan",
    "Estimate",
    "NoiseEstimate",
    "Reconstruction",
    "Settings",
    "Snapshots",
    "draw_settings",
    "estimate_noise",
    "entry_variance",
    "plan_experiment",
    "recommend_repetitions",
]
__all__ += list(_LAZY)


def __getattr__(name: str) -> _Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
