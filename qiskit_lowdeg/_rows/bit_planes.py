"""Counting outcomes 64 shots at a time.

Each qubit's outcomes in all shots form one string of bits. A joint outcome or a parity of several
qubits is then a bitwise operation on words, and its count is the number of bits that are set.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba.extending import intrinsic

from qiskit_lowdeg._compiler import compiled
from qiskit_lowdeg._snapshots.snapshots import Snapshots

_ALL_BITS = np.uint64(2**64 - 1)


class Parities(NamedTuple):
    """The parities of some blocks' subsets of qubits, in the shots of some rows.

    Attributes:
        words: Their bits, 1 for odd. The shape is (rows, words, subsets × blocks).
        means: The share of each row's shots with an odd parity: (rows, subsets, blocks).
        shots: The shots of each row.
    """

    words: np.ndarray
    means: np.ndarray
    shots: np.ndarray


class BitPlanes:
    """The outcomes of some snapshots, qubit by qubit."""

    def __init__(self, snapshots: Snapshots) -> None:
        self.snapshots = snapshots

    @cached_property
    def _words(self) -> np.ndarray:
        bits = np.ascontiguousarray(self.snapshots._bits).view()
        bits.flags.writeable = False  # so that one compiled version serves all data
        return _transposed(bits)

    def _ranges(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        starts, shots = self.snapshots._offsets[rows], self.snapshots.shots[rows]
        return starts.astype(np.int64), shots.astype(np.int64)

    def tally(self, rows: np.ndarray, qubits: Sequence[int], periods: int = 1) -> np.ndarray:
        """Return how often each row gave each outcome of the qubits, the first least significant.

        The shape is (rows, periods, outcomes). The periods split each row's shots in their order.
        """
        return _tally(self._words, *self._ranges(rows), np.array(qubits, np.int64), periods)

    def parities(self, rows: np.ndarray, qubits: np.ndarray) -> Parities:
        """Return the parities of blocks whose ``qubits`` have the shape (blocks, width)."""
        starts, shots = self._ranges(rows)
        words, means = _parities(self._words, starts, shots, qubits.astype(np.int64))
        return Parities(words, means, shots)

    def product_sums(
        self, rows: np.ndarray, blocks: Sequence[Sequence[int]], tables: Sequence[np.ndarray]
    ) -> np.ndarray:
        """Return the sum over each row's shots of Π_b tables[b][row, the outcome of block b]."""
        qubits, edges = np.concatenate(blocks), np.cumsum([0, *map(len, blocks)])
        joined = np.concatenate(tables, axis=1, dtype=complex)
        joined = joined if joined.imag.any() else joined.real.copy()
        return _product_sums(self._words, *self._ranges(rows), qubits, edges, joined)


def covariances(left: Parities, right: Parities) -> np.ndarray:
    """Return the covariance of two sets of parities' bits over each row's shots.

    The shape is (rows, left subsets, left blocks, right subsets, right blocks).
    """
    means = [side.means.reshape(len(side.means), -1) for side in (left, right)]
    flat = _covariances(left.words, right.words, *means, left.shots)
    return flat.reshape(*left.means.shape, *right.means.shape[1:])


def _count_ones(_: Any, word: Any) -> Any:
    """Count the bits that are set, with the processor's instruction."""
    return word(word), lambda _, builder, __, arguments: builder.ctpop(arguments[0])


_ones: Any = intrinsic(_count_ones)


@compiled
def _mask(word: int, start: int, stop: int) -> np.uint64:
    """Return the bits of a word that belong to the shots from ``start`` to ``stop``."""
    first, last = max(start - 64 * word, 0), min(stop - 64 * word, 64)
    if last <= first:
        return np.uint64(0)
    return _ALL_BITS >> np.uint64(64 - last + first) << np.uint64(first)


