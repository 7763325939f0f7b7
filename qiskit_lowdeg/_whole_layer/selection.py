"""The first step of the paper's Algorithm 1: which Paulis carry weight in the whole layer's χ."""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._limits import FALSE_ALARM, ONE_EVENT
from qiskit_lowdeg._paulis import weights
from qiskit_lowdeg._statistics import Scatter, critical_score, normal_score
from qiskit_lowdeg._whole_layer.column_sums import choices, product_sums
from qiskit_lowdeg._whole_layer.means import nonzero
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

#: The size of g_II below which it is raised, so that it can be divided out of a product.
LEAST_IDENTITY = 1e-7
#: A Pauli of the whole layer, as its (block, Pauli in the block) other than identities.
Sparse = tuple[tuple[int, int], ...]

_GROUPS = 64
_OUTSTANDING = 3.0


class Selection:
    """The diagonal and the first row of χ for every Pauli up to the degree, from two halves.

    A shot's product over all blocks is that of their g_II, times g / g_II of the few blocks on
    which the Pauli acts. Half 0 is the first half of the groups of settings, and half 1 the rest.

    Attributes:
        boundary: The first group of half 1.
    """

    def __init__(self, whole: WholeLayer) -> None:
        data = whole.data
        self._whole, self._sample = whole, data.samples[1]
        degree = data.options.degree
        self._paulis = [np.flatnonzero(weights(b.width) <= degree)[1:] for b in data.blocks]
        self._factors = [
            whole.factor(block, [*paulis, *0 * paulis], [*paulis, *paulis])
            for block, paulis in enumerate(self._paulis)
        ]
        labels = np.array([(b, pauli) for b, paulis in enumerate(self._paulis) for pauli in paulis])
        sizes = np.concatenate(
            [weights(b.width)[paulis] for b, paulis in zip(data.blocks, self._paulis, strict=True)]
        )
        self._labels = labels
        self._members = [np.arange(len(labels))[:, None]]
        self._orders = []
        for order in range(2, min(degree, len(data.blocks)) + 1):
            usable = np.flatnonzero(sizes <= degree - order + 1)
            members = usable[choices(len(usable), order)]
            kept = np.all(np.diff(labels[members, 0], axis=1) > 0, axis=1)
            kept &= sizes[members].sum(axis=1) <= degree
            self._members.append(members[kept])
            self._orders.append((order, sizes <= degree - order + 1, kept))
        self._weights = np.concatenate([sizes[members].sum(axis=1) for members in self._members])
        spans = self._sample.spans(_GROUPS)
        if len(spans) < 4:
            raise ValueError("reconstruct() needs at least 4 settings with repetitions=1.")
        self.boundary = int(self._sample.groups[spans[len(spans) // 2].start])
        self._halves = [self._scan(half) for half in np.split(np.array(spans), [len(spans) // 2])]

    def _scan(self, spans: np.ndarray) -> Scatter:
        """Return χ[P,P], Re χ[I,P] and Im χ[I,P] from some groups."""
        share = sum(self._sample.weights[span].sum() for span in spans)
        scatter = Scatter()
        for span in spans:
            scatter.add(self._sums(span) / share, self._sample.weights[span].sum() / share)
        scatter.offset(self._expected())
        return scatter

    def _expected(self) -> np.ndarray:
        """Return the entries of the model whose part the sums leave out."""
        identities = nonzero(
            np.array([self._whole.identity(b).expected[0] for b in range(len(self._factors))]),
            LEAST_IDENTITY,
        )
        ratios = np.hstack(
            [
                f.expected.reshape(2, -1) / identity
                for f, identity in zip(self._factors, identities, strict=True)
            ]
        )
        diagonal, row = np.hstack([ratios[:, members].prod(axis=2) for members in self._members])
        return np.prod(identities) * np.array([diagonal.real, row.real, row.imag])

    def _sums(self, span: slice) -> np.ndarray:
        total = np.zeros((2, sum(map(len, self._members))), complex)
        blocks = range(len(self._factors))
        low = self._orders[0][1] if self._orders else np.zeros(len(self._labels), bool)
        for chunk in self._sample.chunks(blocks, 8192, span):
            tables = [self._whole.identity(block).table(chunk.positions) for block in blocks]
            tables = [nonzero(table, LEAST_IDENTITY) for table in tables]
            product = chunk.weights.copy()
            for block in blocks:
                product *= chunk.lookup(block, tables[block][:, :, 0])
            singles, diagonals, rows = [], [], []
            for block, factor in enumerate(self._factors):
                ratios = factor.table(chunk.positions) / tables[block]
                index = chunk.codes[block] + ratios.shape[1] * np.arange(len(ratios))[:, None]
                counts = np.bincount(index.ravel(), product.ravel())
                singles.append((counts @ ratios.reshape(len(counts), -1)).reshape(2, -1))
                columns = np.flatnonzero(low[self._labels[:, 0] == block])
                diagonals.append(chunk.lookup(block, ratios[:, :, columns].real.astype(np.float32)))
                columns = columns + len(self._paulis[block])
                rows.append(chunk.lookup(block, ratios[:, :, columns].astype(np.complex64)))
            sums = [np.hstack(singles)]
            sides = [
                np.concatenate(parts, axis=2).reshape(product.size, low.sum())
                for parts in (diagonals, rows)
            ]
            shots = product.ravel().astype(np.float32)
            for order, usable, kept in self._orders:
                usable_sides = sides if order == 2 else [side[:, usable[low]] for side in sides]
                usable_sides = [np.ascontiguousarray(side) for side in usable_sides]
                sums.append(
                    np.array([product_sums(side, shots, order)[kept] for side in usable_sides])
                )
            total += np.hstack(sums)
        return np.array([total[0].real, total[1].real, total[1].imag])

    def chosen(self, half: int, threshold: float | None) -> dict[Sparse, float]:
        """Return the Paulis that one half finds, each with its estimated weight.

        By default these are the ones whose diagonal or first-row entry is significant. With a
        threshold they are those whose diagonal entry reaches it, or whose first-row entry is
        significant and implies as much, since χ[P,P] ≥ |χ[I,P]|².
        """
        scatter = self._halves[half]
        stderr = np.hypot(scatter.stderr, 2 * ONE_EVENT / self._sample.num_shots)
        scores = normal_score(scatter.total, stderr, scatter.dof)
        significant = np.zeros(scores.shape, dtype=bool)
        present = np.unique(self._weights)
        for weight in present:  # each weight has an equal share of the chance of a false alarm
            of_weight = self._weights == weight
            critical = critical_score(FALSE_ALARM / 2 / len(present), 3 * of_weight.sum())
            significant[:, of_weight] = scores[:, of_weight] > critical
            # A real flip scatters far more than the entries that are zero, which caps its score.
            usual = np.quantile(stderr[0, of_weight], 0.9)
            outstanding = scatter.total[0, of_weight] > _OUTSTANDING * critical * usual
            significant[0, of_weight] |= outstanding & (scores[0, of_weight] > critical - 0.7)
        implied = np.sum(scatter.total[1:] ** 2 * significant[1:], axis=0)
        size = np.maximum(scatter.total[0], implied)
        found = significant.any(axis=0) & (size > 0) if threshold is None else size >= threshold
        result, start = {}, 0
        for members in self._members:
            for index in np.flatnonzero(found[start : start + len(members)]):
                pauli = tuple((int(b), int(p)) for b, p in self._labels[members[index]])
                result[pauli] = float(size[start + index])
            start += len(members)
        return result
