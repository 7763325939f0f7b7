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

_NUDGE = 1e-7
# Each basis's contrast or offset from the common one and the differences of X and of Y.
_BY_BASIS = np.array([[1, 1, 0], [1, 0, 1], [1, 0, 0]]).repeat(2, axis=0)
_AXES = np.kron(np.eye(4)[1:], [[1], [-1]])


def varied_parameters(model: BlockModel) -> np.ndarray:
    """Return the parameters by which :func:`detectors` gives derivatives."""
    return np.append(model.layout.preparation, model.layout.readout)


def _joined(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """Return the Kronecker product of two qubits' detectors on every axis but the second."""
    count = high.shape[1]
    product = high.reshape(6, 1, count, 16, 1) * low.reshape(1, 6, count, 1, 16)
    order = np.arange(256).reshape(2, 2, 4, 2, 2, 4).transpose(0, 3, 1, 4, 2, 5).ravel()
    return product.reshape(36, count, 256).take(order, axis=2).reshape(36, count, 4, 4, 16)


def detectors(model: BlockModel) -> np.ndarray:
    """Return the coefficients of the detectors' parities, followed by their derivatives.

    Returns:
        An array of shape (axes, 1 + parameters, subsets, leaked parts, Paulis). An axis is
        Σ_i (2 basis_i + reversed_i) 6^i. Subsets and leaked parts are bitmasks of the qubits, and
        the empty subset is left out.
    """
    places, varied = model.layout, varied_parameters(model)
    values = np.tile(model.values, (1 + len(varied), 1))
    values[1 + np.arange(len(varied)), varied] += _NUDGE
    total: np.ndarray = np.zeros(0)
    for qubit in range(model.width):
        length = 1 - 2 * values[:, places.preparation[qubit]]
        contrast = (_BY_BASIS @ values[:, places.contrast[qubit]].T / length)[:, :, None]
        tilt = np.tensordot(values[:, places.tilt[qubit]], generator.rotations(1), 1)
        axes = (_AXES @ (np.eye(4) + tilt + tilt @ tilt / 2)).swapaxes(0, 1)
        single = np.zeros((6, len(values), 2, 2, 4))
        single[:, :, 0, 0, 0] = 1
        single[:, :, 1, 0] = contrast * axes
        single[:, :, 1, 0, 0] = _BY_BASIS @ values[:, places.offset[qubit]].T
        single[:, :, 1, 1] = -contrast * (axes + np.eye(4)[0])
        total = _joined(single, total) if qubit else single
    if model.width == 2:
        total[:, :, 3] *= 1 + values[:, places.joint, None]
    total[:, 1:] = (total[:, 1:] - total[:, :1]) / _NUDGE
    return total[:, :, 1:]
