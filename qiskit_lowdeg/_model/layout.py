"""The names of a block's parameters, and where each stands in its vector."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from qiskit_lowdeg._limits import MAX_POLARISED_NEIGHBOURS
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._paulis import single_paulis


class Layout:
    """Where each kind of parameter stands in a block's vector. Every attribute holds indices.

    Attributes:
        generator: The coordinates of the error generator; the next four kinds are among them.
        angles: θ_P, for each Pauli but I.
        rates: c_PP.
        shifts: One Im c_PQ for each qubit and axis, which moves the Bloch vector along that axis.
        shifting: Not indices, but the matrix from the generator to those Bloch vectors' drift.
        coherences: The other c_PQ with P ≠ Q.
        slow_noise: For each qubit, the variance σ² of a Z angle that is constant within a shot.
        leakage: For each qubit, the population that the maximally mixed state loses in one layer.
        preparation: For each qubit, the chance of starting in the opposite state.
        readout: All parameters of the measurement, which are the next four kinds.
        contrast: Shape (qubits, 3). The first is the contrast that calibration sees, so it includes
            preparation error. The others are how far the X and the Y basis differ from it.
        offset: Shape (qubits, 3), in the same form: the mean ±1 of a detector fed with noise.
        tilt: Shape (qubits, 3): a rotation between the axes of preparation and of measurement.
        joint: The relative rise of the two detectors' parity from errors that they share.
        polarisation: For each neighbouring qubit that a link acts on, the relative change of its
            prepared Bloch vector. Its own block knows its preparation error only within bounds.
    """

    def __init__(self, width: int) -> None:
        basis = generator.basis(width)
        self.generator = np.arange(len(basis))
        self.angles = self.generator[generator.angles(width)]
        self.rates = self.generator[generator.rates(width)]
        singles = single_paulis(width)
        self.shifts = np.argmax(np.abs(basis[:, singles, 0]) > 0.5, axis=0)
        self.shifting = basis[:, singles, 0].T.round(9)
        self.coherences = np.setdiff1d(self.generator[self.rates[-1] + 1 :], self.shifts)
        by_qubit = len(basis) + np.arange(12 * width)
        self.slow_noise, self.leakage, self.preparation = by_qubit[: 3 * width].reshape(3, width)
        self.contrast, self.offset, self.tilt = by_qubit[3 * width :].reshape(3, width, 3)
        self.joint = by_qubit[-1:] + 1
        self.readout = np.append(by_qubit[3 * width :], self.joint)
        self.polarisation = self.joint + 1 + np.arange(MAX_POLARISED_NEIGHBOURS)
        self.size = int(self.polarisation[-1]) + 1

    def __getitem__(self, name: str) -> np.ndarray:
        return getattr(self, name)

    def angle_of(self, paulis: Any) -> Any:
        """Return the places of the angles of some Paulis. The identity has none."""
        return self.angles[paulis - 1]

    def rate_of(self, paulis: Any) -> Any:
        """Return the places of the rates of some Paulis. The identity has none."""
        return self.rates[paulis - 1]


layout = cache(Layout)
