"""What the figures share.

They are drawn in analysis threads, so nothing here touches pyplot, the global style or the
mathtext parser, none of which is thread-safe.
"""

from __future__ import annotations

import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from qiskit_lowdeg._analysis.noise_estimate import NoiseEstimate

# Okabe and Ito's colours, which stay distinct for colour-blind readers. No meaning rests on colour
# alone: a marker or a line style always goes with it.
BLUE, VERMILION, GREEN, PURPLE, AMBER = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00"
INK, GREY, PALE = "#1a1a1a", "#707070", "#cfcfcf"

#: Text properties under which a user's gate name is shown as it is.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class _Picture(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def canvas(figure: Any, width: float, height: float) -> Any:
    """Return the figure to draw on: the user's, or a new one of this size in inches."""
    if figure is None:
        return _Picture(figsize=(width, height), layout="constrained")
    if not isinstance(figure, FigureBase):
        raise ValueError(
            f"figure must be a Matplotlib figure or subfigure, not {type(figure).__name__}."
        )
    return figure


def check_estimate(noise: Any) -> None:
    """Refuse anything but a ``NoiseEstimate``."""
    if not isinstance(noise, NoiseEstimate):
        raise ValueError(
            f"Give a NoiseEstimate, not {type(noise).__name__}. An experiment's is "
            "data.artifacts('noise_estimate').data."
        )


def numbering(noise: NoiseEstimate) -> str:
    """Return the words that tell a title's reader that qubit numbers are the device's, if so."""
    return "" if noise.physical_qubits is None else " on physical qubits"


def caveat(noise: NoiseEstimate) -> str:
    """Return a line for the title if the estimate has warnings: a figure often travels alone."""
    count = len(noise.warnings)
    if not count:
        return ""
    if len(noise._data.samples) == 1:
        return "\nNo calibration: includes preparation and readout error"
    return f"\nRead the estimate's {f'{count} warnings' if count > 1 else 'warning'}"


def tidy(axes: Axes) -> None:
    """Drop the frame's top and right."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_axisbelow(True)
    axes.tick_params(labelsize=9)
