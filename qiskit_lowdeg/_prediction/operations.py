"""Factors joined into few operations, and the derivatives by each factor from those by these."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._model import generator
from qiskit_lowdeg._prediction.noisy_circuit import CircuitFactor, Noise, SlowTurn
from qiskit_lowdeg._prediction.sources import Source

_TURN = generator.rotations(1)[3]


class Operation(NamedTuple):
    """Consecutive factors that act within some qubits."""

    qubits: tuple[int, ...]
    factors: list[CircuitFactor]


def joined(factors: Iterable[CircuitFactor], measured: Iterable[int]) -> list[Operation]:
    """Join each factor to a neighbour that holds its qubits, and drop what no readout can see."""
    reached, seen = set(measured), []
    for factor in reversed(list(factors)):
        if not reached.isdisjoint(factor.qubits):
            reached.update(factor.qubits)
            seen.append(factor)
    operations: list[Operation] = []
    last: dict[int, Operation] = {}
    first: dict[int, list[CircuitFactor]] = defaultdict(list)  # before a qubit meets any other
    for factor in reversed(seen):
        previous = last.get(factor.qubits[0])
        if previous and all(last.get(qubit) is previous for qubit in factor.qubits):
            previous.factors.append(factor)
        elif len(factor.qubits) == 1:
            first[factor.qubits[0]].append(factor)
        else:
            earlier = [x for qubit in factor.qubits for x in first.pop(qubit, ())]
            operations.append(Operation(factor.qubits, [*earlier, factor]))
            last.update(dict.fromkeys(factor.qubits, operations[-1]))
    return operations + [Operation((qubit,), alone) for qubit, alone in first.items()]


class Realisation:
    """The operations' transfer matrices in several shots, which differ in their slow noise.

    Args:
        operations: The circuit.
        frequencies: Gives a qubit's frequency in each shot, in rad/s.
        twirled: Whether noise is twirled.
        strength: A factor on all noise.

    Attributes:
        by_source: The derivative of the mean by each source's generator, summed over the shots.
        by_frequency: That by each qubit's frequency, in each shot.
        unpredictable: The variance that rotations of unknown sign give the mean: those that are not
            resolved, and those that are.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        frequencies: Callable[[int], np.ndarray],
        twirled: bool,
        strength: float = 1.0,
    ) -> None:
        self.operations, self.frequencies = operations, cache(frequencies)
        self.twirled, self.strength = twirled, strength
        self.matrix, self._halves = cache(self._matrix), cache(self._half)
        self._of_noise = cache(self._noise)
        self.by_source: dict[Source, np.ndarray] = {}
        self.by_frequency: dict[int, np.ndarray] = {}
        self.unpredictable = np.zeros(2)

    def _kept(self, source: Source) -> np.ndarray | float:
        if not self.twirled:
            return 1.0
        kept = source.parameters.kept
        return np.eye(4 ** len(source.qubits)) if kept is None else kept

    def _half(self, noise: Noise) -> np.ndarray:
        """Return H, such that a change dL of the generator changes the channel by H dL H."""
        total = noise.source.parameters.generator * (noise.amount * self.strength)
        return np.eye(len(total)) if noise.source.linear else linalg.expm(total / 2)

    def _noise(self, noise: Noise | SlowTurn) -> np.ndarray:
        if isinstance(noise, SlowTurn):
            angles = self.frequencies(noise.qubit) * (noise.seconds * self.strength)
            return generator.turn_about_z(angles)
        source, half = noise.source, self._halves(noise)
        if source.linear:
            whole = half + source.parameters.generator * (noise.amount * self.strength)
        else:
            whole = half @ half
        return (whole * self._kept(source))[None]

    def _of_factor(self, factor: CircuitFactor) -> np.ndarray:
        action = factor.action
        return action[None] if isinstance(action, np.ndarray) else self._of_noise(action)

    def _products(self, operation: Operation) -> list[np.ndarray]:
        """Return the product of none, one, ... and all of the factors."""
        products = [np.eye(4 ** len(operation.qubits))[None]]
        for factor in operation.factors:
            order = _order(operation.qubits, factor.qubits)
            products.append(_applied(self._of_factor(factor), products[-1], order))
        return products

    def _matrix(self, index: int) -> np.ndarray:
        """Return an operation's matrix in each shot, or one matrix if they all share it."""
        return self._products(self.operations[index])[-1]

    def add_derivative(self, index: int, by_matrix: np.ndarray) -> None:
        """Pass the derivative by an operation's matrix, in each shot, on to its factors."""
        operation = self.operations[index]
        before = self._products(operation)[:-1]
        for factor, product in zip(operation.factors[::-1], before[::-1], strict=True):
            order, matrix = _order(operation.qubits, factor.qubits), self._of_factor(factor)
            if not isinstance(action := factor.action, np.ndarray):
                rows = [
                    x[:, order].reshape(len(x), matrix.shape[1], -1) for x in (by_matrix, product)
                ]
                self._add(action, matrix, rows[0] @ rows[1].mT)
            by_matrix = _applied(matrix.mT, by_matrix, order)

    def _add(self, action: Noise | SlowTurn, matrix: np.ndarray, by_matrix: np.ndarray) -> None:
        if isinstance(action, SlowTurn):
            change = action.seconds * np.sum(by_matrix * (_TURN @ matrix), axis=(1, 2))
            self.by_frequency[action.qubit] = self.by_frequency.get(action.qubit, 0) + change
        else:
            source, half = action.source, self._halves(action).T
            change = action.amount * half @ (by_matrix.sum(axis=0) * self._kept(source)) @ half
            if (turns := source.parameters.unpredictable) is not None and not self.twirled:
                moves = np.tensordot(turns, change, 2) / len(by_matrix)
                self.unpredictable[int(source.parameters.resolved)] += moves @ moves / action.amount
            self.by_source[source] = self.by_source.get(source, 0) + change


def _order(qubits: tuple[int, ...], inner: tuple[int, ...]) -> np.ndarray:
    """Return the Paulis of some qubits, sorted by their letters on a few of them."""
    return _sorted_by(len(qubits), tuple(map(qubits.index, inner)))


@cache
def _sorted_by(width: int, places: tuple[int, ...]) -> np.ndarray:
    letters = sum((np.arange(4**width) >> 2 * place & 3) << 2 * i for i, place in enumerate(places))
    return np.argsort(letters, kind="stable")


def _applied(matrices: np.ndarray, others: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Multiply stacked matrices from the left by ones that act on only some of their qubits."""
    rows = matrices @ others[:, order].reshape(len(others), matrices.shape[2], -1)
    result = np.empty((len(rows), *others.shape[1:]))
    result[:, order] = rows.reshape(result.shape)
    return result
