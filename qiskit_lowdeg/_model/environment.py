"""What a block's evolution carries along besides its own state: its neighbours, and leaks.

The joint state of a block and its neighbours is expanded as Σ_e ρ_e ⊗ e, where e runs over products
of the neighbours' Paulis. The outcomes need only e = I. A rotation by θ about P⊗Q brings in e = Q
with an amplitude of about θ × depth, and products of several with the product of their amplitudes,
so a few e suffice. Where all rotations commute, as ZZ does between CZ gates, these few are exact at
any angle. The leaked share of a qubit is carried in the same way.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import isqrt

import numpy as np
from scipy import linalg

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import LARGEST_MODEL_ERROR, MAX_ENVIRONMENT
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.noise_kind import Mode
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._row_kinds import BARE, RowKind

# An entry of one step's matrix is left out if all steps together move no outcome by this much.
_NEGLIGIBLE = 1e-5
_SAMPLED_POWERS = 8


@dataclass(frozen=True, eq=False)
class Link:
    """The rotations between a block and one neighbouring block.

    Attributes:
        neighbour: The other block.
        paulis: Each rotation's Pauli here and there.
        angles: The angle of each.
    """

    neighbour: BlockModel
    paulis: np.ndarray
    angles: np.ndarray

    def matrix(self, model: BlockModel, angles: np.ndarray | None = None) -> np.ndarray:
        """Return the angles, by default the link's, as a matrix over both blocks' Paulis."""
        matrix = np.zeros((4**model.width, 4**self.neighbour.width))
        matrix[tuple(self.paulis.T)] = self.angles if angles is None else angles
        return matrix

    def accumulation(self, model: BlockModel, depth: int, kind: RowKind) -> np.ndarray:
        """Return the map from the link's angles to their sums after ``depth`` layers.

        The shape is (patterns of Z frames, Paulis here, Paulis there, angles).
        """
        seeds = np.array([self.matrix(model, unit) for unit in np.eye(len(self.angles))])
        left, right = (x.framed(x.to_output, kind) for x in (model, self.neighbour))
        seeds = left[:, None, None] @ seeds @ right[None, :, None].mT
        here, there = (block.turns(kind) for block in (model, self.neighbour))
        sums = generator.accumulated(here[:, None, None], seeds, there[None, :, None], depth)
        return np.moveaxis(sums.reshape(-1, *seeds.shape[2:]), 1, -1)


def reach(model: BlockModel, depth: int, kind: RowKind) -> np.ndarray:
    """Return the most of each Pauli (row) that some repetition turns into each other one."""
    turns = model.turns(kind)
    powers = [np.broadcast_to(np.eye(turns.shape[1]), turns.shape)]
    for _ in range(min(depth, _SAMPLED_POWERS)):
        powers.append(powers[-1] @ turns)
    if depth > _SAMPLED_POWERS and kind.periodic:
        powers += list(powers[:2] @ np.linalg.matrix_power(turns, depth // 2))
    return np.abs(powers).max(axis=(0, 1))


def polarised_places(neighbour: Block, paulis: np.ndarray) -> list[int]:
    """Return the places of a neighbour's qubits that these Paulis hold, in any repetition."""
    reached = _ideal_reach(neighbour)[paulis].max(axis=0) > 0.5
    return np.flatnonzero(digits(4, neighbour.width)[reached].any(axis=0)).tolist()


@lru_cache(maxsize=4096)
def _ideal_reach(block: Block) -> np.ndarray:
    return reach(BlockModel.ideal(block, "after"), _SAMPLED_POWERS, BARE)


def link_mode(model: BlockModel, link: Link, first_place: int, depth: int, kind: RowKind) -> Mode:
    """Return the mode of a neighbour, whose angles are the parameters from ``first_place`` on.

    Half of the rotation acts on either side of the noise.
    """
    neighbour = link.neighbour
    at_output = np.abs(neighbour.to_output.T[link.paulis[:, 1]])
    reached = np.max(at_output[:, :, None] * reach(neighbour, depth, kind), axis=1)
    amplitudes = kind.angle_gain(depth) * np.abs(link.angles) @ reached
    amplitudes[0] = 1
    # A level that a derivative needs is carried even if the angle is zero.
    needed = reached.max(axis=0) > np.sqrt(LARGEST_MODEL_ERROR)
    amplitudes = np.clip(amplitudes, needed * LARGEST_MODEL_ERROR, 1)
    paulis = np.arange(len(amplitudes))
    for _ in range(2):  # the product of two Paulis has the exclusive or of their indices
        amplitudes = np.max(amplitudes * amplitudes[paulis[:, None] ^ paulis], axis=1)
    levels = np.flatnonzero(amplitudes >= LARGEST_MODEL_ERROR)

    key = tuple(map(tuple, link.paulis.tolist())), tuple(levels.tolist())
    before, after = (
        _unit_rotations(getattr(model, side).tobytes(), getattr(neighbour, side).tobytes(), *key)
        for side in ("to_input", "to_output")
    )
    halves = linalg.expm(np.array([x.T @ link.angles / 2 for x in (before, after)]).mT)
    gate = neighbour.noisy_gate[levels[:, None], levels]
    with_gate = (halves[1].reshape(-1, len(levels)) @ gate).reshape(halves[1].shape)
    return Mode(
        levels, amplitudes[levels], halves[0], with_gate, dict(enumerate(before, first_place))
    )


