"""The errors that two blocks share, from the covariances of their outcomes.

A shared rotation moves each block's outcomes with the other's prepared state, and the solver fits
it there. A shared flip does not: each block alone sees a flip of its own. So its rate is fitted
here, to the scan's statistics, through the exact evolution of the two blocks. What the model then
leaves unexplained gives all the other terms of the pair, and the scan's proposals.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qiskit_lowdeg._fit.estimates import BlockEstimate
from qiskit_lowdeg._limits import (
    FLAG_LEVEL,
    LEAST_SCANNED_SIGNAL,
    MAX_PAIR_TERMS,
    MAX_STEPS,
    ONE_EVENT,
)
from qiskit_lowdeg._model import averages, generator
from qiskit_lowdeg._paulis import weights
from qiskit_lowdeg._scan.features import Features, undoing_functionals
from qiskit_lowdeg._scan.pair_scan import critical_scores
from qiskit_lowdeg._scan.pair_statistics import PairStatistics, connected_part
from qiskit_lowdeg._statistics import Grouped, critical_score

_NUDGE = 1e-5
_ANGLE, _RATE = 0, 1
#: A kind of term, and the places of its Paulis among either block's ``Features.paulis``.
Place = tuple[int, int, int]


class PairFit:
    """All angles and rates between two blocks, laid out as in ``PairStatistics``.

    Args:
        sides: The features of the two blocks.
        blocks: Their fits, or None if one of them is too wide for a fit.
        rotations: The angles that the solver fitted, by the places of their Paulis.

    Attributes:
        modelled: The terms of the model. Those of a pair with a wide block are of first order.
        estimate: All terms.
        terms: Their values, errors and scores, with rare events allowed for.
        proposed: First guesses of the rotations that the solver should fit too.
        surprising: Whether the evidence for some term passed the level of a warning.
        converged: Whether the rates settled.
    """

    def __init__(
        self,
        sides: tuple[Features, Features],
        blocks: tuple[BlockEstimate, BlockEstimate] | None,
        rotations: Mapping[tuple[int, int], Grouped],
    ) -> None:
        self.sides, self.blocks, self.data = sides, blocks, sides[0].data
        self.modelled: dict[Place, Grouped] = {(_ANGLE, *at): x for at, x in rotations.items()}
        self.proposed: dict[tuple[int, int], float] = {}
        self.surprising, self.converged = False, True
        self._angle_slopes: dict[Place, float] = {}
        self._draws: dict[tuple[Place, int], np.ndarray] = {}
        # Z frames reverse some rotations in some settings; the average over them is not modelled.
        reversed_by_z = self.data.interleave == "z" and not all(
            sides[0].unframed[p] and sides[1].unframed[q] for p, q in rotations
        )
        self._statistics = PairStatistics(*sides, 1 if reversed_by_z else np.inf)
        self._shape = 2, len(sides[0].paulis) + 1, len(sides[1].paulis) + 1
        found = self._evaluate()
        while found and len(self.modelled) < MAX_PAIR_TERMS:
            if blocks and len(self.data.depths) > 1:
                gates = [block.model.block for block in blocks]
                mixed = [
                    (kind, *at) for kind, p, q in found for at in averages.mixed_with(gates, p, q)
                ]
                found = [at for at in dict.fromkeys(mixed) if at not in self.modelled]
                found = found[: MAX_PAIR_TERMS - len(self.modelled)]
            # A rotation also looks like a flip, and under a twirl only like one, so it goes first.
            new = [at[1:] for at in found if blocks and (_ANGLE, *at[1:]) not in self.modelled]
            if new:
                clear = self.terms.score[_ANGLE] > critical_score(FLAG_LEVEL, 1)
                angles = np.arcsin(np.clip(self.terms.value[_ANGLE] * clear, -0.9, 0.9))
                self.proposed = {at: float(angles[at]) for at in new}
                break
            self.modelled |= {at: self.estimate[at] * float(not blocks) for at in found}
            found = self._evaluate()
        if blocks and len(self.data.depths) == 1:
            self._read_angles_jointly()
        del self._residual, self._statistics  # they are large, and a layer has many pairs

    def _read_angles_jointly(self) -> None:
        """Take one Newton step from the solver's angles to those of the joint outcomes.

        The solver reads each block's outcomes given the other's prepared state. With a single depth
        the pair's evolution is exact, and the other's outcomes lower the error by a fifth.
        """
        shot_noise = self._statistics.shot_noise(1)
        for at, slope in self._angle_slopes.items():
            term = replace(self.modelled[at] + self._residual[at] * (1 / slope), floor=0.0)
            missing = max(shot_noise[at] / slope**2 - term.stderr**2, 0)
            self.modelled[at] = term.with_floor(np.sqrt(missing + self.data.one_event**2))
        self._collect_terms()

    def _collect_terms(self) -> None:
        """Set ``estimate`` and ``terms``: the modelled terms, and the residuals for all others."""
        estimate = self._residual * 1.0
        for at, term in self.modelled.items():
            estimate.value[at], estimate.deviations[:, *at] = term.value, term.deviations
        self.terms = self._statistics.judge(estimate)[0]
        for at, term in self.modelled.items():
            self.terms.stderr[at], self.terms.score[at] = term.stderr, term.score
        missing = np.sqrt(np.maximum(self.terms.stderr**2 - estimate.stderr**2, 0))
        self.estimate = estimate.with_floor(missing)

    def _evaluate(self) -> list[Place]:
        """Fit the modelled terms, and return the others that stand out, the clearest first."""
        statistics = self._statistics
        residuals = self._fit_flips() if self.blocks else self._fit_to_first_order()
        self._residual = statistics.combine(residuals)
        unexplained, suspected = statistics.judge(self._residual)
        self._collect_terms()

        listed, strict = critical_scores(self.data)
        scores = unexplained.score.copy()
        best = np.unravel_index(np.argmax(scores[_RATE, :-1, :-1]), np.subtract(self._shape[1:], 1))
        scores[_RATE][best] = max(scores[_RATE][best], suspected[best])
        # Repetition may show a sum of terms clearly while none of them stands out alone.
        for depth in statistics.depths[1:]:
            event = ONE_EVENT / self.data.samples[depth].num_shots
            missing = np.maximum(statistics.shot_noise(depth) - residuals[depth].stderr ** 2, 0)
            scores = np.maximum(
                scores, residuals[depth].with_floor(np.sqrt(missing + event**2)).score
            )
        light = self.weights <= max(self.data.options.degree, 2)
        excess = np.maximum(scores - strict, np.where(light, unexplained.score - listed, -1))
        excess[:, -1] = excess[:, :, -1] = -1
        for at in self.modelled:
            excess[at] = -1
        self.surprising |= bool(np.any((scores > strict) & (excess > 0)))
        # Three detectors that err together look like a shared flip, and have their own warning.
        if np.any(excess[_ANGLE] > 0) or self.data.readout_warning(
            self.sides[0].qubits + self.sides[1].qubits
        ):
            excess[_RATE] = -1
        order = np.argsort(-excess, axis=None)[: MAX_PAIR_TERMS - len(self.modelled)]
        places = np.transpose(np.unravel_index(order[excess.flat[order] > 0], self._shape))
        return [(kind, p, q) for kind, p, q in places.tolist()]

    @property
    def weights(self) -> np.ndarray:
        """The weight of each pair of Paulis; infinite for an error of any kind."""
        left, right = (np.append(weights(side.width)[side.paulis], np.inf) for side in self.sides)
        return np.add.outer(left, right)

    def point(self) -> np.ndarray:
        """Return the modelled terms as an array."""
        point = np.zeros(self._shape)
        for at, term in self.modelled.items():
            point[at] = term.value
        return point

    def noise(self, point: np.ndarray) -> np.ndarray:
        """Return the PTM of the pair's noise with these terms; the first block is the higher."""
        assert self.blocks is not None
        return averages.pair_noise(self._reduced(point), *point[:, :-1, :-1])

    def _reduced(self, point: np.ndarray) -> list:
        """Return the blocks' reduced models if the shared angles were those of ``point``."""
        assert self.blocks is not None
        change = np.subtract(*(averages.rate_of_angle(x[_ANGLE])[0] for x in (point, self.point())))
        totals = change.sum(axis=1)[:-1], change.sum(axis=0)[:-1]
        return [
            averages.with_rates(block.reduced, np.arange(len(total)), total)
            for block, total in zip(self.blocks, totals, strict=True)
        ]

    def _predict(self, point: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """Return, for each depth, the pair's connected part and the statistics that it gives."""
        interleave, models = self.data.interleave, self._reduced(point)
        sizes, gate = [4**m.width for m in models], np.kron(*(m.block.ptm for m in models))
        angles, rates = point[:, :-1, :-1]
        powers: dict[int, np.ndarray] = {}
        result: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        for depth in self._statistics.depths:
            if depth == 1 or (interleave and len(result) == 1):
                if depth > 1:
                    models = [averages.frame_averaged(model, interleave) for model in models]
                if depth > 1 and interleave == "twirl":
                    angles, rates = 0 * angles, rates + averages.rate_of_angle(angles)[0]
                noise = averages.pair_noise(models, angles, rates)
                powers = {1: gate @ noise if models[0].site == "before" else noise @ gate}
            connected, alone = connected_part(_power(powers, depth), sizes)
            functionals = [undoing_functionals(*x, depth) for x in zip(models, alone, strict=True)]
            result[depth] = connected, self._statistics.expected(connected, functionals)
            result[depth][1][_RATE] *= np.outer(*(x.signal_left(depth).value for x in self.sides))
        return result

    def _fit_flips(self) -> dict[int, Grouped]:
        """Fit the modelled rates by weighted least squares, and return each depth's residuals."""
        statistics, depths = self._statistics, self._statistics.depths
        flips = [at for at in self.modelled if at[0] == _RATE]
        index = tuple(np.array(flips, dtype=int).reshape(-1, 3).T)
        for _ in range(MAX_STEPS):
            point = self.point()
            predicted = self._predict(point) if point.any() or flips else {}
            residuals = {
                k: statistics.measure(k, predicted[k][0]) - predicted[k][1]
                if predicted
                else statistics.measure(k)
                for k in depths
            }
            slopes = {
                at: self._slopes(at, predicted, residuals) for at in self.modelled if predicted
            }
            self._angle_slopes = {at: slopes[at][1][at] for at in slopes.keys() - flips}
            for k in predicted:
                residuals[k].deviations[:] -= self._decay_errors(k, predicted[k][1])
                for at in slopes.keys() - flips:
                    residuals[k].deviations[:] -= np.multiply.outer(
                        self.modelled[at].deviations, slopes[at][k]
                    )
            if not flips:
                return residuals
            design = np.array([[slopes[at][k][index] for at in flips] for k in depths]).mT
            calibration = np.array([statistics.null.errors[k][0][index[1:]] for k in depths])
            shots = np.array([statistics.shot_noise(k)[index] for k in depths])
            scatter = np.array([residuals[k].stderr[index] for k in depths]) ** 2
            events = [[(ONE_EVENT / self.data.samples[k].num_shots) ** 2] for k in depths]
            variances = np.maximum(scatter, shots) + events
            weighted = design / (variances + calibration**2)[:, :, None]
            gains = weighted @ np.linalg.pinv(np.sum(design.mT @ weighted, axis=0), hermitian=True)
            parts = [residuals[k][index] @ gain for k, gain in zip(depths, gains, strict=True)]
            floor = np.einsum("kt,ktf->f", variances - scatter, gains**2)
            floor += np.sum(np.einsum("kt,ktf->tf", calibration, gains) ** 2, axis=0)
            step = sum(parts[1:], parts[0]).with_floor(np.sqrt(floor))
            # The statistics grow exponentially with a rate, so a long step up would overshoot.
            change = np.clip(
                step.value, -0.1 - np.abs(point[index]), 0.2 / depths[-1] + point[index].clip(0) / 2
            )
            for i, at in enumerate(flips):
                self.modelled[at] = step[i] + (point[at] + change[i] - step.value[i])
                for k in depths:
                    residuals[k] -= step[i].along(slopes[at][k])
            self.converged = bool(
                np.all(np.abs(step.value) < np.maximum(step.stderr, 0.02 * point[index]))
            )
            if self.converged:
                break
        return residuals

    def _slopes(
        self,
        at: Place,
        predicted: dict[int, tuple[np.ndarray, np.ndarray]],
        residuals: dict[int, Grouped],
    ) -> dict[int, np.ndarray]:
        """Return how fast each depth's residuals fall as one term grows.

        Few settings inform a joint flip, so those that were drawn may respond more or less than the
        average one. That difference is found once, and then scales with the slope.
        """
        nudged = self.point()
        nudged[at] += _NUDGE
        slopes = {}
        for depth, (connected, expected) in self._predict(nudged).items():
            slope = (expected - predicted[depth][1]) / _NUDGE
            if at[0] == _RATE and (at, depth) not in self._draws:
                moved = self._statistics.measure(depth, connected).value - expected
                drawn = (residuals[depth].value - moved) / _NUDGE
                self._draws[at, depth] = (drawn - slope) / np.linalg.norm(slope)
            slopes[depth] = slope + self._draws.get((at, depth), 0.0) * np.linalg.norm(slope)
        return slopes

    def _decay_errors(self, depth: int, predicted: np.ndarray) -> np.ndarray:
        """Return what the errors of the blocks' remaining signals do to the predicted rates."""
        left, right = (side.signal_left(depth).deviations for side in self.sides)
        return predicted * [[[0]], [[1]]] * (left[:, None, :, None] + right[:, None, None, :])

    def _fit_to_first_order(self) -> dict[int, Grouped]:
        """Solve for each term alone, as a pair with a wide block must.

        The features undo each block's decay, the term's part included. So a rotation is seen as the
        angle tan θ and as the rate tan²θ / 4, and a flip at the rate r as (e^{4r} - 1) / 4.
        """
        seen = self._statistics.measure(1)
        judged = self._statistics.judge(seen)[0]
        for at in sorted(self.modelled):
            term = seen[at] * 1.0
            term = term.with_floor(np.sqrt(max(judged.stderr[at] ** 2 - term.stderr**2, 0)))
            seen.value[at] = 0
            if at[0] == _ANGLE:
                for shown in at[1:], (-1, at[2]), (at[1], -1), (-1, -1):
                    seen.value[_RATE, *shown] -= term.value**2 / 4
                    seen.deviations[:, _RATE, *shown] -= term.value / 2 * term.deviations
                self.modelled[at] = term.apply(np.arctan(term.value), 1 / (1 + term.value**2))
            else:
                seen.value[_RATE, [-1, at[1], -1], [at[2], -1, -1]] -= term.value
                growth = max(1 + 4 * term.value, LEAST_SCANNED_SIGNAL)
                self.modelled[at] = term.apply(np.log(growth) / 4, 1 / growth)
        return {1: seen}

    def chances(self) -> dict[Place, Grouped]:
        """Return, for each modelled term, the chance that it flips the two blocks."""
        result = {}
        for at, term in self.modelled.items():
            if at[0] == _RATE:
                result[at] = term.apply(*generator.flip_probability(term.value))
            else:  # the square of a noisy angle is too large by its variance
                chance = np.sin(term.value / 2) ** 2 - term.stderr**2 / 4
                result[at] = term.apply(chance, np.sin(term.value) / 2)
        return result


def _power(known: dict[int, np.ndarray], depth: int) -> np.ndarray:
    if depth not in known:
        known[depth] = _power(known, depth // 2) @ _power(known, depth - depth // 2)
    return known[depth]
