"""The chance of each of a cluster's outcomes, for many settings at once."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._paulis import digits, walsh
from qiskit_lowdeg.simulation._channels import PAULI_SIGNS
from qiskit_lowdeg.simulation._clusters import Cluster

# Up to this width, powers of the cluster's whole PTM are cheaper than evolving each state.
_MAX_DENSE_QUBITS = 4
_CHUNK = 2**16


class Cases(NamedTuple):
    """Settings as one cluster sees them."""

    cells: np.ndarray  # [case, qubit]: 6 prep_basis + 2 meas_basis + prep_sign
    depths: np.ndarray
    frames: np.ndarray | None  # [repetition, qubit], for all the cases
    frame_offsets: np.ndarray  # where each case's frames start

    def select(self, cases: np.ndarray) -> Cases:
        """Return the listed cases."""
        return Cases(self.cells[cases], self.depths[cases], self.frames, self.frame_offsets[cases])


def outcome_chances(
    cluster: Cluster,
    cases: Cases,
    polarisation: np.ndarray,
    events: np.ndarray | None = None,
) -> np.ndarray:
    """Return the chances of the outcomes, with shape (cases, 2^width).

    Args:
        cluster: The steps of one repetition.
        cases: What is prepared, repeated and measured.
        polarisation: The length of the Bloch vector prepared on each of the cluster's qubits.
        events: Rows of case, repetition, branch and action, sorted by case, for the branches that
            do something. Cases must then be sorted by depth.
    """
    width, cells, depths = cluster.width, cases.cells, cases.depths
    places = (digits(2, width) * 4 ** np.arange(width)).T
    dense = None
    if events is None and cases.frames is None and width <= _MAX_DENSE_QUBITS:
        dense = cluster.evolve(np.eye(4**width))
    means = np.empty((len(cells), 2**width))
    step = max(8, _CHUNK // 4**width)
    for depth in np.unique(depths).tolist():
        power = None if dense is None else np.linalg.matrix_power(dense, depth)
        equal = np.flatnonzero(depths == depth)
        for start in range(0, len(equal), step):
            part = equal[start : start + step]
            chosen = cells[part]
            # For each subset of the qubits: the prepared Pauli, its mean, and the measured Pauli.
            prepared, measured = (chosen // 6 + 1) @ places, (chosen // 2 % 3 + 1) @ places
            bloch = (1.0 - 2 * (chosen % 2)) * polarisation
            values = np.where(places > 0, bloch[:, :, None], 1).prod(axis=1)
            if power is not None:
                elements = power[measured[:, :, None], prepared[:, None, :]]
                means[part] = np.einsum("cab,cb->ca", elements, values)
                continue
            columns = np.arange(len(part))[:, None]
            states = np.zeros((4**width, len(part)))
            states[prepared, columns] = values
            states = _repeat(cluster, states, cases.select(part), part[0], events)
            means[part] = states[measured, columns]
    return np.maximum(means @ walsh(width) / 2**width, 0)


def _repeat(
    cluster: Cluster, states: np.ndarray, cases: Cases, first: int, events: np.ndarray | None
) -> np.ndarray:
    """Evolve the states of consecutive cases, the first of which is numbered ``first``."""
    count = states.shape[1]
    if events is not None:
        low, high = np.searchsorted(events[0], [first, first + count])
        case, repetition, branch, action = events[:, low:high]
    for index in range(cases.depths[0]):
        actions = None
        if events is not None and (now := repetition == index).any():
            actions = np.zeros((len(cluster.branches), count), dtype=np.int16)
            actions[branch[now], case[now] - first] = action[now]
        states = cluster.evolve(states, actions)
        if cases.frames is not None:
            signs = np.ones((1, count))
            for letters in cases.frames[cases.frame_offsets + index].T:
                signs = (PAULI_SIGNS.take(letters, axis=1)[:, None] * signs).reshape(-1, count)
            states = states * signs
    return states
