"""What changed between two estimates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
import pandas as pd

from qiskit_lowdeg._limits import ONE_EVENT
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._statistics import critical_score, normal_score

#: A quantity's kind, its letters and its qubits, ascending in the numbering that both sides share.
_Key = tuple[str, str, tuple[int, ...]]
_TERMS_SHARE = 0.5  # of the false-alarm level; the few infidelities get the rest


class _Reading(NamedTuple):
    """A value, its error, about what one more error event adds, and what was netted out of it."""

    value: float
    stderr: float
    jump: float
    netted: float = 0.0


class _Side:
    """One estimate, with its qubits under the shared ``names``."""

    def __init__(self, noise: DiagnosedResults, names: Sequence[int], false_alarm: float) -> None:
        self.noise, self.names = noise, names
        self.place = {name: qubit for qubit, name in enumerate(names)}
        self.table = noise.errors(false_alarm)
        samples = [noise.data.samples[depth] for depth in noise.data.depths]
        self.dof = min(sample.dof for sample in samples)
        # The shots that measure a term, without and with amplification.
        self._shots = samples[0].num_shots, sum(each.depth * each.num_shots for each in samples)

    def keys(self, rows: pd.DataFrame) -> list[_Key]:
        """Return the keys of some rows of the table."""
        keys = []
        for kind, pauli, qubits in zip(rows.kind, rows.pauli, rows.qubits, strict=True):
            pairs = sorted(zip((self.names[qubit] for qubit in qubits), pauli, strict=True))
            keys.append((kind, "".join(p for _, p in pairs), tuple(name for name, _ in pairs)))
        return keys

    def in_layer_numbers(self, key: _Key) -> _Key:
        """Return a key in the layer's numbering."""
        kind, pauli, names = key
        qubits = [self.place[name] for name in names]
        letters = [letter for _, letter in sorted(zip(qubits, pauli, strict=False))]
        return kind, "".join(letters), tuple(sorted(qubits))

    def terms(self, wanted: set[_Key]) -> dict[_Key, _Reading]:
        """Return the terms on the same qubits as the wanted ones."""
        rows = self.table[self.table.qubits.isin({self.in_layer_numbers(key)[2] for key in wanted})]
        # An error that spans blocks is seen through a product of duals, in larger jumps.
        jumps = ONE_EVENT ** (1 + rows.crosstalk) / np.where(rows.amplified, *self._shots[::-1])
        keys, netted = self.keys(rows), self._netted()
        taken = [netted[self.in_layer_numbers(key)] for key in keys]
        readings = map(_Reading, rows.value, rows.stderr, jumps * (rows.kind == "pauli"), taken)
        return dict(zip(keys, readings, strict=True))

    def _netted(self) -> dict[_Key, float]:
        """Return the flips that significant crosstalk and decay explain, on the layer's qubits."""
        netted: dict[_Key, float] = defaultdict(float)
        block_of = self.noise.data.block_of
        for row in self.noise.significant.itertuples():
            if row.kind == "nonunital":
                for letter in set("XYZ") - {row.pauli}:
                    netted["pauli", letter, row.qubits] += abs(row.value) / 4
            chance = np.sin(row.value / 2) ** 2 if row.kind == "coherent" else row.value
            blocks = {block_of[qubit] for qubit in row.qubits}
            for some in (c for k in range(1, len(blocks)) for c in combinations(blocks, k)):
                kept = [i for i, qubit in enumerate(row.qubits) if block_of[qubit] in some]
                letters = "".join(row.pauli[i] for i in kept)
                netted["pauli", letters, tuple(row.qubits[i] for i in kept)] += chance
        return netted

    def infidelities(self) -> dict[_Key, _Reading]:
        """Return the infidelity of each block and of the layer."""
        gates, layer = self.noise.gates, self.noise.process_fidelity
        jump = ONE_EVENT / self._shots[1]
        rows = {
            row.qubits: _Reading(row.infidelity, row.infidelity_stderr, jump)
            for row in gates.itertuples()
        }
        if len(gates) > 1 and not layer.warning:
            counted_twice = layer.value - np.prod(1 - gates.infidelity)
            everything = range(len(self.names))
            rows[everything] = _Reading(1 - layer.value, layer.stderr, jump, counted_twice)
        return {
            ("infidelity", "", tuple(sorted(self.names[qubit] for qubit in qubits))): reading
            for qubits, reading in rows.items()
        }


