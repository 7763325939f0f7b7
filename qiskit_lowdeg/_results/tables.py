"""The tables of gates and of qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import RESOLVED_LEVEL
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import FittedBlock, MeasuredQubit, WideBlock
from qiskit_lowdeg._model.parameters import NOISE_KINDS
from qiskit_lowdeg._model.record_chain import PREPARATION, READOUT
from qiskit_lowdeg._paulis import digits, z_paulis
from qiskit_lowdeg._results.block_terms import BlockTerms
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._statistics import critical_score

_RESOLVED = critical_score(RESOLVED_LEVEL, 1)
_UNKNOWN = np.nan, np.nan
_Value = tuple[float, float]


def gate_table(
    findings: Findings,
    fidelities: Sequence[Grouped],
    terms: Sequence[BlockTerms],
    flags: Sequence[str],
) -> pd.DataFrame:
    """Return a row for each block; see ``NoiseEstimate.gates``."""
    data, checks, rows = findings.data, findings.checks, []
    for index, block in enumerate(data.blocks):
        infidelity = 1 - fidelities[index]
        row: dict[str, Any] = {"qubits": block.qubits, "gate": block.name}
        row["infidelity"], row["infidelity_stderr"] = _pair(infidelity)
        share = _coherent_share(terms[index], infidelity)
        row["coherent_share"], row["coherent_share_stderr"] = share
        if data.mixed:
            twirled = getattr(findings.model.blocks[index], "twirled", None)
            hidden = twirled and twirled.not_adding_up
            part = _pair(fidelities[index] * (hidden.exp() - 1.0)) if hidden else _UNKNOWN
            row["not_adding_up"], row["not_adding_up_stderr"] = part
        misfit, drift = checks[index].misfit, checks[index].drift
        row |= {"chi2": misfit.chi2, "fit_pvalue": misfit.pvalue, "drift_pvalue": drift.pvalue}
        row |= {"angle_drift": drift.angle, "rate_drift": drift.rate, "flag": flags[index]}
        if (physical := data.options.physical_qubits) is not None:
            row["physical_qubits"] = tuple(physical[qubit] for qubit in block.qubits)
        rows.append(row)
    return pd.DataFrame(rows)


def _pair(quantity: Grouped) -> _Value:
    return float(quantity.value), float(quantity.stderr)


def rotation_infidelity(angles: Grouped) -> Grouped:
    """Return the infidelity sin²(|θ|/2) that a block's rotation would cause alone.

    Noise in the angles adds its variance to their squares, and has a spread of its own there.
    """
    variances = angles.stderr**2
    squares = np.sum(angles.value**2 - variances) / 4
    size = np.sqrt(max(squares, 0))
    coherent = angles @ (angles.value * np.sinc(2 * size / np.pi) / 2)
    spread = np.sqrt(max(np.sum(variances**2) / 8 - coherent.stderr**2, 0))
    value = np.sin(size) ** 2 if squares > 0 else squares
    return (coherent + (value - coherent.value)).with_floor(spread)


def _coherent_share(terms: BlockTerms, infidelity: Grouped) -> _Value:
    if terms.unseen.any() or infidelity.value < _RESOLVED * infidelity.stderr:
        return _UNKNOWN
    return _pair(rotation_infidelity(terms.angles) / infidelity)


def qubit_table(
    findings: Findings, terms: Sequence[BlockTerms], flags: Sequence[str]
) -> pd.DataFrame:
    """Return a row for each qubit; see ``NoiseEstimate.qubits``."""
    data, rows, measured = findings.data, [], findings.model.measured
    blocks: list[FittedBlock | WideBlock | MeasuredQubit] = [*findings.model.blocks, *measured]
    flags = [*flags, *(qubit.flag for qubit in measured)]
    for qubit, index in enumerate(data.block_of.tolist()):
        block, place = blocks[index], data.every_block[index].qubits.index(qubit)
        if isinstance(block, MeasuredQubit):
            values = _of_chain(block)
        elif isinstance(block, FittedBlock):
            values = _fitted(data, block, place)
        else:
            values = _calibrated(data, qubit)
        if (duration := data.options.duration) and not isinstance(block, MeasuredQubit):
            t1, t2 = _decay_rates(block, terms[index], place)
            values["t1"], values["t2"] = lifetime(t1, duration), lifetime(t2, duration)
            z = z_paulis(terms[index].width)[place]
            detuning = _pair(terms[index].angle(z) * (0.5 / np.pi / duration))
            values["detuning"] = _UNKNOWN if terms[index].unseen[z - 1] else detuning
        row: dict[str, Any] = {"qubit": qubit}
        if data.options.physical_qubits is not None:
            row["physical_qubit"] = data.options.physical_qubits[qubit]
        for name, (value, stderr) in values.items():
            row[name], row[f"{name}_stderr"] = value, stderr
        rows.append(row | {"flag": flags[index]})
    fullest = max(rows, key=len)  # a measured qubit has few of the columns
    return pd.DataFrame(rows, columns=list(fullest))


def _of_chain(qubit: MeasuredQubit) -> dict[str, _Value]:
    steps = {"preparation_error": PREPARATION, "readout_error": READOUT}
    return {name: _pair(qubit.mean_chance(step)) for name, step in steps.items()}


def _fitted(data: Dataset, block: FittedBlock, place: int) -> dict[str, _Value]:
    def parameter(name: str) -> _Value:
        return _pair(block[name][place]) if block.is_fitted(name)[place] else _UNKNOWN

    result = {kind.name: parameter(kind.name) for kind in NOISE_KINDS}
    result |= {"preparation_error": parameter("preparation"), "readout_error": _UNKNOWN}
    if data.options.preparation_error is not None:
        result["preparation_error"] = block.model["preparation"][place], 0.0
    if block.is_fitted("contrast")[place, 0]:
        result["readout_error"] = _pair(readout_error(block, place))
    if twirled := block.twirled:
        on_qubit = digits(4, block.model.width)[1:, place] > 0
        cost = twirled.pulse_rates @ (on_qubit * 1.0) + twirled.pulse_leakage[place]
        leakage, rate = block["leakage"][place], twirled.leakage_return[place]
        resolved = leakage.value > _RESOLVED * leakage.stderr
        result["pulse_error"] = _pair(1 - (cost * -1.0).exp())
        result["leakage_return"] = _pair(1 - (rate * -1.0).exp()) if resolved else _UNKNOWN
    return result


def readout_error(block: FittedBlock, place: int) -> Grouped:
    """Return (1 - c / (1 - 2ε)) / 2, with c a qubit's mean contrast and ε its preparation error."""
    places, length = block.model.layout, 1 - 2 * block.model["preparation"][place]
    slopes = np.zeros(places.size)
    slopes[places.contrast[place]] = -np.array([1, 1 / 3, 1 / 3]) / length / 2
    error = 0.5 + slopes @ block.model.values
    slopes[places.preparation[place]] = (2 * error - 1) / length
    return block.uncertainty.function(error, slopes)


