"""How each gate performs, and whether the model describes the data."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from qiskit_lowdeg._estimation.blocks.fit import BlockFit
from qiskit_lowdeg._estimation.blocks.terms import may_be_decay
from qiskit_lowdeg._estimation.crosstalk.layer_fit import MAX_FITTED_PAIRS, LayerFit
from qiskit_lowdeg._estimation.crosstalk.remainder import remainder
from qiskit_lowdeg._inputs.dataset import Dataset
from qiskit_lowdeg._paulis import weights
from qiskit_lowdeg._results.fidelity import block_fidelity
from qiskit_lowdeg._results.term_list import TermList
from qiskit_lowdeg._statistics import Grouped, family_pvalue
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_FLAG_LEVEL = 0.005  # the chance that a sound run has any block flagged, for each kind of flag
_FEW_SETTINGS = 100
_STRONG_INFIDELITY = 0.45
_NAMED = 5
_APART_IN_TIME = 0.35  # of the run

_FLAGS = {
    "misfit": "The depths disagree with one repeated error channel on {}: leakage, memory, slow "
    "noise or an error on three blocks may be present, and the error bars do not cover that.",
    "drift": "The noise on {} changed during the run; the result is an average over time.",
    "too deep": "The deepest depths were left out on {}: the depths before them do not foretell "
    "the accumulated angles. Too few shots, drift or unresolved crosstalk can cause that.",
    "strong": "The fidelity on {} is near one half or below. Check the layer and the qubit order; "
    "errors() may not describe noise this strong, though marginal() does.",
}


def gate_table(fit: LayerFit, whole: WholeLayer, terms: TermList) -> pd.DataFrame:
    """Return a row for each block; see ``NoiseEstimate.gates``."""
    data, rows = fit.data, []
    for index, block in enumerate(data.blocks):
        infidelity = block_fidelity(fit, whole, index) * -1.0 + 1.0
        share = _coherent_share(terms.blocks[index].angles, infidelity)
        row: dict[str, Any] = {
            "qubits": block.qubits,
            "gate": block.name,
            "infidelity": float(infidelity.value),
            "infidelity_stderr": float(infidelity.stderr),
            "coherent_share": share[0],
            "coherent_share_stderr": share[1],
        }
        own = fit.blocks[index]
        row["chi2"], row["fit_pvalue"], row["drift_pvalue"] = *_goodness(own), np.nan
        checks = list(own.checks.values()) if own else []
        if any(check.drift.size for check in checks):
            row["drift_pvalue"] = family_pvalue(np.concatenate([check.drift for check in checks]))
        flags = {
            "misfit": _flagged(row["fit_pvalue"], data),
            "drift": _flagged(row["drift_pvalue"], data),
            "too deep": own and own.lost_phase,
            "strong": infidelity.value > _STRONG_INFIDELITY,
        }
        row["flag"] = ", ".join(name for name, raised in flags.items() if raised)
        if (physical := data.options.physical_qubits) is not None:
            row["physical_qubits"] = tuple(physical[qubit] for qubit in block.qubits)
        rows.append(row)
    return pd.DataFrame(rows)


def _coherent_share(angles: Grouped, infidelity: Grouped) -> tuple[float, float]:
    """Return the share of the infidelity that the block's own rotation would cause alone."""
    if infidelity.value < 2 * infidelity.stderr:
        return np.nan, np.nan
    variances = angles.stderr**2
    # Noise in the angles adds its variance to their squares, and has a spread of its own there.
    squares = np.sum(angles.value**2 - variances) / 4
    size = np.sqrt(max(squares, 0))
    slope = np.sinc(2 * size / np.pi)
    coherent = angles.linear(lambda x: x @ angles.value * slope / 2)
    spread = np.sqrt(max(np.sum(variances**2) / 8 - coherent.stderr**2, 0))
    value = np.sin(size) ** 2 if squares > 0 else squares
    share = (coherent + (value - coherent.value)).with_floor(spread) / infidelity
    return float(share.value), float(share.stderr)


def growth_table(fit: LayerFit) -> pd.DataFrame:
    """Return each block's accumulated infidelity at each depth, as seen and as fitted."""
    rows = []
    for block, own in zip(fit.data.blocks, fit.blocks, strict=True):
        if own is None:
            continue
        for depth in own.checks:
            seen, fitted = own.accumulated(depth)
            rows.append((block.qubits, depth, 1 - seen.value, float(seen.stderr), 1 - fitted))
    return pd.DataFrame(rows, columns=["qubits", "repetitions", "infidelity", "stderr", "fitted"])


