"""The scan's statistics for one pair of blocks, with every Pauli and each group of settings.

An array of terms has the shape (2, left Paulis + 1, right Paulis + 1): angles, then rates. The last
row and column of the rates stand for an error of any kind; those of the angles are unused.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from qiskit_lowdeg._duals.frame import distinct_cells, frame
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._scan.depth_weights import DepthWeights
from qiskit_lowdeg._scan.features import Features, scanned_depths
from qiskit_lowdeg._scan.pair_scan import RateNull, Scored
from qiskit_lowdeg._scan.row_sums import add_by_group
from qiskit_lowdeg._scan.tile import Pairs, Tile

_ROWS_AT_ONCE = 4096


class PairStatistics:
    """The covariances of two blocks' features at the depths that both can use.

    Attributes:
        null: How the rates would scatter if the blocks were independent.
    """

    def __init__(self, left: Features, right: Features, deepest: float = np.inf) -> None:
        self.sides, self.data = (left, right), left.data
        self._tiles = Tile([left], every=True), Tile([right], every=True)
        self.depths = [depth for depth in scanned_depths(left, right) if depth <= deepest]
        pair = Pairs.between(*self._tiles)
        self._weights = DepthWeights(pair, self.depths)
        self.null = RateNull(pair, self._weights)

    def measure(self, depth: int, connected: np.ndarray | None = None) -> Grouped:
        """Return the accumulated terms at one depth, less what joint readout errors explain.

        Args:
            depth: The depth.
            connected: A guess of the pair's PTM less the product of the blocks' own, as from
                ``PairModel.split``. Its mean in each setting is taken out and its overall mean
                added back, which removes variance between settings and adds no bias.
        """
        sample, (left, right) = self.data.samples[depth], self.sides
        if connected is not None:
            connected = _as_seen(_as_seen(connected, left).T, right).T
            half = (frame(left.width) @ connected).reshape(18**left.width, 2**left.width, -1)
        sums = np.zeros((NUM_GROUPS, *(len(tile.columns) for tile in self._tiles)))
        for start in range(0, len(sample.rows), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            counts = sample.planes.tally(sample.rows[rows], right.qubits + left.qubits)
            chances = (
                counts.reshape(len(counts), 2**left.width, -1) / sample.trials[rows, None, None]
            )
            undo, model, coefficients = zip(
                *(_in_parities(side, depth, rows) for side in self.sides), strict=True
            )
            products = undo[0].mT @ chances @ undo[1]
            products[:, :-1, :-1] -= model[0][:, :, None] * model[1][:, None]
            if connected is not None:
                cells = [sample.cells(side.block)[rows] for side in self.sides]
                products[:, :-1, :-1] -= _joint_parities(half, right.width, cells)
            products *= sample.weights[rows, None, None]
            edges = np.searchsorted(sample.groups[rows], np.arange(NUM_GROUPS + 1))
            add_by_group(sums, edges, coefficients[0], products, coefficients[1])

        result = sample.total(self._terms(sums))
        result -= np.multiply.outer([0, 1], self.null.shifts[depth][0])
        if connected is None:
            return result
        return result + self.expected(connected, [side.functionals(depth) for side in self.sides])

    def _terms(self, products: np.ndarray) -> np.ndarray:
        """Return angles and rates from the products of all the blocks' features."""
        (real, imag, diagonal), (real_b, imag_b, diagonal_b) = (tile.parts for tile in self._tiles)
        rates = products[..., diagonal, diagonal_b]
        angles = np.zeros_like(rates)
        angles[..., :-1, :-1] = 2 * (products[..., real, imag_b] + products[..., imag, real_b])
        return np.stack([angles, rates], axis=-3)

    def expected(self, connected: np.ndarray, functionals: list[np.ndarray]) -> np.ndarray:
        """Return the terms that features with these functionals read from a connected part."""
        left, right = (matrices.reshape(len(matrices), -1) for matrices in functionals)
        return self._terms(left @ connected @ right.T)

    def combine(self, by_depth: Mapping[int, Grouped]) -> Grouped:
        """Return one layer's terms, to first order, from those that accumulated at each depth."""

        def combined(arrays: dict[int, np.ndarray]) -> np.ndarray:
            result = np.zeros(arrays[1].shape)
            angles = {k: terms[..., None, 0, :-1, :-1] for k, terms in arrays.items()}
            rates = {k: terms[..., None, 1, :, :] for k, terms in arrays.items()}
            result[..., 0, :-1, :-1] = self._weights.angles(angles)[..., 0, :, :]
            result[..., 1, :, :] = self._weights.rates(rates)[..., 0, :, :]
            return result

        return Grouped(
            combined({k: terms.value for k, terms in by_depth.items()}),
            combined({k: terms.deviations for k, terms in by_depth.items()}),
            min(terms.dof for terms in by_depth.values()),
        )

    def shot_noise(self, depth: int) -> np.ndarray:
        """Return the variance of each accumulated term if the blocks' shots were independent."""
        squares = np.outer(*(side.moments(depth)[0] for side in self.sides))
        return self._terms(squares) * [[[2]], [[1]]] / self.data.samples[depth].num_shots

    def judge(self, terms: Grouped) -> tuple[Scored, np.ndarray]:
        """Return one layer's terms with errors and scores, and the rates' suspicion.

        Few settings inform any one term, so their scatter can be small by chance. No error is below
        the shot noise.
        """
        variances = {k: self.shot_noise(k)[None, 0, :-1, :-1] for k in self.depths}
        least = np.pad(self._weights.angle_variances(variances)[0], (0, 1))
        angles = terms[0].with_stderr_at_least(np.sqrt(least)).with_floor(self.data.one_event)
        rates, suspected = self.null.judge(terms.value[1], terms.stderr[1], terms.dof)
        stderr = np.array([angles.stderr, rates.stderr[0]])
        return Scored(terms.value, stderr, np.array([angles.score, rates.score[0]])), suspected[0]


