"""What a mixed run's twirled and pulses rows will add: the fit itself, of their mean outcomes."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

import numpy as np

from qiskit_lowdeg._duals.designs import draw_cycle
from qiskit_lowdeg._fit.linearisation import axis_signs
from qiskit_lowdeg._fit.mixed_run import in_one_use, twirl_averages, twirled_rates
from qiskit_lowdeg._fit.twirl_fit import TwirlFit, fit_twirled_rows
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.twirl_average import TwirlAverage
from qiskit_lowdeg._paulis import digits
from qiskit_lowdeg._planning.expected import ExpectedPulses
from qiskit_lowdeg._rows.twirled_rows import MixedRows, TwirledRows, mixed_rows
from qiskit_lowdeg._snapshots.mixed import Cycle
from qiskit_lowdeg._snapshots.snapshots import Snapshots

_SAMPLE = 256  # the drawn settings of each depth that stand for those of a run


def with_expected_twirls(
    block: FittedBlock, pulses: ExpectedPulses, shots: Mapping[int, float]
) -> FittedBlock:
    """Return a block's errors in a mixed run, from those of its repeated rows.

    ``shots`` has those of the twirled rows at each depth; the pulses rows have as many.
    """
    gate = block.model.block
    rows = _sample(gate.unitary.astype(complex).tobytes(), tuple(shots))
    block = replace(block, model=replace(block.model, block=rows.twirled.blocks[0]))
    letters = digits(4, gate.width)[1:] > 0
    pulse_rates = (letters.sum(axis=1) == 1) * (letters @ pulses.errors[list(gate.qubits)]) / 3
    # The guessed angles are exact, so no variance is to be taken from their squares.
    exact = replace(block, uncertainty=replace(block.uncertainty, root=0 * block.uncertainty.root))
    with_layer, alone = twirl_averages(block, rows.pulses.blocks[0], pulses.time_beside_layer)
    fits = (
        _fit(rows.twirled, with_layer, twirled_rates(exact)[0] + pulse_rates, shots),
        _fit(rows.pulses, alone, pulse_rates, shots),
    )
    return in_one_use(block, *fits, pulses.time_beside_layer)


def _fit(
    sample: TwirledRows, average: TwirlAverage, rates: np.ndarray, shots: Mapping[int, float]
) -> TwirlFit:
    """Fit rows whose parities are those that a step with these rates gives on average."""
    point, qubits = np.zeros(average.size), average.model.block.qubits
    point[average.places["rates"]] = rates
    point[average.places["leakage"]] = average.model["leakage"]
    settings = sample.planes.snapshots.settings
    states, axes = (settings._choices(name, qubits, sample.rows) for name in ("state", "axis"))
    parities = axis_signs(settings, sample.rows, qubits).astype(float)
    rows = copy.copy(sample)
    rows.shots = np.array([shots[depth] / _SAMPLE for depth in rows.depths])
    for depth in shots:
        chosen = rows.depths == depth
        parities[chosen] *= average.predict(point, depth, states[chosen], axes[chosen])[0]
    rows.parities = lambda _: parities  # type: ignore[method-assign, assignment]
    return fit_twirled_rows(rows, average, rates.sum())


@lru_cache(maxsize=64)
def _sample(unitary: bytes, depths: tuple[int, ...]) -> MixedRows:
    """Return rows as a mixed run draws them for one gate alone, with outcomes that mean nothing."""
    entries = np.frombuffer(unitary, complex)
    width, cycle = len(entries).bit_length() // 2, Cycle((0, 1), depths)
    blocks = [Block(tuple(range(width)), entries.reshape(2**width, -1), "gate")]
    count = _SAMPLE * len(cycle.depths)
    settings = draw_cycle(blocks, count, cycle, "uniform", "mixed", 0)
    bits, shots = np.zeros((count, 1), np.uint8), np.ones(count, int)
    rows = mixed_rows(Snapshots._from_packed(settings, bits, shots), blocks)
    assert rows is not None
    return rows
