"""Exact sampling of shots.

The mixtures' dice are thrown first, for every shot and repetition. The clusters are then
independent, and shots that agree in a cluster's setting and in its dice share one distribution.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._data.settings import Settings, draw, per_setting
from qiskit_lowdeg._data.snapshots import Snapshots
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg.simulation._clusters import Channel, Cluster, Mixture, split
from qiskit_lowdeg.simulation._noise import PlantedNoise, ReadoutFlip
from qiskit_lowdeg.simulation._outcomes import outcome_chances

MAX_BYTES = 2**32
_SHOTS_AT_ONCE = 2**18


def simulate(
    layer: QuantumCircuit,
    noise: PlantedNoise,
    settings: Settings | int,
    shots: Any,
    *,
    site: str = "after",
    repetitions: Any = None,
    seed: Any = None,
) -> Snapshots:
    """Sample the experiment exactly.

    Args:
        layer: The layer of gates.
        noise: The noise of each application of the layer, and of preparation and readout.
        settings: The result of :func:`~qiskit_lowdeg.draw_settings`, or a number of settings to
            draw uniformly.
        shots: One number, or one per setting.
        site: Whether the noise acts ``"after"`` or ``"before"`` the gates.
        repetitions: The depths, if ``settings`` is a number; by default ``(1,)``.
        seed: Anything that ``numpy.random.default_rng`` takes. The shots are independent of
            settings that were drawn with the same seed.

    Raises:
        ValueError: If gates and channels join more than eight qubits, or the shots would take more
            than 4 GiB.

    >>> noise = PlantedNoise(50).add_pauli_error("XX", [0, 49], 0.01)
    >>> simulate(QuantumCircuit(50), noise, 200, 16, repetitions=(0, 1), seed=1)
    <Snapshots: 200 settings and 3200 shots on 50 qubits, repetitions [0, 1]>
    """
    as_choice(site, "site", ("after", "before"))
    gates = [Channel(block.qubits, block.ptm) for block in split_layer(layer)]
    check_noise(noise, layer.num_qubits)
    errors = noise._operations
    clusters = split([*gates, *errors] if site == "after" else [*errors, *gates], noise.num_qubits)
    rng = np.random.default_rng(seed)
    if not isinstance(settings, Settings):
        settings = draw(noise.num_qubits, settings, 1 if repetitions is None else repetitions, rng)
    elif repetitions is not None:
        raise ValueError("The settings already hold their repetitions; leave that option out.")
    if settings.num_qubits != noise.num_qubits:
        raise ValueError(
            f"The settings are for {settings.num_qubits} qubits, but the layer has "
            f"{noise.num_qubits}."
        )
    attempted = per_setting(shots, "shots", settings.num_settings, MAX_BYTES)
    if not attempted.all():
        raise ValueError("shots must be at least 1 for every setting.")
    ends, width = np.cumsum(attempted), -(-noise.num_qubits // 8)
    if int(ends[-1]) * width > MAX_BYTES:
        raise ValueError(
            f"{ends[-1]} shots on {noise.num_qubits} qubits are past the limit of 4 GiB."
        )
    rng = np.random.default_rng(rng.integers(2**63, size=4))
    bits = np.empty((ends[-1], width), dtype=np.uint8)
    kept, filled = np.zeros_like(attempted), 0
    for start in range(0, len(bits), _SHOTS_AT_ONCE):
        shot = np.arange(start, min(start + _SHOTS_AT_ONCE, len(bits)))
        owner = np.searchsorted(ends, shot, side="right")
        batch = _Batch(settings, owner, rng)
        part, alive = batch.run(clusters, noise)
        if noise._lossy:
            part, owner = part[alive], owner[alive]
        bits[filled : filled + len(part)] = part
        kept += np.bincount(owner, minlength=len(kept))
        filled += len(part)
    return Snapshots._from_packed(settings, bits[:filled], kept, attempted)


def check_noise(noise: Any, num_qubits: int) -> None:
    """Refuse anything but planted noise of the layer's width."""
    if not isinstance(noise, PlantedNoise):
        raise ValueError(f"noise must be a PlantedNoise, not {type(noise).__name__}.")
    if noise.num_qubits != num_qubits:
        raise ValueError(f"The noise is on {noise.num_qubits} qubits, the layer on {num_qubits}.")


