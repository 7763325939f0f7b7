"""Readout error, learned from the calibration rows.

With t = ±1 the bit that a perfect detector would give, the real one gives on average
contrast × t + offset. Preparation error is part of the contrast; the user's own figure for it is
moved to the input side later, in the functions that are estimated.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qiskit_lowdeg._duals.frame import subset_products
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._limits import LEAST_CONTRAST, ONE_EVENT
from qiskit_lowdeg._paulis import digits, walsh
from qiskit_lowdeg._rows.bit_planes import covariances
from qiskit_lowdeg._rows.sample import Sample
from qiskit_lowdeg._statistics import Scatter, normal_score, poisson_score
from qiskit_lowdeg._threads import streamed

_ROWS_PER_BASIS = 24
_COVARIANCES_AT_ONCE = 2**21


@dataclass(frozen=True)
class Correlation:
    """For each pair of qubits, how far joint readout errors raise their corrected parity."""

    value: np.ndarray
    stderr: np.ndarray
    score: np.ndarray


class Readout:
    """Each qubit's contrast and offset in each measured basis; perfect without calibration.

    Attributes:
        contrast: Shape (qubits, 3).
        offset: Shape (qubits, 3).
        deviations: The groups' contributions to the errors of both: (groups, 2, qubits, 3).
        by_basis: For each qubit, whether its three bases were calibrated separately.
        both_signs: For each qubit, whether its offset could be learned.
    """

    def __init__(self, num_qubits: int, sample: Sample | None) -> None:
        self.sample = sample
        self._undone: dict[tuple[int, ...], np.ndarray] = {}
        self.contrast, self.offset = np.ones((num_qubits, 3)), np.zeros((num_qubits, 3))
        self.deviations = np.zeros((NUM_GROUPS, 2, num_qubits, 3))
        self.by_basis = np.ones(num_qubits, dtype=bool)
        self.both_signs = np.ones(num_qubits, dtype=bool)
        self._means: dict[int, np.ndarray] = {}
        if sample is not None:
            for index, block in enumerate(sample.blocks):
                means = sample.frequencies(index) @ walsh(block.width)
                for i, qubit in enumerate(block.qubits):
                    self._means[qubit] = means[:, 1 << i].astype(np.float32)
                    self._calibrate(sample, qubit, means[:, 1 << i])
        self.unreadable = np.flatnonzero(self.contrast.min(axis=1) < LEAST_CONTRAST).tolist()
        self.contrast = np.maximum(self.contrast, LEAST_CONTRAST)

    def _calibrate(self, sample: Sample, qubit: int, means: np.ndarray) -> None:
        settings, index = sample.snapshots.settings, (sample.rows, qubit)
        basis, sign = settings.meas_basis[index], settings.prep_sign[index]
        usable = basis == settings.prep_basis[index]
        if not usable.any():
            raise ValueError(
                f"No calibration row (repetitions=0) measures qubit {qubit} in the basis in which "
                "it was prepared."
            )
        raw = sign ^ settings.meas_sign[index]
        classes = usable[:, None] & ((2 * basis + raw)[:, None] == np.arange(6))
        self.by_basis[qubit] = classes.sum(axis=0).min() >= _ROWS_PER_BASIS
        if not self.by_basis[qubit]:
            classes = np.tile(usable[:, None] & (raw[:, None] == np.arange(2)), 3)
        self.both_signs[qubit] = classes.any(axis=0).all()
        if not self.both_signs[qubit]:
            classes = np.tile(usable[:, None], 6)
        agreement = (means * (1.0 - 2 * sign))[:, None]
        shares = sample.weights @ classes
        mean = sample.weights @ (classes * agreement) / shares
        count = np.maximum(classes.sum(axis=0), 2)
        scale = np.sqrt(count / (count - 1)) / shares
        spread = sample.mean(classes * (agreement - mean) * scale).deviations
        mix = np.array([[0.5, 0.5], [0.5, -0.5]])
        self.contrast[qubit], self.offset[qubit] = mix @ mean.reshape(3, 2).T
        self.deviations[:, :, qubit] = mix @ spread.reshape(-1, 3, 2).swapaxes(1, 2)

    def crosstalk(self, qubit: int, neighbour: int) -> Grouped | None:
        """Return how much more often a qubit is misread if a neighbour is in |1⟩ than in |0⟩.

        It is the slope of the qubit's contrast by the neighbour's ⟨Z⟩. None if that never varied.
        """
        if (sample := self.sample) is None:
            return None
        settings, cells = sample.snapshots.settings, (sample.rows[:, None], [qubit, neighbour])
        usable = (settings.meas_basis[cells] == settings.prep_basis[cells]).all(axis=1)
        signs = 1.0 - 2 * settings.prep_sign[cells]
        beside = signs[:, 1] * (1.0 - 2 * settings.meas_sign[sample.rows, neighbour])
        if min(np.sum(usable & (beside == z)) for z in (1, -1)) < _ROWS_PER_BASIS:
            return None
        x, y = (
            usable * (values - np.average(values, weights=sample.weights * usable))
            for values in (beside, self._means[qubit] * signs[:, 0])
        )
        gains = x / (sample.weights @ x**2)
        slope = sample.weights @ (gains * y)
        found = sample.mean(gains * (y - slope * x)) + slope
        return found.with_stderr_at_least(2 * ONE_EVENT / sample.num_shots)

    def terms(
        self, sample: Sample, qubits: Any, positions: np.ndarray | slice
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the basis, the contrast and the axis sign (±1) of qubits in some rows."""
        settings, qubits = sample.snapshots.settings, np.asarray(qubits)
        index = sample.rows[positions, None] * settings.num_qubits + qubits
        basis = settings.meas_basis.take(index)
        return (
            basis,
            self.contrast.take(3 * qubits + basis),
            1.0 - 2 * settings.meas_sign.take(index),
        )

    def undo(
        self, sample: Sample, qubits: tuple[int, ...], positions: np.ndarray | slice
    ) -> np.ndarray:
        """Return each outcome's estimate of each true parity: (rows, outcomes, subsets)."""
        if self.sample is None:
            return walsh(len(qubits))[None]
        return self.undone(qubits).take(sample.axes(qubits, positions), axis=0)

    def undone(self, qubits: tuple[int, ...]) -> np.ndarray:
        """Return what :meth:`undo` does, for every value of ``Sample.axes``."""
        if qubits not in self._undone:
            basis, flipped = np.divmod(digits(6, len(qubits)), 2)
            shift = (1 - 2 * flipped) * self.offset[list(qubits), basis]
            single = 1 - 2 * digits(2, len(qubits)) - shift[:, None]
            self._undone[qubits] = subset_products(
                single / self.contrast[list(qubits), basis][:, None]
            )
        return self._undone[qubits]

    @cached_property
    def correlation(self) -> Correlation | None:
        """The covariances of the qubits' corrected agreements with their preparations."""
        sample = self.sample
        if sample is None:
            return None
        count = len(self.contrast)
        qubits = np.arange(count)
        scatter, second, fourth = Scatter(), np.zeros(count), np.zeros(count)
        settings = sample.snapshots.settings
        usable = settings.prep_basis[sample.rows] == settings.meas_basis[sample.rows]
        together = np.ones((count, count))
        if not usable.all():
            together = np.maximum((usable.T * sample.weights) @ usable, 1e-9)

        def sums(span: slice) -> tuple[np.ndarray, np.ndarray, float]:
            products, fourth = np.zeros((count, count), np.float32), np.zeros(count)
            for positions in sample.short_ranges(span, max(1, _COVARIANCES_AT_ONCE // count**2)):
                basis, contrast, axis = self.terms(sample, qubits, positions)
                prepared = 1.0 - 2 * settings.prep_sign[sample.rows[positions]]
                sign = usable[positions] * prepared / contrast
                # A qubit's agreement less 1 is at_zero + slope × its outcome.
                at_zero = sign * (1 - axis * self.offset[qubits, basis]) - usable[positions]
                slope, weights = -2 * sign, sample.kept_weights(positions)
                bits = sample.planes.parities(sample.rows[positions], qubits[:, None])
                ones, at_one = bits.means[:, 0], at_zero + slope
                fourth += weights @ ((1 - ones) * (at_zero**2) ** 2 + ones * (at_one**2) ** 2)
                means = at_zero + slope * ones
                products += (means.T * weights) @ means
                if bits.shots.max() > 1:
                    scaled = (slope * np.sqrt(weights)[:, None]).astype(np.float32)
                    within = covariances(bits, bits)[:, 0, :, 0]
                    within *= scaled[:, None]
                    products += np.einsum("ra,rab->ab", scaled, within)
            return products, fourth, sample.weights[span].sum()

        for products, powers, share in streamed(sums, sample.spans(64)):
            second += np.diagonal(products)
            fourth += powers
            scatter.add(products / together, share)
        second = np.maximum(second, 0)  # rounding can take a perfect detector's below zero
        null = np.outer(second, second) / together**2 / sample.num_shots
        tail = np.outer(fourth, fourth) / together**4 / sample.num_shots**3
        apart = 1 - np.eye(count)
        value, stderr = scatter.total * apart, np.maximum(scatter.stderr, np.sqrt(null)) * apart
        # Perfect detectors have no scatter at all, and their rounding must not pass for evidence.
        plain = normal_score(value, np.maximum(stderr, ONE_EVENT / sample.num_shots), scatter.dof)
        score = np.minimum(plain, poisson_score(value, null, tail))
        return Correlation(value, stderr, score)
