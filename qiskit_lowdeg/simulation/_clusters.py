"""A sequence of operations, cut into clusters that are independent given the random errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

MAX_CLUSTER_QUBITS = 8


@dataclass(frozen=True, eq=False)
class Channel:
    """A PTM on the listed qubits, the first being the least significant."""

    qubits: tuple[int, ...]
    ptm: np.ndarray

    def apply(self, states: np.ndarray) -> np.ndarray:
        """Return the images of the columns of ``states``, which are Pauli coefficients."""
        width = (len(states).bit_length() - 1) // 2
        axes = [width - 1 - qubit for qubit in reversed(self.qubits)]
        if axes == list(range(axes[0], axes[0] + len(axes))):
            stack = states.reshape(4 ** axes[0], len(self.ptm), -1)
            return (self.ptm @ stack).reshape(states.shape)
        order = axes + [axis for axis in range(width + 1) if axis not in axes]
        tensor = states.reshape(*[4] * width, -1).transpose(order)
        image = self.ptm @ tensor.reshape(len(self.ptm), -1)
        return image.reshape(tensor.shape).transpose(np.argsort(order)).reshape(states.shape)


@dataclass(frozen=True, eq=False)
class SlowNoise(Channel):
    """A normal Z angle that is constant within a shot. The PTM is one layer's mean over shots."""

    sigma: float


@dataclass(frozen=True, eq=False)
class Leakage(Channel):
    """A chance that |1⟩ leaks. The PTM is that of the population which does not."""

    probability: float


@dataclass(frozen=True, eq=False)
class Mixture:
    """A random choice among products of one-qubit channels. It joins no clusters.

    Option i maps qubits to their PTMs and has ``probabilities[i]``; otherwise nothing happens.
    """

    probabilities: np.ndarray
    options: Sequence[Mapping[int, np.ndarray]]

    @cached_property
    def qubits(self) -> frozenset[int]:
        """The qubits that some option acts on."""
        return frozenset().union(*self.options)


@dataclass(frozen=True, eq=False)
class Branch:
    """One cluster's share of a mixture.

    The mixture's option i amounts to ``actions[action_of[i]]``. Action 0 is to do nothing.
    """

    mixture: Mixture
    action_of: np.ndarray
    actions: Sequence[Sequence[Channel]]


class Cluster:
    """Qubits that channels join, and the steps that act on them, in their own numbering."""

    def __init__(self, qubits: Iterable[int]) -> None:
        self.qubits = tuple(sorted(qubits))
        self.width = len(self.qubits)
        self.steps: list[Channel | Branch] = []
        self.branches: list[Branch] = []

    def evolve(self, states: np.ndarray, actions: np.ndarray | None = None) -> np.ndarray:
        """Take the columns of ``states`` through the steps once.

        ``actions[i, j]`` is what branch i does to column j; by default, nothing.
        """
        chosen = iter(() if actions is None else actions)
        for step in self.steps:
            if isinstance(step, Channel):
                states = step.apply(states)
            elif (taken := next(chosen, None)) is not None and taken.any():
                states = states.copy()
                for action in np.unique(taken[taken > 0]):
                    columns = np.flatnonzero(taken == action)
                    part = states[:, columns]
                    for channel in step.actions[action]:
                        part = channel.apply(part)
                    states[:, columns] = part
        return states

    def add_channel(self, channel: Channel) -> None:
        """Append a channel, folding it into the last one on its qubits if that covers them."""
        places = tuple(self.qubits.index(qubit) for qubit in channel.qubits)
        for index in reversed(range(len(self.steps))):
            last = self.steps[index]
            if isinstance(last, Branch):
                break
            if set(places) <= set(last.qubits):
                inside = Channel(tuple(map(last.qubits.index, places)), channel.ptm)
                self.steps[index] = Channel(last.qubits, inside.apply(last.ptm))
                return
            if set(places) & set(last.qubits):
                break
        self.steps.append(Channel(places, channel.ptm))

    def add_mixture(self, mixture: Mixture) -> None:
        """Append this cluster's share of a mixture; one that lies inside needs no dice."""
        if len(mixture.qubits) <= 3 and mixture.qubits <= set(self.qubits):
            self.add_channel(_averaged(mixture))
            return
        actions: list[list[Channel]] = [[]]
        action_of = np.zeros(len(mixture.options), dtype=np.int16)
        known: dict[tuple[tuple[int, bytes], ...], int] = {(): 0}
        for index, option in enumerate(mixture.options):
            inside = [(i, option[qubit]) for i, qubit in enumerate(self.qubits) if qubit in option]
            key = tuple((i, ptm.tobytes()) for i, ptm in inside)
            action_of[index] = known.setdefault(key, len(actions))
            if action_of[index] == len(actions):
                actions.append([Channel((i,), ptm) for i, ptm in inside])
        self.branches.append(Branch(mixture, action_of, actions))
        self.steps.append(self.branches[-1])


def _averaged(mixture: Mixture) -> Channel:
    qubits = tuple(sorted(mixture.qubits))
    identity = np.eye(4 ** len(qubits))
    total = (1 - mixture.probabilities.sum()) * identity
    for probability, option in zip(mixture.probabilities, mixture.options, strict=True):
        product = identity
        for qubit, ptm in option.items():
            product = Channel((qubits.index(qubit),), ptm).apply(product)
        total += probability * product
    return Channel(qubits, total)


def joined_qubits(operations: Iterable[Channel | Mixture], num_qubits: int) -> list[frozenset[int]]:
    """Return, for each qubit, the qubits that channels join it to, itself included."""
    members = [frozenset([qubit]) for qubit in range(num_qubits)]
    for operation in operations:
        if isinstance(operation, Channel) and not members[operation.qubits[0]].issuperset(
            operation.qubits
        ):
            union = frozenset().union(*(members[qubit] for qubit in operation.qubits))
            for qubit in union:
                members[qubit] = union
    return members


def widest_cluster(operations: Iterable[Channel | Mixture], num_qubits: int) -> list[int]:
    """Return the most qubits that channels join."""
    widest = max(joined_qubits(operations, num_qubits), key=len)
    return sorted(widest)


def split(operations: Sequence[Channel | Mixture], num_qubits: int) -> list[Cluster]:
    """Share operations, in order, among clusters that cover every qubit."""
    members = joined_qubits(operations, num_qubits)
    if len(widest := max(members, key=len)) > MAX_CLUSTER_QUBITS:
        raise ValueError(
            f"Gates and channels join qubit {min(widest)} and {len(widest) - 1} others into one "
            f"cluster, but this calculation takes at most {MAX_CLUSTER_QUBITS} qubits in each. "
            "Leave out a channel that links them, or plant it with add_pauli_error, which joins "
            "nothing."
        )
    clusters = {union: Cluster(union) for union in dict.fromkeys(members)}
    for operation in operations:
        if isinstance(operation, Channel):
            clusters[members[operation.qubits[0]]].add_channel(operation)
        else:
            for union in {members[qubit] for qubit in operation.qubits}:
                clusters[union].add_mixture(operation)
    return list(clusters.values())
