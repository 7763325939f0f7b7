"""Coherent, stochastic and correlated noise of a layer of gates, at any width."""

from qiskit_lowdeg._data.settings import Settings
from qiskit_lowdeg._data.snapshots import Snapshots

__all__ = ["Settings", "Snapshots"]