def data_warnings(data: Dataset) -> Iterator[str]:
    """Yield what the data themselves cannot support."""
    yield from data.options.notes
    if 0 not in data.samples:
        what = "result includes" if len(data.depths) == 1 else "crosstalk and χ entries include"
        yield (
            f"There are no calibration rows (repetitions=0), so the {what} preparation and "
            "readout error."
        )
    for depth, sample in data.samples.items():
        if depth and sample.times is not None and sample.num_units < _FEW_SETTINGS:
            yield (
                f"Only {sample.num_units} settings have repetitions={depth}, so some choices of "
                "bases never occurred and error bars may be too small. Use "
                f"{_FEW_SETTINGS} or more."
            )
            break
    if data.readout.unreadable:
        yield (
            f"The readout of {data.name(data.readout.unreadable)} is close to a coin toss. Results "
            "that involve it, the layer's fidelity included, are not reliable."
        )
    if not data.readout.both_signs.all():
        yield (
            f"The calibration prepares {data.name(np.flatnonzero(~data.readout.both_signs))} with "
            "one sign only, so its readout error is taken to be symmetric."
        )
    if data.lossy:
        yield (
            "Some shots were discarded. chi(), marginal(), reconstruct() and the fidelity count "
            "them as lost; errors() and gates() describe the shots that were kept."
        )
    if len(data.blocks) > 1 and any(map(data.samples[1].polarised, range(len(data.blocks)))):
        yield (
            "The prepared states do not average to the mixed state, so crosstalk can show in "
            "errors() and gates() as an error of one block."
        )
    if pairs := np.argwhere(np.triu(data.correlated)).tolist():
        yield (
            f"Readout or preparation errors are correlated on {_some(data, pairs)}. Each pair has "
            "been corrected for as a readout error, and is not reported as crosstalk."
        )
        yield from filter(None, [data.readout_doubt(range(data.num_qubits))])
    depths = data.snapshots.repetitions
    places = [np.flatnonzero(depths == depth).mean() / len(depths) for depth in data.samples]
    if np.ptp(places) > _APART_IN_TIME:
        yield (
            "The rows of different depths, calibration included, do not take turns. If they were "
            "run in this order, any drift of the readout between them counts as the layer's error."
        )


def impossible(fidelity: Grouped) -> str | None:
    """Say so if a fidelity lies well outside what a channel can have."""
    if abs(fidelity.value - 0.5) - 0.5 < 4 * fidelity.stderr:
        return None
    return (
        "The fidelity is outside the range 0 to 1 by more than its error explains. The readout may "
        "have been worse during the calibration than in the other rows."
    )


def misfit(fit: LayerFit, qubits: Iterable[int]) -> str | None:
    """Say so if the depths contradict the fit of a block that holds one of the qubits."""
    data = fit.data
    blocks = sorted(set(data.block_of[list(qubits)].tolist())) if len(data.depths) > 1 else []
    wrong = [data.blocks[b].qubits for b in blocks if _flagged(_goodness(fit.blocks[b])[1], data)]
    return _FLAGS["misfit"].format(_some(data, wrong)) if wrong else None


def _flagged(pvalue: float, data: Dataset) -> bool:
    return pvalue < _FLAG_LEVEL / len(data.blocks)


def _goodness(fit: BlockFit | None) -> tuple[float, float]:
    """Return the mean squared score of a block's misfits, and the p-value of the largest."""
    if fit is None or len(fit.checks) < 2:
        return np.nan, np.nan
    scores = np.concatenate([check.misfit for check in fit.checks.values()])
    return float(np.mean(scores**2)), family_pvalue(scores)


def fit_warnings(
    fit: LayerFit, terms: TermList, gates: pd.DataFrame, significant: pd.DataFrame
) -> Iterator[str]:
    """Yield where the model does not describe the data."""
    data = fit.data
    for name, text in _FLAGS.items():
        if flagged := list(gates.qubits[gates.flag.str.contains(name)]):
            yield text.format(_some(data, flagged))
    yield from filter(None, [fit.unsettled])
    if decaying := [
        [block.qubits[place]]
        for block, own in zip(data.blocks, terms.blocks, strict=True)
        for place in range(block.width)
        if may_be_decay(own, place, fit.critical)
    ]:
        yield (
            f"The X and Y flips on {_some(data, decaying)} may be decay: the shift that would tell "
            "the two apart is too uncertain. More shots with one layer would settle it."
        )
    weak, error = remainder(fit, flips=False) if len(data.depths) > 1 else (0.0, 0.0)
    if weak > 3 * error:
        yield (
            "Many joint rotations are each too weak to be significant. The layer's fidelity allows "
            "for them, but with repetition they raise the gates' infidelities and flip "
            f"probabilities, by about {weak:.1g} in all. More shots would resolve them."
        )
    if len(fit.linked) > MAX_FITTED_PAIRS:
        yield (
            f"{len(fit.linked)} pairs of blocks show crosstalk. The {MAX_FITTED_PAIRS} most "
            "significant were fitted; the others also count in their blocks' own rates."
        )
    beyond, unresolved = [], []
    for pair in fit.pairs.values():
        left, right = (np.append(weights(side.width)[side.paulis], 9) for side in pair.sides)
        heavy = np.add.outer(left, right) > data.options.degree
        if np.any(pair.terms.score[:, heavy] > fit.critical + 0.5):
            beyond.append(sorted(pair.sides[0].qubits + pair.sides[1].qubits))
        elif pair.modelled.any() and not np.any(pair.terms.score > fit.critical):
            unresolved.append(sorted(pair.sides[0].qubits + pair.sides[1].qubits))
    if unresolved:
        yield (
            f"The data show crosstalk among {_some(data, unresolved)}, but the settings with one "
            "layer are too few to tell which term it is."
        )
    if beyond:
        yield (
            f"There are correlated errors on {_some(data, beyond)} that the listed terms of "
            f"weight up to {data.options.degree} do not explain. Raise the degree, or look at "
            "marginal() there."
        )
    negative = significant[(significant.kind == "pauli") & (significant.value < 0)]
    if len(negative):
        yield (
            f"Some Pauli probabilities on {_some(data, list(dict.fromkeys(negative.qubits)))} are "
            "significantly negative. The usual causes are preparation error (see "
            "preparation_error), errors of a weight above the degree, and several strong "
            "crosstalk terms on one qubit."
        )


def _some(data: Dataset, supports: list) -> str:
    more = f" and {len(supports) - _NAMED} more" if len(supports) > _NAMED else ""
    return ", ".join(data.name(support) for support in supports[:_NAMED]) + more