@compiled
def _transposed(bits: np.ndarray) -> np.ndarray:
    shots, columns = bits.shape
    words = np.zeros((8 * columns, shots // 64 + 1), np.uint64)
    lowest, gather = np.uint64(0x0101010101010101), np.uint64(0x0102040810204080)
    lines = np.zeros((columns, 64), np.uint8)
    squares = lines.view(np.uint64)  # each holds eight shots of eight qubits, the first lowest
    for word in range(words.shape[1]):
        part = bits[64 * word : 64 * word + 64]
        if len(part) < 64:
            lines[:] = 0
        for shot in range(len(part)):
            for column in range(columns):
                lines[column, shot] = part[shot, column]
        for column in range(columns):
            for bit in range(8):
                total = np.uint64(0)
                for place in range(8):
                    # The product moves the lowest bit of each byte into the top byte.
                    byte = (squares[column, place] >> np.uint64(bit) & lowest) * gather
                    total |= byte >> np.uint64(56) << np.uint64(8 * place)
                words[8 * column + bit, word] = total
    return words


@compiled
def _tally(
    words: np.ndarray, starts: np.ndarray, shots: np.ndarray, qubits: np.ndarray, periods: int
) -> np.ndarray:
    counts = np.zeros((len(starts), periods, 1 << len(qubits)), np.int64)
    chosen = np.zeros(1 << len(qubits), np.uint64)  # the shots with each outcome
    for row in range(len(starts)):
        for period in range(periods):
            start = starts[row] + shots[row] * period // periods
            stop = starts[row] + shots[row] * (period + 1) // periods
            for word in range(start // 64, (stop + 63) // 64):
                chosen[0] = _mask(word, start, stop)
                for place in range(len(qubits)):
                    bits = words[qubits[place], word]
                    for outcome in range(1 << place):
                        chosen[outcome + (1 << place)] = chosen[outcome] & bits
                        chosen[outcome] &= ~bits
                for outcome in range(len(chosen)):
                    counts[row, period, outcome] += np.int64(_ones(chosen[outcome]))
    return counts


@compiled
def _parities(
    words: np.ndarray, starts: np.ndarray, shots: np.ndarray, qubits: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    blocks, width = qubits.shape
    lengths, subsets = (starts + shots + 63) // 64 - starts // 64, (1 << width) - 1
    result = np.zeros((len(starts), lengths.max(), subsets * blocks), np.uint64)
    means = np.zeros((len(starts), subsets, blocks), np.float32)
    parities = np.zeros(subsets + 1, np.uint64)
    for block in range(blocks):
        for row in range(len(starts)):
            for step in range(lengths[row]):
                word = starts[row] // 64 + step
                mask = _mask(word, starts[row], starts[row] + shots[row])
                for place in range(width):
                    bits = words[qubits[block, place], word] & mask
                    for subset in range(1 << place):
                        parities[subset + (1 << place)] = parities[subset] ^ bits
                for subset in range(subsets):
                    result[row, step, subset * blocks + block] = parities[subset + 1]
                    means[row, subset, block] += np.float32(_ones(parities[subset + 1]))
            for subset in range(subsets):
                means[row, subset, block] /= max(shots[row], 1)
    return result, means


@compiled
def _covariances(
    left: np.ndarray,
    right: np.ndarray,
    left_means: np.ndarray,
    right_means: np.ndarray,
    shots: np.ndarray,
) -> np.ndarray:
    result = np.empty((len(shots), left.shape[2], right.shape[2]), np.float32)
    both = np.zeros(right.shape[2], np.uint64)
    for row in range(len(shots)):
        share = np.float32(1 / max(shots[row], 1))
        for a in range(left.shape[2]):
            both[:] = 0
            for word in range(left.shape[1]):
                bits = left[row, word, a]
                for b in range(len(both)):
                    both[b] += _ones(bits & right[row, word, b])
            mean = left_means[row, a]
            for b in range(len(both)):
                result[row, a, b] = (
                    np.float32(np.int32(both[b])) * share - mean * right_means[row, b]
                )
    return result


@compiled
def _product_sums(
    words: np.ndarray,
    starts: np.ndarray,
    shots: np.ndarray,
    qubits: np.ndarray,
    edges: np.ndarray,
    tables: np.ndarray,
) -> np.ndarray:
    sums, products = np.zeros(len(starts), tables.dtype), np.empty(64, tables.dtype)
    outcomes = np.empty(64, np.uint64)
    for row in range(len(starts)):
        start, stop = starts[row], starts[row] + shots[row]
        for word in range(start // 64, (stop + 63) // 64):
            first = np.uint64(max(start - 64 * word, 0))
            count, column = min(stop - 64 * word, 64) - np.int64(first), 0
            products[:count] = 1
            for block in range(len(edges) - 1):
                outcomes[:count] = column
                for place in range(edges[block + 1] - edges[block]):
                    bits = words[qubits[edges[block] + place], word] >> first
                    for shot in range(count):
                        outcomes[shot] += (bits >> np.uint64(shot) & np.uint64(1)) << np.uint64(
                            place
                        )
                for shot in range(count):
                    products[shot] *= tables[row, outcomes[shot]]
                column += 1 << edges[block + 1] - edges[block]
            sums[row] += products[:count].sum()
    return sums
