"""What changed between two estimates of a layer, or of a device."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import combinations
from math import comb
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_lowdeg._circuits.steps import describe
from qiskit_lowdeg._device.sources import identity_of
from qiskit_lowdeg._limits import FALSE_ALARM, ONE_EVENT
from qiskit_lowdeg._report.device import layer_warnings
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._results import quantities
from qiskit_lowdeg._statistics import critical_score, normal_score

#: A quantity's kind, its letters and its qubits, ascending in the numbering that both sides share.
_Key = tuple[str, str, tuple[int, ...]]
#: The shares of the false-alarm level for the terms, the infidelities, and all other quantities.
_TERMS_SHARE, _INFIDELITIES_SHARE, _OTHERS_SHARE = 0.5, 0.25, 0.25
#: A change's score, its key, both values, their difference and its error.
_Change = tuple[Any, ...]
_COLUMNS = ["kind", "pauli", "qubits", "value", "other_value", "change", "stderr"]
# A device has one of each for a qubit, whatever the layer.
_OF_DEVICE = "preparation_error", "pulse_error", "t1", "t2", "detuning"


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
        self._false_alarm = false_alarm
        samples = [noise.data.samples[depth] for depth in noise.data.depths]
        self.dof = min(sample.dof for sample in samples)
        # The shots that measure a term, without and with amplification.
        self._shots = samples[0].num_shots, sum(each.depth * each.num_shots for each in samples)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The terms."""
        return self.noise.errors(self._false_alarm)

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

    def others(self) -> dict[_Key, _Reading]:
        """Return the layer's leakage, slow noise and the like."""
        return self._readings(quantities.of_the_layer(self.noise), self._shots[1])

    def calibration(self) -> dict[_Key, _Reading]:
        """Return the errors of preparation and measurement."""
        return self._readings(quantities.of_the_calibration(self.noise), self._shots[0])

    def _readings(self, found: Iterable[quantities.Quantity], shots: float) -> dict[_Key, _Reading]:
        return {
            (kind, pauli, tuple(sorted(self.names[qubit] for qubit in qubits))): _Reading(
                value, stderr, ONE_EVENT / shots
            )
            for kind, pauli, qubits, value, stderr in found
        }


