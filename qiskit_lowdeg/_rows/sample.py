"""The settings of one depth: their weights, their groups, and their shots in chunks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import sparse

from qiskit_lowdeg._duals.designs import suited_designs
from qiskit_lowdeg._duals.frame import cells_of, inputs
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._row_kinds import RowKind
from qiskit_lowdeg._rows import design_checks
from qiskit_lowdeg._rows.bit_planes import BitPlanes
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._snapshots.snapshots import Snapshots

_MIN_REPLICAS = 4
_MAX_REPLICA_ROWS = 2**19
_FEW_CALIBRATIONS = 32
_SHOTS_PER_PLACE = 4096


@dataclass(frozen=True)
class Chunk:
    """Some shots of a sample, as rows (pieces of settings) and columns (shots).

    The last column is a made-up shot with code 2^k and negative weight. A block's value for that
    code is its model's mean in the setting, so any weighted sum has the model's part removed.

    Attributes:
        positions: Each row's setting in the sample.
        codes: For each block, every shot's outcome.
        weights: Every shot's weight; zero on padding.
    """

    positions: np.ndarray
    codes: list[np.ndarray]
    weights: np.ndarray

    def lookup(self, block: int, table: np.ndarray) -> np.ndarray:
        """Return every shot's values from a table of shape (rows, codes, ...)."""
        index = self.codes[block] + table.shape[1] * np.arange(len(table))[:, None]
        return table.reshape(len(table) * table.shape[1], *table.shape[2:]).take(index, axis=0)


