"""Every generator term of the layer up to the degree, as flat arrays and as a table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations, zip_longest

import numpy as np
import pandas as pd

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.classical_bit import Z
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.parameters import amplified_angles, kept_by_frames
from qiskit_lowdeg._paulis import LETTERS, digits, single_paulis
from qiskit_lowdeg._results.block_terms import BlockTerms
from qiskit_lowdeg._rows.options import check_scan
from qiskit_lowdeg._scan.pair_scan import Scored
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._statistics import critical_score

KINDS = ("coherent", "pauli", "nonunital")
_COHERENT, _PAULI, _NONUNITAL = range(3)


class TermList:
    """The terms, in no particular order.

    A term's Pauli is stored as its factors 4 × qubit + letter, ascending and padded with zeros at
    the front. A *piece* is one block's share of a term, as an index into a list of all blocks'
    Paulis.
    """

    def __init__(self, findings: Findings, blocks: Sequence[BlockTerms]) -> None:
        data = self.data = findings.data
        self._degree = min(data.options.degree, data.num_qubits)
        check_scan(data.num_qubits, self._degree)
        self._offsets = np.cumsum([0] + [4**block.width for block in data.every_block])
        self._flags_of_measured = [qubit.flag for qubit in findings.model.measured]
        self._describe_pieces(findings)
        self._parts: list[dict[str, np.ndarray]] = []
        for offset, terms in zip(self._offsets, blocks, strict=False):
            pieces = offset + np.arange(1, 4**terms.width)[:, None]
            singles = offset + single_paulis(terms.width)[:, None]
            self._add(_COHERENT, pieces, _as_terms(terms.angles, terms.unseen), fitted=True)
            self._add(_PAULI, pieces, _as_terms(terms.rates))
            self._add(_NONUNITAL, singles, _as_terms(terms.shifts))
        if self._degree > 1:
            self._add_pairs(findings)
            bits = self._offsets[len(data.blocks) : -1] + Z
            for block, found in findings.victims.with_fitted(findings.model.bit_terms).items():
                own = self._offsets[block] + np.arange(1, 4 ** data.blocks[block].width)
                self._add(_COHERENT, _grid(bits, own), found, fitted=True)
        triples = findings.triples
        if triples:
            pieces = self._offsets[triples.labels[..., 0]] + triples.labels[..., 1]
            self._add(_COHERENT, pieces, triples.angles)
            self._add(_PAULI, pieces, triples.rates)
        parts, self._parts = self._parts, []
        self._columns = {
            name: np.concatenate([part.pop(name) for part in parts]) for name in list(parts[0])
        }
        # A term on three blocks shows in the rates of each two.
        for term, size in findings.model.terms.items() if triples else ():
            labels = list(zip(term.blocks, term.paulis, strict=True))
            for both in combinations(labels, 2) if len(labels) > 2 else ():
                self._subtract(both, term.rate(size).value, term.rate(size).stderr)

    def _describe_pieces(self, findings: Findings) -> None:
        """List each piece's factors, and how it fares under repetition."""
        factors, signs, unframed, amplified = [], [], [], []
        for block, fitted in zip_longest(self.data.every_block, findings.model.blocks):
            letters = digits(4, block.width)
            padded = np.zeros((len(letters), 4), np.int32)
            padded[:, : block.width] = (4 * np.array(block.qubits) + letters) * (letters > 0)
            factors.append(np.sort(padded, axis=1))
            deep = isinstance(fitted, FittedBlock) and fitted.deepest > 1
            deep |= block.measures and not block.resets
            signs.append(np.trunc(np.diag(block.ptm) * (1 + 1e-6)) * deep)
            unframed.append(kept_by_frames(block, self.data.kind)[:, 0])
            amplified.append(
                amplified_angles(block, self.data.kind) if deep else np.zeros(len(letters), bool)
            )
        self._factors = np.concatenate(factors)
        self._weights = np.count_nonzero(self._factors, axis=1).astype(np.int8)
        #: The sign with which the gate maps each piece to itself, or 0; whether it commutes with
        #: the frames; and whether some frames amplify its angle.
        self._signs = np.concatenate(signs).astype(np.int8)
        self._unframed, self._amplified = np.concatenate(unframed), np.concatenate(amplified)

    def _factors_of(self, pieces: np.ndarray) -> np.ndarray:
        width = self._degree - pieces.shape[1] + 1
        factors = self._factors[:, -width:][pieces].reshape(len(pieces), -1)
        return np.sort(factors, axis=1)[:, -self._degree :]

    def _add(
        self,
        kind: int,
        pieces: np.ndarray,
        terms: Scored,
        wanted: np.ndarray | bool = True,
        fitted: np.ndarray | bool = False,
    ) -> None:
        """Append the terms that are wanted and within the degree; pieces are on the last axis.

        An angle that is ``fitted`` gains from every pattern of frames, not only from their average.
        """
        kept = wanted & (self._weights[pieces].sum(axis=-1) <= self._degree)
        pieces, fitted = pieces[kept], np.broadcast_to(fitted, kept.shape)[kept]
        if not len(pieces):
            return
        part = {name: getattr(terms, name)[kept].astype(float) for name in Scored._fields}
        sign = self._signs[pieces].prod(axis=1)
        amplified = (sign > 0) & self._unframed[pieces].all(axis=1)
        amplified |= fitted & self._amplified[pieces].all(axis=1)
        part["amplified"] = (pieces.shape[1] < 3) & (sign != 0 if kind == _PAULI else amplified)
        part["kind"] = np.full(len(pieces), kind, np.int8)
        part["crosstalk"] = np.full(len(pieces), pieces.shape[1] > 1)
        part["factors"] = self._factors_of(pieces)
        self._parts.append(part)

    def _add_pairs(self, findings: Findings) -> None:
        """Append the terms of the pairs in the model, and the scan's for all other pairs."""
        scanned = np.ones((len(findings.model.blocks),) * 2, dtype=bool)
        for key, pair in findings.pairs.items():
            scanned[key] = False
            pieces = _grid(
                *(self._offsets[side.block] + side.paulis for side in pair.residuals.sides)
            )
            scored, fitted = pair.scored()
            for kind in _COHERENT, _PAULI:
                terms = Scored(*(part[kind, :-1, :-1] for part in scored))
                self._add(kind, pieces, terms, fitted=fitted[kind, :-1, :-1])
        listed = [
            self._offsets[side.block] + side.paulis[side.listed] for side in findings.features
        ]
        every, owner = (
            np.concatenate(listed),
            np.repeat(np.arange(len(listed)), [*map(len, listed)]),
        )
        scan = findings.scan.terms if findings.scan else self._unscanned(findings, every)
        starts = np.cumsum([0, *map(len, listed)])
        for block, pieces in enumerate(listed[:-1]):
            start, stop = starts[block : block + 2]
            for kind in _COHERENT, _PAULI:
                terms = Scored(*(part[kind, start:stop, stop:] for part in scan))
                self._add(kind, _grid(pieces, every[stop:]), terms, scanned[block, owner[stop:]])

    def _unscanned(self, findings: Findings, pieces: np.ndarray) -> Scored:
        """Return, in the scan's layout, the model's terms and NaN for all others."""
        terms = Scored(*(np.full((2, len(pieces), len(pieces)), x) for x in (np.nan, np.nan, 0.0)))
        for term, size in findings.model.terms.items():
            ends = self._offsets[list(term.blocks)] + term.paulis
            for part, number in zip(terms, _as_terms(size), strict=True):
                part[term.kind][np.ix_(pieces == ends[0], pieces == ends[1])] = number
        return terms

    def _subtract(self, labels: Sequence[Sequence[int]], chance: float, error: float) -> None:
        pieces = [self._offsets[block] + pauli for block, pauli in labels]
        columns, factors = self._columns, self._factors_of(np.array([pieces]))[0]
        rows = np.flatnonzero(
            (columns["factors"][:, -1] == factors[-1]) & (columns["kind"] == _PAULI)
        )
        rows = rows[np.all(columns["factors"][rows] == factors, axis=1)]
        columns["value"][rows] -= chance
        columns["stderr"][rows] = np.hypot(columns["stderr"][rows], error)
        plain = np.abs(columns["value"][rows]) / columns["stderr"][rows]
        columns["score"][rows] = np.minimum(plain, columns["score"][rows])

    def table(
        self, false_alarm: float, flags: Sequence[str], only_significant: bool = False
    ) -> pd.DataFrame:
        """Return the public table, the most significant term first; ``flags`` are the blocks'."""
        columns = self._columns
        critical = critical_score(false_alarm, len(columns["score"]))
        rows = np.flatnonzero(columns["score"] > (critical if only_significant else -1))
        rows = rows[np.argsort(-columns["score"][rows], kind="stable")]
        kind, value, stderr = (columns[name][rows] for name in ("kind", "value", "stderr"))
        # Rates become the chance of an independent flip, and the shift after one layer.
        for chosen, scale in (kind == _PAULI, 1.0), (kind == _NONUNITAL, 2.0):
            direction = np.sign(value[chosen]) if scale == 2 else 1.0
            chance, slope = generator.flip_probability(direction * value[chosen] / scale)
            value[chosen], stderr[chosen] = direction * scale * chance, stderr[chosen] * slope
        factors = columns["factors"][rows]
        base = self.data.num_qubits + 1
        sites, letters = np.zeros(len(rows), np.int64), np.zeros(len(rows), np.int32)
        for factor in factors.T[::-1]:
            sites, letters = base * sites + (factor > 0) + (factor >> 2), 4 * letters + (factor & 3)
        which, distinct = pd.factorize(sites)
        del factors, factor, sites  # a wide layer has millions of rows
        decoded = distinct[:, None] // base ** np.arange(self._degree) % base
        padding = (decoded == 0).sum(axis=1).tolist()
        every = zip(*(decoded.T - 1).tolist(), strict=True)
        supports = [support[skipped:] for support, skipped in zip(every, padding, strict=True)]
        labels = ["".join(LETTERS[i] for i in row if i) for row in digits(4, self._degree)]
        table = {
            "kind": _objects(KINDS)[kind],
            "pauli": _objects(labels)[letters],
            "qubits": _objects(supports)[which],
            "value": value,
            "stderr": stderr,
            "significant": columns["score"][rows] > critical,
            "amplified": columns["amplified"][rows],
            "crosstalk": columns["crosstalk"][rows],
        }
        if (physical := self.data.options.physical_qubits) is not None:
            mapped = [tuple(physical[qubit] for qubit in support) for support in supports]
            table["physical_qubits"] = _objects(mapped)[which]
        flags = [*flags, *self._flags_of_measured]
        by_qubit = [flags[block] for block in self.data.block_of]
        raised = _objects([""] * len(supports))
        for row in np.flatnonzero(np.append(False, np.array(by_qubit) != "")[decoded].any(axis=1)):
            names = (name for qubit in supports[row] for name in by_qubit[qubit].split(", "))
            raised[row] = ", ".join(dict.fromkeys(filter(None, names)))
        table["flag"] = raised[which]
        return pd.DataFrame(table, copy=False)


def _as_terms(grouped: Grouped, unknown: np.ndarray | bool = False) -> Scored:
    value, stderr = (np.where(unknown, np.nan, x) for x in (grouped.value, grouped.stderr))
    return Scored(value, stderr, np.where(unknown, 0.0, grouped.score))


def _grid(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(left, right, indexing="ij"), axis=-1)


def _objects(items: Sequence) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))
