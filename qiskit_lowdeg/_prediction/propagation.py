"""An observable carried back through a circuit, as a sum of Paulis.

The mean is linear in each operation's transfer matrix M, with the derivative O ρᵀ, where O is the
observable just after the operation and ρ the state just before. So one pass in each direction gives
the derivative by every fitted parameter, which neither Aer nor a plain Pauli propagator can.

Every qubit's first operation resets it, so that the mean is what is left of the identity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._prediction.operations import Operation

#: The observable: the weight of each product of Z on some qubits.
Parities = Mapping[tuple[int, ...], float]
#: Gives the transfer matrix of the operation with some index.
Matrices = Callable[[int], np.ndarray]
Derivatives = dict[int, np.ndarray]

# The most numbers that a pass keeps for the way back, and that one operation may take: 320 MB.
_MOST_NUMBERS = 4 * 10**7
_MOST_RECORDED = 10**7
_Z, _QUBITS_PER_WORD = 3, 31


class AllPaulis:
    """Exact propagation, in a vector of all the Paulis of a few qubits.

    Attributes:
        work: The coefficients that one pass updates.
    """

    def __init__(self, operations: Sequence[Operation], parities: Parities) -> None:
        self._parities = parities
        self._qubits = sorted({qubit for operation in operations for qubit in operation.qubits})
        axis = {qubit: index for index, qubit in enumerate(self._qubits)}
        self._axes = [[axis[qubit] for qubit in x.qubits[::-1]] for x in operations]
        self.work, self.length = len(operations) * 4 ** len(axis), len(operations)

    def _rows(self, vector: np.ndarray, index: int) -> np.ndarray:
        axes = self._axes[index]
        return np.moveaxis(vector, axes, range(len(axes))).reshape(4 ** len(axes), -1)

    def _vector(self, rows: np.ndarray, index: int) -> np.ndarray:
        axes = self._axes[index]
        return np.moveaxis(rows.reshape((4,) * len(self._qubits)), range(len(axes)), axes)

    def mean(self, matrices: Matrices) -> tuple[float, Derivatives]:
        """Return the mean, and its derivative by each operation's matrix."""
        observable, state = np.zeros((2, *(4,) * len(self._qubits)))
        for qubits, weight in self._parities.items():
            observable[tuple(_Z * (qubit in qubits) for qubit in self._qubits)] = weight
        state.flat[0] = 1
        derivatives: Derivatives = {}

        def sweep(indices: range, after: np.ndarray, state: np.ndarray) -> np.ndarray:
            """Return the state after some operations; if they are many, take them in halves."""
            if len(indices) > 1 and len(indices) * state.size > _MOST_NUMBERS:
                between, half = after, len(indices) // 2
                for index in reversed(indices[half:]):
                    between = self._vector(matrices(index).T @ self._rows(between, index), index)
                return sweep(indices[half:], after, sweep(indices[:half], between, state))
            kept = []
            for index in reversed(indices):
                kept.append(self._rows(after, index))
                after = self._vector(matrices(index).T @ kept[-1], index)
            for index in indices:
                rows = self._rows(state, index)
                derivatives[index] = kept.pop() @ rows.T
                state = self._vector(matrices(index) @ rows, index)
            return state

        final = sweep(range(self.length), observable, state)
        return float(np.sum(observable * final)), derivatives


class _Record(NamedTuple):
    """How one operation rearranges the Paulis.

    Those that it touches fill a table, with a row for each Pauli of the other qubits and a column
    for each of its own. ``entering`` and ``leaving`` are places in that table.
    """

    operation: int
    touched: np.ndarray
    entering: np.ndarray
    leaving: np.ndarray
    shape: tuple[int, int]

    def table(self, weights: np.ndarray) -> np.ndarray:
        """Return the table of the Paulis that have these weights."""
        size = self.shape[0] * self.shape[1]
        return np.bincount(self.entering, weights[self.touched], size).reshape(self.shape)


class TooManyPaulis(Exception):
    """A propagation would pass its limit of work or memory."""


