"""Crosstalk on the device map: a link's colour and dashes give its kind, and its width the size."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._report.wording import (
    UNITS,
    Row,
    by_size,
    cost,
    kilohertz_per_radian,
    rounded,
    shown_qubits,
)
from qiskit_lowdeg.plots import _style
from qiskit_lowdeg.plots._layout import ADJACENT, RADIUS, Positions

_MOST_ARCS, _MOST_LABELS = 30, 8
_THINNEST, _WIDEST_BAR, _WIDEST_ARC = 1.0, 0.24, 4.5  # points, qubit spacings and points
_KINDS: dict[str, dict[str, Any]] = {
    "ZZ rotation": {"color": _style.VERMILION, "linestyle": "-"},
    "other rotation": {"color": "#8e3ba6", "linestyle": (0, (4, 1, 1, 1))},
    "flip": {"color": _style.INK, "linestyle": (0, (1.5, 1))},
}
_BENDS = {"ZZ rotation": 1.3, "other rotation": 1.0, "flip": -0.8}


@dataclass(frozen=True)
class _Link:
    """The significant terms of one kind on one set of qubits, the largest first."""

    kind: str
    qubits: tuple[int, ...]
    rows: list[Row]

    @property
    def angle(self) -> float:
        """The rotation that would cost as much fidelity as the largest term."""
        return 2 * float(np.arcsin(np.sqrt(min(cost(self.rows[0]), 1))))


def draw_crosstalk(
    axes: Axes, positions: Positions, noise: NoiseEstimate, spacing: float
) -> tuple[list[Line2D], str]:
    """Draw the links, and return the legend's entries and a caption.

    ZZ between neighbours is a straight bar, so that it can stand on every coupler. All else is an
    arc, and only the largest of those are drawn. ``spacing`` is that of the qubits, in points.
    """
    links = _links(noise)
    if not links:
        return [], "crosstalk not scanned" if noise.degree < 2 else "no significant crosstalk"
    centre = np.array([np.mean(axes.get_xlim()), np.mean(axes.get_ylim())])
    straight = [_is_bar(link, positions) for link in links]
    # The widths share one scale, which arcs must keep narrow enough not to hide the qubits.
    widest = min(_WIDEST_BAR * spacing, 10.0) if straight[0] else _WIDEST_ARC

    def width(angle: float) -> float:
        return max(widest * np.sqrt(angle / links[0].angle), _THINNEST)

    drawn, arcs = [], 0
    for link, is_bar in zip(links, straight, strict=True):
        arcs += not is_bar
        if is_bar or arcs <= _MOST_ARCS:
            bend = 0.0 if is_bar else _BENDS[link.kind]
            curves = [
                _arc(positions[a], positions[b], centre, bend) for a, b in pairwise(link.qubits)
            ]
            for curve in curves:
                _draw_curve(axes, curve, link.kind, width(link.angle), is_bar)
            drawn.append((link, curves[0], is_bar))
    spots: list[np.ndarray] = []
    tops = [text.get_position() for text in axes.texts if "%" in text.get_text()]
    values = [np.add(top, (0, 12 / spacing)) for top in tops]  # the middles of the gates' labels
    for link, curve, is_bar in drawn[:_MOST_LABELS]:
        # Among many links, a label is for those that stand out from the typical one.
        if len(drawn) <= _MOST_LABELS or not spots or link.angle > 2 * links[len(links) // 2].angle:
            anchor, spot = _free_spot(curve, is_bar, positions, values + spots, spacing, axes)
            _label(axes, anchor, spot, link, noise._options.duration)
            spots.append(spot)

    kinds = {link.kind for link, _, _ in drawn}
    handles = [Line2D([], [], lw=2, label=name, **_KINDS[name]) for name in _KINDS if name in kinds]
    if len(drawn) > len(spots):
        for angle, label in _scale(drawn[0][0], drawn[-1][0], noise._options.duration):
            style: dict[str, Any] = {"color": _style.GREY, "solid_capstyle": "butt"}
            handles.append(Line2D([], [], lw=width(angle), label=label, **style))
    if len(drawn) < len(links):
        return handles, f"{len(drawn)} of {len(links)} significant crosstalk links"
    return handles, "significant crosstalk"


def _links(noise: NoiseEstimate) -> list[_Link]:
    found = noise._significant
    grouped: dict[tuple[str, tuple[int, ...]], list[Row]] = {}
    for row in by_size(found[found.crosstalk].to_dict("records")):
        kind = "ZZ rotation" if row["pauli"] == "ZZ" else "other rotation"
        kind = kind if row["kind"] == "coherent" else "flip"
        grouped.setdefault((kind, shown_qubits(row)), []).append(row)
    return [_Link(*key, rows) for key, rows in grouped.items()]


def _is_bar(link: _Link, positions: Positions) -> bool:
    if link.kind != "ZZ rotation":
        return False
    return bool(np.linalg.norm(positions[link.qubits[0]] - positions[link.qubits[1]]) < ADJACENT)


def _arc(start: np.ndarray, end: np.ndarray, centre: np.ndarray, bend: float) -> np.ndarray:
    """Return a curve between the rims of two qubits. A positive bend is towards the centre."""
    middle, length = (start + end) / 2, np.linalg.norm(end - start)
    normal = (end - start)[::-1] * (1, -1) / length
    normal *= 1 if normal @ (centre - middle) >= 0 else -1
    reach = min(1.1 + 0.12 * length, 3.0) if bend > 0 else 1.1
    t = np.linspace(0, 1, 161)[:, None]
    curve = (1 - t) * start + t * end + 2 * t * (1 - t) * bend * reach * normal
    clear = [np.linalg.norm(curve - point, axis=1) > RADIUS for point in (start, end)]
    return curve[clear[0] & clear[1]] if np.any(clear[0] & clear[1]) else curve


def _draw_curve(axes: Axes, curve: np.ndarray, kind: str, width: float, is_bar: bool) -> None:
    if is_bar:  # its ends go under the qubits
        axes.plot(
            *curve[[0, -1]].T, **_KINDS[kind], lw=width, solid_capstyle="projecting", zorder=1.5
        )
        return
    style: dict[str, Any] = {"path_effects": [withStroke(linewidth=width + 1.6, foreground="w")]}
    if width > _WIDEST_ARC:  # on the scale of a large bar; the qubits must show through
        style = {"alpha": 0.55}
    axes.plot(*curve.T, **_KINDS[kind], **style, linewidth=width, zorder=4)
    axes.plot(*curve[[0, -1]].T, "o", color=_KINDS[kind]["color"], mec="white", zorder=4)


def _free_spot(
    curve: np.ndarray,
    is_bar: bool,
    positions: Positions,
    labels: list[np.ndarray],
    spacing: float,
    axes: Axes,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a point of a link, and where its label hides least: on an arc, or beside a bar."""
    half = np.array([32.0, 7.0]) / spacing  # of a label
    if is_bar:
        steps = np.linspace(-1, 1, 21)
        offsets = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2) * (half + 0.9)
        anchors = np.broadcast_to(curve.mean(axis=0), offsets.shape)
        spots, remoteness = anchors + offsets, 0.1 * np.linalg.norm(offsets, axis=1)
        # The line to the label should not cross a qubit, nor the label hide the bar.
        line = anchors[:, None] + offsets[:, None] * np.linspace(0, 1, 9)[:, None]
        remoteness += (KDTree(list(positions.values())).query(line)[0].min(axis=1) < RADIUS) * 0.6
        remoteness += 3.0 * np.all(np.abs(offsets) < half + 0.2, axis=1)
    else:
        anchors = spots = curve
        remoteness = np.abs(np.linspace(-0.1, 0.1, len(curve)))

    def room(others: list[np.ndarray], box: np.ndarray) -> np.ndarray:
        gaps = np.abs(spots[:, None] - np.reshape(others, (-1, 2))) / box
        return gaps.max(axis=2).min(axis=1, initial=1.0)

    low, high = np.sort([axes.get_xlim(), axes.get_ylim()]).T
    outside = np.maximum(np.maximum(low + half - spots, spots + half - high), 0).sum(axis=1)
    merit = 2 * room(list(positions.values()), half + RADIUS + 0.05) + 3 * room(labels, 2.1 * half)
    best = np.argmax(merit - remoteness - outside)
    return anchors[best], spots[best]


