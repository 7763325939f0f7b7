"""How the error grows as the layer is repeated."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._report.reported import shown_gates
from qiskit_lowdeg._report.wording import gate_name, place
from qiskit_lowdeg.plots import _style

_COLOURS = _style.VERMILION, _style.BLUE, _style.GREEN, _style.PURPLE, _style.INK
_MARKERS = "oDs^v"


def plot_growth(noise: NoiseEstimate, *, figure: Any = None) -> Figure:
    """Draw each gate's accumulated infidelity against the repetitions, as measured and as fitted.

    Stochastic errors grow in a line, and rotations bend upwards or oscillate. Five gates are named:
    the flagged ones, then those that reach the highest infidelity. The others are grey.

    Args:
        noise: An estimate from more than one depth.
        figure: An empty figure or subfigure to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If the layer was applied only once, or the data give no error rates.
    """
    _style.check_estimate(noise)
    if len(noise._data.depths) < 2:
        raise ValueError(
            "The layer was applied only once, so there is no growth to draw. Run with "
            "repetitions such as (0, 1, 2, 4, 8, 16)."
        )
    curves = {frozenset(qubits): rows for qubits, rows in noise._growth().groupby("qubits")}
    gates = sorted(
        shown_gates(noise._results, noise.gates()),
        key=lambda row: (not row["flag"], -curves[frozenset(row["qubits"])].infidelity.max()),
    )
    figure = _style.canvas(figure, 7.5, 4.2)
    axes = figure.subplots()
    _style.tidy(axes)
    handles = []
    for row, colour, marker in zip(gates, _COLOURS, _MARKERS, strict=False):
        curve = curves[frozenset(row["qubits"])]
        mark: dict[str, Any] = {"color": colour, "marker": marker, "markersize": 5}
        axes.plot(*_fitted(curve).T, color=colour, linewidth=1.3)
        values, errors = 100 * curve.infidelity, 100 * curve.stderr
        axes.errorbar(curve.repetitions, values, errors, linestyle="", capsize=2, zorder=3, **mark)
        flag = f" ({row['flag']})" if row["flag"] else ""
        handles.append(Line2D([], [], label=f"{gate_name(row)} on {place(row)}{flag}", **mark))
    if others := [_fitted(curves[frozenset(row["qubits"])]) for row in gates[len(handles) :]]:
        axes.add_collection(LineCollection(others, colors=_style.PALE, linewidths=0.7, zorder=1))
        handles.append(Line2D([], [], color=_style.PALE, label=f"{len(others)} more"))
    labels = [str(handle.get_label()) for handle in handles]
    legend = axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text in legend.get_texts():
        text.set(fontsize=9, **_style.PLAIN)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 4, 5, 10]))
    axes.set_xlabel("repetitions of the layer")
    axes.set_ylabel("accumulated infidelity (%)", **_style.PLAIN)
    title = f"Growth{_style.numbering(noise)}: measured (points) and fitted (lines)"
    figure.suptitle(title + _style.caveat(noise), fontsize=11, **_style.PLAIN)
    return figure


def _fitted(rows: Any) -> np.ndarray:
    """Return the fitted curve in per cent, from the origin."""
    return np.vstack([(0, 0), np.column_stack([rows.repetitions, 100 * rows.fitted])])
