"""The slow steps of a report, behind progress bars."""

from __future__ import annotations

import io
from functools import partial
from typing import Any

from qiskit_lowdeg._cli.terminal import progress
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report.document import Picture
from qiskit_lowdeg._report.layer_report import LayerReport


def work_out(
    noise: Any, source: dict[str, str], coupling_map: Any = None, false_alarm: float | None = None
) -> LayerReport:
    """Compute what the outputs need.

    Args:
        noise: A ``NoiseEstimate``.
        source: Facts to show, by name. ``"layer"`` is the layer's name in every output.
        coupling_map: The device's edges between physical qubits, for the map.
        false_alarm: The chance that noise alone makes any term significant; by default 5%.

    Returns:
        The analysis, for ``outputs.deliver``.

    Raises:
        ValueError: If the data give no error rates.
    """
    with progress("Analysing", 2) as bar:
        noise.gates()
        bar.update()
        draw = partial(_draw, noise, coupling_map)
        return LayerReport(noise._results, source, false_alarm or FALSE_ALARM, noise.qubits(), draw)


def _draw(noise: Any, coupling_map: Any) -> dict[str, Picture]:
    from qiskit_lowdeg.plots._standard import DESCRIPTIONS, standard_figures

    pictures = {}
    figures = standard_figures(noise, coupling_map)
    with progress("Drawing", len(figures)) as bar:
        for name, figure in figures.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=160)
            width = round(figure.get_figwidth() * 100)
            pictures[name] = Picture(DESCRIPTIONS[name], buffer.getvalue(), width)
            bar.update()
    return pictures
