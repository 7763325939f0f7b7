"""The tables of gates and of qubits, and the growth of the error with depth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from qiskit_lowdeg._fit.checks import Goodness
from qiskit_lowdeg._fit.estimates import BlockEstimate
from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._fit.linearisation import axis_signs, chances_of
from qiskit_lowdeg._limits import RESOLVED_LEVEL
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import z_of
from qiskit_lowdeg._results.block_terms import BlockTerms
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._statistics import Grouped, critical_score
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg._whole_layer.factor import Factor

_RESOLVED = critical_score(RESOLVED_LEVEL, 1)
_UNKNOWN = np.nan, np.nan
_Value = tuple[float, float]


def gate_table(
    data: Dataset,
    fidelities: Sequence[Grouped],
    terms: Sequence[BlockTerms],
    goodness: Sequence[Goodness],
    flags: Sequence[str],
) -> pd.DataFrame:
    """Return a row for each block; see ``NoiseEstimate.gates``."""
    rows = []
    for index, block in enumerate(data.blocks):
        infidelity = fidelities[index] * -1.0 + 1.0
        row: dict[str, Any] = {"qubits": block.qubits, "gate": block.name}
        row["infidelity"], row["infidelity_stderr"] = _pair(infidelity)
        share = _coherent_share(terms[index].angles, infidelity)
        row["coherent_share"], row["coherent_share_stderr"] = share
        row |= vars(goodness[index]) | {"flag": flags[index]}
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


def _coherent_share(angles: Grouped, infidelity: Grouped) -> _Value:
    if infidelity.value < _RESOLVED * infidelity.stderr:
        return _UNKNOWN
    return _pair(rotation_infidelity(angles) / infidelity)


def qubit_table(fit: LayerFit, terms: Sequence[BlockTerms], flags: Sequence[str]) -> pd.DataFrame:
    """Return a row for each qubit; see ``NoiseEstimate.qubits``."""
    data, rows = fit.data, []
    for qubit, index in enumerate(data.block_of.tolist()):
        block, place = fit.blocks[index], data.blocks[index].qubits.index(qubit)
        values = _calibrated(data, qubit) if block is None else _fitted(block, place)
        if (duration := data.options.duration) is not None:
            t1, t2 = _decay_rates(block, terms[index], place)
            values["t1"], values["t2"] = _lifetime(t1, duration), _lifetime(t2, duration)
            values["detuning"] = _pair(terms[index].angles[z_of(place)] * (0.5 / np.pi / duration))
        row: dict[str, Any] = {"qubit": qubit}
        if data.options.physical_qubits is not None:
            row["physical_qubit"] = data.options.physical_qubits[qubit]
        for name, (value, stderr) in values.items():
            row[name], row[f"{name}_stderr"] = value, stderr
        rows.append(row | {"flag": flags[index]})
    return pd.DataFrame(rows)


def _fitted(block: BlockEstimate, place: int) -> dict[str, _Value]:
    places, values, free = block.model.layout, block.model.values, block.fit.free
    preparation, contrast = places.preparation[place], places.contrast[place]

    def parameter(index: int) -> _Value:
        return _pair(block.parameters(np.array([index]))[0]) if index in free else _UNKNOWN

    result = {
        "leakage": parameter(places.leakage[place]),
        "slow_noise": parameter(places.slow_noise[place]),
        "preparation_error": parameter(preparation),
        "readout_error": _UNKNOWN,
    }
    if block.data.options.preparation_error is not None:
        result["preparation_error"] = values[preparation], 0.0
    if contrast[0] in free:
        # The error is (1 - c / (1 - 2ε)) / 2, with c the mean contrast and ε the preparation error.
        slopes, length = np.zeros(len(block.point)), 1 - 2 * values[preparation]
        slopes[contrast] = -np.array([1, 1 / 3, 1 / 3]) / length / 2
        error = 0.5 + slopes[contrast] @ values[contrast]
        slopes[preparation] = (2 * error - 1) / length
        result["readout_error"] = _pair(block.function(error, slopes))
    return result


def _calibrated(data: Dataset, qubit: int) -> dict[str, _Value]:
    """Return what calibration alone says of a qubit in a wide block: the sum of two errors."""
    preparation, readout, stated = _UNKNOWN, _UNKNOWN, data.options.preparation_error
    if stated is not None:
        preparation = float(np.broadcast_to(stated, data.num_qubits)[qubit]), 0.0
    if 0 in data.samples:
        contrast = data.readout.contrast[qubit].mean()
        error = np.linalg.norm(data.readout.deviations[:, 0, qubit].mean(axis=1)) / 2
        if stated is None:
            preparation = (1 - contrast) / 4, (1 - contrast) / 4 + error
        readout = (1 - contrast / (1 - 2 * preparation[0])) / 2, np.hypot(error, preparation[1])
    unknown = {"leakage": _UNKNOWN, "slow_noise": _UNKNOWN}
    return unknown | {"preparation_error": preparation, "readout_error": readout}


def _decay_rates(block: BlockEstimate | None, terms: BlockTerms, place: int) -> list[Grouped]:
    """Return a qubit's rates of relaxation and of decoherence, per layer.

    For an idle qubit they are the decay of ⟨Z⟩ and of ⟨X⟩ and ⟨Y⟩. A gate's errors add to those, so
    for its qubits they are the shift γ along Z, and γ/2 + 2 c_ZZ.
    """
    if block is not None and block.model.block.name == "idle" and terms.width == 1:
        decays = -np.einsum("pii->pi", generator.basis(1))
        return [block.linear(decays[:, 3]), block.linear(decays[:, 1:3].mean(axis=1))]
    shift = terms.shifts[3 * place + 2]
    return [shift, shift * 0.5 + terms.rates[z_of(place)] * 2.0]


def _lifetime(rate: Grouped, duration: float) -> _Value:
    if rate.value < _RESOLVED * rate.stderr:
        return _UNKNOWN
    return _pair(rate.apply(duration / rate.value, -duration / rate.value**2))


def growth_table(fit: LayerFit) -> pd.DataFrame:
    """Return each block's infidelity to the repeated gate at each depth, as seen and as fitted."""
    rows = in_threads(lambda block: _growth(fit, block), filter(None, fit.blocks))
    return pd.DataFrame(
        chain(*rows), columns=["qubits", "repetitions", "infidelity", "stderr", "fitted"]
    )