class LargePaulis:
    """Propagation that drops each Pauli whose weight falls below a threshold.

    The constructor makes one pass, and records which Paulis it kept unless they are too many.
    :meth:`mean` follows the same Paulis with other matrices.

    Attributes:
        value: The mean in that pass.
        dropped: The sum of the sizes of the dropped weights, which bounds the error.
        dropped_norm: Their Euclidean norm, which bounds its RMS if their signs are unrelated.
        work: The entries of all tables.
        records: What :meth:`mean` follows, or None.
    """

    def __init__(
        self,
        operations: Sequence[Operation],
        parities: Parities,
        matrices: Matrices,
        threshold: float,
        most_work: float,
    ) -> None:
        self._start = weights = np.array(list(parities.values()), float)
        paulis = _Paulis(list(parities))
        self.records: list[_Record] | None = []
        self.dropped, self.work, self.length, squares, recorded = 0.0, 0, 0, 0.0, 0
        for index in reversed(range(len(operations))):
            qubits, size = operations[index].qubits, 4 ** len(operations[index].qubits)
            if paulis.places.keys().isdisjoint(qubits):
                continue
            letters = paulis.letters(qubits)
            if not (touched := letters > 0).any():
                continue
            rows, examples = paulis.rows(qubits, touched, letters[touched])
            self.work += len(examples) * size + len(weights)
            if self.work > most_work or len(examples) * size > _MOST_NUMBERS:
                raise TooManyPaulis
            entering = (rows * size + letters[touched]).astype(np.int32)
            record = _Record(index, touched, entering, entering, (len(examples), size))
            table = (record.table(weights) @ matrices(index)).ravel()
            leaving = np.flatnonzero(np.abs(table) >= threshold)
            weights = np.concatenate([weights[~touched], table[leaving]])
            paulis.replace(qubits, touched, examples[leaving // size], leaving % size)
            table[leaving] = 0
            self.dropped, squares = self.dropped + np.abs(table).sum(), squares + table @ table
            self.length, recorded = self.length + 1, recorded + len(leaving) + len(weights) // 8
            if self.records is not None:
                self.records.append(record._replace(leaving=leaving.astype(np.int32)))
                self.records = self.records if recorded < _MOST_RECORDED else None
        self.value, self.dropped_norm = float(weights.sum()), float(np.sqrt(squares))

    def mean(self, matrices: Matrices) -> tuple[float, Derivatives]:
        """Return the mean, and its derivative by the matrix of each operation that it meets."""
        assert self.records is not None
        weights, entered, derivatives = self._start, [], {}
        for record in self.records:
            entered.append(weights[record.touched])
            table = record.table(weights) @ matrices(record.operation)
            weights = np.concatenate([weights[~record.touched], table.ravel()[record.leaving]])
        state = np.ones(len(weights))
        for record in reversed(self.records):
            passing, before = len(state) - len(record.leaving), np.zeros(record.shape)
            before.ravel()[record.leaving] = state[passing:]
            table = np.bincount(record.entering, entered.pop(), before.size).reshape(record.shape)
            derivatives[record.operation] = table.T @ before
            after = np.empty(len(record.touched))
            after[~record.touched] = state[:passing]
            after[record.touched] = (before @ matrices(record.operation).T).ravel()[record.entering]
            state = after
        return float(weights.sum()), derivatives


class _Paulis:
    """A list of Paulis, with two bits for each qubit that any of them has reached.

    Each also has a key: the XOR of a random 63-bit number for each of its letters. Two different
    Paulis among a million share a key with a chance of 1e-7.
    """

    def __init__(self, parities: Sequence[tuple[int, ...]]) -> None:
        self.places: dict[int, tuple[int, int]] = {}
        self._words: list[np.ndarray] = []
        self._keys = np.zeros(len(parities), np.int64)
        self._numbers: dict[int, np.ndarray] = {}
        self._random = np.random.default_rng(0)
        for qubit in sorted({qubit for qubits in parities for qubit in qubits}):
            self._toggle(qubit, slice(None), np.array([_Z * (qubit in x) for x in parities]))

    def _number(self, qubit: int) -> np.ndarray:
        if qubit not in self._numbers:
            x, y = self._random.integers(2**63, size=2)
            self._numbers[qubit] = np.array([0, x, y, x ^ y])
        return self._numbers[qubit]

    def _toggle(self, qubit: int, which: slice, letters: np.ndarray) -> None:
        """Multiply some of the Paulis by letters on a qubit, without regard to the phase."""
        if not letters.any():
            return
        word, place = self.places.setdefault(qubit, divmod(len(self.places), _QUBITS_PER_WORD))
        if word == len(self._words):
            self._words.append(np.zeros_like(self._keys))
        self._words[word][which] ^= letters << 2 * place
        self._keys[which] ^= self._number(qubit)[letters]

    def letters(self, qubits: Sequence[int], which: slice = slice(None)) -> np.ndarray:
        """Return the number of each Pauli's part on some qubits."""
        total = np.zeros_like(self._keys[which])
        for index, qubit in enumerate(qubits):
            if qubit in self.places:
                word, place = self.places[qubit]
                total |= (self._words[word][which] >> 2 * place & 3) << 2 * index
        return total

    def rows(
        self, qubits: Sequence[int], touched: np.ndarray, letters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Group Paulis by their part off some qubits; return their groups, and a member of each."""
        numbers = np.zeros(1, np.int64)
        for qubit in qubits:
            numbers = (self._number(qubit)[:, None] ^ numbers).ravel()
        distinct, rows = np.unique(self._keys[touched] ^ numbers[letters], return_inverse=True)
        examples = np.empty(len(distinct), np.intp)
        examples[rows] = np.flatnonzero(touched)
        return rows, examples

    def replace(
        self, qubits: Sequence[int], touched: np.ndarray, copies: np.ndarray, letters: np.ndarray
    ) -> None:
        """Remove some Paulis, and append copies of others with new letters on some qubits."""
        order = np.concatenate([np.flatnonzero(~touched), copies])
        self._keys, self._words = self._keys[order], [word[order] for word in self._words]
        new = slice(len(order) - len(copies), None)
        change = self.letters(qubits, new) ^ letters
        for index, qubit in enumerate(qubits):
            self._toggle(qubit, new, change >> 2 * index & 3)