def calibrated(data: Dataset, qubit: int) -> _Value:
    """Return a qubit's error of preparation and readout together, from the rows without a layer."""
    error = np.linalg.norm(data.readout.deviations[:, 0, qubit].mean(axis=1)) / 2
    return (1 - data.readout.contrast[qubit].mean()) / 2, float(error)


def _calibrated(data: Dataset, qubit: int) -> dict[str, _Value]:
    """Return what calibration alone says of a qubit in a wide block: the sum of two errors."""
    preparation, readout, stated = _UNKNOWN, _UNKNOWN, data.options.preparation_error
    if stated is not None:
        preparation = float(np.broadcast_to(stated, data.num_qubits)[qubit]), 0.0
    if 0 in data.samples:
        total, error = calibrated(data, qubit)
        contrast = 1 - 2 * total
        if stated is None:
            preparation = (1 - contrast) / 4, (1 - contrast) / 4 + error
        readout = (1 - contrast / (1 - 2 * preparation[0])) / 2, np.hypot(error, preparation[1])
    unknown = {kind.name: _UNKNOWN for kind in NOISE_KINDS}
    return unknown | {"preparation_error": preparation, "readout_error": readout}


def _decay_rates(block: FittedBlock | WideBlock, terms: BlockTerms, place: int) -> list[Grouped]:
    """Return a qubit's rates of relaxation and of decoherence, per layer.

    For an idle qubit they are the decay of ⟨Z⟩ and of ⟨X⟩ and ⟨Y⟩. A gate's errors add to those, so
    for its qubits they are the shift γ along Z, and γ/2 + 2 c_ZZ.
    """
    if isinstance(block, FittedBlock) and block.model.block.waits and terms.width == 1:
        decays = -np.einsum("pii->pi", generator.basis(1))
        return [block.linear(decays[:, 3]), block.linear(decays[:, 1:3].mean(axis=1))]
    shift = terms.shifts[3 * place + 2]
    return [shift, shift * 0.5 + terms.rate(z_paulis(terms.width)[place]) * 2.0]


def lifetime(rate: Grouped, duration: float) -> _Value:
    """Return the time of a decay with some rate per duration, or NaN if it is not resolved."""
    if rate.value < _RESOLVED * rate.stderr:
        return _UNKNOWN
    return _pair(rate.apply(duration / rate.value, -duration / rate.value**2))