def _growth(fit: LayerFit, block: BlockEstimate) -> list[tuple]:
    data, index, settings = fit.data, block.fit.index, fit.data.original.settings
    features, rows = fit.features[index], []
    ends = np.cumsum([len(link.angles) for link in block.links], dtype=int)
    angles = np.split(block.point[block.model.layout.size :], ends)
    links = [replace(link, angles=x) for link, x in zip(block.links, angles, strict=False)]
    outcomes = OutcomeModel(block.model, links, block.fit.depths[-1], data.interleave)
    for depth in filter(None, block.fit.depths):
        sample, ideal = data.samples[depth], np.linalg.matrix_power(block.model.block.ptm, depth)
        reader = np.linalg.pinv(features.readout).T @ ideal / np.diag(features.preparation)
        reader[0] = 0
        dual = data.dual(depth, index, ideal, 1.0)
        seen = Factor(data, depth, index, reader[None] / len(ideal), features.observed[depth], dual)
        examples, kind = outcomes.kinds(settings, sample.sources)
        means = outcomes.predict(settings, examples)[0][kind]
        means *= axis_signs(sample.snapshots.settings, sample.rows, features.qubits)
        gaps = (sample.frequencies(index) - chances_of(means)) * seen.table(slice(None))[:, :-1, 0]
        infidelity = 1 - 1 / len(ideal) - seen.mean.value[0]
        fitted = infidelity + sample.weights @ gaps.sum(axis=1)
        rows.append((features.qubits, depth, infidelity, seen.mean.stderr[0], fitted))
    return rows
