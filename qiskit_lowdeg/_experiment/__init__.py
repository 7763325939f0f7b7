"""Circuits, submission and the analysis class: the only part that uses qiskit-experiments."""
