"""The device, coloured by gate error, with its crosstalk."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._report.reported import gates_beside_reported, shown_gates
from qiskit_lowdeg._report.wording import Row, percent, shown_qubits
from qiskit_lowdeg._results.measurements import measured_fidelity
from qiskit_lowdeg.plots import _style
from qiskit_lowdeg.plots._crosstalk import draw_crosstalk
from qiskit_lowdeg.plots._layout import ADJACENT, RADIUS, Positions, block_layout, device_layout

_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.85, 64)))
_MOST_VALUES = 8
_SMALLEST_FONT = 4.0
#: For a column of the gates' table, the side of the gate on which its marker stands, and its style.
_MARKS: dict[str, tuple[int, dict[str, Any]]] = {
    "flag": (-1, {"marker": "^", "color": _style.AMBER, "markersize": 8, "label": "flagged"}),
    "worse": (1, {"marker": "*", "color": _style.PURPLE, "ms": 12, "label": "worse than reported"}),
    "measured": (0, {"marker": "s", "color": "white", "ms": 7, "label": "measured or reset"}),
}


def plot_device_map(
    noise: NoiseEstimate, coupling_map: Any = None, *, figure: Any = None
) -> Figure:
    """Draw each gate and idle qubit in the colour of its infidelity, and links for crosstalk.

    Only significant crosstalk is drawn. ZZ between neighbours is a bar on their coupler, and other
    terms are arcs, whose colour and dashes give the kind. The width grows as the square root of the
    angle; a flip has that of the rotation with its infidelity. Links that stand out are labelled,
    ZZ in kHz if the duration is known. A triangle marks a gate that ``gates()`` flags, and a
    star one that is significantly worse than the backend reported. An arrowhead points from
    the first qubit of a directed gate, such as ``ecr``, to its second. A square marks a qubit that
    the layer measures or resets, whose colour is its chance of any error.

    Args:
        noise: The estimate.
        coupling_map: A backend, a ``CouplingMap`` or a list of edges between physical qubits. The
            part of the device around the layer is shown. By default, the couplers that the estimate
            was given; without those, the gates stand in rows.
        figure: An empty figure or subfigure to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If an argument is of the wrong kind, or the data give no error rates.
    """
    _style.check_estimate(noise)
    if coupling_map is None:
        names = noise.physical_qubits or range(noise.layer.num_qubits)
        coupling_map = [(names[a], names[b]) for a, b in noise._options.coupling_map or ()]
    edges = _edges(coupling_map)
    gates = shown_gates(noise._results, gates_beside_reported(noise._results).sort_index())
    measured = _measured_rows(noise)
    blocks = [shown_qubits(row) for row in gates + measured]
    used = [qubit for block in blocks for qubit in block]
    positions = device_layout(used, edges) if edges else block_layout(blocks)
    points = np.array([positions[qubit] for qubit in used])
    margin = 1.45 if len(used) < len(positions) else 0.7
    everything = np.array(list(positions.values()))
    low = np.maximum(points.min(axis=0) - margin, everything.min(axis=0) - 0.7)
    high = np.minimum(points.max(axis=0) + margin, everything.max(axis=0) + 0.7)
    inches = min(1.0, max(0.52, 6.5 / max(high - low)), 13 / max(high - low))  # for each unit
    width, height = inches * (high - low)
    figure = _style.canvas(figure, max(width + 1.1, 6.2), max(height + 1.2, 3.0))
    room = figure.bbox.size / figure.dpi - (1.1, 1.2)
    spacing = 72 * min(room / (high - low))  # in points
    font = min(11.0, spacing * RADIUS * min(1, 2.7 / len(str(max(used)))))

    axes = figure.subplots()
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal")
    axes.set_axis_off()
    visible = {q for q, point in positions.items() if np.all((low < point) & (point < high))}
    _draw_device(axes, positions, edges, sorted(visible - set(used)), font)
    _draw_gates(axes, positions, gates := gates + measured, font)
    handles, note = draw_crosstalk(axes, positions, noise, spacing)
    for column, (side, style) in _MARKS.items():
        if marked := [positions[shown_qubits(row)[0]] for row in gates if row.get(column)]:
            corners = np.array(marked) + RADIUS * np.array([side, -1])
            handles += axes.plot(*corners.T, **style, mec=_style.INK, linestyle="", zorder=6)
    if handles:
        columns = min(len(handles), 4 if figure.bbox.width > 8 * figure.dpi else 3)
        figure.legend(
            handles=handles, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
    title = f"Infidelity{_style.numbering(noise)}; {note}{_style.caveat(noise)}"
    figure.suptitle(title, fontsize=11, **_style.PLAIN)
    return figure


def _measured_rows(noise: NoiseEstimate) -> list[Row]:
    """Return the measured and reset qubits in the form of the gates' rows."""
    rows: list[Row] = []
    names = noise.physical_qubits
    for qubit in noise._results.model.measured:
        infidelity, on = 1 - measured_fidelity(qubit), qubit.block.qubits
        row = {"qubits": on, "directed": False, "measured": True, "flag": qubit.flag}
        row |= {"infidelity": infidelity.value, "infidelity_stderr": infidelity.stderr}
        rows.append(row | ({"physical_qubits": (names[on[0]],)} if names else {}))
    return rows


