"""The channel of a few qubits, with the rest traced out."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from qiskit_lowdeg._estimation.blocks.rows import Dressing
from qiskit_lowdeg._estimation.crosstalk.evolution import Evolution
from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._estimation.crosstalk.pair_fit import PairFit
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._paulis import chi_functionals, chi_to_ptm, digits, embedded
from qiskit_lowdeg._statistics import Grouped
from qiskit_lowdeg._whole_layer.factor import Factor, WideMarginal
from qiskit_lowdeg._whole_layer.means import calibrated, outer_mean

MAX_MARGINAL_QUBITS = 4
_FUNCTIONALS_AT_ONCE = 2**22
_NUDGE = 1e-5


class Marginal:
    """The PTM of some qubits' noise, the first listed qubit least significant.

    Attributes:
        ptm: The estimate.
        covariance: For qubits of one fitted block, the covariance of the entries below the first
            row; otherwise None.
        unseen: A further error of each diagonal entry of χ: the square of a joint rotation that is
            too weak to be modelled, and that the deep rows miss if the layer echoes it.
    """

    def __init__(self, data: Dataset, fit: LayerFit | None, qubits: Sequence[int]) -> None:
        self._data, self._fit, self._qubits = data, fit, list(qubits)
        blocks = sorted(set(data.block_of[self._qubits].tolist()))
        # For each block, the places of its listed qubits in the block and in the marginal.
        self._places = {
            block: [
                (i, self._qubits.index(q))
                for i, q in enumerate(data.blocks[block].qubits)
                if q in qubits
            ]
            for block in blocks
        }
        self.covariance, self.unseen = None, np.zeros(4 ** len(qubits))
        repeated = len(data.depths) > 1
        fits = [fit and (fit.blocks[b] if repeated else fit.alone(b)) for b in blocks]
        first = data.blocks[blocks[0]].qubits
        inside = embedded([first.index(qubit) for qubit in qubits if qubit in first])
        if len(blocks) == 1 and fits[0] and not self._unbalanced():
            self.ptm: Grouped = fits[0].channel[inside[:, None], inside]
            entries = ((inside[1:, None] - 1) * len(fits[0].channel.value) + inside).ravel()
            self.covariance = fits[0].covariance[np.ix_(entries, entries)]
            return
        if len(blocks) == 1 and data.blocks[blocks[0]].width > 2 and not self._unbalanced():
            wide = WideMarginal(data, blocks[0], inside)
            entries = np.arange(len(inside) ** 2)
            self.ptm = calibrated(wide.mean, [wide], [entries])[entries.reshape(len(inside), -1)]
            return
        self.ptm = self._from_depth_one()
        if fit and repeated:
            self._sharpen(fit)

    def _unbalanced(self) -> list[int]:
        """Return the other blocks that must be traced out by a dual, in a small listed design.

        Ignoring a block's outcomes traces it out only if its inputs average to the mixed state.
        """
        sample = self._data.samples[1]
        if not sample.listed or self._data.num_qubits > MAX_MARGINAL_QUBITS:
            return []
        others = [block for block in range(len(sample.blocks)) if block not in self._places]
        return [block for block in others if sample.polarised(block)]

    def _factor(self, block: int, entries: slice = slice(None)) -> Factor:
        data, size = self._data, 4 ** self._data.blocks[block].width
        inside = embedded([place for place, _ in self._places.get(block, [])])
        flat = (inside[:, None] * size + inside).ravel()[entries]
        functionals = np.zeros((len(flat), size * size))
        functionals[np.arange(len(flat)), flat] = 1
        functionals = functionals.reshape(-1, size, size)
        own = self._fit and self._fit.alone(block)
        if not own:
            return Factor.of_noise(data, block, functionals)
        dual = data.dual(1, block, *own.model.weighting(1))
        return Factor(
            data, 1, block, data.of_observed(block, functionals), own.model.observed(1), dual
        )

    def _from_depth_one(self) -> Grouped:
        """Return the mean product of the blocks' duals, which assumes nothing of the noise."""
        blocks = [*self._places, *self._unbalanced()]
        size = 4 ** len(self._qubits)
        widest = max(
            blocks, key=lambda b: (self._data.blocks[b].width, len(self._places.get(b, [])))
        )
        step = _FUNCTIONALS_AT_ONCE // 16 ** self._data.blocks[widest].width
        others = [self._factor(block) for block in blocks if block != widest]
        value, floor = np.zeros((2, size, size))
        deviations = np.zeros((len(self._data.samples[1].shares), size, size))
        for start in range(0, 16 ** len(self._places.get(widest, [])), step):
            factors = [self._factor(widest, slice(start, start + step)), *others]
            indices = list(np.indices([len(f.expected) for f in factors]).reshape(len(factors), -1))
            part = calibrated(outer_mean(factors), factors, indices)
            row = column = np.zeros(len(part.value), int)
            for factor, own in zip(factors, [indices[0] + start, *indices[1:]], strict=True):
                outside = embedded([place for _, place in self._places.get(factor.block, [])])
                row, column = (
                    row + outside[own // len(outside)],
                    column + outside[own % len(outside)],
                )
            value[row, column], floor[row, column] = part.value, part.floor
            deviations[:, row, column] = part.deviations
        return Grouped(value, deviations, part.dof, floor)

    def _sharpen(self, fit: LayerFit) -> None:
        """Replace what all depths determine better: each block's noise, and the pair terms."""
        count = len(self._qubits)
        letters = digits(4, count)
        better = worse = Grouped(1.0, np.zeros((len(self.ptm.deviations), 1, 1)), np.inf)
        for block, places in self._places.items():
            own = letters[:, [place for _, place in places]]
            inside = own @ 4 ** np.array([place for place, _ in places])
            outside = own @ 4 ** np.array([place for _, place in places])
            if fitted := fit.blocks[block]:
                better = better * fitted.channel[inside[:, None], inside]
                worse = worse * self.ptm[outside[:, None], outside]
        connected = replace(self.ptm - worse, floor=0.0)
        result = better + connected
        for blocks in combinations(self._places, 2):
            result = result + self._pair_change(fit, blocks, connected)
        self.ptm = result

    def _pair_change(self, fit: LayerFit, blocks: tuple[int, ...], connected: Grouped) -> Grouped:
        """Return the change from a pair's terms at depth one to those from all depths."""
        a, b = blocks[::-1] if blocks[::-1] in fit.pairs else blocks
        pair = fit.pairs.get((a, b)) or PairFit(fit.features[a], fit.features[b], np.inf)
        # Each Pauli on one listed qubit of either block, as the block and the marginal number it.
        sides = [
            [letter * 4 ** np.array(places) for places in self._places[k] for letter in (1, 2, 3)]
            for k in (a, b)
        ]
        left, right = np.array(list(product(*sides))).transpose(1, 2, 0)

        count, paulis = len(self._qubits), left[1] + right[1]
        others = set(range(count)) - {place for k in (a, b) for _, place in self._places[k]}
        kept = ~digits(4, count)[:, sorted(others)].any(axis=1)
        traced = 4 ** len(others) * np.outer(kept, kept)
        of_angles = 2 * chi_functionals(0 * paulis, paulis, count).imag
        of_rates = chi_functionals(paulis, paulis, count).real
        readers = (np.array([of_angles, of_rates]) * traced).reshape(2 * len(paulis), -1)
        # The χ of a unit of each term that leaves both blocks' own marginals as they are.
        shapes, each = np.zeros((2, *of_angles.shape), complex), np.arange(len(paulis))
        shapes[0, each, 0, paulis], shapes[0, each, paulis, 0] = 0.5j, -0.5j
        for pauli, sign in (paulis, 1), (0, 1), (left[1], -1), (right[1], -1):
            shapes[1, each, pauli, pauli] = sign
        entries = np.arange(16**count).reshape(4**count, -1)
        flat = connected[np.divmod(entries.ravel(), 4**count)]
        # Terms too weak to be modelled are their own entries of χ, to first order.
        weak = (pair.estimate * ~pair.modelled)[:, left[0] - 1, right[0] - 1]
        square, variance = weak.value[0] ** 2, weak.stderr[0] ** 2
        self.unseen[paulis] = np.sqrt(square**2 + 6 * square * variance + 3 * variance**2) / 4
        self.unseen[0] = max(self.unseen[0], square.max() / 4)
        new = weak[np.divmod(np.arange(len(readers)), len(paulis))]
        new += self._modelled(fit, pair, readers)
        units = chi_to_ptm(shapes).real.reshape(readers.shape)
        return ((new - flat @ readers.T) @ units)[entries]

    def _modelled(self, fit: LayerFit, pair: PairFit, readers: np.ndarray) -> Grouped | float:
        """Return functions of the flattened connected part that a pair's modelled terms cause."""
        if not pair.modelled.any():
            return 0.0
        blocks = [side.block for side in pair.sides]
        evolution = Evolution(
            [own for b in blocks if (own := fit.blocks[b])], [Dressing()] * 2, [1]
        )
        inside, outside = (
            [embedded([places[i] for places in self._places[b]]) for b in blocks] for i in (0, 1)
        )
        listed = np.add.outer(*outside).ravel()
        readers = readers[:, (listed[:, None] * 4 ** len(self._qubits) + listed).ravel()]

        def read(terms: np.ndarray) -> np.ndarray:
            joint = evolution.noise(terms)[np.ix_(*inside, *inside)]
            apart = np.einsum("ac,bd->abcd", joint[:, 0, :, 0], joint[0, :, 0])
            return readers @ (joint - apart).ravel()

        point, places = pair.estimate.value * pair.modelled, np.nonzero(pair.modelled)
        nudges = _NUDGE * np.eye(point.size)[pair.modelled.ravel()].reshape(-1, *point.shape)
        value, terms = read(point), pair.estimate[places]
        slopes = np.array([read(point + nudge) - value for nudge in nudges]) / _NUDGE
        floor = np.sqrt(terms.floor**2 @ slopes**2)
        return Grouped(value, terms.deviations @ slopes, terms.dof, floor)
