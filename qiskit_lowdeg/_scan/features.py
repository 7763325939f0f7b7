"""One block's side of the search for errors that span blocks.

At depth k the block's output is carried back through its own fitted noise, half before and half
after, so that what is left is the accumulated crosstalk alone. A term P⊗Q then shows in the
covariance of the two blocks' duals: Im χ[I,P] χ[I,Q] is half its angle, and χ[P,P] χ[Q,Q] its rate.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import linalg

from qiskit_lowdeg._duals.frame import distinct_cells
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import (
    LARGEST_SCANNED_ANGLE,
    LEAST_SCANNED_SIGNAL,
    LEAST_UNDONE_DECAY,
    ONE_EVENT,
)
from qiskit_lowdeg._model import averages
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.one_use import as_detected
from qiskit_lowdeg._model.parameters import BlockModel, kept_by_frames
from qiskit_lowdeg._paulis import chi_functionals, weights
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._scan.row_sums import add_moments
from qiskit_lowdeg._threads import lazy
from qiskit_lowdeg._whole_layer.factor import Factor
from qiskit_lowdeg._whole_layer.solved import SolvedBlock

# Within this angle of the ideal gate, its dual is nearly as good, and like blocks can share it.
_NEARLY_IDEAL = 0.25


@cache
def _narrow_functionals(width: int) -> np.ndarray:
    return _functionals(np.arange(1, 4**width), width)


def _functionals(paulis: np.ndarray, width: int) -> np.ndarray:
    row = chi_functionals(0 * paulis, paulis, width)
    with_identity = np.append(paulis, 0)
    diagonal = chi_functionals(with_identity, with_identity, width).real
    diagonal[-1] *= -1
    return np.concatenate([row.real, row.imag, diagonal])


def _midpoint(model: BlockModel) -> np.ndarray:
    """Return the PTM that carries an operator from half-way through the noise to the input."""
    half = model.half_rotation
    return half.T if model.site == "before" else model.unitary.T @ half


def undoing_functionals(model: BlockModel, power: np.ndarray, depth: int) -> np.ndarray:
    """Return the features as functions of a repeated block's PTM, whose mean is ``power``."""
    back = np.linalg.matrix_power(model.unitary.T, depth)
    decay = back @ power
    decay[1:, 0] = 0
    values, vectors = np.linalg.eigh((decay + decay.T) / 2)
    undone = (
        vectors / np.sqrt(np.maximum(values, LEAST_UNDONE_DECAY)) @ vectors.T @ _midpoint(model)
    )
    return back.T @ undone @ _narrow_functionals(model.width) @ undone.T


def _decays(data: Dataset, block: int) -> np.ndarray:
    """Return the factor by which a wide block's Pauli errors shrink each entry of its PTM."""
    size = 4 ** data.blocks[block].width
    if len(data.blocks) == 1:
        return np.ones((size, size))
    kept = SolvedBlock(data, block, np.arange(size)).mean.value[:: size + 1]
    halves = np.sqrt(np.clip(kept, LEAST_SCANNED_SIGNAL, 1))
    return np.outer(halves, halves)


def scanned_depths(left: Features, right: Features) -> list[int]:
    """Return the depths at which two blocks are scanned.

    The two deepest that both can use hold nearly all the information on amplified terms, and the
    odd ones that on echoed terms. The others would double the time and add a few per cent.
    """
    usable = [depth for depth in left.usable if depth in right.usable]
    return [depth for depth in usable if depth % 2 or depth in usable[-2:]]