class _Batch:
    """Consecutive shots; ``owner`` is the setting of each."""

    def __init__(self, settings: Settings, owner: np.ndarray, rng: np.random.Generator) -> None:
        rows = slice(owner[0], owner[-1] + 1)
        self.rng = rng
        self.owner = owner - owner[0]
        cells = 6 * settings.prep_basis[rows] + 2 * settings.meas_basis[rows]
        self.cells = np.ascontiguousarray((cells + settings.prep_sign[rows]).T)
        self.meas_sign = settings.meas_sign[rows]
        self.depths, self.level = np.unique(settings.repetitions[rows], return_inverse=True)

    def run(
        self, clusters: Sequence[Cluster], noise: PlantedNoise
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the packed bits, and which shots were not lost."""
        mixtures = dict.fromkeys(b.mixture for cluster in clusters for b in cluster.branches)
        ends = np.cumsum(self.depths[self.level][self.owner])
        dice = {mixture: self._throw(mixture, ends) for mixture in mixtures}
        bits = np.zeros((-(-noise.num_qubits // 8), len(self.owner)), dtype=np.uint8)
        alive = np.ones(len(self.owner), dtype=bool)
        for cluster in clusters:
            chances, case = self._cases(cluster, noise._polarisation[list(cluster.qubits)], dice)
            bounds = np.cumsum(chances, axis=1).ravel()
            uniform = self.rng.random(len(case))
            place = case << cluster.width
            if noise._lossy:
                alive &= uniform < bounds[place + 2**cluster.width - 1]
            # A binary search of the cumulative chances settles one qubit at each step.
            for index, qubit in reversed(list(enumerate(cluster.qubits))):
                high = (uniform >= bounds[2**index - 1 :].take(place)).view(np.uint8)
                bits[qubit // 8] |= high * np.uint8(1 << qubit % 8)
                if index:
                    place += high * np.uint8(1 << index)
        for flip in noise._readout:
            self._misread(bits, flip)
        return bits.T, alive

    def _successes(self, trials: int, chance: float) -> np.ndarray:
        """Return which of so many independent trials succeed, at a cost set by the successes."""
        if chance > 0.04:
            return np.flatnonzero(self.rng.random(trials) < chance)
        count = self.rng.binomial(trials, chance)
        return self.rng.choice(trials, count, replace=False, shuffle=False)

    def _throw(self, mixture: Mixture, ends: np.ndarray) -> np.ndarray:
        """Return rows of shot, repetition and option for the times that a mixture acts."""
        total = float(mixture.probabilities.sum())
        trial = self._successes(int(ends[-1]), total)
        shot = np.searchsorted(ends, trial, side="right")
        bounds = np.cumsum(mixture.probabilities)[:-1]
        option = np.searchsorted(bounds, total * self.rng.random(len(trial)), side="right")
        return np.array([shot, ends[shot] - 1 - trial, option])

    def _cases(
        self, cluster: Cluster, polarisation: np.ndarray, dice: Mapping[Mixture, np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct distributions of a cluster's outcomes, and that of each shot."""
        key = self.level
        for qubit in reversed(cluster.qubits):
            key = 18 * key + self.cells[qubit]
        if (size := len(self.depths) * 18**cluster.width) <= len(key):
            keys, case = np.arange(size), key
        else:
            keys, case = np.unique(key, return_inverse=True)
        cells = keys[:, None] // 18 ** np.arange(cluster.width) % 18
        depths = self.depths[keys // 18**cluster.width]
        chances = outcome_chances(cluster, cells, depths, polarisation)
        case = case[self.owner]
        found = [np.zeros((4, 0), dtype=np.int64)]
        for index, branch in enumerate(cluster.branches):
            thrown = dice[branch.mixture]
            shot, repetition, option = thrown[:, np.flatnonzero(branch.action_of[thrown[2]])]
            found.append(np.array([shot, repetition, 0 * shot + index, branch.action_of[option]]))
        if (events := np.hstack(found)).size:
            hit, history, plain, events = _histories(events, case)
            extra = outcome_chances(cluster, cells[plain], depths[plain], polarisation, events)
            case[hit] = len(chances) + history
            chances = np.vstack([chances, extra])
        return chances, case

    def _misread(self, bits: np.ndarray, flip: ReadoutFlip) -> None:
        likelier = max(flip.given_0, flip.given_1)
        shots = self._successes(len(self.owner), likelier)
        if flip.given_0 != flip.given_1:
            qubit = flip.qubits[0]
            raw = (bits[qubit // 8, shots] >> qubit % 8) & 1
            raw ^= self.meas_sign[self.owner[shots], qubit]
            chance = np.where(raw, flip.given_1, flip.given_0)
            shots = shots[likelier * self.rng.random(len(shots)) < chance]
        for qubit in flip.qubits:
            bits[qubit // 8, shots] ^= np.uint8(1 << qubit % 8)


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
