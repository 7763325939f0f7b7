"""A layer and its noise as phases and random events, if they keep Z strings as Z strings.

Every Kraus operator of such a layer maps a bitstring to one bitstring. A shot may therefore follow
one hidden bitstring, drawn from the prepared state, to decide when qubits flip, decay or leak: that
gives each record of events its exact chance. Given the record, the state is a product state with
ZZ phases on it, which `_diagonal_kernel` measures.

A *wire* is the path of one prepared qubit through the swaps of the layer, and is numbered by the
qubit on which it starts.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from qiskit_lowdeg._paulis import digits, embedded
from qiskit_lowdeg.simulation._channels import (
    PAULI_SIGNS,
    ROUNDING,
    is_close,
    kraus_operators,
    pauli_chances,
    superoperator,
)
from qiskit_lowdeg.simulation._clusters import Channel, Leakage, Mixture, SlowNoise
from qiskit_lowdeg.simulation._contraction import sweep_order

#: What an event does to a qubit, after 1, 2 and 3 for X, Y and Z. A jump measures Z and flips it.
JUMP, LEAK, LOSE = 4, 5, 6
# The tables grow with the number of repetitions after which every wire is back on its qubit.
_MAX_PERIOD = 12
# Stands for a chance of zero under a logarithm.
_NEVER = 1e-30

# A term adds angle × Z_a Z_b to a total, in the repetitions that equal `phase` modulo the period.
# The signs are those that earlier gates of the repetition give to each Z. Wire n is always +1.
_TERM = np.dtype(
    [(name, np.int64) for name in ("step", "phase", "total", "a", "b")]
    + [(name, np.float64) for name in ("angle", "sign_a", "sign_b")]
)
# A source of events. Its options' chances depend on the Z of `qubit`, times `sign`.
_SOURCE = np.dtype([(name, np.int64) for name in ("step", "qubit", "sign", "first", "last")])
# An option's cumulative chances if the source fires, and its range of actions.
_OPTION = np.dtype([("if_0", float), ("if_1", float), ("first", np.int64), ("last", np.int64)])

# The chances given 0 and given 1, and the pairs of qubit and action.
_Option = tuple[float, float, Sequence[tuple[int, int]]]


class NotDiagonalError(Exception):
    """An operation is not of a kind that this sampler takes. The message says which."""


class DiagonalLayer(NamedTuple):
    """One repetition, as arrays.

    The totals of a shot are each wire's Z angle, then each wire's logarithm of amplitude, then
    the ZZ angles of coupled pairs and the weights of slow angles on wires.
    """

    wires: np.ndarray  # [phase, qubit]: the wire that is there as a repetition starts
    flips: np.ndarray  # [qubit]: -1 if the gates flip the wire that starts a repetition there
    terms: np.ndarray
    terms_start: np.ndarray  # where each wire's part of `terms_of` starts
    terms_of: np.ndarray
    neighbours_start: np.ndarray  # where each wire's part of `neighbours` starts
    neighbours: np.ndarray  # rows of the other wire and the pair's total
    slow: np.ndarray  # rows of slow angle, wire and total, sorted by the first
    num_totals: int
    rank: np.ndarray  # each wire's place in the order of measuring
    hazards: np.ndarray  # cumulative -log(chance that a source does not fire), from 0
    sources: np.ndarray
    options: np.ndarray
    actions: np.ndarray  # rows of qubit and action


def compile_program(operations: Iterable[Channel | Mixture], num_qubits: int) -> DiagonalLayer:
    """Return the program of one repetition.

    Raises:
        NotDiagonalError: If this sampler cannot serve the operations.
    """
    builder = _DiagonalBuilder(num_qubits)
    for operation in operations:
        builder.add(operation)
    return builder.finish()


class _DiagonalBuilder:
    """Collects terms and events, naming each wire by the qubit where it starts the repetition."""

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = num_qubits
        # For each qubit, where its present wire started, and whether the gates have flipped it.
        self.origin = list(range(num_qubits))
        self.sign = [1] * num_qubits
        self.step = 0
        self.terms: list[tuple[int, str, int, int, float, int, int]] = []
        self.chances: list[float] = []
        self.sources: list[tuple[int, ...]] = []
        self.options: list[tuple[float, float, int, int]] = []
        self.actions: list[tuple[int, int]] = []
        self.swapped: set[int] = set()

    def add(self, operation: Channel | Mixture) -> None:
        self.step += 1
        if isinstance(operation, Mixture):
            self._mixture(operation)
        elif isinstance(operation, SlowNoise):
            self._term("slow", operation.qubits, operation.sigma)
        elif isinstance(operation, Leakage):
            self._jumps(operation.qubits[0], {LEAK: (0.0, operation.probability)})
        elif not (
            self._unitary(operation)
            or self._pauli_channel(operation)
            or self._relaxation(operation)
            or self._product(operation)
        ):
            raise NotDiagonalError(f"the gate or channel on qubits {list(operation.qubits)}")

    def _term(self, kind: str, qubits: Sequence[int], angle: float) -> None:
        if abs(angle) > ROUNDING:
            ends = [(self.origin[qubit], self.sign[qubit]) for qubit in qubits]
            (a, sign_a), (b, sign_b) = [*ends, (self.num_qubits, 1)][:2]
            self.terms.append((self.step, kind, a, b, angle, sign_a, sign_b))

    def _source(self, options: Sequence[_Option], watched: int = 0) -> None:
        options = [option for option in options if max(option[:2]) > 0]
        if not options:
            return
        bounds = np.cumsum([option[:2] for option in options], axis=0)
        self.chances.append(bounds.max())
        span = len(self.options), len(self.options) + len(options)
        self.sources.append((self.step, self.origin[watched], self.sign[watched], *span))
        for (if_0, if_1), (*_, actions) in zip(bounds / bounds.max(), options, strict=True):
            first = len(self.actions)
            self.actions += [(self.origin[qubit], action) for qubit, action in actions if action]
            self.options.append((if_0, if_1, first, len(self.actions)))

    def _jumps(self, qubit: int, chances: dict[int, tuple[float, float]]) -> None:
        """Add events that depend on the qubit's bit. Their absence favours the safer bit."""
        self._source([(*pair, [(qubit, action)]) for action, pair in chances.items()], qubit)
        stay = np.maximum(1 - np.sum(list(chances.values()), axis=0), _NEVER)
        self._term("amplitude", [qubit], np.log(stay[0] / stay[1]) / 4)

    def _mixture(self, mixture: Mixture) -> None:
        options: list[_Option] = []
        for chance, option in zip(mixture.probabilities, mixture.options, strict=True):
            letters = [
                (qubit, letter)
                for qubit, ptm in option.items()
                for letter in range(4)
                if is_close(ptm, np.diag(PAULI_SIGNS[letter]))
            ]
            if len(letters) < len(option):
                raise NotDiagonalError("the correlated Kraus model")
            options.append((chance, chance, letters))
        self._source(options)

    def _pauli_channel(self, channel: Channel) -> bool:
        if (chances := pauli_chances(channel.ptm)) is None:
            return False
        letters = digits(4, len(channel.qubits)).tolist()
        self._source(
            [
                (chance, chance, list(zip(channel.qubits, row, strict=True)))
                for chance, row in zip(chances[1:], letters[1:], strict=True)
            ]
        )
        return True

    def _unitary(self, channel: Channel) -> bool:
        """Add a unitary made of Z and ZZ rotations, then swaps and X gates, if it is one."""
        qubits, count = channel.qubits, len(channel.qubits)
        if abs(np.mean(np.sum(channel.ptm**2, axis=0)) - 1) > ROUNDING:
            return False
        unitary = kraus_operators(channel.ptm)[0]
        bits, units = digits(2, count), 2 ** np.arange(count)
        image = np.abs(unitary).argmax(axis=0)
        values = unitary[image, np.arange(2**count)] / unitary[image[0], 0]
        moved = image[units] ^ image[0]
        single = np.angle(values[units])
        pair = np.angle(values[units[:, None] | units] / np.outer(values[units], values[units]))
        pair = np.triu(pair, 1)
        if not (
            np.count_nonzero(unitary) == 2**count
            and np.array_equal(np.sort(moved), units)
            and np.array_equal(image, (bits @ moved) ^ image[0])
            and is_close(values, np.exp(1j * (bits @ single + np.sum(bits @ pair * bits, axis=1))))
        ):
            return False
        for qubit, angle in zip(qubits, single + (pair + pair.T).sum(axis=0) / 2, strict=True):
            self._term("angle", [qubit], angle)
        for i, j in itertools.combinations(range(count), 2):
            self._term("pair", [qubits[i], qubits[j]], -pair[i, j] / 2)
        before = [(self.origin[qubit], self.sign[qubit]) for qubit in qubits]
        for qubit, unit, (origin, sign) in zip(qubits, moved.tolist(), before, strict=True):
            target = qubits[unit.bit_length() - 1]
            self.origin[target], self.sign[target] = origin, -sign if image[0] & unit else sign
            if target != qubit:
                self.swapped.add(qubit)
        return True

    def _relaxation(self, channel: Channel) -> bool:
        """Add a one-qubit channel that commutes with Z rotations, if it is one."""
        if len(channel.qubits) > 1:
            return False
        elements = superoperator(channel.ptm)
        if not is_close(elements[[0, 0, 3, 3, 1], [1, 2, 1, 2, 2]], 0) or not is_close(
            elements[1, [0, 3]], 0
        ):
            return False
        (qubit,) = channel.qubits
        stay, jump = elements[[0, 3], [0, 3]].real, elements[[3, 0], [0, 3]].real
        chances = np.array([jump, 1 - stay - jump])
        chances[chances < ROUNDING] = 0
        self._jumps(qubit, {JUMP: tuple(chances[0]), LOSE: tuple(chances[1])})
        self._term("angle", [qubit], float(np.angle(elements[2, 2])))
        dephasing = (1 - abs(elements[2, 2]) / np.sqrt(max(stay.prod(), _NEVER))) / 2
        if dephasing > ROUNDING:
            self._source([(dephasing, dephasing, [(qubit, 3)])])
        return True

    def _product(self, channel: Channel) -> bool:
        """Add a product of one-qubit channels, if it is one."""
        count = len(channel.qubits)
        ptms = [channel.ptm[np.ix_(embedded([i]), embedded([i]))] for i in range(count)]
        if count == 1 or not is_close(reduce(np.kron, ptms[::-1]), channel.ptm):
            return False
        for qubit, ptm in zip(channel.qubits, ptms, strict=True):
            self.add(Channel((qubit,), ptm))
        return True

    def _wires(self) -> np.ndarray:
        """Return the wire on each qubit as each repetition of a period starts."""
        wires = [np.arange(self.num_qubits)]
        while not np.array_equal(following := wires[-1][self.origin], wires[0]):
            wires.append(following)
            if len(wires) > _MAX_PERIOD:
                raise NotDiagonalError("a long cycle of swaps")
        return np.array(wires)

    def finish(self) -> DiagonalLayer:
        n, wires = self.num_qubits, self._wires()
        leaky = {qubit for qubit, action in self.actions if action == LEAK}
        if stuck := sorted(leaky & self.swapped):
            raise NotDiagonalError(f"leakage on qubit {stuck[0]}, which a gate swaps")
        pairs: dict[tuple[int, int], int] = {}
        slow: dict[tuple[int, int], int] = {}
        terms: list[tuple[Any, ...]] = []
        for phase, row in enumerate(wires.tolist()):
            row.append(n)
            for step, kind, first, second, *values in self.terms:
                a, b = row[first], row[second]
                total = a if kind == "angle" else n + a
                if kind in ("pair", "slow"):
                    known, key = (slow, (step, a)) if b == n else (pairs, (min(a, b), max(a, b)))
                    total = known.setdefault(key, 2 * n + len(pairs) + len(slow))
                terms.append((step, phase, total, a, b, *values))
        ends = [(wire, index) for index, term in enumerate(terms) for wire in term[3:5] if wire < n]
        terms_start, terms_of = _by_wire(ends, 2, n)
        links = [(*pair[::way], total) for pair, total in pairs.items() for way in (1, -1)]
        flips = np.ones(n, dtype=np.int8)
        flips[self.origin] = self.sign
        hazards = -np.log(np.maximum(1 - np.array(self.chances), _NEVER))
        return DiagonalLayer(
            wires,
            flips,
            np.array(terms, dtype=_TERM),
            terms_start,
            terms_of.ravel(),
            *_by_wire(links, 3, n),
            _table(sorted((*key, total) for key, total in slow.items()), 3),
            2 * n + len(pairs) + len(slow),
            np.argsort(sweep_order(n, pairs)),
            np.append(0.0, np.cumsum(hazards)),
            np.array(self.sources, dtype=_SOURCE),
            np.array(self.options, dtype=_OPTION),
            _table(self.actions, 2),
        )


def _table(rows: Sequence[Sequence[int]], columns: int) -> np.ndarray:
    return np.array(rows, dtype=np.int64).reshape(-1, columns)


def _by_wire(
    rows: Sequence[tuple[int, ...]], columns: int, num_wires: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sort rows by their first column; return where each wire starts, and the other columns."""
    table = _table(sorted(rows), columns)
    return np.searchsorted(table[:, 0], np.arange(num_wires + 1)), table[:, 1:].copy()