class Features:
    """A block's duals at every depth, centred on their means.

    The columns are Re χ[I,P], Im χ[I,P] and χ[P,P] for each of ``paulis``, then -χ[I,I], which
    rises with an error of any kind.

    Args:
        data: The data.
        block: The block's index.
        model: Its fit; blocks of more than two qubits have none.
        links: The rotations that it shares with other blocks.
        depths: The depths that the fit used.

    Attributes:
        paulis: Every Pauli of a narrow block; those of a wide one that a listed term can hold.
        listed: The places in ``paulis`` of those that a listed term can hold.
        usable: The depths at which the scan's first order holds.
        observed: For each depth, the PTM that the corrected parities follow on average.
        turn: One layer's action on the coefficients of ``paulis``, in the frame of the features.
        unframed: Which of ``paulis`` commute with every frame, so that their angles add up.
    """

    def __init__(
        self,
        data: Dataset,
        block: int,
        model: BlockModel | None = None,
        links: Sequence[Link] = (),
        depths: Sequence[int] = (1,),
    ) -> None:
        self.data, self.block, self.model, self.links = data, block, model, links
        self.qubits, self.width = data.blocks[block].qubits, data.blocks[block].width
        low = weights(self.width) <= max(1, data.options.degree - 1)
        self.paulis = np.flatnonzero(low | (model is not None))[1:]
        self.listed = np.flatnonzero(low[self.paulis])
        self.unframed = kept_by_frames(data.blocks[block], data.kind)[self.paulis, 0]
        self.usable, self.turn = [1], np.eye(len(self.paulis))
        self.observed: dict[int, np.ndarray] = {}
        self._powers: dict[int, np.ndarray] = {}
        self._factors: dict[int, Factor] = {}
        self._signals: dict[int, Grouped] = {}
        self._moments = {k: np.full((4, 3 * len(self.paulis) + 1), np.nan) for k in depths}
        if model is not None:
            self._from_model(model, depths)

    def _from_model(self, model: BlockModel, depths: Sequence[int]) -> None:
        data, average = self.data, averages.frame_averaged(model, self.data.kind)
        self.turn = (_midpoint(average).T @ average.unitary @ _midpoint(average))[1:, 1:]
        calibrated = [np.append(1, data.readout.contrast[qubit]) for qubit in self.qubits[::-1]]
        #: The maps from the output to the corrected parities, and from ideal to real inputs.
        self.readout = averages.measurement_map(model) / reduce(np.kron, calibrated)[:, None]
        self.preparation = averages.preparation_map(model)
        unread = np.linalg.pinv(self.readout, rtol=LEAST_UNDONE_DECAY).T
        self._unread, self._average = unread, average
        for depth in filter(None, depths):
            power, spread = averages.repeated(model, self.links, depth, data.kind)
            signal = np.linalg.svd(power[1:, 1:], compute_uv=False)[-1]
            self._powers[depth] = power
            self.observed[depth] = self.readout @ power @ self.preparation
            linear = spread < LARGEST_SCANNED_ANGLE and signal > LEAST_SCANNED_SIGNAL
            linear = linear and data.determines(depth, self.block)
            if depth > 1 and linear and len(self.usable) == len(self._powers) - 1:
                self.usable.append(depth)

    @lazy
    def detected(self) -> BlockModel:
        """The block with its neighbours traced out."""
        assert self.model is not None
        return as_detected(self.model, self.links)

    @lazy
    def eigenbasis(self) -> tuple[np.ndarray, np.ndarray]:
        """The phases of the eigenvalues of ``turn``, and its eigenvectors as columns."""
        form, vectors = linalg.schur(self.turn, output="complex")
        return np.angle(np.diag(form)), vectors

    def functionals(self, depth: int) -> np.ndarray:
        """Return the features at a depth, as functions of the PTM of the corrected parities."""
        frame = self._average if depth > 1 else self.model
        assert frame is not None
        undoing = undoing_functionals(frame, self._powers[depth], depth)
        return self._unread @ undoing / np.diag(self.preparation)

    def factor(self, depth: int) -> Factor:
        """Return the features' estimators at one of the ``usable`` depths."""
        if depth not in self._factors:
            data, model = self.data, self.model
            if model is None:
                functionals = _functionals(self.paulis, self.width) / _decays(data, self.block)
                factor = Factor.of_noise(data, self.block, functionals)
            else:
                guess = self._weighting(
                    self._average if depth > 1 else model, self._powers[depth], depth
                )
                dual = data.dual(depth, self.block, *guess)
                factor = Factor(
                    data, depth, self.block, self.functionals(depth), self.observed[depth], dual
                )
            self._factors.setdefault(depth, factor)
        return self._factors[depth]

    def _weighting(
        self, model: BlockModel, power: np.ndarray, depth: int
    ) -> tuple[np.ndarray, float]:
        """Return a unitary and a depolarising share that roughly describe a depth.

        Weights taken from so coarse a description hardly depend on the noise in the data.
        """
        ideal, unitary = (
            np.linalg.matrix_power(x, depth) for x in (model.block.ptm, model.unitary)
        )
        if np.abs(unitary - ideal).max() < _NEARLY_IDEAL:
            unitary = ideal
        kept = np.sum((unitary * power)[1:]) / (len(power) - 1)
        unread = 0.0 if 0 in self.data.samples else 1 - np.diag(self.readout)[1:].mean()
        least = 2 * ONE_EVENT / self.data.samples[depth].num_shots
        return unitary, float(np.clip(1 - kept + unread, min(least, 1), 1))

    def columns(self, rows: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
        """Return the columns of Re and Im χ[I,P] for some places, and of χ[P,P] for others."""
        count = len(self.paulis)
        return np.concatenate([rows, count + rows, 2 * count + diagonal])

    def table(
        self, depth: int, positions: np.ndarray | slice, columns: Any = slice(None)
    ) -> np.ndarray:
        """Return the centred values for each code of a chunk: (rows, 2^k + 1, columns)."""
        factor = self.factor(depth)
        table = factor.table(positions, columns)
        table[:, :-1] -= factor.centre[columns]
        table[:, -1] -= factor.expected[columns]
        return table

    def moments(self, depth: int, columns: np.ndarray | None = None) -> np.ndarray:
        """Return four moments of some columns, by default of all.

        They are the second and the fourth over the shots; and over the settings, the second of the
        model's mean and of the true mean's distance from it.
        """
        factor, known = self.factor(depth), self._moments[depth]
        columns = np.arange(known.shape[1]) if columns is None else columns
        if (new := columns[np.isnan(known[0, columns])]).size:
            sample, frequencies = factor.sample, factor.sample.frequencies(self.block)
            total, undo = np.zeros((4, len(new))), self.data.readout.undone(self.qubits)
            for piece in factor.pieces():
                cells, place = distinct_cells(self.width, sample.cells(self.block)[piece])
                add_moments(
                    total,
                    (factor.coefficients(cells, new), factor.model_means(cells), place),
                    (undo, sample.axes(self.qubits, piece)),
                    (factor.centre[new], factor.expected[new]),
                    (frequencies[piece], sample.trials[piece] * 1.0, sample.weights[piece]),
                )
            known[:, new] = np.maximum(total, 0)
        return known[:, columns]

    def signal_left(self, depth: int) -> Grouped:
        """Return the factor on the statistic of a joint flip of each Pauli, then of any.

        It is the mean of the Paulis that the flip reverses, χ[I,I] - χ[P,P], once their decay has
        been undone. That leaves 1 only as far as the pilot has the decay right.
        """
        if depth not in self._signals:
            factor, count = self.factor(depth), len(self.paulis)
            reading = np.zeros((3 * count + 1, count + 1))
            reading[2 * count : -1, :-1], reading[-1] = -np.eye(count), -1
            reading[-1, -1] *= 1 + 1 / count
            self._signals[depth] = (factor.mean - factor.expected) @ reading + 1
        return self._signals[depth]

    def precision(self, depth: int) -> tuple[float, float]:
        """Return one over the typical variance of the first row's and of the diagonal's columns."""
        second, count = self.moments(depth)[0], 2 * len(self.paulis)
        least = 2 * ONE_EVENT / self.data.samples[depth].num_shots
        return 1 / (second[:count].mean() + least), 1 / (second[count:-1].mean() + least)

    def stretches(self, depth: int) -> np.ndarray:
        """Return each column's response to the contrast of each qubit: (qubits, columns)."""
        return np.array([self.factor(depth).stretch([i]) for i in range(self.width)])
