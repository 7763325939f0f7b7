"""Errors that span three blocks, from the third cumulants of their duals at depth one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import LEAST_SCANNED_SIGNAL, ONE_EVENT
from qiskit_lowdeg._model.fitted import FLIP, ROTATION, Term
from qiskit_lowdeg._paulis import weights
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._scan.pair_scan import Scored, critical_scores
from qiskit_lowdeg._statistics import Scatter, normal_score, poisson_score, suspicion
from qiskit_lowdeg._whole_layer.column_sums import choices, product_sums

_INVERSION_STEPS = 8


class TripleScan(NamedTuple):
    """Terms on three blocks; each row of ``labels`` is three pairs of a block and its Pauli."""

    labels: np.ndarray
    angles: Scored
    rates: Scored
    critical: float

    def significant(self) -> dict[Term, Grouped]:
        """Return the significant terms, with their angles or rates."""
        found = {}
        for kind, (value, stderr, score) in (ROTATION, self.angles), (FLIP, self.rates):
            for index in np.flatnonzero(score > self.critical):
                blocks, paulis = map(tuple, self.labels[index].T.tolist())
                found[Term(kind, blocks, paulis)] = Grouped.of(value[index], stderr[index])
        return found


def scan_triples(features: Sequence[Features]) -> TripleScan:
    """Return the terms with a Pauli of weight one on each of three of these blocks."""
    sample, critical = features[0].data.samples[1], critical_scores(features[0].data)[0]
    places = [np.flatnonzero(weights(block.width)[block.paulis] == 1) for block in features]
    columns = [
        block.columns(singles, singles) for block, singles in zip(features, places, strict=True)
    ]
    labels = np.array(
        [
            (b.block, pauli)
            for b, singles in zip(features, places, strict=True)
            for pauli in b.paulis[singles]
        ],
        dtype=np.int32,
    )
    triples = choices(len(labels), 3)
    kept = np.all(np.diff(labels[triples, 0], axis=1) > 0, axis=1)
    triples = triples[kept]
    angles, rates = Scatter(), Scatter()
    for span in sample.spans(64):
        row_sums, diagonal_sums = np.zeros(len(kept), np.float32), np.zeros(len(kept), np.float32)
        for chunk in sample.chunks([block.block for block in features], 4096, span):
            parts = []
            for index, (block, wanted) in enumerate(zip(features, columns, strict=True)):
                table = block.table(1, chunk.positions, wanted).astype(np.float32)
                parts.append(chunk.lookup(index, table).reshape(chunk.weights.size, 3, -1))
            real, imag, diagonal = np.concatenate(parts, axis=2).swapaxes(0, 1)
            shots = chunk.weights.ravel().astype(np.float32)
            row_sums += 2 * product_sums(real + np.complex64(1j) * imag, shots, 3).imag
            diagonal_sums += product_sums(np.ascontiguousarray(diagonal), shots, 3)
        angles.add(row_sums[kept], sample.weights[span].sum())
        rates.add(diagonal_sums[kept], sample.weights[span].sum())

    least = ONE_EVENT / sample.num_shots
    stderr = np.hypot(angles.stderr, least)
    score = normal_score(angles.total, stderr, angles.dof)
    # The features undo each block's decay, the term's part included. So a rotation is seen as the
    # angle tan θ / √cos θ and as the rate tan²θ / 4, and a flip at the rate r as (e^{4r} - 1) / 4.
    angle, found = np.zeros_like(stderr), score > critical
    for _ in range(_INVERSION_STEPS):
        angle[found] = np.arctan(angles.total[found] * np.sqrt(np.cos(angle[found])))
    angle_terms = Scored(np.where(angle, angle, angles.total), stderr, score)
    moments = np.hstack(
        [
            b.moments(1, wanted.reshape(3, -1)[2])
            for b, wanted in zip(features, columns, strict=True)
        ]
    )
    second, fourth = moments[:2, triples].prod(axis=2) / sample.num_shots ** np.array([[1], [3]])
    value = rates.total - np.tan(angle) ** 2 / 4
    stderr = np.sqrt(np.maximum(rates.stderr**2, second) + least**2 + (stderr * angle / 2) ** 2)
    rare = poisson_score(value, second + least**2, fourth)
    plain = normal_score(value, stderr, rates.dof)
    score, suspected = np.minimum(plain, rare), suspicion(plain, rare)
    candidates = np.flatnonzero(suspected > critical)
    candidates = candidates[np.argsort(-plain[candidates])]
    best = candidates[np.unique(labels[triples[candidates], 0], axis=0, return_index=True)[1]]
    score[best] = np.maximum(score, suspected)[best]
    growth = np.where(score > critical, np.maximum(1 + 4 * value, LEAST_SCANNED_SIGNAL), 1)
    rate = np.where(score > critical, np.log(growth) / 4, value)
    return TripleScan(labels[triples], angle_terms, Scored(rate, stderr / growth, score), critical)