def _as_seen(ptms: np.ndarray, side: Features) -> np.ndarray:
    """Put a block's preparation and readout around each column, which is a flattened PTM."""
    size = len(side.readout)
    read = (side.readout @ ptms.reshape(size, -1)).reshape(size, size, -1)
    return (side.preparation @ read).reshape(ptms.shape)


def _in_parities(
    side: Features, depth: int, rows: slice
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """Return each outcome's parities, the model's, and the features' coefficients by parity.

    The coefficients are a table, with each row's place in it, and are centred on the model. The
    outcomes have one further parity, always 1, whose coefficient moves their centre to the
    features' own means.
    """
    factor, undone = side.factor(depth), side.data.readout.undone(side.qubits)
    undo = np.concatenate([undone, np.ones((*undone.shape[:2], 1))], axis=2)
    cells, places = distinct_cells(side.width, factor.sample.cells(side.block)[rows])
    coefficients = np.empty((len(cells), undo.shape[2], len(factor.expected)))
    coefficients[:, :-1] = factor.coefficients(cells)
    coefficients[:, 0] -= factor.expected
    coefficients[:, -1] = factor.expected - factor.centre
    return (
        undo.take(factor.sample.axes(side.qubits, rows), axis=0),
        factor.model_means(cells).take(places, axis=0),
        (coefficients, places),
    )


def _joint_parities(half: np.ndarray, width: int, cells: list[np.ndarray]) -> np.ndarray:
    """Return the means of the products of two blocks' parities: (rows, left, right subsets).

    ``half`` holds, for each cell and subset of the left block, a flattened PTM of the right one.
    """
    rows, size = frame(width), 2**width
    columns, signs = (x.reshape(-1, 1, size, size)[cells[1]] for x in (rows.indices, rows.data))
    entries = half[cells[0][:, None, None, None], np.arange(half.shape[1])[:, None, None], columns]
    return np.sum(entries * signs, axis=-1)
