"""The figures that an experiment and a report attach."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from matplotlib.figure import Figure

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg.plots import plot_chi, plot_device_map, plot_errors, plot_growth

#: What each figure shows, for a reader who cannot see it.
DESCRIPTIONS = {
    "device_map": "Each gate's infidelity and the significant crosstalk, on the device",
    "errors": "The largest coherent and stochastic errors, with error bars",
    "chi": "The χ matrix of the worst gate's noise",
    "growth": "The accumulated infidelity against the repetitions of the layer",
}


def standard_figures(noise: NoiseEstimate, coupling_map: Any = None) -> dict[str, Figure]:
    """Return those of ``device_map``, ``errors``, ``chi`` and ``growth`` that the data support.

    Args:
        noise: The estimate.
        coupling_map: The device's edges, between physical qubits.

    Returns:
        The figures by name.
    """
    rates = noise.site != "gate"
    wanted: dict[str, tuple[bool, Callable[[], Figure]]] = {
        "device_map": (rates, lambda: plot_device_map(noise, coupling_map)),
        "errors": (rates, lambda: plot_errors(noise)),
        "chi": (True, lambda: plot_chi(noise)),
        "growth": (rates and len(noise._data.depths) > 1, lambda: plot_growth(noise)),
    }
    figures = {}
    for name, (possible, draw) in wanted.items():
        if possible:
            with suppress(Undetermined):  # the estimate's warnings name the cause
                figures[name] = draw()
    return figures
