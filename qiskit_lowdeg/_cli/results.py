"""The slow steps of a report, behind progress bars."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

from qiskit_lowdeg._cli.terminal import progress
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.page import image, page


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
    false_alarm = false_alarm or FALSE_ALARM
    with progress("Analysing", 3) as bar:
        errors = noise.errors(false_alarm=false_alarm)
        bar.update()
        noise.gates()
        bar.update()
        notes = dict.fromkeys([*noise.warnings, noise.process_fidelity.warning])
    return LayerReport(noise, source, coupling_map, false_alarm, errors, [*filter(None, notes)])


def report(layers: Sequence[LayerReport], title: str) -> str:
    """Return the HTML page, with its figures."""
    return page(layers, title, _images)


def _images(results: LayerReport) -> dict[str, str]:
    from qiskit_lowdeg.plots._standard import standard_figures

    images = {}
    figures = standard_figures(results.noise, results.coupling_map)
    with progress("Drawing", len(figures)) as bar:
        for name, figure in figures.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=160)
            images[name] = image(name, buffer.getvalue(), round(figure.get_figwidth() * 100))
            bar.update()
    return images