def compare(
    first: DiagnosedResults, second: DiagnosedResults, false_alarm: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of ``NoiseEstimate.compare``, and what the user should hear about it.

    A term counts as changed if the difference is significant and the term itself is significant on
    one side. The second test holds the level for the many terms that are zero on both sides, where
    ``errors()`` has the exact distribution of rare coincidences.

    Flips are net of the crosstalk and decay that a run resolves, so a short run and a long one can
    book the same noise differently. A change must therefore also hold with nothing netted out.

    Args:
        first: The earlier results.
        second: Independent results, to set against them.
        false_alarm: The chance of any row if nothing has changed.

    Returns:
        The significant changes, and the warnings of both sides.

    Raises:
        ValueError: If the two have different sites, or their qubits cannot be matched.
    """
    names, notes = _check(first, second)
    level = _TERMS_SHARE * false_alarm
    pairs = zip((first, second), names, strict=True)
    sides = [_Side(noise, numbering, level / 2) for noise, numbering in pairs]
    shared = set(names[0]) & set(names[1])
    found = {key for side in sides for key in side.keys(side.table[side.table.significant])}
    found = {key for key in found if shared.issuperset(key[2])}
    weights = range(1, min(first.options.degree, second.options.degree) + 1)
    count = 3 * len(shared) + 2 * sum(3**weight * comb(len(shared), weight) for weight in weights)
    terms = [side.terms(found) for side in sides]
    losses = [side.infidelities() for side in sides]
    common = losses[0].keys() & losses[1].keys()
    families = [
        (terms, found & terms[0].keys() & terms[1].keys(), critical_score(level, count)),
        (losses, common, critical_score(false_alarm - level, len(common))),
    ]
    changes, dof = [], min(side.dof for side in sides)
    for (before, after), keys, critical in families:
        for key in sorted(keys):
            a, b = before[key], after[key]
            gross = [each._replace(value=each.value + each.netted) for each in (a, b)]
            if (score := min(_score(a, b, dof), _score(gross[0], gross[1], dof))) > critical:
                numbers = a.value, b.value, b.value - a.value, np.hypot(a.stderr, b.stderr)
                changes.append((-score, *sides[0].in_layer_numbers(key), *numbers))
    columns = ["kind", "pauli", "qubits", "value", "other_value", "change", "stderr"]
    table = pd.DataFrame([row[1:] for row in sorted(changes)], columns=columns)
    table = table.astype(dict.fromkeys(columns[3:], float))
    if (physical := first.options.physical_qubits) is not None:
        table["physical_qubits"] = table.qubits.map(
            lambda qubits: tuple(physical[q] for q in qubits)
        )
    return table, notes


def _score(a: _Reading, b: _Reading, dof: float) -> float:
    """Return the difference in normal deviates.

    A count of rare events that is low by chance has too small an error bar as well. So the lower
    side gets the variance that it would have at the value which both would share.
    """
    low, high = sorted([a, b])
    gap = high.value - low.value
    shortfall = gap * high.stderr**-2 / (high.stderr**-2 + 1 / (low.stderr**2 + low.jump * gap))
    variance = low.stderr**2 + high.stderr**2 + low.jump * shortfall
    return float(normal_score(gap, np.sqrt(variance), dof))


def _check(
    first: DiagnosedResults, second: DiagnosedResults
) -> tuple[list[Sequence[int]], list[str]]:
    """Return each side's qubits in a shared numbering, and warnings."""
    if first.options.site != second.options.site:
        raise ValueError(
            f"The estimates have site={first.options.site!r} and site={second.options.site!r}, so "
            "their terms mean different things. Estimate both with the same site."
        )
    widths = first.layer.num_qubits, second.layer.num_qubits
    names: list[Sequence[int]] = [range(width) for width in widths]
    if first.options.physical_qubits and second.options.physical_qubits:
        names = [first.options.physical_qubits, second.options.physical_qubits]
    elif widths[0] != widths[1]:
        raise ValueError(
            f"The layers have {widths[0]} and {widths[1]} qubits. Give both estimates "
            "physical_qubits, so that their qubits can be matched."
        )
    shared = set(names[0]) & set(names[1])
    if not shared:
        raise ValueError(
            "The estimates share no physical qubit. To match their qubits by place in the layer, "
            "compare with estimate_noise(other.layer, other.snapshots)."
        )
    notes = []
    if len(shared) < max(widths):
        notes.append(f"Only the {len(shared)} physical qubits in both estimates are compared.")
    for name, noise in ("this", first), ("the other", second):
        notes += [f"In {name} estimate: {text}" for text in noise.warnings]
    return names, notes