def _edges(coupling_map: Any) -> list[tuple[int, int]]:
    """Return the edges, each once and in ascending order."""
    coupling_map = getattr(coupling_map, "coupling_map", coupling_map)
    try:
        pairs = [] if coupling_map is None else list(coupling_map)
        ends = [as_qubits(pair, None, "an edge") for pair in pairs]
        return sorted({(min(a, b), max(a, b)) for a, b in ends})
    except (TypeError, ValueError):
        raise ValueError(
            "coupling_map must be a backend, a CouplingMap or a list of pairs of distinct qubits, "
            f"not {coupling_map!r:.60}."
        ) from None


def _capsule(start: np.ndarray, end: np.ndarray, radius: float) -> np.ndarray:
    """Return the outline of all points within ``radius`` of a segment."""
    angles = np.arctan2(*(end - start)[::-1]) + np.linspace(-np.pi / 2, np.pi / 2, 15)
    cap = radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.concatenate([end + cap, start - cap])


def _draw_device(
    axes: Axes, positions: Positions, edges: list[tuple[int, int]], unused: list[int], font: float
) -> None:
    lines = [(positions[a], positions[b]) for a, b in edges]
    axes.add_collection(LineCollection(lines, colors=_style.PALE, linewidths=1.5, zorder=1))
    discs = [_capsule(positions[qubit], positions[qubit], 0.8 * RADIUS) for qubit in unused]
    axes.add_collection(PolyCollection(discs, facecolors="#ececec", edgecolors="none", zorder=2))
    for qubit in unused:
        _number(axes, qubit, positions[qubit], 0.8 * font, _style.GREY)


def _number(axes: Axes, qubit: int, point: np.ndarray, font: float, colour: str) -> None:
    if font >= _SMALLEST_FONT:
        where: dict[str, Any] = {"ha": "center", "va": "center_baseline", "in_layout": False}
        axes.text(point[0], point[1], str(qubit), fontsize=font, color=colour, zorder=5, **where)


def _arrowhead(axes: Axes, start: np.ndarray, end: np.ndarray, colour: str) -> None:
    middle, along = (start + end) / 2, 0.09 * (end - start) / np.linalg.norm(end - start)
    across = along[::-1] * (1, -1)
    corners = np.array([middle + along, middle - along + across, middle - along - across])
    axes.fill(*corners.T, color=colour, linewidth=0, zorder=4)


def _draw_gates(axes: Axes, positions: Positions, gates: list[Row], font: float) -> None:
    values = np.array([100 * row["infidelity"] for row in gates])
    # One dead gate must not wash out the rest, and shot noise must not fill the scale.
    errors = np.array([100 * row["infidelity_stderr"] for row in gates])
    resolved = values[values > 3 * errors]
    top = min(values.max(), 4 * np.median(resolved)) if len(resolved) else 0.0
    top = max(top, 4 * np.median(errors))
    scale = ScalarMappable(Normalize(0, top), _COLOURS)
    shapes, colours = [], []
    for row, colour in zip(gates, scale.to_rgba(values), strict=True):
        points = [positions[qubit] for qubit in shown_qubits(row)]
        outlines = [_capsule(point, point, RADIUS) for point in points]
        for i, point in enumerate(points[1:], start=1):
            nearest = points[np.argmin(np.linalg.norm(np.array(points[:i]) - point, axis=1))]
            # A gate between distant qubits is a thin bar, which hides nothing on its way.
            adjacent = np.linalg.norm(nearest - point) < ADJACENT
            outlines.append(_capsule(nearest, point, RADIUS if adjacent else 0.07))
        shapes += outlines
        colours += [colour] * len(outlines)
        ink = _style.INK if colour[:3] @ (0.2, 0.7, 0.1) > 0.5 else "white"
        for qubit in shown_qubits(row):
            _number(axes, qubit, positions[qubit], font, ink)
        if row["directed"] and len(points) == 2:
            _arrowhead(axes, points[0], points[1], ink)
        if len(gates) <= _MOST_VALUES:
            x, y = np.mean(points[:2], axis=0)
            y = max(point[1] for point in points[:2]) + RADIUS + 0.04
            text = percent(row, "infidelity").replace(" ±", "\n±")
            box = {"fc": "white", "ec": "none", "pad": 0.5}
            axes.text(x, y, text, ha="center", va="top", fontsize=8.5, bbox=box, **_style.PLAIN)
    axes.add_collection(PolyCollection(shapes, edgecolors=_style.GREY, linewidths=1.2, zorder=2))
    axes.add_collection(PolyCollection(shapes, facecolors=colours, edgecolors="none", zorder=3))
    extend = "max" if values.max() > top else "neither"
    shrink = min(1.0, 3.5 * axes.figure.dpi / axes.figure.bbox.height)
    bar = axes.figure.colorbar(
        scale, ax=axes, extend=extend, shrink=shrink, pad=0.02, panchor=False
    )
    bar.set_label("infidelity (%)", **_style.PLAIN)
    bar.ax.tick_params(labelsize=9)
