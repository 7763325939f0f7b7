"""Figures of a :class:`~qiskit_lowdeg.NoiseEstimate`.

Each function returns a Matplotlib figure, which a notebook displays and ``savefig`` writes. To show
it in a window or as a panel, pass an empty figure or subfigure that you made as ``figure``.
"""

from qiskit_lowdeg.plots._chi import plot_chi
from qiskit_lowdeg.plots._device_map import plot_device_map
from qiskit_lowdeg.plots._errors import plot_errors
from qiskit_lowdeg.plots._growth import plot_growth

__all__ = ["plot_chi", "plot_device_map", "plot_errors", "plot_growth"]
