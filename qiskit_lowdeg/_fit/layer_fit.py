"""The whole fit: the solver takes the declared couplers, and then what the scan proposes."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._fit.checks import Goodness, check_block
from qiskit_lowdeg._fit.drift import shapes_in_time
from qiskit_lowdeg._fit.estimates import BlockEstimate, shared_angles
from qiskit_lowdeg._fit.pair_fit import PairFit
from qiskit_lowdeg._fit.solver import Solver, Term
from qiskit_lowdeg._limits import (
    MAX_NEIGHBOURS,
    MAX_PROPOSED_PAIRS,
    MAX_QUBITS_ALL_COUPLED,
    MAX_ROUNDS,
)
from qiskit_lowdeg._model.averages import mixed_with
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.options import check_scan
from qiskit_lowdeg._rows.shot_order import shots_keep_their_order
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.pair_scan import PairScan, critical_scores
from qiskit_lowdeg._scan.triple_scan import TripleScan, scan_triples
from qiskit_lowdeg._threads import in_threads

Pair = tuple[int, int]


def undetermined_blocks(data: Dataset) -> list[int]:
    """Return the blocks whose design cannot determine all of their noise."""
    lacking = [b for b, cells in enumerate(data.samples[1].probabilities) if not cells.all()]
    return [block for block in lacking if not data.dual(1, block).complete]


def hidden_couplings(data: Dataset) -> list[list[int]]:
    """Return the pairs of qubits whose ZZ, if too weak to be found, no other parameter absorbs.

    Where the gates keep Z, such a ZZ acts like slow noise. A twirl makes it act like flips.
    """
    moves_z = np.zeros(data.num_qubits, dtype=bool)
    for block in data.blocks if len(data.depths) > 1 and data.interleave != "twirl" else ():
        moves_z[list(block.qubits)] = np.diag(block.ptm)[3 * 4 ** np.arange(block.width)] < 1 - 1e-6
    apart = data.block_of[:, None] < data.block_of
    return np.argwhere((moves_z[:, None] | moves_z) & apart).tolist()


class LayerFit:
    """The fitted model of a layer.

    Attributes:
        blocks: Each block's parameters; None above two qubits, where they are too many.
        scan: The first-order terms between all blocks.
        pairs: The pairs of blocks that a coupler joins or the scan found, with their terms.
        left_out: The pairs with crosstalk that a limit kept out of the model.
        critical: The score from which a listed term is significant.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        check_scan(data.num_qubits, 2)
        if lacking := undetermined_blocks(data):
            raise Undetermined(
                "This design cannot determine all of the noise on "
                f"{data.name(data.blocks[lacking[0]].qubits)}: the settings lack preparations or "
                "measurements that it needs. chi() gives the entries that it does determine."
            )
        self.critical = critical_scores(data)[0]
        self.pairs: dict[Pair, PairFit] = {}
        self.left_out: set[Pair] = set()
        self.blocks: list[BlockEstimate | None] = [None] * len(data.blocks)
        self._solver = Solver(data)
        self._features: dict[int, Features] = {}
        self._couplers = data.options.coupling_map or []
        if data.options.coupling_map is None and data.num_qubits <= MAX_QUBITS_ALL_COUPLED:
            self._couplers = hidden_couplings(data)
        added = dict.fromkeys(self._declared_terms(), 0.0)
        for _ in range(MAX_ROUNDS):
            self._refit(self._within_limits(added))
            added = {
                Term(*key, p + 1, q + 1): angle
                for key, pair in self.pairs.items()
                for (p, q), angle in pair.proposed.items()
                if key not in self.left_out
            }
            if not added:
                break
        self.left_out |= {(term.first, term.second) for term in added}

    @property
    def features(self) -> list[Features]:
        """Every block's side of the scan."""
        return [self._features[index] for index in range(len(self.data.blocks))]

    def _coupled_pairs(self) -> set[Pair]:
        """Return the pairs of blocks that a declared coupler joins."""
        ends = [sorted(self.data.block_of[pair].tolist()) for pair in self._couplers]
        return {(a, b) for a, b in ends if a != b}

    def _declared_terms(self) -> list[Term]:
        """Return each declared coupler's ZZ between fitted blocks, and the terms it mixes with."""
        data, terms = self.data, []
        for coupler in self._couplers:
            ends = sorted((int(data.block_of[qubit]), qubit) for qubit in coupler)
            (a, _), (b, _) = ends
            if a != b and max(data.blocks[a].width, data.blocks[b].width) <= 2:
                p, q = (3 * 4 ** data.blocks[block].qubits.index(qubit) for block, qubit in ends)
                gates = data.blocks[a], data.blocks[b]
                mixed = mixed_with(gates, p - 1, q - 1)[: None if len(data.depths) > 1 else 1]
                terms += [Term(a, b, here + 1, there + 1) for here, there in mixed]
        return terms

    def _within_limits(self, added: dict[Term, float]) -> dict[Term, float]:
        """Leave out the terms that would give a block more neighbours than its model can hold."""
        neighbours: list[set[int]] = [set() for _ in self.data.blocks]
        for a, b, _, _ in [*self._solver.terms, *added]:
            if b in neighbours[a] or max(len(neighbours[a]), len(neighbours[b])) < MAX_NEIGHBOURS:
                neighbours[a].add(b)
                neighbours[b].add(a)
            else:
                self.left_out.add((a, b))
        return {term: angle for term, angle in added.items() if term[:2] not in self.left_out}

    def _refit(self, added: dict[Term, float]) -> None:
        """Fit with further rotations, and look again at every pair that they touch."""
        data, solver, earlier = self.data, self._solver, dict(self._features)
        solver.fit(added)
        self._angles = shared_angles(solver)

        def estimate(index: int) -> BlockEstimate | None:
            fit, known = solver.fits.get(index), self.blocks[index]
            if known and known.is_current(fit):
                return known
            return BlockEstimate(solver, fit, self._angles) if fit else None

        def features(index: int) -> Features:
            if (block := self.blocks[index]) is None:
                return Features(data, index)
            return Features(data, index, block.fit.model, block.links, block.fit.depths)

        indices = range(len(data.blocks))
        self.blocks = in_threads(estimate, indices)
        touched = sorted({b for term in added for b in term[:2]} | set(indices) - earlier.keys())
        self._features |= {index: features(index) for index in touched}
        if not earlier:
            self.scan = PairScan(self.features)
        elif moved := [b for b in touched if earlier[b].usable != self._features[b].usable]:
            self.scan.rescan([self._features[block] for block in moved], self.features)

        self._rotations: dict[Pair, dict[Pair, int]] = {}
        for place, (a, b, p, q) in enumerate(solver.terms):
            self._rotations.setdefault((a, b), {})[p - 1, q - 1] = place
        found = np.argwhere(np.triu(self.scan.evidence > 0, 1))
        found = found[np.argsort(-self.scan.evidence[tuple(found.T)], kind="stable")]
        candidates = [(a, b) for a, b in found.tolist() if (a, b) not in self._rotations]
        self.left_out |= set(candidates[MAX_PROPOSED_PAIRS:])
        keys = sorted(
            {
                *self._rotations,
                *self.pairs,
                *self._coupled_pairs(),
                *candidates[:MAX_PROPOSED_PAIRS],
            }
        )
        keys = [key for key in keys if key not in self.pairs or set(key) & set(touched)]
        for key, pair in zip(keys, in_threads(self.pair, keys), strict=True):
            pair.surprising |= key in self.pairs and self.pairs[key].surprising
            self.pairs[key] = pair

    def pair(self, key: Pair) -> PairFit:
        """Return all terms between two blocks, the lower index first."""
        first, second = (self.blocks[block] for block in key)
        rotations = {at: self._angles[place] for at, place in self._rotations.get(key, {}).items()}
        sides = self._features[key[0]], self._features[key[1]]
        return PairFit(sides, (first, second) if first and second else None, rotations)

    @cached_property
    def triples(self) -> TripleScan | None:
        """The terms on three blocks, at degree 3."""
        wanted = self.data.options.degree > 2 and len(self.blocks) > 2
        return scan_triples(self.features, self.critical) if wanted else None

    @cached_property
    def clusters(self) -> list[list[int]]:
        """The sets of three or more blocks that may share one error.

        Such an error makes each two of its blocks flip together, so its pairs close triangles.
        """
        flipping = {key for key, pair in self.pairs.items() if pair.point()[1].any()}
        partners: dict[int, list[int]] = {}
        for a, b in sorted(flipping):
            partners.setdefault(a, []).append(b)
        triangles: list[tuple[int, ...]] = [
            (a, *others)
            for a, later in partners.items()
            for others in combinations(later, 2)
            if others in flipping
        ]
        for labels, _, _ in self.triples.significant(self.critical) if self.triples else ():
            triangles.append(tuple(block for block, _ in labels))
        joined = DisjointSet(block for triangle in triangles for block in triangle)
        for a, b, c in triangles:
            joined.merge(a, b)
            joined.merge(a, c)
        return [sorted(members) for members in joined.subsets()]

    @cached_property
    def goodness(self) -> list[Goodness | None]:
        """The tests of each fitted block."""
        order = shapes_in_time(self.data), shots_keep_their_order(self.data.original)
        return in_threads(lambda block: check_block(block, *order) if block else None, self.blocks)
