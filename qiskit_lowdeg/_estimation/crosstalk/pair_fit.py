"""The terms between two blocks that show crosstalk, beyond first order.

The scan's statistics are kept, and the significant terms are adjusted until the exact evolution of
the two blocks would give the same statistics. This nets a rotation out of the rates, and says what
the crosstalk does to each block alone.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import linalg, sparse

from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.model import BlockModel
from qiskit_lowdeg._estimation.crosstalk.depth_weights import DepthWeights
from qiskit_lowdeg._estimation.crosstalk.features import Features
from qiskit_lowdeg._estimation.crosstalk.pair_scan import RateNull, Terms, Tile, least_error
from qiskit_lowdeg._estimation.inputs.sample import NUM_GROUPS
from qiskit_lowdeg._estimation.statistics import Grouped
from qiskit_lowdeg._paulis import chi_to_ptm

_LARGEST_ANGLE = 0.7  # deeper depths are not used for the pair, as their response flattens
_MOST_TERMS = 24
_NUDGE = 1e-6
_LARGEST_STEP = 0.3


class PairFit:
    """All angles and rates between two blocks.

    Arrays of terms have shape (2, left Paulis + 1, right Paulis + 1): angles, then rates. The last
    row and column of the rates stand for an error of any kind that the model leaves unexplained;
    those of the angles are unused.

    Attributes:
        modelled: Which terms are part of the model of the blocks.
        estimate: The terms.
        terms: Their values, errors and scores, with rare events allowed for.
    """

    def __init__(self, left: Features, right: Features, critical: float) -> None:
        self.sides = left, right
        self.exact = bool(left.functionals and right.functionals)
        self._tiles = Tile([left], every=True), Tile([right], every=True)
        self._critical = critical
        self._observed = {depth: self._measure(depth) for depth in left.data.depths}
        self._point = np.zeros(self._observed[1].value.shape)
        self.modelled = np.zeros(self._point.shape, dtype=bool)
        for count in range(1, len(left.data.depths) + 1):
            self._use(left.data.depths[:count])
            angles = self.estimate.value[0] * (self.terms.score[0] > 4)
            following = left.data.depths[count : count + 1]
            if not following or following[0] * np.abs(angles).sum() > _LARGEST_ANGLE:
                break
        growth = [own.with_floor(1e-9).score[0] for k, own in self._observed.items() if k > 1]
        scores = np.zeros(self._point.shape)
        scores[0] = np.max([self.terms.score[0], *growth], axis=0)
        self._admit(scores)
        if not self.exact:
            self._second_order()

    def _measure(self, depth: int) -> Grouped:
        sample = self.sides[0].data.samples[depth]
        (real, imag, diagonal), (real_b, imag_b, diagonal_b) = (tile.parts for tile in self._tiles)
        sums = np.zeros((NUM_GROUPS, 2, *(len(tile.diagonal) for tile in self._tiles)))
        for chunk in sample.chunks([side.block for side in self.sides], 2**16, tally=True):
            a, b = (side.table(depth, chunk.positions) for side in self.sides)
            index = np.arange(len(a))[:, None] * a.shape[1] + chunk.codes[0]
            index = index * b.shape[1] + chunk.codes[1]
            joint = np.bincount(index.ravel(), chunk.weights.ravel()).reshape(
                len(a), -1, b.shape[1]
            )
            b = joint @ b
            for group, rows in sample.segments(chunk):
                full = a[rows].reshape(-1, a.shape[2]).T @ b[rows].reshape(-1, b.shape[2])
                sums[group, 0, :-1, :-1] += 2 * (full[real, imag_b] + full[imag, real_b])
                sums[group, 1] += full[diagonal, diagonal_b]
        return sample.total(sums)

    def _use(self, depths: list[int]) -> None:
        """Take the first-order estimate from these depths."""
        diagonals = [tile.diagonal for tile in self._tiles]
        self._combination = DepthWeights(self.sides[:1], self.sides[1:], depths, diagonals)
        self._null = RateNull(*self._tiles, self._combination)
        value = self._combine({k: own.value for k, own in self._observed.items()})
        value[1] -= self._null.readout[0, 0]
        deviations = self._combine({k: own.deviations for k, own in self._observed.items()})
        self._linear = Grouped(value, deviations, min(self._observed[k].dof for k in depths))
        self._report(self._linear)

    def _combine(self, by_depth: dict[int, np.ndarray]) -> np.ndarray:
        result = np.zeros(by_depth[1].shape)
        angles = {k: own[..., None, None, 0, :-1, :-1] for k, own in by_depth.items()}
        rates = {k: own[..., None, None, 1, :, :] for k, own in by_depth.items()}
        result[..., 0, :-1, :-1] = self._combination.angles(angles)[..., 0, 0, :, :]
        result[..., 1, :, :] = self._combination.rates(rates)[..., 0, 0, :, :]
        return result

    def _report(self, estimate: Grouped) -> None:
        least = least_error(self._tiles[0], self._combination)
        angles = estimate[0].with_floor(least)
        rates = self._null.judge(estimate.value[1], estimate.stderr[1], estimate.dof)
        self.estimate = estimate.with_floor(
            np.array([least + 0 * self._null.floor[0, 0], self._null.floor[0, 0]])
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
        self._point.flat[best] = self.estimate.value.flat[best]
        return bool(best.size)

    def _second_order(self) -> None:
        """Without a model of the blocks: sin θ is seen for an angle, and sin²(θ/2) as a rate."""
        angle = np.arcsin(np.clip(self._linear.value[0] * self.modelled[0], -0.99, 0.99))
        value, deviations = self._linear.value.copy(), self._linear.deviations.copy()
        value[0] = np.where(self.modelled[0], angle, value[0])
        deviations[:, 0] /= np.cos(angle)
        flip = np.sin(angle / 2) ** 2
        value[1] -= flip * (1 - flip)
        deviations[:, 1] -= np.sin(2 * angle) / 4 * deviations[:, 0]
        self._report(Grouped(value, deviations, self._linear.dof))
        self._admit(self.terms.score)

    def refine(self, models: list[BlockModel], others: list[dict[int, np.ndarray]]) -> float:
        """Solve for the modelled terms, and return the largest change in units of its error.

        Args:
            models: The two blocks' own noise.
            others: For each block and depth, what crosstalk with third blocks does to it.
        """
        evolution = _Evolution(self.sides, models, others)
        before = self._point.copy()
        for _ in range(8):
            places = np.flatnonzero(self.modelled)
            seen, alone = evolution.predict(self._point)
            predicted = self._combine(seen)
            slopes, self.slopes = np.zeros((len(places), predicted.size)), []
            for i, place in enumerate(places):
                moved = self._point.copy()
                moved.flat[place] += _NUDGE
                nudged, nudged_alone = evolution.predict(moved)
                change = {depth: (nudged[depth] - seen[depth]) / _NUDGE for depth in seen}
                slopes[i] = self._combine(change).ravel()
                self.slopes.append((nudged_alone - alone) / _NUDGE)
            self._alone = alone
            solve = np.linalg.pinv(slopes[:, places], rcond=1e-4)
            # A step in the modelled terms explains their own statistics, and a part of the others.
            carry = np.eye(predicted.size)
            carry[places] += solve @ (carry[places] - slopes)
            residual = (self._linear - predicted).linear(
                lambda x, carry=carry: (x.reshape(-1, len(carry)) @ carry).reshape(x.shape)
            )
            step = np.clip(residual.value.flat[places], -_LARGEST_STEP, _LARGEST_STEP)
            self._report(residual + self._point)
            self._point.flat[places] += step
            for change, slope in zip(step, self.slopes, strict=True):
                self._alone = self._alone + change * slope
            settled = np.all(np.abs(step) < np.maximum(0.3 * self.terms.stderr.flat[places], 0))
            near = np.all(np.abs(step) < 0.03 * np.abs(self._point.flat[places]))
            if (settled or near) and not self._admit(self.terms.score):
                break
        return float(np.max(np.abs(self._point - before) / (self.terms.stderr + 1e-12)))

    def dressing(self, side: int, model: BlockModel) -> tuple[dict[int, np.ndarray], list]:
        """Return what the modelled terms do to one block alone, as a ``Dressing``'s fields."""
        size, depths = 4**model.width, model.data.depths

        def by_depth(stack: np.ndarray) -> dict[int, np.ndarray]:
            return {depth: stack[i, side, :size, :size] for i, depth in enumerate(depths)}

        maps = {
            depth: np.eye(size) + change @ np.linalg.pinv(model.power(depth), rcond=1e-3)
            for depth, change in by_depth(self._alone).items()
        }
        deviations = self.estimate.deviations[:, self.modelled].T
        return maps, list(zip(deviations, map(by_depth, self.slopes), strict=False))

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


