"""What a block's detectors give on average, as a linear function of the block's state.

The state of a qubit has two parts: the whole, and the share of it that has leaked. A detector that
measures the axis P, reversed if s = -1, gives on average

    contrast × (s ⟨P⟩_whole - s ⟨P⟩_leaked - ⟨I⟩_leaked) + offset,

since a leaked qubit reads 1, which is the value -1, whatever was to be measured.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._paulis import digits

_NUDGE = 1e-7
# Each basis's contrast or offset from the common one and the differences of X and of Y.
_BY_BASIS = np.array([[1, 1, 0], [1, 0, 1], [1, 0, 0]]).repeat(2, axis=0)
_AXES = np.kron(np.eye(4)[1:], [[1], [-1]])


def varied_parameters(model: BlockModel) -> np.ndarray:
    """Return the parameters by which :func:`detectors` gives derivatives."""
    return np.append(model.layout.preparation, model.layout.readout)


def detectors(model: BlockModel, leaked: np.ndarray) -> np.ndarray:
    """Return the coefficients of the detectors' parities, followed by their derivatives.

    Returns:
        An array of shape (axes, 1 + parameters, subsets, ``leaked`` parts, Paulis). An axis is
        Σ_i (2 basis_i + reversed_i) 6^i. Subsets and leaked parts are bitmasks of the qubits, and
        the empty subset is left out.
    """
    places, varied, width = model.layout, varied_parameters(model), model.width
    values = np.tile(model.values, (1 + len(varied), 1))
    values[1 + np.arange(len(varied)), varied] += _NUDGE
    subsets, parts, letters = digits(2, width)[1:], digits(2, width)[leaked], digits(4, width)
    factors = []
    for qubit in range(width):
        length = 1 - 2 * values[:, places.preparation[qubit]]
        contrast = (_BY_BASIS @ values[:, places.contrast[qubit]].T / length)[:, :, None]
        tilt = generator.rotation(values[:, places.tilt[qubit]])
        axes = (_AXES @ (np.eye(4) + tilt + tilt @ tilt / 2)).swapaxes(0, 1)
        single = np.zeros((6, len(values), 2, 2, 4))
        single[:, :, 0, 0, 0] = 1
        single[:, :, 1, 0] = contrast * axes
        single[:, :, 1, 0, 0] = _BY_BASIS @ values[:, places.offset[qubit]].T
        single[:, :, 1, 1] = -contrast * (axes + np.eye(4)[0])
        index = 8 * subsets[:, None, None, qubit] + 4 * parts[:, None, qubit] + letters[:, qubit]
        factors.append(single.reshape(6, len(values), -1).take(index, axis=2))
    total = factors[0]
    if width == 2:
        factors[0][:, :, -1] *= 1 + values[:, places.joint, None]
        total = (factors[1][:, None] * factors[0]).reshape(36, *total.shape[1:])
    total[:, 1:] -= total[:, :1].copy()
    total[:, 1:] *= 1 / _NUDGE
    return total
