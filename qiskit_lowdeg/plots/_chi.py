"""χ as a heat map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate
from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._exports.qubit_order import marginal_qubits
from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._report.reported import shown_gates
from qiskit_lowdeg._report.wording import gate_name, where
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._whole_layer.reconstruction import Reconstruction
from qiskit_lowdeg.plots import _style

_MOST_PAULIS = 32
_FADED = 0.2


def plot_chi(
    noise: NoiseEstimate | Reconstruction,
    qubits: Sequence[int] | None = None,
    *,
    physical_qubits: Sequence[int] | None = None,
    figure: Any = None,
) -> Figure:
    """Draw the real and imaginary parts of χ, with a dot on the entries that differ from zero.

    The other entries are faded. A χ[I,I] near 1 would hide the rest, so it is grey and stated in
    the title. Of more than 32 Paulis, those with the most significant entries are shown.

    Args:
        noise: An estimate, whose marginal is drawn, or the result of its ``reconstruct()``.
        qubits: Up to four of the layer's qubits; letter i of a label is on the i-th. By default,
            the whole of a layer of one or two qubits, or else two qubits of the worst gate.
        physical_qubits: In place of ``qubits``, the same in the device's numbering.
        figure: An empty figure or subfigure to draw on.

    Returns:
        The figure.

    Raises:
        ValueError: If the qubits are given both ways, are too many, or were not measured.
    """
    if isinstance(noise, Reconstruction):
        if qubits is not None or physical_qubits is not None:
            raise ValueError("qubits applies to a NoiseEstimate, not to a reconstruction.")
        chi, labels = noise.chi, [_short(label) for label in noise.paulis.to_labels()]
        title = f"χ of the layer, on layer qubits; weight left out {noise.left_out}"
        caveat = "\nRead the reconstruction's warnings" if noise.warnings else ""
    else:
        _style.check_estimate(noise)
        if physical_qubits is not None:
            width = noise.layer.num_qubits
            qubits = marginal_qubits(qubits, physical_qubits, noise.physical_qubits, width)
        chi, labels, title = _marginal(noise, qubits)
        caveat = _style.caveat(noise)
    value = np.array([chi.value.real, chi.value.imag])
    stderr = np.array([chi.stderr.real, chi.stderr.imag])
    scores = np.abs(value) / np.where(stderr > 0, stderr, np.inf)
    significant = scores > critical_score(FALSE_ALARM, len(labels) ** 2)
    if value[0, 0, 0] > 0.5:
        title += f"; χ[I,I] = {Estimate(value[0, 0, 0], stderr[0, 0, 0])} (grey)"
        value[0, 0, 0], significant[0, 0, 0] = np.nan, False
    kept = np.sort(np.argsort(-scores.max(axis=(0, 1)), kind="stable")[:_MOST_PAULIS])
    note = "Dots mark entries that differ significantly from zero; the others are faded"
    if len(kept) < len(labels):
        note += f"; {len(kept)} of {len(labels)} Paulis are shown"
    side = 2.0 + 0.1 * len(kept) + 0.05 * max(len(labels[i]) for i in kept)
    figure = _style.canvas(figure, max(2 * side + 2.0, 8.0), side + 0.9)
    for part, axes in enumerate(figure.subplots(1, 2)):
        cut = np.ix_(kept, kept)
        noise_level = float(np.median(stderr[0][cut]))
        _panel(
            axes, value[part][cut], significant[part][cut], [labels[i] for i in kept], noise_level
        )
        axes.set_title(("Real part", "Imaginary part")[part], fontsize=10)
    figure.suptitle(title + caveat, fontsize=11, **_style.PLAIN)
    figure.supxlabel(note, fontsize=9, color=_style.GREY)
    return figure


def _marginal(noise: NoiseEstimate, qubits: Any) -> tuple[Estimate, list[str], str]:
    count = noise.layer.num_qubits
    what = "the noisy gate" if noise.site == "gate" else "the noise"
    if qubits is None and count <= 2 and not noise._data.measured:
        qubits = range(count)
    elif qubits is None and noise.site == "gate":
        blocks = [block for block in noise._data.blocks if block.name != "idle"]
        qubits = (blocks or noise._data.blocks)[0].qubits[:2]
    elif qubits is None:
        gates = noise.gates()
        active = gates[gates.gate != "idle"]
        (row,) = shown_gates(
            noise._results, (active if len(active) else gates).nlargest(1, "infidelity")
        )
        qubits, what = row["qubits"][:2], f"the noise of {gate_name(row)}"
    qubits = as_qubits(qubits, count)
    chi = noise.marginal(qubits[::-1])
    labels = ["".join(LETTERS[i] for i in row[::-1]) for row in digits(4, len(qubits))]
    return chi, labels, f"χ of {what} on {where(qubits, noise.physical_qubits)}"


def _short(label: str) -> str:
    """Return a Pauli's label as its letters with their qubits, such as "Z7 X90"."""
    return " ".join(f"{p}{qubit}" for qubit, p in enumerate(label[::-1]) if p != "I") or "I"


def _panel(
    axes: Axes, value: np.ndarray, significant: np.ndarray, labels: list[str], noise_level: float
) -> None:
    top = max(np.nan_to_num(np.abs(value)).max(), 4 * noise_level, 1e-9)
    colours = colormaps["RdBu_r"].with_extremes(bad="#9a9a9a")
    image = axes.imshow(value, cmap=colours, vmin=-top, vmax=top, interpolation="none")
    image.set_alpha(np.where(significant | np.isnan(value), 1.0, _FADED))
    rows, columns = np.nonzero(significant)
    axes.plot(columns, rows, "o", color=_style.INK, markeredgecolor="white", markersize=4.5)
    font: dict[str, Any] = {"family": "monospace", "fontsize": 9 if len(labels) <= 16 else 7.5}
    upright = max(map(len, labels)) == 1
    axes.set_xticks(range(len(labels)), labels, rotation=0 if upright else 90, **font)
    axes.set_yticks(range(len(labels)), labels, **font)
    axes.tick_params(length=0)
    scale = ScalarMappable(image.norm, colours)
    axes.figure.colorbar(scale, ax=axes, shrink=0.8).ax.tick_params(labelsize=9)