@lru_cache(maxsize=64)
def _unit_rotations(
    here: bytes, there: bytes, paulis: tuple[tuple[int, int], ...], levels: tuple[int, ...]
) -> np.ndarray:
    """Return the generator of each of a link's rotations, carried through the blocks' two PTMs."""
    left, right = (np.frombuffer(ptm) for ptm in (here, there))
    left, right = (ptm.reshape(isqrt(len(ptm)), -1) for ptm in (left, right))
    kept = np.array(levels)
    return np.array(
        [generator.joint_rotation(np.outer(left[:, p], right[:, q]), kept) for p, q in paulis]
    )


class Environment:
    """The products of the modes' levels that are carried, the largest first.

    Attributes:
        columns: Shape (products, modes): the place of each product's level in ``Mode.levels``.
        amplitudes: The product of the levels' amplitudes.
        truncated: Whether the limit on their number left out products that matter.
    """

    def __init__(self, modes: Sequence[Mode], size: int, depth: int) -> None:
        self.modes, self._size, self._depth = modes, size, depth
        columns, amplitudes = np.zeros((1, 0), dtype=np.int64), np.ones(1)
        self.truncated = False
        for mode in modes:
            products = np.outer(amplitudes, mode.amplitudes)
            old, new = np.nonzero(products >= LARGEST_MODEL_ERROR)
            # The levels of single modes come first, so that the limit never drops one.
            single = ~columns[old].any(axis=1) | (
                (new == 0) & ((columns[old] > 0).sum(axis=1) == 1)
            )
            order = np.lexsort((-products[old, new], ~single))
            dropped = products[old, new][order[max(MAX_ENVIRONMENT, single.sum()) :]]
            self.truncated |= bool(dropped.max(initial=0) ** 2 > LARGEST_MODEL_ERROR)
            old, new = (index[order[: len(order) - len(dropped)]] for index in (old, new))
            columns, amplitudes = np.column_stack([columns[old], new]), products[old, new]
        order = np.argsort(-amplitudes, kind="stable")
        self.columns, self.amplitudes = columns[order], amplitudes[order]
        self._partners = [self._partner_table(index) for index in range(len(modes))]

    def _partner_table(self, mode: int) -> np.ndarray:
        """Return, for each product and level, the product with that level in one mode, or -1."""
        same_rest = np.delete(self.columns[:, None] == self.columns, mode, axis=2).all(axis=2)
        table = np.full((len(self.columns), len(self.modes[mode].levels)), -1)
        first, second = np.nonzero(same_rest)
        table[first, self.columns[second, mode]] = second
        return table

    def lifted(self, mode: int, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a mode's matrix as rows, columns and values on (the block's Pauli, product)."""
        count, levels = len(self.columns), len(self.modes[mode].levels)
        row, column = np.nonzero(np.abs(matrix) * self._depth > _NEGLIGIBLE)
        values = matrix[row, column]
        weighty = np.abs(values)[:, None] * self.amplitudes * self._depth > _NEGLIGIBLE
        source = self._partners[mode][:, column % levels].T
        entry, target = np.nonzero(
            (self.columns[:, mode] == row[:, None] % levels) & (source >= 0) & weighty
        )
        return (
            row[entry] // levels * count + target,
            column[entry] // levels * count + source[entry, target],
            values[entry],
        )


def _unmodelled_spread(
    model: BlockModel, links: Sequence[Link], depth: int, kind: RowKind
) -> np.ndarray:
    """Return, for each link, how far the block's other links move the Paulis that it acts on.

    A neighbour's model follows this block without those other links. That is exact if they commute
    with the neighbour's link; otherwise the error is about this spread times the link's angle.
    """
    ideal = _ideal_reach(model.block) ** 2
    ideal /= ideal.sum(axis=1, keepdims=True)
    turned = kind.angle_gain(depth)
    squares = np.array([(turned * link.angles) ** 2 @ ideal[link.paulis[:, 0]] for link in links])
    sizes = squares.sum(axis=1)
    clashes = squares @ (generator.signs(model.width) < 0) @ squares.T
    np.fill_diagonal(clashes, 0)
    # A Pauli keeps cos φ of itself after a rotation by φ, and on average 1 - φ²/6 on the way there.
    spread = np.minimum(clashes.sum(axis=1) / np.maximum(sizes, 1e-300) / 6, 1)
    return spread * np.minimum(np.sqrt(sizes), 1)


def spoiled_by_neighbours(
    blocks: Iterable[tuple[BlockModel, Sequence[Link]]], depth: int, kind: RowKind
) -> set[Block]:
    """Return the blocks whose outcomes their neighbours' other links could move too far."""
    totals: Counter[Block] = Counter()
    for model, links in blocks:
        if len(links) > 1:
            spreads = _unmodelled_spread(model, links, depth, kind)
            totals.update({x.neighbour.block: s for x, s in zip(links, spreads, strict=True)})
    return {block for block, total in totals.items() if total > LARGEST_MODEL_ERROR}


def swapped_bits(paulis: np.ndarray, width: int) -> np.ndarray:
    """Return masks for which P anticommutes with Q if P's mask & Q has an odd number of ones."""
    return np.array([0, 2, 1, 3])[digits(4, width)[paulis]] @ 4 ** np.arange(width)
