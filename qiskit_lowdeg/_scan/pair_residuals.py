"""What the model of a pair of blocks leaves unexplained, and the terms that this proposes."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import FLAG_LEVEL, MAX_PAIR_TERMS, ONE_EVENT
from qiskit_lowdeg._model.fitted import FLIP, ROTATION, Term
from qiskit_lowdeg._model.pair import mixed_with
from qiskit_lowdeg._paulis import weights
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.pair_scan import Scored, critical_scores
from qiskit_lowdeg._scan.pair_statistics import PairStatistics
from qiskit_lowdeg._statistics import critical_score

Sides = tuple[Features, Features]


def place_of(sides: Sides, term: Term) -> tuple[int, int, int]:
    """Return where a term stands in the arrays of ``PairStatistics``."""
    p, q = (int(np.searchsorted(x.paulis, p)) for x, p in zip(sides, term.paulis, strict=True))
    return term.kind, p, q


@dataclass(frozen=True, eq=False)
class PairResiduals:
    """One layer's angles and rates beyond the model's, laid out as in ``PairStatistics``.

    Attributes:
        sides: The features of the two blocks.
        values: The residuals.
        scored: The same, with errors and scores that allow for rare events.
        evidence: The best score of each, by that or by any one depth alone.
    """

    sides: Sides
    values: Grouped
    scored: Scored
    evidence: np.ndarray

    @classmethod
    def of(cls, statistics: PairStatistics, by_depth: Mapping[int, Grouped]) -> PairResiduals:
        """Combine and judge the residuals of each depth."""
        values = statistics.combine(by_depth)
        scored, suspected = statistics.judge(values)
        evidence = scored.score.copy()
        rates = evidence[FLIP, :-1, :-1]
        best = np.unravel_index(np.argmax(rates), rates.shape)
        rates[best] = max(rates[best], suspected[best])
        # Repetition may show a sum of terms clearly while none of them stands out alone.
        for depth in statistics.depths[1:]:
            seen = by_depth[depth].with_stderr_at_least(np.sqrt(statistics.shot_noise(depth)))
            seen = seen.with_floor(ONE_EVENT / statistics.data.samples[depth].num_shots)
            evidence = np.maximum(evidence, seen.score)
        values = replace(values, deviations=values.deviations.astype(np.float32))  # pairs are many
        return cls(statistics.sides, values.with_stderr_at_least(scored.stderr), scored, evidence)

    @property
    def weights(self) -> np.ndarray:
        """The weight of each pair of Paulis; infinite for an error of any kind."""
        left, right = (np.append(weights(side.width)[side.paulis], np.inf) for side in self.sides)
        return np.add.outer(left, right)

    def _excess(self, held: Collection[Term]) -> np.ndarray:
        """Return by how much each term that is not ``held`` passes the score for a proposal."""
        data = self.sides[0].data
        (listed, strict), light = critical_scores(data), self.weights <= max(data.options.degree, 2)
        excess = np.maximum(self.evidence - strict, np.where(light, self.scored.score - listed, -1))
        excess[:, -1] = excess[:, :, -1] = -1
        for term in held:
            excess[place_of(self.sides, term)] = -1
        return excess

    def shows_crosstalk(self, held: Collection[Term]) -> bool:
        """Whether the evidence for some further term passes the level of a warning."""
        strict = critical_scores(self.sides[0].data)[1]
        return bool(np.any((self.evidence > strict) & (self._excess(held) > 0)))

    def proposals(self, held: Collection[Term]) -> dict[Term, float]:
        """Return the terms that should join those ``held``, with first guesses of their sizes."""
        (left, right), data, excess = self.sides, self.sides[0].data, self._excess(held)
        # Three detectors that err together look like a shared flip, and have their own warning.
        if np.any(excess[ROTATION] > 0) or data.readout_warning(left.qubits + right.qubits):
            excess[FLIP] = -1
        blocks, room = (left.block, right.block), max(MAX_PAIR_TERMS - len(held), 0)
        order = np.argsort(-excess, axis=None)[:room]
        places = np.transpose(np.unravel_index(order[excess.flat[order] > 0], excess.shape))
        found = [
            Term(kind, blocks, (int(left.paulis[p]), int(right.paulis[q])))
            for kind, p, q in places.tolist()
        ]
        if left.model is None or right.model is None:
            return dict.fromkeys(found, 0.0)
        if len(data.depths) > 1:
            mixed = (other for term in found for other in mixed_with(data.blocks, term))
            found = [term for term in dict.fromkeys(mixed) if term not in held][:room]
        # A rotation also looks like a flip, and under a twirl only like one, so it goes first.
        rotations = [term._replace(kind=ROTATION) for term in found]
        clear = self.scored.score > critical_score(FLAG_LEVEL, 1)
        guesses = np.arcsin(np.clip(self.scored.value * clear, -0.9, 0.9))
        new = {x: float(guesses[place_of(self.sides, x)]) for x in rotations if x not in held}
        return new or dict.fromkeys(found, 0.0)
