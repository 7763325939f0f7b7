"""Every generator term of the layer up to the degree, as flat arrays and as a table."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from qiskit_lowdeg._estimation.blocks import generator
from qiskit_lowdeg._estimation.blocks.terms import (
    BlockTerms,
    fitted_terms,
    single_paulis,
    wide_terms,
)
from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._estimation.crosstalk.pair_scan import PairScan, Terms
from qiskit_lowdeg._estimation.crosstalk.triple_scan import scan_triples
from qiskit_lowdeg._inputs.options import check_scan
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._statistics import Grouped, critical_score

KINDS = ("coherent", "pauli", "nonunital")
_COHERENT, _PAULI, _NONUNITAL = range(3)
_FIELDS = ("value", "stderr", "score")


class TermList:
    """The terms, in no particular order.

    A term's Pauli is stored as its factors 4 × qubit + letter, ascending and padded with zeros at
    the front. A *piece* is one block's share of a term, as an index into a list of all blocks'
    Paulis.

    Attributes:
        blocks: The terms inside each block, of any weight.
    """

    def __init__(self, fit: LayerFit) -> None:
        data = self.data = fit.data
        self._degree = min(data.options.degree, data.num_qubits)
        check_scan(data.num_qubits, self._degree)
        self._offsets = np.cumsum([0] + [4**block.width for block in data.blocks])
        self._describe_pieces()
        self._parts: list[dict[str, np.ndarray]] = []
        self.blocks: list[BlockTerms] = [
            fitted_terms(own) if own else wide_terms(data, index)
            for index, own in enumerate(fit.blocks)
        ]
        # Whether each piece's block could use a depth above one.
        deep = [own is not None and own.depths[-1] > 1 for own in fit.blocks]
        self._signs *= np.repeat(deep, np.diff(self._offsets))
        for index, own in enumerate(self.blocks):
            pieces = self._offsets[index] + own.paulis[:, None]
            self._add(_COHERENT, pieces, _as_terms(own.angles))
            self._add(_PAULI, pieces, _as_terms(own.rates))
            singles = self._offsets[index] + single_paulis(data.blocks[index].width)[:, None]
            self._add(_NONUNITAL, singles, _as_terms(own.shifts))
        for scan in fit.scans if self._degree > 1 else ():
            self._add_scan(scan, fit.unfitted(scan))
        # Terms that span blocks show in each block's own rates too, unless the fit modelled them.
        overlaps: list[tuple[list[int], float, float]] = []
        netted = set()
        for key, pair in fit.pairs.items():
            pieces = _grid(*(self._offsets[side.block] + side.paulis for side in pair.sides))
            for kind in _COHERENT, _PAULI:
                own_terms = Terms(*(getattr(pair.terms, f)[kind, :-1, :-1] for f in _FIELDS))
                self._add(kind, pieces, own_terms)
            for left, right, chance in pair.flips():
                both = sorted([self._offsets[key[0]] + left, self._offsets[key[1]] + right])
                netted.add(tuple(both))
                if not pair.exact:
                    overlaps += [([piece], chance.value, chance.stderr) for piece in both]
        if self._degree > 2 and len(data.blocks) > 2:
            overlaps += self._add_triples(fit, netted)
        parts, self._parts = self._parts, []
        self._columns = {name: np.concatenate([p[name] for p in parts]) for name in parts[0]}
        for overlap in overlaps:
            self._subtract(*overlap)

    def _describe_pieces(self) -> None:
        """List each piece's factors, and the sign with which the gate maps it to itself, if any."""
        factors, signs = [], []
        for block in self.data.blocks:
            letters = digits(4, block.width)
            own = np.zeros((len(letters), 4), np.int32)
            own[:, : block.width] = (4 * np.array(block.qubits) + letters) * (letters > 0)
            factors.append(np.sort(own, axis=1))
            signs.append(np.trunc(np.diag(block.ptm) * (1 + 1e-6)))
        self._factors, self._signs = np.concatenate(factors), np.concatenate(signs).astype(np.int8)
        self._weights = np.count_nonzero(self._factors, axis=1).astype(np.int8)

    def _factors_of(self, pieces: np.ndarray) -> np.ndarray:
        width = self._degree - pieces.shape[1] + 1
        factors = self._factors[:, -width:][pieces].reshape(len(pieces), -1)
        return np.sort(factors, axis=1)[:, -self._degree :]

    def _add(
        self, kind: int, pieces: np.ndarray, terms: Terms, wanted: np.ndarray | bool = True
    ) -> None:
        """Append the terms that are wanted and within the degree; pieces are on the last axis."""
        kept = wanted & (self._weights[pieces].sum(axis=-1) <= self._degree)
        pieces = pieces[kept]
        if not len(pieces):
            return
        part = {name: getattr(terms, name)[kept] for name in _FIELDS}
        sign = self._signs[pieces].prod(axis=1)
        part["amplified"] = (pieces.shape[1] < 3) & ((sign != 0) if kind == _PAULI else (sign > 0))
        part["kind"] = np.full(len(pieces), kind, np.int8)
        part["crosstalk"] = np.full(len(pieces), pieces.shape[1] > 1)
        part["factors"] = self._factors_of(pieces)
        self._parts.append(part)

    def _add_scan(self, scan: PairScan, wanted: np.ndarray) -> None:
        tiles = scan.left, scan.right
        blocks = [np.array([own.block for own in tile.blocks]) for tile in tiles]
        for kind, terms in (_COHERENT, scan.angles), (_PAULI, scan.rates):
            places = [tile.rows if kind == _COHERENT else tile.diagonal[:-1] for tile in tiles]
            left, right = (
                (self._offsets[own, None] + tile.blocks[0].paulis[place]).astype(np.int32)
                for own, tile, place in zip(blocks, tiles, places, strict=True)
            )
            pieces = np.stack(np.broadcast_arrays(left[:, None, :, None], right[:, None, :]), -1)
            cut = [getattr(terms, f)[:, :, : left.shape[1], : right.shape[1]] for f in _FIELDS]
            self._add(kind, pieces, Terms(*cut), wanted[:, :, None, None])

    def _add_triples(self, fit: LayerFit, netted: set) -> list[tuple[list[int], float, float]]:
        """Append the terms on three blocks, and return what they add to their parts' rates."""
        labels, angles, rates = scan_triples(fit.features, fit.critical)
        pieces = self._offsets[labels[..., 0]] + labels[..., 1]
        overlaps = []
        for kind, terms in (_COHERENT, angles), (_PAULI, rates):
            self._add(kind, pieces, terms)
            for index in np.flatnonzero(terms.score > fit.critical):
                chance, error = terms.value[index], terms.stderr[index]
                if kind == _COHERENT:
                    chance, error = np.sin(chance / 2) ** 2, abs(np.sin(chance)) / 2 * error
                pairs = list(combinations(pieces[index].tolist(), 2))
                overlaps += [(list(pair), chance, error) for pair in pairs]
                for piece in pieces[index].tolist():
                    times = 1 - sum(piece in pair and pair in netted for pair in pairs)
                    overlaps.append(([piece], times * chance, abs(times) * error))
        return overlaps

    def _subtract(self, pieces: list[int], chance: float, error: float) -> None:
        if self._weights[pieces].sum() > self._degree:
            return
        columns, factors = self._columns, self._factors_of(np.array([pieces]))[0]
        rows = np.flatnonzero(
            (columns["factors"][:, -1] == factors[-1]) & (columns["kind"] == _PAULI)
        )
        rows = rows[np.all(columns["factors"][rows] == factors, axis=1)]
        columns["value"][rows] -= chance
        columns["stderr"][rows] = np.hypot(columns["stderr"][rows], error)
        plain = np.abs(columns["value"][rows]) / columns["stderr"][rows]
        columns["score"][rows] = np.minimum(plain, columns["score"][rows])

    def table(self, false_alarm: float, only_significant: bool = False) -> pd.DataFrame:
        """Return the public table, the most significant term first."""
        columns = self._columns
        critical = critical_score(false_alarm, len(columns["score"]))
        rows = np.flatnonzero(columns["score"] > (critical if only_significant else -1))
        rows = rows[np.argsort(-columns["score"][rows], kind="stable")]
        kind, value, stderr = (columns[name][rows] for name in ("kind", "value", "stderr"))
        # Rates become the chance of an independent flip, and the shift after one layer.
        for own, scale in (kind == _PAULI, 1.0), (kind == _NONUNITAL, 2.0):
            direction = np.sign(value[own]) if scale == 2 else 1.0
            chance, slope = generator.flip_probability(direction * value[own] / scale)
            value[own], stderr[own] = direction * scale * chance, stderr[own] * slope
        factors = columns["factors"][rows]
        base = self.data.num_qubits + 1
        sites = np.where(factors > 0, factors // 4 + 1, 0) @ base ** np.arange(self._degree)
        which, distinct = pd.factorize(sites)
        decoded = distinct[:, None] // base ** np.arange(self._degree) % base
        supports = [tuple(site - 1 for site in row if site) for row in decoded.tolist()]
        labels = ["".join(LETTERS[i] for i in row if i) for row in digits(4, self._degree)]
        table = {
            "kind": _objects(KINDS)[kind],
            "pauli": _objects(labels)[factors % 4 @ 4 ** np.arange(self._degree)],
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
        return pd.DataFrame(table, copy=False)


def _as_terms(grouped: Grouped) -> Terms:
    return Terms(grouped.value, grouped.stderr, grouped.score)


def _grid(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.stack(np.meshgrid(left, right, indexing="ij"), axis=-1)


def _objects(items: Sequence) -> np.ndarray:
    return np.fromiter(items, dtype=object, count=len(items))
