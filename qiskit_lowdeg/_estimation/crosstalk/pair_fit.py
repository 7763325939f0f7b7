"""The terms between two blocks that show crosstalk, beyond first order.

The scan's statistics are kept, and the significant terms are adjusted until the exact evolution of
the two blocks would give the same statistics. This nets a rotation out of the rates, and says what
the crosstalk does to each block alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._estimation.blocks.rows import ByDepth, Dressing
from qiskit_lowdeg._estimation.crosstalk.depth_weights import DepthWeights
from qiskit_lowdeg._estimation.crosstalk.evolution import Evolution, State
from qiskit_lowdeg._estimation.crosstalk.features import Features
from qiskit_lowdeg._estimation.crosstalk.pair_scan import RateNull, Terms, least_error
from qiskit_lowdeg._estimation.crosstalk.tile import Tile
from qiskit_lowdeg._inputs.sample import NUM_GROUPS
from qiskit_lowdeg._statistics import ONE_EVENT, Grouped

# The accumulated angle and rate past which a depth is not used, as its response flattens.
_LARGEST_SIZES = np.array([0.7, 0.35])
_NOTABLE = 4.0  # the score from which a term limits the depths
_MOST_TERMS = 24
_NUDGE = 1e-5
_LARGEST_STEP = 0.5
_NEWTON_STEPS = 12
_ROWS_AT_ONCE = 4096
# A larger angle is a smaller one with a half turn of each block.
_BOUNDS = np.array([[[[-np.pi / 2]], [[-0.3]]], [[[np.pi / 2]], [[1.5]]]])


class PairFit:
    """All angles and rates between two blocks.

    Arrays of terms have shape (2, left Paulis + 1, right Paulis + 1): angles, then rates. The last
    row and column of the rates stand for an error of any kind that the model leaves unexplained;
    those of the angles are unused.

    Attributes:
        exact: Whether both blocks have a model, so that the pair can be refined.
        modelled: Which terms are part of the model of the blocks.
        estimate: The terms.
        terms: Their values, errors and scores, with rare events allowed for.
    """

    def __init__(
        self, left: Features, right: Features, critical: float, deepest: float = np.inf
    ) -> None:
        self.sides = left, right
        self.exact = bool(left.functionals and right.functionals)
        self._tiles = Tile([left], every=True), Tile([right], every=True)
        self._critical = critical
        depths = [depth for depth in left.data.depths if depth <= max(deepest, 1)]
        self._counts = {depth: self._count(depth) for depth in depths}
        self._observed = {depth: self._measure(depth) for depth in depths}
        self._point = np.zeros(self._observed[1].value.shape)
        self.modelled = np.zeros(self._point.shape, dtype=bool)
        self._choose_depths()
        self._reach = _LARGEST_STEP / self.deepest
        self._null = RateNull(*self._tiles, self._weights)
        self._shot_noise = self._angle_shot_noise()
        self._report(self._first_order())
        # Repetition may show a sum of terms clearly while none stands out alone. Such terms are
        # modelled too, so that they are not charged to the blocks.
        scores = self.terms.score.copy()
        best = np.unravel_index(np.argmax(scores[1, :-1, :-1]), scores[1, :-1, :-1].shape)
        scores[1][best] = max(scores[1][best], self._suspected[0, 0][best])
        scores[1] *= not np.any(scores[0] > critical)  # a rotation looks like a rate at first
        for depth in depths[1:]:
            event = ONE_EVENT / left.data.samples[depth].num_shots
            deep = self._observed[depth].with_floor(event).score - 0.5
            deep[1] *= not np.any(np.maximum(deep[0], scores[0]) > critical)
            scores = np.maximum(scores, deep)
        self._admit(scores)
        if not self.exact:
            self._second_order()
        self._observed = {}

    def _choose_depths(self) -> None:
        """Add depths while the crosstalk accumulated there, as foretold and as seen, is small."""

        def sizes(terms: Grouped, repeats: int = 1) -> np.ndarray:
            terms = terms[:, :-1, :-1].with_floor(1e-9)
            size = repeats * np.abs(terms.value)
            # Whatever may join the model must stay within the bounds of the fit.
            notable = np.where(size > 0.8 * _BOUNDS[1], min(self._critical, _NOTABLE), _NOTABLE)
            return np.sum(size * (terms.score > notable), axis=(1, 2))

        depths, diagonals = list(self._observed), [tile.diagonal for tile in self._tiles]
        for count, following in enumerate([*depths[1:], 0], start=1):
            self._weights = DepthWeights(self.sides[:1], self.sides[1:], depths[:count], diagonals)
            if not all(following in side.usable for side in self.sides):
                break
            foretold = sizes(self._combine_grouped(), following)
            if np.any(np.maximum(foretold, sizes(self._observed[following])) > _LARGEST_SIZES):
                break

    def _count(self, depth: int) -> np.ndarray:
        """Return how often each row gave each joint outcome."""
        sample = self.sides[0].data.samples[depth]
        a, b = (2**side.width for side in self.sides)
        counts = np.zeros((len(sample.rows), a, b), np.min_scalar_type(sample.trials.max()))
        for chunk in sample.chunks([side.block for side in self.sides], 2**16):
            start, stop = chunk.positions[0], chunk.positions[-1] + 1
            index = (chunk.positions[:, None] - start) * (a * b) + chunk.codes[1]
            index += chunk.codes[0].astype(np.int16) * b
            tally = np.bincount(index[chunk.weights > 0], None, (stop - start) * a * b)
            counts[start:stop] += tally.reshape(-1, a, b).astype(counts.dtype)
        return counts

    def _measure(self, depth: int, model: tuple[Evolution, np.ndarray] | None = None) -> Grouped:
        """Return the statistics, with what a model foretells in each setting taken out."""
        sample = self.sides[0].data.samples[depth]
        sums = np.zeros((NUM_GROUPS, *(len(tile.columns) for tile in self._tiles)))
        for start in range(0, len(sample.rows), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            left, right = self._factors(depth, rows, model)
            left = left * sample.weights[rows, None, None]
            groups, edges = np.unique(sample.groups[rows], return_index=True)
            for group, a, b in zip(
                groups, *(np.split(x, edges[1:]) for x in (left, right)), strict=True
            ):
                sums[group] += a.reshape(-1, a.shape[2]).T @ b.reshape(-1, b.shape[2])
        result = sample.total(self._statistics(sums))
        return result if model is None else result + self._expected(depth, model[1])

    def _factors(
        self, depth: int, rows: slice, model: tuple[Evolution, np.ndarray] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a and b for which aᵀb is a row's mean product of features, less the model's."""
        sample = self.sides[0].data.samples[depth]
        a, b = (side.table(depth, rows) for side in self.sides)
        seen = self._counts[depth][rows] / sample.trials[rows, None, None] @ b[:, :-1]
        if model is None:
            return a, np.concatenate([seen, -b[:, -1:]], axis=1)
        evolution, observed = model
        cells, centred = [sample.cells(side.block)[rows] for side in self.sides], []
        for side, own, ptm in zip(self.sides, cells, (observed[:, 0], observed[0]), strict=True):
            centred.append(side.factors[depth].coefficients(own))
            centred[-1][:, 0] -= side.functionals[depth].reshape(-1, ptm.size) @ ptm
        foretold = evolution.parities(observed, cells) @ centred[1]
        return np.concatenate([a[:, :-1], centred[0]], axis=1), np.concatenate(
            [seen, -foretold], axis=1
        )

    def _statistics(self, products: np.ndarray) -> np.ndarray:
        """Return angles and rates from the products of all the blocks' features."""
        (real, imag, diagonal), (real_b, imag_b, diagonal_b) = (tile.parts for tile in self._tiles)
        rates = products[..., diagonal, diagonal_b]
        angles = np.zeros_like(rates)
        angles[..., :-1, :-1] = 2 * (products[..., real, imag_b] + products[..., imag, real_b])
        return np.stack([angles, rates], axis=-3)

    def _expected(self, depth: int, observed: np.ndarray) -> np.ndarray:
        left, right = (s.functionals[depth].reshape(-1, 16**s.width) for s in self.sides)
        return self._statistics(left @ (observed - np.outer(observed[:, 0], observed[0])) @ right.T)

    def _combine(self, by_depth: ByDepth) -> np.ndarray:
        result = np.zeros(by_depth[1].shape)
        angles = {k: own[..., None, None, 0, :-1, :-1] for k, own in by_depth.items()}
        rates = {k: own[..., None, None, 1, :, :] for k, own in by_depth.items()}
        result[..., 0, :-1, :-1] = self._weights.angles(angles)[..., 0, 0, :, :]
        result[..., 1, :, :] = self._weights.rates(rates)[..., 0, 0, :, :]
        return result

    def _combine_grouped(self) -> Grouped:
        value = self._combine({k: own.value for k, own in self._observed.items()})
        deviations = self._combine({k: own.deviations for k, own in self._observed.items()})
        return Grouped(value, deviations, min(self._observed[k].dof for k in self._weights.depths))

    def _first_order(self) -> Grouped:
        return self._combine_grouped() - self._null.readout[0, 0] * np.array([[[0]], [[1]]])

    def _angle_shot_noise(self) -> np.ndarray:
        """Return the angles' variances if the shots of the two blocks were independent."""
        variances = {}
        for depth in self._weights.depths:
            squares = np.outer(*(side.moments(depth)[0] for side in self.sides))
            shots = self.sides[0].data.samples[depth].num_shots
            variances[depth] = 2 * self._statistics(squares)[None, None, 0, :-1, :-1] / shots
        return np.pad(self._weights.angle_variances(variances)[0, 0], (0, 1))

    def _report(self, estimate: Grouped) -> None:
        # Few settings inform any one angle, so their scatter about a fit can be small by chance.
        missing = np.maximum(self._shot_noise - estimate.stderr[0] ** 2, 0)
        least = np.sqrt(missing + least_error(self._tiles[0], self._weights) ** 2)
        angles = estimate[0].with_floor(least)
        rates, self._suspected = self._null.judge(
            estimate.value[1], estimate.stderr[1], estimate.dof
        )
        self.estimate = estimate.with_floor(
            np.stack(np.broadcast_arrays(least, self._null.floor[0, 0]))
        )
        stderr = np.array([angles.stderr, rates.stderr[0, 0]])
        self.terms = Terms(estimate.value, stderr, np.array([angles.score, rates.score[0, 0]]))

    def _admit(self, scores: np.ndarray) -> bool:
        """Add the significant terms to the model, and say whether there were new ones."""
        scores = scores * ~self.modelled
        scores[:, -1] = scores[:, :, -1] = 0
        best = np.argsort(-scores, axis=None)[: _MOST_TERMS - self.modelled.sum()]
        best = best[scores.flat[best] > self._critical]
        self.modelled.flat[best] = True
        self._point.flat[best] = np.clip(self.estimate.value.flat[best], -self._reach, self._reach)
        return bool(best.size)

    def _second_order(self) -> None:
        """Without a model of the blocks: sin θ is seen for an angle, and sin²(θ/2) as a rate."""
        value, deviations = self.estimate.value.copy(), self.estimate.deviations.copy()
        angle = np.arcsin(np.clip(value[0] * self.modelled[0], -0.99, 0.99))
        value[0] = np.where(self.modelled[0], angle, value[0])
        deviations[:, 0] /= np.cos(angle)
        flip = np.sin(angle / 2) ** 2
        value[1] -= flip * (1 - flip)
        deviations[:, 1] -= np.sin(2 * angle) / 4 * deviations[:, 0]
        self._report(Grouped(value, deviations, self.estimate.dof))
        self._admit(self.terms.score)

    def refine(
        self, fits: Sequence[BlockFit], others: Sequence[Dressing]
    ) -> tuple[float, list[Dressing]]:
        """Solve for the modelled terms by Newton's method.

        Args:
            fits: The two blocks' fits.
            others: For each block, what crosstalk with third blocks does to it.

        Returns:
            The largest change of a term in units of its error, and the effect on each block.
        """
        evolution = Evolution(fits, others, self._weights.depths)
        before, measured_at = self._point.copy(), np.full(self._point.shape, np.inf)
        for _ in range(_NEWTON_STEPS):
            state = evolution.at(self._point)
            if np.abs(self._point - measured_at).max() > 0.1 * np.abs(self._point).max():
                measured_at = self._point.copy()
                self._observed = {
                    k: self._measure(k, (evolution, evolution.observed(k, joint)))
                    for k, joint in state.joints.items()
                }
                first_order, self._observed = self._first_order(), {}
            places = np.flatnonzero(self.modelled)
            nudges = _NUDGE * np.eye(self._point.size)[places].reshape(-1, *self._point.shape)
            nudged = [evolution.at(self._point + nudge) for nudge in nudges]
            step = self._step(
                first_order, [self._predicted(evolution, s) for s in (state, *nudged)]
            )
            tolerance = np.maximum(0.3 * self.terms.stderr, 0.03 * np.abs(self._point))
            if np.all(np.abs(step) < tolerance) and not self._admit(self.terms.score):
                break
        deviations = self.estimate.deviations.reshape(NUM_GROUPS, -1)[:, places].T
        final, effects = evolution.at(self._point), []
        for side, (maps, powers) in enumerate(zip(state.maps, state.powers, strict=True)):
            slopes = [
                {k: (own.maps[side][k] - maps[k]) @ powers[k] / _NUDGE for k in maps}
                for own in nudged
            ]
            effects.append(
                evolution.dressing(side, final, list(zip(deviations, slopes, strict=True)))
            )
        # A term that is held at its bound has not settled, though it no longer moves.
        held = (self.estimate.value - self._point) * self.modelled
        return float(
            np.max((np.abs(self._point - before) + np.abs(held)) / self.terms.stderr)
        ), effects

    def _predicted(self, evolution: Evolution, state: State) -> np.ndarray:
        return self._combine(
            {k: self._expected(k, evolution.observed(k, own)) for k, own in state.joints.items()}
        )

    def _step(self, seen: Grouped, predictions: list[np.ndarray]) -> np.ndarray:
        """Move the modelled terms, given the statistics at them and with each one nudged."""
        centre, places = predictions[0], np.flatnonzero(self.modelled)
        slopes = (np.array(predictions) - centre).reshape(-1, centre.size)[1:] / _NUDGE
        # A step in the modelled terms explains their own statistics, and a part of the others.
        carry = np.linalg.pinv(slopes[:, places], rcond=1e-4)
        carry = carry @ (np.eye(centre.size)[places] - slopes)
        residual = (seen - centre).linear(
            lambda x: x + (x.reshape(-1, centre.size)[:, places] @ carry).reshape(x.shape)
        )
        self._report(residual + self._point)
        step = np.clip(residual.value, -self._reach, self._reach) * self.modelled
        self._point = np.clip(self._point + step, *_BOUNDS / self.deepest)
        return step

    @property
    def deepest(self) -> int:
        """The last depth that the estimate uses."""
        return self._weights.depths[-1]

    def rotations(self, block: int) -> tuple[np.ndarray, float]:
        """Return the modelled rotations' Paulis on one of the blocks, and their total angle."""
        side = [own.block for own in self.sides].index(block)
        paulis = self.sides[side].paulis[np.nonzero(self.modelled[0])[side]]
        return paulis, float(np.abs(self._point[0]).sum())

    def flips(self) -> list[tuple[int, int, Grouped]]:
        """Return the two Paulis of each modelled term, and the chance that it flips them."""
        result = []
        for kind, i, j in np.argwhere(self.modelled).tolist():
            term = self.estimate[kind, i, j]
            if kind == 0:
                chance = term.apply(np.sin(term.value / 2) ** 2, np.sin(term.value) / 2)
            else:
                chance = term.apply(*generator.flip_probability(term.value))
            result.append((int(self.sides[0].paulis[i]), int(self.sides[1].paulis[j]), chance))
        return result
