"""The device, coloured by gate error, with its crosstalk."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._estimation.noise_estimate import NoiseEstimate
from qiskit_lowdeg._results.summary import UNITS, Row, by_size, shown_qubits
from qiskit_lowdeg.plots import _style
from qiskit_lowdeg.plots._layout import Positions, block_layout, device_layout

_COLOURS = ListedColormap(colormaps["YlGnBu"](np.linspace(0, 0.85, 64)))
_RADIUS = 0.37
_MOST_ARCS, _MOST_LABELS, _MOST_VALUES = 60, 8, 8
_SMALLEST_FONT = 4.0
_ARCS: dict[str, dict[str, Any]] = {
    "coherent": {"color": _style.VERMILION, "linestyle": "-", "label": "crosstalk: rotation"},
    "pauli": {"color": _style.INK, "linestyle": (0, (2.5, 1.2)), "label": "crosstalk: flip"},
}
_FLAG: dict[str, Any] = {"marker": "^", "color": _style.AMBER, "mec": _style.INK, "linestyle": ""}


def plot_device_map(
    noise: NoiseEstimate, coupling_map: Any = None, *, figure: Any = None
) -> Figure:
    """Draw each gate and idle qubit in the colour of its infidelity, and arcs for crosstalk.

    Only significant crosstalk is drawn. A triangle marks a gate that ``gates()`` flags.

    Args:
        noise: The estimate.
        coupling_map: A backend, a ``CouplingMap`` or a list of edges between physical qubits. The
            part of the device around the layer is shown. Without one, the gates stand in rows.
        figure: An empty figure or subfigure to draw on.
    """
    _style.check_estimate(noise)
    edges = _edges(coupling_map)
    gates = noise.gates().to_dict("records")
    blocks = [shown_qubits(row) for row in gates]
    used = [qubit for block in blocks for qubit in block]
    positions = device_layout(used, edges) if edges else block_layout(blocks)
    points = np.array([positions[qubit] for qubit in used])
    margin = 1.45 if len(used) < len(positions) else 0.7
    everything = np.array(list(positions.values()))
    low = np.maximum(points.min(axis=0) - margin, everything.min(axis=0) - 0.7)
    high = np.minimum(points.max(axis=0) + margin, everything.max(axis=0) + 0.7)
    inches = min(1.0, max(0.42, 6.5 / max(high - low)), 13 / max(high - low))  # for each unit
    width, height = inches * (high - low)
    figure = _style.canvas(figure, max(width + 1.1, 5.4), max(height + 1.0, 3.0))
    room = figure.bbox.size / figure.dpi - (1.1, 1.0)
    font = min(11.0, 72 * _RADIUS * min(room / (high - low)) * min(1, 2.7 / len(str(max(used)))))

    axes = figure.subplots()
    axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), aspect="equal")
    axes.set_axis_off()
    visible = {q for q, point in positions.items() if np.all((low < point) & (point < high))}
    _draw_device(axes, positions, edges, sorted(visible - set(used)), font)
    _draw_gates(axes, positions, gates, font)
    handles, note = _draw_crosstalk(axes, positions, noise, (low + high) / 2)
    if flagged := [positions[shown_qubits(row)[0]] for row in gates if row["flag"]]:
        corners = np.array(flagged) - _RADIUS
        handles += axes.plot(*corners.T, **_FLAG, markersize=8, zorder=6, label="flagged")
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False)
    title = f"Infidelity{_style.numbering(noise)}; {note}{_style.caveat(noise)}"
    figure.suptitle(title, fontsize=11, **_style.PLAIN)
    return figure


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
    discs = [_capsule(positions[qubit], positions[qubit], 0.8 * _RADIUS) for qubit in unused]
    axes.add_collection(PolyCollection(discs, facecolors="#ececec", edgecolors="none", zorder=2))
    for qubit in unused:
        _number(axes, qubit, positions[qubit], 0.8 * font, _style.GREY)


def _number(axes: Axes, qubit: int, point: np.ndarray, font: float, colour: str) -> None:
    if font >= _SMALLEST_FONT:
        where: dict[str, Any] = {"ha": "center", "va": "center_baseline", "in_layout": False}
        axes.text(point[0], point[1], str(qubit), fontsize=font, color=colour, zorder=5, **where)


def _draw_gates(axes: Axes, positions: Positions, gates: list[Row], font: float) -> None:
    percent = np.array([100 * row["infidelity"] for row in gates])
    # One dead gate must not wash out the rest, and shot noise must not fill the scale.
    errors = np.array([100 * row["infidelity_stderr"] for row in gates])
    resolved = percent[percent > 3 * errors]
    top = min(percent.max(), 4 * np.median(resolved)) if len(resolved) else 0.0
    top = max(top, 4 * np.median(errors))
    scale = ScalarMappable(Normalize(0, top), _COLOURS)
    shapes, colours = [], []
    for row, colour in zip(gates, scale.to_rgba(percent), strict=True):
        points = [positions[qubit] for qubit in shown_qubits(row)]
        own = [_capsule(point, point, _RADIUS) for point in points]
        for i, point in enumerate(points[1:], start=1):
            nearest = points[np.argmin(np.linalg.norm(np.array(points[:i]) - point, axis=1))]
            # A gate between distant qubits is a thin bar, which hides nothing on its way.
            adjacent = np.linalg.norm(nearest - point) < 1.5
            own.append(_capsule(nearest, point, _RADIUS if adjacent else 0.07))
        shapes += own
        colours += [colour] * len(own)
        ink = _style.INK if colour[:3] @ (0.2, 0.7, 0.1) > 0.5 else "white"
        for qubit in shown_qubits(row):
            _number(axes, qubit, positions[qubit], font, ink)
        if len(gates) <= _MOST_VALUES:
            x, y = np.mean(points[:2], axis=0)
            y = max(point[1] for point in points[:2]) + _RADIUS + 0.04
            text = f"{100 * row['infidelity']:.2f} %"
            box = {"fc": "white", "ec": "none", "pad": 0.5}
            axes.text(x, y, text, ha="center", va="top", fontsize=8.5, bbox=box, **_style.PLAIN)
    axes.add_collection(PolyCollection(shapes, edgecolors=_style.GREY, linewidths=1.2, zorder=2))
    axes.add_collection(PolyCollection(shapes, facecolors=colours, edgecolors="none", zorder=3))
    extend = "max" if percent.max() > top else "neither"
    shrink = min(1.0, 3.5 * axes.figure.dpi / axes.figure.bbox.height)
    bar = axes.figure.colorbar(
        scale, ax=axes, extend=extend, shrink=shrink, pad=0.02, panchor=False
    )
    bar.set_label("infidelity (%)", **_style.PLAIN)
    bar.ax.tick_params(labelsize=9)


def _draw_crosstalk(
    axes: Axes, positions: Positions, noise: NoiseEstimate, centre: np.ndarray
) -> tuple[list[Line2D], str]:
    """Draw an arc for each kind and set of qubits; return the legend's entries and a caption."""
    found = noise._significant
    links: dict[tuple[str, tuple[int, ...]], list[Row]] = {}
    for row in by_size(found[found.crosstalk].to_dict("records")):
        links.setdefault((row["kind"], shown_qubits(row)), []).append(row)
    halo = [withStroke(linewidth=3.6, foreground="white")]
    labelled: list[np.ndarray] = []
    for (kind, qubits), rows in list(links.items())[:_MOST_ARCS]:
        bend = 1.0 if kind == "coherent" else -0.8
        arcs = [_arc(positions[a], positions[b], centre, bend) for a, b in pairwise(qubits)]
        for arc in arcs:
            axes.plot(*arc.T, **_ARCS[kind], linewidth=2, path_effects=halo, zorder=4)
            axes.plot(*arc[[0, -1]].T, "o", color=_ARCS[kind]["color"], mec="white", zorder=4)
        if len(labelled) < _MOST_LABELS:
            labelled.append(_free_spot(arcs[0], list(positions.values()), labelled))
            _label(axes, labelled[-1], rows)
    kinds = {kind for kind, _ in list(links)[:_MOST_ARCS]}
    handles = [Line2D([], [], linewidth=2, **_ARCS[kind]) for kind in sorted(kinds)]
    if len(links) > _MOST_ARCS:
        return handles, f"the largest {_MOST_ARCS} of {len(links)} crosstalk links"
    if noise.degree < 2:
        return handles, "crosstalk not scanned"
    return handles, "significant crosstalk" if links else "no significant crosstalk"


