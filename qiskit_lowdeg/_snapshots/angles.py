"""The angles of the one-qubit gates around a layer, in quarter turns.

With a virtual Z gate, every setting plays the same pulses, so their noise hardly depends on it:

* sx rz(a) sx rz(b) takes |0⟩ to a state, and rz(c) sx rz(d) sx takes that state to |0⟩.
* sx rz(p) sx rz(q) is a twirl's Pauli.

Without one, r(a, b) and r(c, d) turn by their first angle about an axis in the XY plane, and a
Pauli is rx(p) ry(q).
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._snapshots.settings import Settings

_WITH_VIRTUAL_Z = [
    [[[1, 0], [1, 2]], [[1, 1], [1, -1]], [[2, 0], [0, 0]]],
    [[[0, 1], [2, 1]], [[-1, 1], [1, 1]], [[0, 2], [0, 0]]],
]
# With (-a, b + 2) and (c + 2, -d) the same gates result, but an over-rotation of the pulses moves
# the state the other way. Half of the settings use these, so that it passes for no layer's error.
_MIRRORED = [
    [[[-1, 2], [-1, 0]], [[-1, -1], [-1, 1]], [[2, 2], [0, 2]]],
    [[[2, -1], [0, -1]], [[1, -1], [-1, -1]], [[2, 2], [2, 0]]],
]
_WITH_ROTATIONS = [
    [[[1, 1], [1, -1]], [[1, 2], [1, 0]], [[0, 0], [2, 0]]],
    [[[1, -1], [1, 1]], [[1, 0], [1, 2]], [[0, 0], [2, 0]]],
]

#: The shape is (mirrored or not, prepare or measure, basis, sign, 2).
BASES_WITH_VIRTUAL_Z = np.array([_WITH_VIRTUAL_Z, _MIRRORED])
BASES_WITH_ROTATIONS = np.array([_WITH_ROTATIONS] * 2)
#: The shape is (I, X, Y or Z, 2).
PAULIS_WITH_VIRTUAL_Z = np.array([[2, 2], [0, 0], [0, 2], [2, 0]])
PAULIS_WITH_ROTATIONS = np.array([[0, 0], [2, 0], [0, 2], [2, 2]])


def _places_among_alike(settings: Settings) -> np.ndarray:
    """Return, for each setting, how many earlier ones have its kind and its depth."""
    _, labels = np.unique([settings._kinds, settings.repetitions], axis=1, return_inverse=True)
    order = np.argsort(labels, kind="stable")
    places = np.empty(len(labels), int)
    places[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return places


def mirrored(settings: Settings) -> np.ndarray:
    """Return 1 for the settings with mirrored angles. The Thue–Morse pattern has no period."""
    return np.bitwise_count(_places_among_alike(settings)) % 2
