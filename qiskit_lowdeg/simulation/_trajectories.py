"""Any layer and noise as Kraus operators on clusters, for state-vector trajectories.

Each shot draws one Kraus operator at each step, with its Born probability. A channel's likeliest
operator has some least chance whatever the state, and below that chance no norm is needed. Where
those operators are diagonal for several steps in a row, their product is applied in one pass.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg.simulation._channels import is_close, kraus_operators
from qiskit_lowdeg.simulation._clusters import Channel, Leakage, Mixture, SlowNoise, joined_qubits

#: The widest cluster. A shot's cost doubles with each qubit.
MAX_TRAJECTORY_QUBITS = 12
#: The kinds of step. A leak is a channel whose second operator marks the qubit as leaked.
CHANNEL, LEAK, SLOW, MIXTURE = range(4)

# `mask` has the bits of a step's qubits, and `first` to `last` are its operators. `size` is a
# channel's least chance of its first operator, or a slow angle's σ. Option i of mixture number
# `mixture` is operator `first + i`, which has no entries if it leaves the qubit alone.
_STEP = np.dtype(
    [(name, np.int64) for name in ("kind", "mask", "first", "last", "mixture")] + [("size", float)]
)
# Steps `first` to `last`, and where the product of their likeliest operators starts in
# `diagonals`; -1 for a single step that is not diagonal.
_RUN = np.dtype([(name, np.int64) for name in ("first", "last", "diagonal")])
# A matrix element, with its row and column spread onto the bits of the step's qubits.
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", complex)])


class Trajectories(NamedTuple):
    """One repetition of every cluster. Each ``*_start`` array cuts the next one into parts."""

    qubits_start: np.ndarray  # by cluster
    qubits: np.ndarray
    runs_start: np.ndarray  # by cluster
    runs: np.ndarray
    entries_start: np.ndarray  # by operator
    entries: np.ndarray
    bounds_start: np.ndarray  # by mixture
    bounds: np.ndarray  # the cumulative chances of the options
    steps: np.ndarray
    diagonals: np.ndarray


def compile_trajectories(operations: Sequence[Channel | Mixture], num_qubits: int) -> Trajectories:
    """Return the steps of each cluster."""
    members = joined_qubits(operations, num_qubits)
    mixtures = {op: i for i, op in enumerate(op for op in operations if isinstance(op, Mixture))}
    shares: dict[frozenset[int], list[Channel | Mixture]] = {union: [] for union in members}
    for operation in operations:
        for union in {members[qubit] for qubit in operation.qubits}:
            shares[union].append(operation)
    builder, runs_start = _KrausBuilder(), [0]
    for union, share in shares.items():
        builder.start_cluster(sorted(union))
        for operation in share:
            if isinstance(operation, Mixture):
                builder.add_mixture(operation, mixtures[operation])
            else:
                builder.add_channel(operation)
        runs_start.append(len(builder.runs))
    return Trajectories(
        np.cumsum([0, *map(len, shares)]),
        np.array([qubit for union in shares for qubit in sorted(union)]),
        np.array(runs_start),
        np.array([tuple(run) for run in builder.runs], dtype=_RUN),
        np.array(builder.entries_start),
        np.array(builder.entries, dtype=_ENTRY),
        np.cumsum([0, *(len(mixture.options) for mixture in mixtures)]),
        np.concatenate([[], *(np.cumsum(mixture.probabilities) for mixture in mixtures)]),
        np.array(builder.steps, dtype=_STEP),
        np.concatenate([np.zeros(0, complex), *builder.diagonals]),
    )


class _KrausBuilder:
    def __init__(self) -> None:
        self.steps: list[tuple[int, int, int, int, int, float]] = []
        self.runs: list[list[int]] = []
        self.entries: list[tuple[int, int, complex]] = []
        self.entries_start = [0]
        self.diagonals: list[np.ndarray] = []
        self.diagonals_size = 0

    def start_cluster(self, qubits: list[int]) -> None:
        self.qubits, self.bits, self.in_run = qubits, digits(2, len(qubits)), False

    def add_channel(self, channel: Channel) -> None:
        if isinstance(channel, SlowNoise):
            self._step(SLOW, channel.qubits, [], np.eye(2), channel.sigma)
        elif isinstance(channel, Leakage):
            chance = channel.probability
            pair = [np.diag([1, np.sqrt(1 - chance)]), np.diag([0, np.sqrt(chance)])]
            self._step(LEAK, channel.qubits, pair, pair[0], 1 - chance)
        else:
            operators = sorted(kraus_operators(channel.ptm), key=lambda k: -np.linalg.norm(k))
            operators = operators or [np.zeros([2 ** len(channel.qubits)] * 2)]
            least = np.linalg.norm(operators[0], -2) ** 2
            self._step(CHANNEL, channel.qubits, operators, operators[0], least)

    def add_mixture(self, mixture: Mixture, number: int) -> None:
        for qubit in sorted(mixture.qubits.intersection(self.qubits)):
            operators = [
                kraus_operators(option[qubit])[0] if qubit in option else np.zeros((2, 2))
                for option in mixture.options
            ]
            self._step(MIXTURE, [qubit], operators, np.eye(2), 0.0, number)

    def _step(
        self,
        kind: int,
        qubits: Sequence[int],
        operators: Sequence[np.ndarray],
        likeliest: np.ndarray,
        size: float,
        mixture: int = 0,
    ) -> None:
        places = np.array([self.qubits.index(qubit) for qubit in qubits])
        spread, first = digits(2, len(places)) @ 2**places, len(self.entries_start) - 1
        for operator in operators:
            rows, columns = np.nonzero(operator)
            self.entries += zip(spread[rows], spread[columns], operator[rows, columns], strict=True)
            self.entries_start.append(len(self.entries))
        diagonal = is_close(likeliest, np.diag(likeliest.diagonal()))
        if not (diagonal and self.in_run):
            self.runs.append([len(self.steps), 0, self.diagonals_size if diagonal else -1])
            if diagonal:
                self.diagonals.append(np.ones(len(self.bits), dtype=complex))
                self.diagonals_size += len(self.bits)
        if diagonal:
            self.diagonals[-1] *= likeliest.diagonal()[
                self.bits[:, places] @ 2 ** np.arange(len(places))
            ]
        self.steps.append((kind, spread[-1], first, first + len(operators), mixture, size))
        self.runs[-1][1], self.in_run = len(self.steps), diagonal
