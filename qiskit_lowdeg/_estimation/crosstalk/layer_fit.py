"""The joint fit of the blocks and of the crosstalk between them."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations, combinations_with_replacement

import numpy as np

from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._estimation.blocks.generator import signs
from qiskit_lowdeg._estimation.blocks.rows import Dressing
from qiskit_lowdeg._estimation.crosstalk.features import Features
from qiskit_lowdeg._estimation.crosstalk.pair_fit import PairFit
from qiskit_lowdeg._estimation.crosstalk.pair_scan import PairScan, scan
from qiskit_lowdeg._estimation.crosstalk.tile import tiles
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._inputs.options import FALSE_ALARM, check_scan, count_paulis
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._threads import in_threads

#: The most pairs of blocks that are fitted beyond first order; the most significant are taken.
MAX_FITTED_PAIRS = 400
_LARGEST_TANGLE = 0.35  # radians, accumulated on one block
_ROUNDS = 6
_SETTLED = 1.0  # the last change of a term, in units of its error


class LayerFit:
    """The blocks' generators and the terms between blocks, each computed when first needed.

    Blocks of more than two qubits have too many parameters for a fit, and get None.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self._alone: dict[int, BlockFit | None] = {}
        #: The score from which a term joins the model.
        self.critical = critical_score(FALSE_ALARM, self.count_terms(max(data.options.degree, 2)))

    def count_terms(self, degree: int) -> int:
        """Return the number of angles, rates and shifts up to a weight."""
        return 2 * (count_paulis(self.data.num_qubits, degree) - 1) + 3 * self.data.num_qubits

    @cached_property
    def undetermined(self) -> list[int]:
        """The blocks whose design cannot determine all of their noise."""
        blocks = range(len(self.data.blocks))
        lacking = [b for b in blocks if not self.data.samples[1].probabilities[b].all()]
        return [block for block in lacking if not self.data.dual(1, block).complete]

    def alone(self, block: int) -> BlockFit | None:
        """Return a block's fit with any crosstalk counted as its own noise."""
        if block in self.undetermined:
            raise Undetermined(
                "This design cannot determine all of the noise on "
                f"{self.data.name(self.data.blocks[block].qubits)}: the settings lack preparations "
                "or measurements that it needs. chi() gives the entries that it does determine."
            )
        if block not in self._alone:
            narrow = self.data.blocks[block].width <= 2
            self._alone[block] = BlockFit(self.data, block) if narrow else None
        return self._alone[block]

    @cached_property
    def features(self) -> list[Features]:
        """Every block's features."""
        blocks = range(len(self.data.blocks))
        return list(in_threads(lambda block: Features(self.data, block, self.alone(block)), blocks))

    @cached_property
    def scans(self) -> list[PairScan]:
        """The first-order terms between all blocks."""
        check_scan(self.data.num_qubits, 2)
        if len(self.data.blocks) == 1:
            return []
        return [scan(*pair) for pair in combinations_with_replacement(tiles(self.features), 2)]

    @cached_property
    def linked(self) -> list[tuple[int, int]]:
        """The pairs of blocks with a significant term between them, the most significant first."""
        found = []
        for own in self.scans:
            best = np.triu(own.evidence, 1) if own.left is own.right else own.evidence
            found += [
                (-best[i, j], own.left.blocks[i].block, own.right.blocks[j].block)
                for i, j in np.argwhere(best > self.critical)
            ]
        return [(left, right) for _, left, right in sorted(found)]

    @property
    def pairs(self) -> dict[tuple[int, int], PairFit]:
        """The fits of the linked pairs."""
        return self._joint[0]

    @property
    def blocks(self) -> list[BlockFit | None]:
        """The blocks' fits, with the significant crosstalk taken out."""
        return self._joint[1]

    @property
    def unsettled(self) -> str | None:
        """Says on which qubits the joint fit did not converge, if on any."""
        qubits = {q for key in self._joint[2] for b in key for q in self.data.blocks[b].qubits}
        if not qubits:
            return None
        return (
            f"The crosstalk on {self.data.name(sorted(qubits))} is too strong for the fit to "
            "settle, so the error rates there are not reliable. Analyse a run with "
            "repetitions=(0, 1), and look at marginal()."
        )

    def unfitted(self, own: PairScan) -> np.ndarray:
        """Return which of a scan's pairs of blocks count: each once, and none with a fit."""
        left, right = (np.array([b.block for b in tile.blocks]) for tile in (own.left, own.right))
        count = len(self.data.blocks)
        rest = ~np.isin(left[:, None] * count + right, [a * count + b for a, b in self.pairs])
        return np.triu(rest, 1) if own.left is own.right else rest

    @cached_property
    def _joint(self) -> tuple[dict[tuple[int, int], PairFit], list[BlockFit | None], list]:
        """Alternate between the pairs and the blocks until neither moves."""
        fits = [self.alone(own.block) for own in self.features]
        pairs = {
            (a, b): PairFit(self.features[a], self.features[b], self.critical)
            for a, b in self.linked[:MAX_FITTED_PAIRS]
        }
        for (a, b), deepest in self._tangled(pairs).items():
            if pairs[a, b].deepest > max(deepest, 1):
                pairs[a, b] = PairFit(self.features[a], self.features[b], self.critical, deepest)
        effects: dict[int, dict[tuple[int, int], Dressing]] = {}
        pending = [key for key, pair in pairs.items() if pair.exact]
        changes: dict[tuple[int, int], float] = {}
        for _ in range(_ROUNDS):
            moved: set[int] = set()
            for key in pending:
                both = [fit for block in key if (fit := fits[block])]
                others = [_together(effects.get(block, {}), key) for block in key]
                change, dressings = pairs[key].refine(both, others)
                changes[key] = change
                for block, dressing in zip(key, dressings, strict=True):
                    last = effects.get(block, {}).get(key)
                    if last is None or change > 0.5 or self._differ(last, dressing):
                        moved.add(block)
                    effects.setdefault(block, {})[key] = dressing
            for block in moved:
                fits[block] = BlockFit(self.data, block, _together(effects[block]), fits[block])
            pending = [key for key, pair in pairs.items() if pair.exact and moved & set(key)]
        return pairs, fits, [key for key in pending if not changes[key] < _SETTLED]

    def _tangled(self, pairs: dict[tuple[int, int], PairFit]) -> dict[tuple[int, int], float]:
        """Return a limit on the depth for rotations that clash on a block or close a triangle.

        The pairs on a block are fitted one at a time, which is exact only without these.
        """
        limits: dict[tuple[int, int], float] = {}
        for block, own in enumerate(self.data.blocks):
            turns = {key: pair.rotations(block) for key, pair in pairs.items() if block in key}
            for first, second in combinations([key for key in turns if turns[key][1]], 2):
                a, b = sum(first) - block, sum(second) - block
                clash = np.any(signs(own.width)[np.ix_(turns[first][0], turns[second][0])] < 0)
                closing = [key for key in ((a, b), (b, a)) if key in pairs]
                if clash or closing:
                    limit = _LARGEST_TANGLE / sum(angle for _, angle in turns.values())
                    for key in first, second, *closing:
                        limits[key] = min(limit, limits.get(key, np.inf))
        return limits

    def _differ(self, old: Dressing, new: Dressing) -> bool:
        """Whether the shots could tell two effects on a block apart."""
        shots = {depth: self.data.samples[depth].num_shots for depth in old.maps}
        return any(np.abs(old.maps[k] - new.maps[k]).max() ** 2 * shots[k] > 0.25 for k in shots)


def _together(
    effects: dict[tuple[int, int], Dressing], skipped: tuple[int, int] | None = None
) -> Dressing:
    """Return the product of several pairs' effects on a block; it is exact if they commute."""
    kept = [effect for key, effect in effects.items() if key != skipped]
    maps: dict[int, np.ndarray] = {}
    for effect in kept:
        maps |= {k: own @ maps[k] if k in maps else own for k, own in effect.maps.items()}
    return Dressing(
        maps,
        [error for effect in kept for error in effect.errors],
        [signal for effect in kept for signal in effect.signals],
        min((effect.deepest for effect in kept), default=np.inf),
        sum(effect.shadow for effect in kept),
    )