def compare(
    first: DiagnosedResults, second: DiagnosedResults, false_alarm: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of ``NoiseEstimate.compare``, and what the user should hear about it.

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
    sides = _sides(first, second, names, false_alarm)
    before, after = (side.others() | side.calibration() for side in sides)
    changes = _of_layer(sides, false_alarm)
    changes += _changes(before, after, _OTHERS_SHARE * false_alarm, min(x.dof for x in sides))
    rows = [(score, *sides[0].in_layer_numbers(key), *rest) for score, key, *rest in changes]
    table = _table(rows, _COLUMNS)
    if (physical := first.options.physical_qubits) is not None:
        table["physical_qubits"] = table.qubits.map(
            lambda qubits: tuple(physical[q] for q in qubits)
        )
    for name, noise in ("this", first), ("the other", second):
        notes += [f"In {name} estimate: {text}" for text in noise.warnings]
    return table, notes


def compare_devices(first: Any, second: Any, false_alarm: float) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of ``DeviceNoise.compare`` for two of those, and its warnings.

    Each layer that both have gets an equal share of the level, and so do the qubits.

    Raises:
        ValueError: If they share no qubit, or have the same layer with different sites.
    """
    if not set(first._model.qubits) & set(second._model.qubits):
        raise ValueError("The two share no physical qubit, so there is nothing to compare.")
    pairs, notes = _same_layers(first.estimates, second.estimates)
    level, rows = false_alarm / (len(pairs) + 1), []
    for number, pair in pairs.items():
        one, other = (estimate._results for estimate in pair)
        notes += _check_kinds(one, other)
        sides = _sides(one, other, [estimate._on_device.qubits for estimate in pair], level)
        before, after = (
            {k: x for k, x in side.others().items() if k[0] not in _OF_DEVICE} for side in sides
        )
        changes = _of_layer(sides, level)
        changes += _changes(before, after, _OTHERS_SHARE * level, min(x.dof for x in sides))
        rows += [(score, number, *key, *rest) for score, key, *rest in changes]
    (before, dof), (after, other_dof) = _of_qubits(first), _of_qubits(second)
    changes = _changes(before, after, level, min(dof, other_dof))
    rows += [(score, None, *key, *rest) for score, key, *rest in changes]
    for name, device in ("this", first), ("the other", second):
        notes += [f"In {name} device: {text}" for text in layer_warnings(device._model)]
    return _table(rows, ["layer", *_COLUMNS]).astype({"layer": "Int64"}), list(dict.fromkeys(notes))


def _same_layers(first: Sequence[Any], second: Sequence[Any]) -> tuple[dict[int, Any], list[str]]:
    """Pair each layer, by its number, with one of the same gates and the most qubits in common."""
    pairs, left = {}, {estimate: identity_of(estimate) for estimate in second}
    alone = []
    for number, estimate in enumerate(first, start=1):
        qubits, gates = identity_of(estimate)
        common = {x: len(on & qubits) for x, (on, same) in left.items() if same == gates}
        if any(common.values()):
            pairs[number] = estimate, max(common, key=common.__getitem__)
            del left[pairs[number][1]]
        else:
            alone.append(estimate)
    names = "; ".join(describe(estimate._on_device.steps) for estimate in [*alone, *left])
    note = f"Only one side has these layers, so they are not compared: {names}."
    return pairs, [note] if names else []


def _of_qubits(device: Any) -> tuple[dict[_Key, _Reading], float]:
    """Return what all of a device's layers together tell of its qubits, and their least freedom."""
    sides = [_Side(x._results, x._on_device.qubits, FALSE_ALARM) for x in device.estimates]
    each, found = defaultdict(list), {}
    for side in sides:
        for key, reading in side.calibration().items():
            each[key].append(reading)
    for key, readings in each.items():
        values, stderrs, jumps, _ = np.transpose(readings)
        weights = jumps**-1 / np.sum(jumps**-1)  # by the shots, which the outcomes cannot sway
        errors = np.linalg.norm(weights * stderrs), np.max(weights * jumps)
        found[key] = _Reading(weights @ values, *map(float, errors))
    for row in device.qubits().to_dict("records"):
        for name in _OF_DEVICE:
            if row[f"{name}_stderr"] > 0:
                found[name, "", (row["qubit"],)] = _Reading(row[name], row[f"{name}_stderr"], 0.0)
    return found, min(side.dof for side in sides)


def _sides(
    first: DiagnosedResults, second: DiagnosedResults, names: Sequence[Sequence[int]], level: float
) -> list[_Side]:
    pairs = zip((first, second), names, strict=True)
    return [_Side(noise, numbering, _TERMS_SHARE * level / 2) for noise, numbering in pairs]


def _of_layer(sides: Sequence[_Side], level: float) -> list[_Change]:
    """Return the changes of the terms and of the infidelities.

    A term counts as changed if the difference is significant and the term itself is significant on
    one side. The second test holds the level for the many terms that are zero on both sides, where
    ``errors()`` has the exact distribution of rare coincidences.
    """
    first, second = sides
    shared, dof = set(first.names) & set(second.names), min(first.dof, second.dof)
    found = {key for side in sides for key in side.keys(side.table[side.table.significant])}
    found = {key for key in found if shared.issuperset(key[2])}
    weights = range(1, min(side.noise.options.degree for side in sides) + 1)
    count = 3 * len(shared) + 2 * sum(3**weight * comb(len(shared), weight) for weight in weights)
    before = {key: reading for key, reading in first.terms(found).items() if key in found}
    return [
        *_changes(before, second.terms(found), _TERMS_SHARE * level, dof, count),
        *_changes(first.infidelities(), second.infidelities(), _INFIDELITIES_SHARE * level, dof),
    ]


def _changes(
    before: Mapping[_Key, _Reading],
    after: Mapping[_Key, _Reading],
    level: float,
    dof: float,
    tests: int = 0,
) -> list[_Change]:
    """Return the significant differences, among so many tests or else among these.

    Flips are net of the crosstalk and decay that a run resolves, so a short run and a long one can
    book the same noise differently. A change must therefore also hold with nothing netted out.
    """
    keys, changes = sorted(before.keys() & after.keys()), []
    critical = critical_score(level, tests or len(keys))
    for key in keys:
        a, b = before[key], after[key]
        gross = [each._replace(value=each.value + each.netted) for each in (a, b)]
        if (score := min(_score(a, b, dof), _score(gross[0], gross[1], dof))) > critical:
            numbers = a.value, b.value, b.value - a.value, np.hypot(a.stderr, b.stderr)
            changes.append((score, key, *numbers))
    return changes


def _table(rows: list[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
    """Return rows that begin with their scores as a table without those, the clearest first."""
    rows = sorted(rows, key=lambda row: -row[0])
    table = pd.DataFrame([row[1:] for row in rows], columns=columns)
    return table.astype(dict.fromkeys(columns[-4:], float))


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
    notes = _check_kinds(first, second)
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
    if len(shared) < max(widths):
        notes.append(f"Only the {len(shared)} physical qubits in both estimates are compared.")
    return names, notes


def _check_kinds(first: DiagnosedResults, second: DiagnosedResults) -> list[str]:
    """Refuse different sites, and return a warning if the runs measure different things."""
    if first.options.site != second.options.site:
        raise ValueError(
            f"The estimates have site={first.options.site!r} and site={second.options.site!r}, so "
            "their terms mean different things. Estimate both with the same site."
        )
    kinds = {(bool(noise.data.mixed), noise.data.kind.periodic) for noise in (first, second)}
    text = (
        "The runs have different kinds of interleave, which see different parts of the noise, so "
        "their rates and infidelities may differ though the device has not changed."
    )
    return [text] * (len(kinds) > 1)