class Sample:
    """The rows of one depth, sorted by group.

    Randomly drawn settings are the independent units, and are dealt into groups. A design that
    lists its settings has no randomness but the shots', so every group gets a part of each
    setting's shots.

    Attributes:
        sources: Each row's index in the snapshots that were given.
        weights: Each row's share; they sum to 1.
        groups: Each row's group, ascending.
        times: Each row's place in time from 0 to 1, or None for a listed design. It follows
            ``places``, the rank in time of every row of the snapshots.
        probabilities: For each block, the chance of each cell.
    """

    def __init__(
        self,
        planes: BitPlanes,
        blocks: Sequence[Block],
        depth: int,
        postselect: bool,
        places: np.ndarray,
        row_kind: RowKind,
    ) -> None:
        self.depth, self.blocks, snapshots = depth, blocks, planes.snapshots
        trials = snapshots.shots if postselect else snapshots.attempted
        rows = np.flatnonzero((snapshots.repetitions == depth) & (trials > 0))
        # A curve may well have one setting at each depth.
        if len(rows) < (1 if np.ptp(snapshots.repetitions) else 2):
            raise ValueError(
                f"An error bar needs at least 2 settings with repetitions={depth}, but there "
                f"are {len(rows)}; a few hundred are useful."
            )
        settings = snapshots.settings
        codes = _one_qubit_cells(settings, rows)
        _, first, kind, repeats = np.unique(
            codes.view(f"V{codes.shape[1]}").ravel(), True, True, True
        )
        weights = trials[rows] / trials[rows].sum()
        complete = len(first) == prod(len(np.unique(column)) for column in codes.T)
        self.listed = complete and not np.ptp(repeats)
        self.listed = self.listed and _signs_are_listed(settings.meas_sign[rows], kind)
        if depth and self.listed and len(blocks) > 1:
            weights = np.full(len(rows), 1 / len(rows))  # keeps the blocks' designs independent
        stated = self._stated(snapshots)
        units = np.arange(len(rows))
        if depth and row_kind.periodic and _too_many_repeats(repeats, stated):
            units = np.argsort(np.argsort(first))[kind]
        size = 1 / np.sum(np.bincount(units, weights) ** 2)
        self.num_units = int(units.max()) + 1
        crossed = self.listed
        if depth and row_kind.periodic and not np.ptp(repeats):
            self.listed = self.listed or _is_short_list(settings, rows, blocks)
        self.probabilities = []
        deepest = int(snapshots.repetitions.max())
        for block, design in zip(blocks, stated, strict=True):
            cells = cells_of(settings, block.qubits, rows)
            suited = suited_designs(block, depth, deepest)
            self.probabilities.append(
                np.bincount(cells, weights, len(design))
                if self.listed or not depth
                else design_checks.block_probabilities(
                    design, suited, cells, weights, size, block.width
                )
            )
        if depth and not crossed:
            owner = {qubit: i for i, block in enumerate(blocks) for qubit in block.qubits}
            block_of = np.array([owner[qubit] for qubit in range(len(owner))])
            design_checks.check_not_copied(codes[first], block_of)
            design_checks.check_independent(codes, weights, size, block_of)

        parts = int(min(NUM_GROUPS, trials[rows].min(), _MAX_REPLICA_ROWS // len(rows)))
        few = depth == 0 and len(rows) < _FEW_CALIBRATIONS
        self.times: np.ndarray | None = None
        if (self.listed or few) and parts >= _MIN_REPLICAS:
            totals = trials[rows]
            snapshots = _replicas(snapshots, rows, totals, parts)
            planes, trials = BitPlanes(snapshots), snapshots.attempted
            self.weights = np.tile(weights / totals, parts) * trials
            self.groups = np.repeat(np.arange(parts), len(rows))
            self.rows, self.sources = np.arange(len(trials)), np.tile(rows, parts)
        else:
            if self.num_units < 2:
                raise ValueError(
                    f"All settings with repetitions={depth} are the same, which gives no error bar."
                )
            order = np.argsort(units % NUM_GROUPS, kind="stable")
            self.rows, self.weights = rows[order], weights[order]
            self.groups, self.sources = units[order] % NUM_GROUPS, self.rows
            ranks = np.argsort(np.argsort(places[self.rows]))
            self.times = None if self.listed else (ranks + 0.5) / len(rows)
        self.snapshots, self.planes, self.trials = snapshots, planes, trials[self.rows]
        self.shares = np.bincount(self.groups, self.weights, NUM_GROUPS)
        self.dof = max(1 / np.sum(self.shares**2) - 1, 1.0)
        #: The number of equally weighted shots with the same precision.
        self.num_shots = float(1 / np.sum(self.weights**2 / self.trials))

    def _stated(self, snapshots: Snapshots) -> list[np.ndarray]:
        design = snapshots.settings.design
        tables = {
            on[0]: (on, table) for (depth, on), table in design.items() if depth == self.depth
        }
        return [
            design_checks.stated_probabilities(
                [tables[qubit] for qubit in block.qubits if qubit in tables], block.qubits
            )
            for block in self.blocks
        ]

    def polarised(self, block: int) -> bool:
        """Return whether a block's inputs fail to average to the mixed state."""
        width = self.blocks[block].width
        if not np.ptp(self.probabilities[block]):
            return False
        return bool(np.abs(self.probabilities[block] @ inputs(width))[1:].max() > 0.05)

    def axes(self, qubits: Sequence[int], positions: np.ndarray | slice) -> np.ndarray:
        """Return Σ_i (2 × the measured basis + whether it was reversed) 6^i in some rows."""
        return self.snapshots.settings._choices("axis", qubits, self.rows[positions])

    def cells(self, block: int) -> np.ndarray:
        """Return a block's cell in each row."""
        return self._cells[block]

    @cached_property
    def _cells(self) -> list[np.ndarray]:
        settings = self.snapshots.settings
        return [cells_of(settings, block.qubits, self.rows) for block in self.blocks]

    def frequencies(self, block: int) -> np.ndarray:
        """Return the share of each row's trials that gave each of a block's outcomes."""
        return self._counts[block] / self.trials[:, None]

    @cached_property
    def _counts(self) -> list[np.ndarray]:
        dtype = np.min_scalar_type(self.trials.max())

        return [self.planes.tally(self.rows, b.qubits)[:, 0].astype(dtype) for b in self.blocks]

    def short_ranges(self, span: slice, size: int) -> list[np.ndarray]:
        """Split some rows into pieces of about ``size``, or fewer if they have very many shots."""
        positions = np.arange(*span.indices(len(self.rows)))
        step = min(max(_SHOTS_PER_PLACE * size // int(self.trials[span].max()), 1), size)
        count = round(len(positions) / step)
        return np.array_split(positions, count) if count > 1 else [positions]

    def kept_weights(self, positions: np.ndarray) -> np.ndarray:
        """Return the weight of the shots that some rows kept."""
        kept = self.snapshots.shots[self.rows[positions]] / self.trials[positions]
        return self.weights[positions] * kept

    def _pieces(
        self, size: int, span: slice
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield positions, packed bits and weights, laid out as in :class:`Chunk`."""
        positions = np.arange(*span.indices(len(self.rows)))
        shots = self.snapshots.shots[self.rows[positions]]
        length = int(max(1, min(size, shots.max(), 2 * shots.mean())))
        pieces = np.maximum(-(-shots // length), 1)
        owner = np.repeat(np.arange(len(positions)), pieces)
        skipped = (np.arange(len(owner)) - np.repeat(np.cumsum(pieces) - pieces, pieces)) * length
        step = max(1, size // max(length, 8))
        for start in range(0, len(owner), step):
            chosen, skip = owner[start : start + step], skipped[start : start + step]
            where = positions[chosen]
            shot = skip[:, None] + np.arange(length + 1)
            index = self.snapshots._offsets[self.rows[where], None] + shot
            weights = (shot < shots[chosen, None]) * (self.weights[where] / self.trials[where])[
                :, None
            ]
            weights[:, -1] = -self.weights[where] * (skip == 0)
            yield where, self.snapshots._bits.take(index, axis=0, mode="clip"), weights

    def chunks(
        self, blocks: Sequence[int], size: int, span: slice = slice(None), merge: bool = False
    ) -> Iterator[Chunk]:
        """Yield the outcomes of some blocks in the rows ``span``, about ``size`` shots at a time.

        With ``merge``, a row may list each joint outcome once, with the weight of all its shots.
        """
        qubits = [self.blocks[block].qubits for block in blocks]
        for positions, packed, weights in self._pieces(size, span):
            chunk = Chunk(positions, _codes(packed, qubits), weights)
            few_outcomes = 2 ** sum(map(len, qubits)) < weights.shape[1]
            yield _tallied(chunk, qubits) if merge and few_outcomes else chunk

    def segments(self, chunk: Chunk) -> Iterator[tuple[int, slice]]:
        """Yield each group that a chunk holds, with its rows."""
        groups, starts = np.unique(self.groups[chunk.positions], return_index=True)
        for group, start, stop in zip(groups, starts, [*starts[1:], None], strict=True):
            yield int(group), slice(start, stop)

    def spans(self, count: int) -> list[slice]:
        """Return the rows of each group, after merging neighbours down to ``count`` groups."""
        merged = self.groups * min(count, self.groups[-1] + 1) // (self.groups[-1] + 1)
        edges = np.searchsorted(merged, np.arange(merged[-1] + 2))
        return [slice(int(edges[i]), int(edges[i + 1])) for i in range(len(edges) - 1)]

    @cached_property
    def _summing(self) -> sparse.csr_array:
        index = self.groups, np.arange(len(self.rows))
        return sparse.csr_array((self.weights, index), shape=(NUM_GROUPS, len(self.rows)))

    def mean(self, values: np.ndarray) -> Grouped:
        """Return the weighted mean of one value per row."""
        sums = self._summing @ values.reshape(len(values), -1)
        return self.total(sums.reshape(NUM_GROUPS, *values.shape[1:]))

    def total(self, sums: np.ndarray) -> Grouped:
        """Return the total of the groups' weighted sums."""
        shares = self.shares.reshape(-1, *[1] * (sums.ndim - 1))
        value = sums.sum(axis=0)
        return Grouped(value, (sums - shares * value) / np.sqrt(1 - shares), self.dof)


def _one_qubit_cells(settings: Settings, rows: np.ndarray) -> np.ndarray:
    return 6 * settings.prep_basis[rows] + 2 * settings.meas_basis[rows] + settings.prep_sign[rows]


def _is_short_list(settings: Settings, rows: np.ndarray, blocks: Sequence[Block]) -> bool:
    """Whether the settings are too few for tomography and, unlike a draw, recur at other depths."""
    if not any(lacks_cells(cells_of(settings, b.qubits, rows), b.width) for b in blocks):
        return False
    depths, counts = np.unique(settings.repetitions, return_counts=True)
    own = np.unique(_one_qubit_cells(settings, rows), axis=0)
    return any(
        np.array_equal(own, np.unique(_one_qubit_cells(settings, other), axis=0))
        for depth in depths[(counts == len(rows)) & (depths != settings.repetitions[rows[0]])]
        for other in [np.flatnonzero(settings.repetitions == depth)]
    )


def lacks_cells(cells: np.ndarray, width: int) -> bool:
    """Whether a block has fewer different settings than tomography with four states has."""
    return len(np.unique(cells)) < 12**width


def _signs_are_listed(signs: np.ndarray, kind: np.ndarray) -> bool:
    """Whether every distinct setting occurs equally often under each pattern of readout signs."""
    patterns, pattern = np.unique(signs, axis=0, return_inverse=True)
    if len(patterns) * (kind.max() + 1) > len(kind):
        return False
    size = len(patterns) * (kind.max() + 1)
    return not np.ptp(np.bincount(kind * len(patterns) + pattern.ravel(), minlength=size))


def _too_many_repeats(repeats: np.ndarray, stated: list[np.ndarray]) -> bool:
    """Whether equal settings are commoner than chance, so that they are not separate draws."""
    count = float(repeats.sum())
    expected = count * (count - 1) / 2 * prod(float(chances @ chances) for chances in stated)
    return bool(np.sum(repeats * (repeats - 1)) / 2 > 1.3 * expected + 6 * np.sqrt(expected) + 3)


def _codes(packed: np.ndarray, blocks: list[tuple[int, ...]]) -> list[np.ndarray]:
    needed = {qubit // 8 for qubits in blocks for qubit in qubits}
    planes = {byte: np.ascontiguousarray(packed[..., byte]) for byte in needed}
    codes = []
    for qubits in blocks:
        code = np.zeros(packed.shape[:2], np.uint8)
        for i, qubit in enumerate(qubits):
            code += (planes[qubit // 8] & np.uint8(1 << qubit % 8) != 0) * np.uint8(1 << i)
        code[:, -1] = 2 ** len(qubits)
        codes.append(code)
    return codes


def _tallied(chunk: Chunk, blocks: list[tuple[int, ...]]) -> Chunk:
    shifts = np.cumsum([0, *map(len, blocks)])
    rows, size = len(chunk.positions), 2 ** int(shifts[-1])
    joint = (size + 1) * np.arange(rows)[:, None] + np.zeros_like(chunk.codes[0], dtype=np.int64)
    codes = []
    for outcomes, shift, qubits in zip(chunk.codes, shifts, blocks, strict=False):
        joint += outcomes.astype(np.int64) << shift
        listed = np.append(np.arange(size) >> shift & 2 ** len(qubits) - 1, 2 ** len(qubits))
        codes.append(np.broadcast_to(listed, (rows, size + 1)))
    joint[:, -1] = (size + 1) * np.arange(rows) + size
    weights = np.bincount(joint.ravel(), chunk.weights.ravel()).reshape(rows, size + 1)
    return Chunk(chunk.positions, codes, weights)


def _replicas(snapshots: Snapshots, rows: np.ndarray, trials: np.ndarray, parts: int) -> Snapshots:
    """Deal each row's trials at random into ``parts`` copies of the design."""
    # Dealing two depths' sorted shots alike would correlate their groups, and errors would cancel.
    rng = np.random.default_rng(snapshots.repetitions[rows[0]])
    attempted = (trials + np.arange(parts)[:, None]) // parts
    kept: list[list[np.ndarray]] = [[] for _ in range(parts)]
    for row, sizes in zip(rows, attempted.T, strict=True):
        bits = snapshots._bits[snapshots._offsets[row] : snapshots._offsets[row + 1]]
        bits = bits[np.lexsort(bits.T)]  # so that the result depends on the counts alone
        dealt = np.split(rng.permutation(sizes.sum()), np.cumsum(sizes)[:-1])
        for part, picks in zip(kept, dealt, strict=True):
            part.append(bits[picks[picks < len(bits)]])
    pieces = [piece for part in kept for piece in part]
    return Snapshots._from_packed(
        snapshots.settings._rows(np.tile(rows, parts)),
        np.concatenate(pieces),
        [len(piece) for piece in pieces],
        attempted.ravel(),
    )