def _label(
    axes: Axes, anchor: np.ndarray, spot: np.ndarray, link: _Link, duration: float | None
) -> None:
    row, colour = link.rows[0], _KINDS[link.kind]["color"]
    factor, unit = UNITS[row["kind"]]
    if kilohertz := kilohertz_per_radian(row, duration):
        factor, unit = kilohertz, "kHz"
    letters = [letter for _, letter in sorted(zip(link.qubits, row["pauli"], strict=True))]
    more = f" (+{len(link.rows) - 1})" if len(link.rows) > 1 else ""
    text = f"{''.join(letters)} {rounded(factor * row['value'])} {unit}{more}"
    box = {"boxstyle": "round,pad=0.2", "fc": "white", "ec": colour}
    where: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, "zorder": 7}
    axes.text(spot[0], spot[1], text, fontsize=8, bbox=box, **where, **_style.PLAIN)
    if np.any(anchor != spot):
        axes.plot(*np.transpose([anchor, spot]), color=colour, lw=0.7, linestyle=":", zorder=6)


def _scale(largest: _Link, smallest: _Link, duration: float | None) -> list[tuple[float, str]]:
    """Return up to three round angles that span the links, each with its label."""
    angles = np.geomspace(largest.angle, smallest.angle, 3)
    kilohertz = kilohertz_per_radian({"kind": "coherent", "pauli": "ZZ"}, duration)
    return [
        (
            angle,
            f"{rounded(1e3 * angle)} mrad"
            + (f" (ZZ: {rounded(kilohertz * angle)} kHz)" if kilohertz else ""),
        )
        for angle in dict.fromkeys(float(rounded(angle, 1)) for angle in angles)
    ]
