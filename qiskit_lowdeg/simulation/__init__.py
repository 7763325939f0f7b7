"""Exact sampling of snapshots under planted noise, and that noise's exact χ, at any width."""

from qiskit_lowdeg.simulation._noise import PlantedNoise
from qiskit_lowdeg.simulation._sampler import simulate

__all__ = ["PlantedNoise", "simulate"]
