"""The fitted model of a layer: a value that holds every parameter with its error, and no data.

Two things measure an error. The scatter between groups of settings assumes nothing, and carries the
correlations between blocks. The model's own covariance holds where settings are too few to show a
scatter, and includes the priors. Each result gets the larger of the two.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from qiskit_lowdeg._grouped import Grouped, new_sources
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model import generator, record_chain
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._model.swap import Swap

#: The kinds of a term between blocks: a rotation by an angle, or a Pauli error at a rate.
ROTATION, FLIP = 0, 1


class Term(NamedTuple):
    """An error that spans blocks: its kind, the blocks, ascending, and its Pauli on each."""

    kind: int
    blocks: tuple[int, ...]
    paulis: tuple[int, ...]

    def chance(self, size: Grouped) -> Grouped:
        """Return the chance that this term, with some angle or rate, flips its blocks."""
        if self.kind == FLIP:
            return size.apply(*generator.flip_probability(size.value))
        # The square of a noisy angle is too large by its variance.
        return size.apply(np.sin(size.value / 2) ** 2 - size.stderr**2 / 4, np.sin(size.value) / 2)

    def rate(self, size: Grouped) -> Grouped:
        """Return the rate of the flip that each of its blocks sees alone."""
        return size if self.kind == FLIP else size.apply(*generator.rate_of_angle(size.value))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The errors of a vector of parameters.

    Attributes:
        deviations: Each group of settings' part in them.
        dof: The degrees of freedom of their scatter.
        root: R, such that Rᵀ R is the model's covariance.
        of_priors: The part of that covariance that is due to the priors.
        sources: A name for each row of R, which is an independent source of error.
        unexplained: The names and the rows of further sources, for what the model does not hold.
            They widen the error bars, but are no noise in the values, and so not in the covariance.
    """

    deviations: np.ndarray
    dof: float
    root: np.ndarray
    of_priors: np.ndarray
    sources: np.ndarray
    unexplained: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    @classmethod
    def of(
        cls, deviations: np.ndarray, dof: float, root: np.ndarray, of_priors: np.ndarray
    ) -> Uncertainty:
        """Return the errors of a new fit, whose sources are independent of all others."""
        return cls(deviations, dof, root, of_priors, new_sources(len(root)))

    @classmethod
    def joined(cls, parts: Sequence[Uncertainty]) -> Uncertainty:
        """Return the errors of several independent fits' parameters, one after another."""
        return cls(
            np.hstack([part.deviations for part in parts]),
            min(part.dof for part in parts),
            linalg.block_diag(*(part.root for part in parts)),
            linalg.block_diag(*(part.of_priors for part in parts)),
            np.concatenate([part.sources for part in parts]),
        )

    def mapped(self, matrix: np.ndarray) -> Uncertainty:
        """Return the errors of the matrix times the parameters."""
        moved = self.deviations @ matrix.T, self.dof, self.root @ matrix.T
        return Uncertainty(*moved, matrix @ self.of_priors @ matrix.T, self.sources)

    def with_bounds(self, moves: np.ndarray) -> Uncertainty:
        """Add errors that no scatter shows. Each row is how far one moves every parameter."""
        root, of_priors = np.vstack([self.root, moves]), self.of_priors + moves.T @ moves
        sources = np.append(self.sources, new_sources(len(moves)))
        return Uncertainty(self.deviations, self.dof, root, of_priors, sources)

    def widened(self, moves: np.ndarray) -> Uncertainty:
        """Add ``unexplained`` errors to a finished fit, in rows as for :meth:`with_bounds`."""
        return replace(self, unexplained=(*self.unexplained, (new_sources(len(moves)), moves)))

    def with_unexplained_as_bounds(self) -> Uncertainty:
        """Move those into the covariance, so that they count when values are weighed."""
        if not self.unexplained:
            return self
        return self.with_bounds(np.vstack([moves for _, moves in self.unexplained]))

    def covariance(self, places: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the model's covariance of some parameters."""
        return self.root[:, places].T @ self.root[:, places]

    def function(self, value: np.ndarray | float, slopes: np.ndarray) -> Grouped:
        """Return a function from its value and its derivatives by the first parameters."""
        flat, count, shape = slopes.reshape(len(slopes), -1), len(slopes), slopes.shape[1:]
        deviations, moves = self.deviations[:, :count] @ flat, self.root[:, :count] @ flat
        modelled = np.sum(moves**2, axis=0)
        from_priors = np.sum(flat * (self.of_priors[:count, :count] @ flat), axis=0)
        missing = np.maximum(modelled - np.sum(deviations**2, axis=0), from_priors).clip(0)
        moves *= np.sqrt(missing / np.maximum(modelled, 1e-300))
        parts = [(self.sources, moves), *((x, y[:, :count] @ flat) for x, y in self.unexplained)]
        further = tuple(
            (np.broadcast_to(names[:, None], x.shape).reshape(-1, *shape), x.reshape(-1, *shape))
            for names, x in parts
        )
        return Grouped(value, deviations.reshape(-1, *shape), self.dof, further)


@dataclass(frozen=True, eq=False)
class Twirled:
    """What the twirled and the pulses rows of a mixed run tell of a block beside its parameters.

    Attributes:
        pulse_rates: The rate of each Pauli but I in the pulses and the mean wait of one twirl.
        pulse_leakage: Each qubit's leakage in them.
        leakage_return: For each qubit, the rate at which leaked population returns in a step.
        not_adding_up: The total rate, leakage included, that one use has beyond a repeated one.
            None if the gate allows no twirl, so that the block is as the repeated rows saw it.
        repeated: The block as the repeated rows saw it.
        swap: For a gate on two qubits that keeps their Z, its swap.
    """

    pulse_rates: Grouped
    pulse_leakage: Grouped
    leakage_return: Grouped
    not_adding_up: Grouped | None
    repeated: BlockModel
    swap: Swap | None = None


class Unseen(NamedTuple):
    """What the rows of a block do not determine, and its covariance does not hold.

    Attributes:
        angles: For each Pauli but I, whether its angle is open, and was held at zero.
        infidelity: By how much those could change the fidelity. That is nothing under a twirl or at
            depth one, where the rates take up their squares.
        shallowest: The depth from which on the rows show all the other angles.
        shifts: The further error of each Bloch vector's drift along each axis.
        axial: Whether the noise was taken to be symmetric about Z.
    """

    angles: np.ndarray
    infidelity: float
    shallowest: int
    shifts: np.ndarray
    axial: bool


@dataclass(frozen=True, eq=False)
class FittedBlock:
    """A block of one or two qubits. Its rates include the flips that it shares with others.

    Attributes:
        model: The values of its parameters.
        links: Its rotations with each neighbour.
        uncertainty: The errors of the parameters, followed by the links' angles.
        free: The places of the parameters that the design could tell, and that were fitted.
        deepest: The greatest depth that was used.
        unabsorbed: For each of :attr:`angles`, the share of its θ²/4 that the rates do not give way
            to, and that therefore makes the fidelity uncertain.
        coherence_width: The width of the prior on each of its coherences c_PQ.
        twirled: What a mixed run adds.
        unseen: What is left open by a design that is short of tomography.
    """

    model: BlockModel
    links: tuple[Link, ...]
    uncertainty: Uncertainty
    free: np.ndarray
    deepest: int
    unabsorbed: np.ndarray
    coherence_width: float
    twirled: Twirled | None = None
    unseen: Unseen | None = None

    def __getitem__(self, name: str) -> Grouped:
        """Return the parameters that ``Layout`` gives this name."""
        places = self.model.layout
        return self.linear(np.equal.outer(np.arange(places.size), places[name]) * 1.0)

    def linear(self, slopes: np.ndarray) -> Grouped:
        """Return linear functions of the first parameters, which are on axis 0 of ``slopes``."""
        value = np.tensordot(self.model.values[: len(slopes)], slopes, 1)
        return self.uncertainty.function(value, slopes)

    def is_fitted(self, name: str) -> np.ndarray:
        """Return which of the parameters of one name were fitted."""
        return np.isin(self.model.layout[name], self.free)

    @property
    def angles(self) -> tuple[np.ndarray, np.ndarray]:
        """The places of the block's angles and of its links', and the Pauli here of each."""
        return angle_places(self.model, self.links)


def angle_places(model: BlockModel, links: tuple[Link, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of a block's angles and of its links', and the Pauli here of each."""
    own, places = np.arange(1, 4**model.width), model.layout
    paulis = np.concatenate([own, *(link.paulis[:, 0] for link in links)])
    return np.append(places.angles, places.size + np.arange(len(paulis) - len(own))), paulis


@dataclass(frozen=True, eq=False)
class WideBlock:
    """A block of three or four qubits, whose channel is solved at depth one.

    Attributes:
        ptm: The PTM of its noise. The errors of all its entries are too many to keep.
        first_row: Im χ[I,P] for every Pauli.
        diagonal: χ[P,P].
        shifts: The PTM's first column, for the Paulis of weight one.
    """

    ptm: np.ndarray
    first_row: Grouped
    diagonal: Grouped
    shifts: Grouped


@dataclass(frozen=True, eq=False)
class MeasuredQubit:
    """A qubit that the layer measures or resets.

    Attributes:
        block: The qubit.
        chances: Those of its chain; see ``record_chain``.
        uncertainty: The errors of the flattened chances.
        flag: Empty, unless the chain does not describe the records.
    """

    block: Block
    chances: np.ndarray
    uncertainty: Uncertainty
    flag: str = ""

    @property
    def applies(self) -> np.ndarray:
        """Which of ``record_chain.ERRORS`` the qubit has."""
        return np.isfinite(record_chain.layer_errors(self.block, self.chances))

    @cached_property
    def errors(self) -> Grouped:
        """Their values, with zero for those that it has not."""
        values = np.nan_to_num(record_chain.layer_errors(self.block, self.chances))
        return self.uncertainty.function(
            values, record_chain.error_slopes(self.block, self.chances)
        )

    def mean_chance(self, step: int) -> Grouped:
        """Return the chance of an error in one step of the chain, for a random bit."""
        slopes = np.zeros(self.chances.shape)
        slopes[step] = 0.5
        return self.uncertainty.function(self.chances[step].mean(), slopes.ravel())


@dataclass(frozen=True, eq=False)
class LayerModel:
    """The noise of a layer.

    Attributes:
        gates: The ideal blocks.
        site: Whether the noise acts ``"after"`` or ``"before"`` them.
        blocks: The noise of each block.
        terms: The angle or the rate of each error that spans blocks. A flip of two blocks includes
            those of three that hold it, as a block's rates include the flips that it shares.
        one_event: What one unexpected outcome adds to an error that repetition amplifies.
        critical: The score from which a term is significant, among all that were scanned.
        weak_flips: The total rate of joint flips that are each too weak for a term, if it is one.
        survival: The share of the shots that one layer keeps, if any were discarded. All else
            describes those that were kept.
        measured: The qubits that the layer measures or resets. ``gates`` does not hold them, and
            each block's noise is that beside random states of theirs.
        bit_terms: The angle of each rotation about a block's Pauli and the Z of such a qubit. In
            these terms, the measured qubits are numbered on from the last block.
    """

    gates: tuple[Block, ...]
    site: str
    blocks: tuple[FittedBlock | WideBlock, ...]
    terms: Mapping[Term, Grouped] = field(default_factory=dict)
    one_event: float = 0.0
    critical: float = 0.0
    weak_flips: Grouped | None = None
    survival: Grouped | None = None
    measured: tuple[MeasuredQubit, ...] = ()
    bit_terms: Mapping[Term, Grouped] = field(default_factory=dict)

    def fitted_blocks(self) -> Iterator[FittedBlock]:
        """Yield the blocks of one or two qubits."""
        return (block for block in self.blocks if isinstance(block, FittedBlock))

    def terms_by_blocks(self) -> dict[tuple[int, ...], dict[Term, Grouped]]:
        """Return the terms of each pair and triple of blocks that has any."""
        found: dict[tuple[int, ...], dict[Term, Grouped]] = {}
        for term, size in self.terms.items():
            found.setdefault(term.blocks, {})[term] = size
        return found

    def flips_holding(self, term: Term) -> list[Term]:
        """Return the model's flips of two blocks that include a term on three."""
        ends = list(zip(term.blocks, term.paulis, strict=True))
        pairs = [Term(FLIP, (a, b), (p, q)) for (a, p), (b, q) in combinations(ends, 2)]
        return [pair for pair in pairs if pair in self.terms and pair != term]

    def independent_terms(self) -> dict[Term, Grouped]:
        """Return the terms as independent errors: flips of two blocks without those of three."""
        terms = dict(self.terms)
        for term, size in self.terms.items():
            for pair in self.flips_holding(term) if len(term.blocks) > 2 else ():
                terms[pair] -= term.rate(size)
        return terms

    def is_in_rates(self, term: Term) -> bool:
        """Whether a term counts in its blocks' rates; a rotation that is a link does not."""
        narrow = all(isinstance(self.blocks[block], FittedBlock) for block in term.blocks)
        return not (term.kind == ROTATION and len(term.blocks) == 2 and narrow)

    def pauli_on_qubits(self, term: Term) -> dict[int, int]:
        """Return a term's letter, 1 to 3, on each qubit that it acts on."""
        gates = self.gates + tuple(qubit.block for qubit in self.measured)
        return {
            qubit: letter
            for block, pauli in zip(term.blocks, term.paulis, strict=True)
            for place, qubit in enumerate(gates[block].qubits)
            if (letter := pauli // 4**place % 4)
        }