def _arc(start: np.ndarray, end: np.ndarray, centre: np.ndarray, bend: float) -> np.ndarray:
    """Return a curve between the rims of two qubits. A positive bend is towards the centre."""
    middle, length = (start + end) / 2, np.linalg.norm(end - start)
    normal = (end - start)[::-1] * (1, -1) / length
    normal *= 1 if normal @ (centre - middle) >= 0 else -1
    reach = min(1.1 + 0.12 * length, 3.0) if bend > 0 else 1.1
    t = np.linspace(0, 1, 161)[:, None]
    curve = (1 - t) * start + t * end + 2 * t * (1 - t) * bend * reach * normal
    clear = [np.linalg.norm(curve - point, axis=1) > _RADIUS for point in (start, end)]
    return curve[clear[0] & clear[1]]


def _free_spot(arc: np.ndarray, qubits: list[np.ndarray], labels: list[np.ndarray]) -> np.ndarray:
    """Return the point of an arc where a label hides least, preferably near the middle."""

    def room(others: list[np.ndarray], box: tuple[float, float]) -> np.ndarray:
        gaps = np.abs(arc[:, None] - np.reshape(others, (-1, 2))) / box
        return gaps.max(axis=2).min(axis=1, initial=1.0)

    central = -np.abs(np.linspace(-0.1, 0.1, len(arc)))
    return arc[np.argmax(room(qubits, (1.3, 0.7)) + 3 * room(labels, (2.4, 0.7)) + central)]


def _label(axes: Axes, point: np.ndarray, rows: list[Row]) -> None:
    row = rows[0]
    factor, unit = UNITS[row["kind"]]
    letters = [letter for _, letter in sorted(zip(shown_qubits(row), row["pauli"], strict=True))]
    size = float(f"{factor * row['value']:.2g}")
    more = f" (+{len(rows) - 1})" if len(rows) > 1 else ""
    box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": _ARCS[row["kind"]]["color"]}
    text = f"{''.join(letters)} {size:g} {unit}{more}"
    where: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, "zorder": 7}
    axes.text(point[0], point[1], text, fontsize=8, bbox=box, **where, **_style.PLAIN)