class _Evolution:
    """Two blocks with their own noise, as one system whose left block is the more significant."""

    def __init__(
        self,
        sides: tuple[Features, Features],
        models: list[BlockModel],
        others: list[dict[int, np.ndarray]],
    ) -> None:
        self.sides, self.models = sides, models
        self.depths = models[0].data.depths
        halves = [linalg.expm(model.generator / 2) for model in models]
        gated = [model.with_gate(half) for model, half in zip(models, halves, strict=True)]
        before = models[0].data.options.site == "before"
        self._last, self._first = (
            np.kron(*own) for own in ((gated, halves) if before else (halves, gated))
        )
        self._powers = {depth: [model.power(depth) for model in models] for depth in self.depths}
        self._functionals = {
            depth: [
                (
                    (model.readout @ other.get(depth, np.eye(4**model.width))).T
                    @ side.functionals[depth]
                    @ model.preparation
                ).reshape(-1, 16**model.width)
                for side, model, other in zip(sides, models, others, strict=True)
            ]
            for depth in self.depths
        }

    def predict(self, point: np.ndarray) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """Return the statistics at each depth, and the change to each block's own PTM."""
        widths = self.models[0].width, self.models[1].width
        a, b = 4 ** widths[0], 4 ** widths[1]
        crosstalk = sparse.csr_array((a * b, a * b))
        for kind, i, j in np.argwhere(point).tolist():
            crosstalk += point[kind, i, j] * _term(kind, (i + 1) * b + j + 1, sum(widths))
        layer, term = self._first.copy(), self._first
        for order in range(1, 40):
            term = crosstalk @ term / order
            layer += term
            if np.abs(term).max() < 1e-13:
                break
        powers = {1: self._last @ layer}
        seen, alone = {}, np.zeros((len(self.depths), 2, 16, 16))
        for index, depth in enumerate(self.depths):
            joint = _power(powers, depth).reshape(a, b, a, b)
            own = joint[:, 0, :, 0], joint[0, :, 0, :]
            alone[index, 0, :a, :a] = own[0] - self._powers[depth][0]
            alone[index, 1, :b, :b] = own[1] - self._powers[depth][1]
            connected = joint.swapaxes(1, 2).reshape(a * a, b * b) - np.outer(*own)
            full = self._functionals[depth][0] @ connected @ self._functionals[depth][1].T
            m, n = a - 1, b - 1
            seen[depth] = np.zeros(point.shape)
            seen[depth][0, :-1, :-1] = 2 * (full[:m, n : 2 * n] + full[m : 2 * m, :n])
            seen[depth][1] = full[2 * m :, 2 * n :]
        return seen, alone


def _power(known: dict[int, np.ndarray], depth: int) -> np.ndarray:
    if depth not in known:
        known[depth] = _power(known, depth // 2) @ _power(known, depth - depth // 2)
    return known[depth]


@cache
def _term(kind: int, pauli: int, width: int) -> sparse.csr_array:
    """Return the generator of a unit angle (0) or rate (1) of a Pauli."""
    chi = np.zeros((4**width, 4**width), complex)
    if kind:
        chi[pauli, pauli], chi[0, 0] = 1, -1
    else:
        chi[0, pauli], chi[pauli, 0] = 0.5j, -0.5j
    return sparse.csr_array(np.round(chi_to_ptm(chi).real, 12))
