"""Shots of noise that falls into small clusters, from each cluster's exact distribution.

The mixtures' dice are thrown first, for every shot and repetition. The clusters are then
independent, and shots that agree in a cluster's setting and in its dice share one distribution.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_lowdeg.simulation._clusters import Cluster, Mixture
from qiskit_lowdeg.simulation._outcomes import Cases, outcome_chances
from qiskit_lowdeg.simulation._shots import Shots, successes


def sample_clusters(
    clusters: Sequence[Cluster], lossy: bool, shots: Shots, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return the outcomes, packed as ``bits[qubit // 8, shot]``, and which shots were not lost."""
    batch = _Batch(shots)
    mixtures = dict.fromkeys(b.mixture for cluster in clusters for b in cluster.branches)
    ends = np.cumsum(shots.repetitions[shots.rows])
    dice = {mixture: _throw(mixture, ends, rng) for mixture in mixtures}
    bits = np.zeros((-(-len(batch.cells) // 8), len(shots.rows)), dtype=np.uint8)
    alive = np.ones(len(shots.rows), dtype=bool)
    for cluster in clusters:
        chances, case = batch.distributions(cluster, dice)
        bounds = np.cumsum(chances, axis=1).ravel()
        uniform = rng.random(len(case))
        place = case << cluster.width
        if lossy:
            alive &= uniform < bounds[place + 2**cluster.width - 1]
        # A binary search of the cumulative chances settles one qubit at each step.
        for index, qubit in reversed(list(enumerate(cluster.qubits))):
            high = (uniform >= bounds[2**index - 1 :].take(place)).view(np.uint8)
            bits[qubit // 8] |= high * np.uint8(1 << qubit % 8)
            if index:
                place += high * np.uint8(1 << index)
    return bits, alive


def _throw(mixture: Mixture, ends: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return rows of shot, repetition and option for the times that a mixture acts."""
    total = float(mixture.probabilities.sum())
    trial = successes(int(ends[-1]), total, rng)
    shot = np.searchsorted(ends, trial, side="right")
    bounds = np.cumsum(mixture.probabilities)[:-1]
    option = np.searchsorted(bounds, total * rng.random(len(trial)), side="right")
    return np.array([shot, ends[shot] - 1 - trial, option])


class _Batch:
    """Consecutive shots, grouped by what they do to a cluster."""

    def __init__(self, shots: Shots) -> None:
        self.shots = shots
        cells = 6 * shots.prep_basis + 2 * shots.meas_basis + shots.prep_sign
        self.cells = np.ascontiguousarray(cells.T)
        self.depths, self.level = np.unique(shots.repetitions, return_inverse=True)

    def distributions(
        self, cluster: Cluster, dice: Mapping[Mixture, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct distributions of a cluster's outcomes, and that of each shot."""
        polarisation = 1 - 2 * self.shots.preparation_error[list(cluster.qubits)]
        cases, case = self._cases(cluster)
        chances = outcome_chances(cluster, cases, polarisation)
        case = case[self.shots.rows]
        found = [np.zeros((4, 0), dtype=np.int64)]
        for index, branch in enumerate(cluster.branches):
            thrown = dice[branch.mixture]
            shot, repetition, option = thrown[:, np.flatnonzero(branch.action_of[thrown[2]])]
            found.append(np.array([shot, repetition, 0 * shot + index, branch.action_of[option]]))
        if (events := np.hstack(found)).size:
            hit, history, plain, events = _histories(events, case)
            extra = outcome_chances(cluster, cases.select(plain), polarisation, events)
            case[hit] = len(chances) + history
            chances = np.vstack([chances, extra])
        return chances, case

    def _cases(self, cluster: Cluster) -> tuple[Cases, np.ndarray]:
        """Return the distinct cases, sorted by depth, and that of each setting."""
        qubits, shots = list(cluster.qubits), self.shots
        if len(shots.frames):
            rows = np.argsort(self.level, kind="stable")
            cells, frames = self.cells[qubits].T.astype(np.int64), shots.frames[:, qubits]
            cases = Cases(cells, shots.repetitions, frames, shots.frame_offsets)
            return cases.select(rows), np.argsort(rows)
        key = self.level
        for qubit in reversed(qubits):
            key = 18 * key + self.cells[qubit]
        if (size := len(self.depths) * 18**cluster.width) <= len(key):
            keys, case = np.arange(size), key
        else:
            keys, case = np.unique(key, return_inverse=True)
        cells = keys[:, None] // 18 ** np.arange(cluster.width) % 18
        depths = self.depths[keys // 18**cluster.width]
        return Cases(cells, depths, None, np.zeros_like(depths)), case


def _histories(events: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, ...]:
    """Group the shots that events hit by their case and their events.

    Args:
        events: Rows of shot, repetition, branch and action.
        case: The case of every shot, had nothing happened.

    Returns:
        The shots that were hit; the history of each; the case of each history, ascending; and the
        events with the history in place of the shot, sorted by it.
    """
    events = events[:, np.lexsort(events[::-1])]
    hit, first, count = np.unique(events[0], return_index=True, return_counts=True)
    kinds = events[1:].max(axis=1) + 1
    code = np.ravel_multi_index(tuple(events[1:]), kinds)
    label = case[hit]
    for rank in range(count.max()):
        longer = np.flatnonzero(count > rank)
        pairs = label[longer] * kinds.prod() + code[first[longer] + rank]
        label[longer] = label.max() + 1 + np.unique(pairs, return_inverse=True)[1]
    _, example, history = np.unique(
        case[hit] * (label.max() + 1) + label, return_index=True, return_inverse=True
    )
    holder = np.repeat(np.arange(len(hit)), count)
    events[0] = history[holder]
    events = events[:, example[events[0]] == holder]
    return hit, history, case[hit[example]], events[:, np.argsort(events[0], kind="stable")]
