"""What every layer tells of a single qubit or coupler: its readout, its pulses and its waiting."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model.fitted import ROTATION, FittedBlock
from qiskit_lowdeg._paulis import digits

#: A twirl's Pauli, a preparation and a change of basis each play this many pulses on a qubit.
PULSES_PER_STEP = 2
_Z = 3


@dataclass(frozen=True)
class Waiting:
    """What a second of waiting does to a qubit.

    Attributes:
        block: The idle block that measured it.
        turn: The Z angle.
        flips: The rates of X, Y and Z, with those that belong to decay.
        shift: The drift of ⟨Z⟩ from zero, which is 1 / T1 for a cold qubit.
        slow_noise: The variance of ``turn`` between shots.
        drift: The root mean square by which ``turn`` wandered during the run, if significantly.
    """

    block: PlacedBlock
    turn: Grouped
    flips: Grouped
    shift: Grouped
    slow_noise: Grouped
    drift: float

    def twirled(self, seconds: float) -> np.ndarray:
        """Return the rates of X, Y and Z in a short, twirled wait. A turn by θ flips with θ²/4."""
        squared = self.turn.value**2 - self.turn.stderr**2 + self.slow_noise.value
        return seconds * self.flips.value + np.array([0, 0, squared * seconds**2 / 4])


def pooled(readings: Sequence[Grouped]) -> Grouped:
    """Return the mean of independent measurements, weighted by their inverse variances."""
    weights = np.array([1 / max(np.sum(reading.stderr**2), 1e-30) for reading in readings])
    return total_of(x * weight for x, weight in zip(readings, weights / weights.sum(), strict=True))


def detector(block: FittedBlock, place: int) -> Grouped:
    """Return the contrast and the offset that calibration shows in the Z basis."""
    places = block.model.layout
    chosen = [places.contrast[place, 0], places.offset[place, 0]]
    return block.linear(np.equal.outer(np.arange(places.size), chosen) * 1.0)


def waiting_qubits(layers: Sequence[DeviceLayer]) -> dict[int, Waiting]:
    """Return the waiting of each qubit that is idle in a layer of known length."""
    found = {}
    for layer, seconds in _timed(layers):
        for block in layer.blocks:
            fitted, (qubit, *others) = block.fitted, block.qubits
            if block.is_idle and not others and qubit not in found:
                assert isinstance(fitted, FittedBlock)
                found[qubit] = Waiting(
                    block,
                    fitted["angles"][_Z - 1] * (1 / seconds),
                    fitted["rates"] * (1 / seconds),
                    fitted.linear(fitted.model.layout.shifting[_Z - 1]) * (1 / seconds),
                    fitted["slow_noise"][0] * seconds**-2,
                    _drift_about_z(block) / seconds,
                )
    return found


def _drift_about_z(block: PlacedBlock) -> float:
    sizes = block.layer.drifts[block.index] if block.layer.drifts else ()
    return float(np.nan_to_num(sizes[_Z])) if len(sizes) > _Z else 0.0


def waiting_pairs(layers: Sequence[DeviceLayer]) -> dict[tuple[int, ...], Grouped]:
    """Return the ZZ angle that a second gives each pair of qubits, where no gate moves their Z."""
    found: dict[tuple[int, ...], Grouped] = {}
    for layer, seconds in _timed(layers):
        for term, angle in layer.model.terms.items():
            ends = zip(term.blocks, term.paulis, strict=True)
            staying = all(layer.model.gates[b].ptm[p, p] > 1 - 1e-6 for b, p in ends)
            pauli = layer.pauli_of(term)
            if term.kind == ROTATION and staying and list(pauli.values()) == [_Z, _Z]:
                found.setdefault(tuple(sorted(pauli)), angle * (1 / seconds))
    return found


def _timed(layers: Sequence[DeviceLayer]) -> list[tuple[DeviceLayer, float]]:
    """Return the bare layers of known length: first those without gates, and the longest first."""
    timed = [(layer, layer.duration) for layer in layers if layer.duration]
    timed = [(layer, seconds) for layer, seconds in timed if not layer.includes_pulses]
    return sorted(timed, key=lambda pair: (bool(pair[0].gates), -pair[1]))


def on_one_qubit(place: int, width: int) -> np.ndarray:
    """Return the matrix from a qubit's rates of X, Y and Z to the rates of its block's Paulis."""
    return np.equal.outer(np.arange(1, 4) * 4**place, np.arange(1, 4**width)) * 1.0


def twirl_pulses(block: PlacedBlock, waiting: dict[int, Waiting]) -> Grouped | None:
    """Return the rates of a block's Paulis in the pulses of one twirl, or None if not measured.

    The rows that measure them also hold a random wait, which a circuit does not have. It is taken
    out. For a qubit that is never idle, only the decay that its gate shows is known of that.
    """
    if not isinstance(block.fitted, FittedBlock) or block.fitted.twirled is None:
        return None
    twirled, width = block.fitted.twirled, len(block.qubits)
    rates, seconds = twirled.pulse_rates, (block.layer.twirl_timing or {}).get("wait", 0.0)
    for place, qubit in enumerate(block.qubits):
        alone = on_one_qubit(place, width)
        # What leaks counts as Pauli errors of the same chance.
        rates += twirled.pulse_leakage[place].along(alone.mean(axis=0))
        if qubit in waiting:
            rates -= waiting[qubit].flips @ alone * seconds
        elif block.layer.duration:
            decay = block.fitted.linear(block.fitted.model.layout.shifting[3 * place + _Z - 1])
            rates -= decay.along(alone[:2].sum(axis=0) / 4 * seconds / block.layer.duration)
    return rates


def single_pulses(layers: Sequence[DeviceLayer], waiting: dict[int, Waiting]) -> dict[int, Grouped]:
    """Return the rates of X, Y and Z in one pulse, for each qubit of a mixed run."""
    readings = defaultdict(list)
    for block in (block for x in layers if not x.may_shield_its_twirl for block in x.blocks):
        if (rates := twirl_pulses(block, waiting)) is not None:
            for qubit, letters in zip(
                block.qubits, digits(4, len(block.qubits))[1:].T, strict=True
            ):
                readings[qubit].append(
                    rates @ (np.equal.outer(letters, [1, 2, 3]) / PULSES_PER_STEP)
                )
    return {qubit: pooled(found) for qubit, found in readings.items()}
