"""A layer's blocks together with its snapshots, sorted by depth and calibrated."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from qiskit_lowdeg._duals.dual import Dual, Undetermined, noise_functionals, shared_dual
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import Block, check_interleave, check_repeatable
from qiskit_lowdeg._limits import FLAG_LEVEL, LEAST_CONTRAST, ONE_EVENT
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._row_kinds import ROW_KINDS
from qiskit_lowdeg._rows.bit_planes import BitPlanes
from qiskit_lowdeg._rows.frames import without_frames
from qiskit_lowdeg._rows.measured_rows import check_measured, records_by_depth
from qiskit_lowdeg._rows.options import Options
from qiskit_lowdeg._rows.readout import Readout
from qiskit_lowdeg._rows.sample import Sample
from qiskit_lowdeg._rows.shot_order import places_in_time
from qiskit_lowdeg._rows.twirled_rows import mixed_rows
from qiskit_lowdeg._snapshots.snapshots import Snapshots
from qiskit_lowdeg._statistics import critical_score

_NAMED = 5


class _ByDepth(dict[int, Sample]):
    """The samples. The estimators that assume no model ask for depth one, which may be absent."""

    def __missing__(self, depth: int) -> Sample:
        raise Undetermined(
            f"This design cannot determine that result, which needs rows with repetitions={depth}. "
            "errors(), gates(), qubits() and marginal() of one gate's qubits use all the depths."
        )


class Dataset:
    """Everything that the estimators read.

    Attributes:
        blocks: The gates and the idle qubits.
        measured: The qubits that the layer measures or resets. They are no part of the channel.
        every_block: The two together, in the order by which terms and ``block_of`` number them.
        records: The measurements' results at each depth.
        run: The snapshots as they were given.
        mixed: The twirled and the pulses rows of a mixed run. All else concerns its repeated rows.
        original: Those rows as they were given.
        snapshots: The same, with the net effect of any frames undone.
        kind: What stands between the repetitions.
        planes: Their outcomes, laid out for counting.
        samples: The rows of each depth, calibration included.
        depths: The depths above zero, ascending.
        lossy: Whether shots were discarded, so that the channel does not keep the trace.
    """

    def __init__(
        self,
        blocks: tuple[Block, ...],
        snapshots: Snapshots,
        options: Options,
        postselect: bool = False,
    ) -> None:
        check_measured(blocks, snapshots, options)
        self.blocks = tuple(block for block in blocks if not block.is_classical)
        self.measured = tuple(block for block in blocks if block.is_classical)
        self.every_block = blocks = self.blocks + self.measured
        self.run, self.mixed = snapshots, mixed_rows(snapshots, blocks)
        if (repeated := snapshots._of_kind("repeated")) is None:
            raise ValueError("The snapshots have no repeated rows, which calibrate the others.")
        check_repeatable(blocks, np.unique(repeated.repetitions), taken=not self.measured)
        check_interleave(blocks, repeated.settings.interleave)
        self.options, self.original, self.records = options, repeated, records_by_depth(repeated)
        self.kind = ROW_KINDS[repeated.settings.interleave]
        self.snapshots = snapshots = without_frames(repeated, blocks)
        self.num_qubits = snapshots.num_qubits
        self.lossy = not postselect and bool(np.any(snapshots.attempted > snapshots.shots))
        if not snapshots.shots.any():
            raise ValueError("Every shot was discarded.")
        self.planes = BitPlanes(snapshots)
        places = places_in_time(self.original)
        self.samples = _ByDepth(
            (depth, Sample(self.planes, blocks, depth, postselect or not depth, places, self.kind))
            for depth in np.unique(snapshots.repetitions).tolist()
        )
        self.depths = [depth for depth in self.samples if depth]
        self.readout = Readout(self.num_qubits, self.samples.get(0))
        self.block_of = np.zeros(self.num_qubits, dtype=int)
        for index, block in enumerate(blocks):
            self.block_of[list(block.qubits)] = index
        error = np.broadcast_to(options.preparation_error or 0.0, self.num_qubits)
        self._polarisation = 1 - 2 * error

    @cached_property
    def postselected(self) -> Dataset:
        """The same data, as if the discarded shots had not been attempted."""
        return Dataset(self.every_block, self.run, self.options, True) if self.lossy else self

    def determines(self, depth: int, block: int) -> bool:
        """Return whether the design of one depth determines the whole channel of a block."""
        if depth not in self.samples:
            return False
        return (
            bool(self.samples[depth].probabilities[block].all()) or self.dual(depth, block).complete
        )

    @cached_property
    def tomographic(self) -> bool:
        """Whether the rows with one layer determine its whole channel, as our own designs do."""
        return all(self.determines(1, block) for block in range(len(self.blocks)))

    def survival(self, depth: int) -> Grouped:
        """Return the share of the attempted shots that were kept."""
        rows = np.flatnonzero(self.snapshots.repetitions == depth)
        kept, tried = self.snapshots.shots[rows], self.snapshots.attempted[rows]
        share, sample = kept.sum() / tried.sum(), self.samples[depth]
        if sample.times is None or len(rows) != len(sample.rows):
            error = np.sqrt(share * (1 - share) / tried.sum())
            return Grouped.of(share, error)
        excess = (self.snapshots.shots - share * self.snapshots.attempted)[sample.rows]
        return sample.mean(excess / sample.weights / tried.sum()) + share

    @property
    def one_event(self) -> float:
        """What one unexpected outcome adds to an error that repetition amplifies."""
        return ONE_EVENT / sum(depth * self.samples[depth].num_shots for depth in self.depths)

    def means(self, depth: int, block: int) -> np.ndarray:
        """Return the mean of each of a block's parities in each row, with readout undone."""
        sample = self.samples[depth]
        undo = self.readout.undo(sample, self.blocks[block].qubits, slice(None))
        return np.einsum("so,soa->sa", sample.frequencies(block), undo)

    def preparation(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the diagonals (a, b) for which the corrected parities follow the PTM a R b.

        The stated preparation error shrinks the inputs. Calibration takes it for readout error, so
        undoing readout stretches the outputs by as much.
        """
        qubits = list(self.blocks[block].qubits)
        shrink = np.where(digits(4, len(qubits)), self._polarisation[qubits], 1.0).prod(axis=1)
        return 1 / shrink if 0 in self.samples else np.ones_like(shrink), shrink

    def as_observed(self, block: int, ptm: np.ndarray) -> np.ndarray:
        """Return the PTM that the corrected parities follow if the noisy gate has ``ptm``."""
        after, before = self.preparation(block)
        return after[:, None] * ptm * before

    def of_observed(self, block: int, functionals: np.ndarray) -> np.ndarray:
        """Turn functions of one layer's noise into functions of the observed PTM."""
        after, before = self.preparation(block)
        of_gate = noise_functionals(functionals, self.blocks[block].ptm, self.options.site)
        return of_gate / after[:, None] / before

    def dual(
        self, depth: int, block: int, guess: np.ndarray | None = None, mixing: float = 0.0
    ) -> Dual:
        """Return a block's dual, tuned to its readout and by default to the noiseless gate.

        The tuning is rounded to a factor of two, so that like blocks share a solve.
        """
        guess = self.blocks[block].ptm if guess is None else guess
        probabilities = self.samples[depth].probabilities[block]
        if self.options.dual == "shadow":
            return shared_dual(0 * guess, probabilities)
        contrast = self.readout.contrast[list(self.blocks[block].qubits)].mean(axis=1)
        contrast = np.maximum(1 - rounded(1 - contrast), LEAST_CONTRAST)
        return shared_dual(guess, probabilities, contrast, float(rounded(np.array(mixing))))

    def readout_crosstalk(self) -> dict[tuple[int, int], Grouped]:
        """Return ``Readout.crosstalk`` both ways between the qubits of each coupler or gate."""
        pairs = {*map(tuple, self.options.coupling_map or ())}
        pairs |= {block.qubits for block in self.blocks if block.width == 2}
        found = {(a, b): self.readout.crosstalk(a, b) for x in pairs for a, b in (x, x[::-1])}
        return {pair: size for pair, size in sorted(found.items()) if size is not None}

    @cached_property
    def correlated(self) -> np.ndarray:
        """For each pair of qubits, whether their readout errors are significantly correlated."""
        if (correlation := self.readout.correlation) is None:
            return np.zeros((self.num_qubits, self.num_qubits), dtype=bool)
        return correlation.score > critical_score(FLAG_LEVEL, correlation.score.size // 2)

    @cached_property
    def readout_spoils_pairs(self) -> bool:
        """Whether two blocks hold three qubits whose readouts err together."""
        inside = np.argwhere(self.correlated & (self.block_of == self.block_of[:, None]))
        return any(np.any(self.correlated[a] & self.correlated[b]) for a, b in inside)

    def readout_warning(self, qubits: Iterable[int]) -> str | None:
        """Say so if three of the qubits' readouts err together, since only pairs are corrected."""
        involved = np.array([q for q in qubits if self.correlated[q].sum() > 1], dtype=int)
        links = self.correlated[np.ix_(involved, involved)].astype(np.float32)
        if not (in_triangle := np.any(links @ links * links, axis=1)).any():
            return None
        return (
            f"The readout errors of {self.name(involved[in_triangle])} come together. "
            "Only pairs are corrected for, so χ entries that involve three of these qubits are "
            "biased, and so is the crosstalk between two blocks that hold three."
        )

    def names(self, supports: Iterable[Iterable[int]]) -> str:
        """Return sets of qubits as a message lists them."""
        names = [self.name(qubits) for qubits in supports]
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        return ", ".join(names[:_NAMED]) + more

    def name(self, qubits: Iterable[int]) -> str:
        """Return qubits as a message names them."""
        qubits = [int(qubit) for qubit in qubits]
        text = f"qubit {qubits[0]}" if len(qubits) == 1 else f"qubits {qubits}"
        physical = self.options.physical_qubits
        if physical is None or (mapped := [physical[qubit] for qubit in qubits]) == qubits:
            return text
        return f"{text} (physical {mapped[0] if len(mapped) == 1 else mapped})"


def rounded(error: np.ndarray) -> np.ndarray:
    """Round error rates to powers of two, and tiny ones to zero."""
    return np.where(error > 1e-6, 2.0 ** np.round(np.log2(np.clip(error, 1e-6, 1))), 0.0)
