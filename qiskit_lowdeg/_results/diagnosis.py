"""The flags of the blocks, and the warnings that say in words what limits a result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._fit.checks import Goodness
from qiskit_lowdeg._fit.layer_fit import LayerFit, hidden_couplings
from qiskit_lowdeg._limits import (
    APART_IN_TIME,
    FEW_SETTINGS,
    FLAG_LEVEL,
    MAX_QUBITS_ALL_COUPLED,
    STRONG_INFIDELITY,
)
from qiskit_lowdeg._results.block_terms import BlockTerms, may_be_decay
from qiskit_lowdeg._results.fidelity import cluster_ratios
from qiskit_lowdeg._rows.bit_order import better_when_reversed
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._scan.pair_scan import critical_scores
from qiskit_lowdeg._statistics import Grouped, critical_score
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_FLAG_SCORE = critical_score(FLAG_LEVEL, 1)

_FLAGS = {
    "misfit": "The model does not describe the data on {}, and the error bars there do not cover "
    "that. Look for noise that is not the same in every repetition or shot: memory, heating, a "
    "frequency that jumps, or leakage of another kind.",
    "not converged": "The fit did not converge on {}, so the results there are not reliable. Check "
    "the layer and the order of the qubits, or analyse a run with repetitions=(0, 1).",
    "drift": "The noise on {} changed during the run; the result is an average over time.",
    "too deep": "The greatest depths were left out on {}: the shallower ones do not predict their "
    "accumulated angles, or crosstalk that does not commute has grown past what the model follows. "
    "The error bars hold, but are wider.",
    "strong": "The fidelity on {} is near one half or below. Check the layer and the qubit order; "
    "errors() may not describe noise this strong, though marginal() does.",
}


def block_flags(
    fit: LayerFit, fidelities: Sequence[Grouped], goodness: Sequence[Goodness]
) -> list[str]:
    """Return each block's flags, joined by commas."""
    level, flags = FLAG_LEVEL / len(fit.blocks), []
    unsettled = {block for key, pair in fit.pairs.items() if not pair.converged for block in key}
    unmodelled = {block for key in fit.left_out for block in key}
    for index, (block, tests) in enumerate(zip(fit.blocks, goodness, strict=True)):
        left_out = block and block.fit.left_out
        raised = {
            "misfit": tests.fit_pvalue < level or left_out == "contradicted" or index in unmodelled,
            "not converged": index in unsettled or (block and block.fit.given_up),
            "drift": tests.drift_pvalue < level,
            "too deep": left_out,
            "strong": 1 - fidelities[index].value > STRONG_INFIDELITY,
        }
        flags.append(", ".join(name for name in _FLAGS if raised[name]))
    return flags


def flag_warnings(
    data: Dataset, flags: Sequence[str], blocks: Iterable[int], names: Iterable[str] = _FLAGS
) -> list[str]:
    """Return a sentence for each of the named flags that one of the blocks has."""
    blocks, sentences = list(blocks), []
    for name in names:
        if flagged := [data.blocks[block].qubits for block in blocks if name in flags[block]]:
            sentences.append(_FLAGS[name].format(data.names(flagged)))
    return sentences


def data_warnings(data: Dataset) -> Iterator[str]:
    """Yield what the data themselves cannot support."""
    yield from data.options.notes
    yield from map(str, data.original.metadata.get("table_warnings") or ())
    if 0 not in data.samples:
        what = "result includes" if len(data.depths) == 1 else "crosstalk and χ entries include"
        yield (
            f"There are no calibration rows (repetitions=0), so the {what} preparation and "
            "readout error."
        )
    for depth, sample in data.samples.items():
        if depth and sample.times is not None and sample.num_units < FEW_SETTINGS:
            yield (
                f"Only {sample.num_units} settings have repetitions={depth}, so some choices of "
                f"bases never occurred and error bars may be too small. Use {FEW_SETTINGS} or more."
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
            f"Readout or preparation errors are correlated on {data.names(pairs)}. Each pair has "
            "been corrected for as a readout error, and is not reported as crosstalk."
        )
        yield from filter(None, [data.readout_warning(range(data.num_qubits))])
    depths = data.snapshots.repetitions
    places = [np.flatnonzero(depths == depth).mean() / len(depths) for depth in data.samples]
    if np.ptp(places) > APART_IN_TIME:
        yield (
            "The rows of different depths, calibration included, are not interleaved in time. If "
            "they were run in this order, any drift of the readout between them counts as the "
            "layer's error."
        )


def bit_order_warning(data: Dataset) -> str | None:
    """Say so if the outcomes seem to be written in the opposite order of qubits."""
    if data.num_qubits == 1 or not better_when_reversed(data):
        return None
    return (
        "The outcomes fit the layer far better with their bits in the reverse order, as Cirq "
        "writes them, so these results are probably meaningless. If qubit 0 is on the left in your "
        "outcomes, read them with bit_order='reversed' (--bit-order reversed)."
    )


def impossible(fidelity: Grouped) -> str | None:
    """Say so if a fidelity lies well outside what a channel can have."""
    if abs(fidelity.value - 0.5) - 0.5 < _FLAG_SCORE * fidelity.stderr:
        return None
    return (
        "The fidelity is outside the range 0 to 1 by more than its error explains. The readout may "
        "have been worse during the calibration than in the other rows."
    )


def whole_layer_check(whole: WholeLayer, fidelity: Grouped) -> str | None:
    """Say so if the paper's estimator, which allows any correlation, contradicts the fit."""
    data, identity = whole.data, np.zeros(whole.data.num_qubits, np.uint8)
    comparable = len(data.blocks) > 1 and (0 in data.samples or len(data.depths) == 1)
    if not comparable or whole.unreliability(range(len(data.blocks))):
        return None
    entry = whole.entry(identity, identity)[0]
    # A run can lack the rare shots that make up much of this estimator's variance.
    check = Estimate(
        entry.value.real, np.hypot(entry.stderr.real, whole.typical_error(range(len(data.blocks))))
    )
    if abs(check.value - fidelity.value) < _FLAG_SCORE * np.hypot(check.stderr, fidelity.stderr):
        return None
    return (
        f"The whole-layer estimator, which assumes less than the fit, gives a fidelity of {check}. "
        "The two disagree, so there are errors that the model lacks, such as errors that span many "
        "blocks or that repetition cancels."
    )


def fit_warnings(
    fit: LayerFit, terms: Sequence[BlockTerms], significant: pd.DataFrame, weak: Estimate | None
) -> Iterator[str]:
    """Yield where the listed terms do not tell the whole story."""
    data = fit.data
    if decaying := [
        [qubit]
        for block, inside in zip(data.blocks, terms, strict=True)
        for place, qubit in enumerate(block.qubits)
        if may_be_decay(inside, place, fit.critical)
    ]:
        yield (
            f"The X and Y flips on {data.names(decaying)} may be decay: the shift that would tell "
            "the two apart is too uncertain. More shots with one layer would settle it."
        )
    if (
        data.options.coupling_map is None
        and data.num_qubits > MAX_QUBITS_ALL_COUPLED
        and hidden_couplings(data)
    ):
        yield (
            "This layer's gates move Z, so repetition cancels some ZZ crosstalk, and there is no "
            "coupling_map to say where to fit it. A ZZ angle θ that is not significant is then "
            "missing from the infidelities, by θ²/4 each. Give the device's coupling_map."
        )
    if weak:
        yield (
            "Many joint errors are each too weak to be significant, but their total rate is "
            f"{weak}. The layer's fidelity counts them once; the gates' flip "
            "probabilities include them. More shots, or a coupling_map, would resolve them."
        )
    if fit.left_out:
        yield (
            f"{len(fit.left_out)} pairs of blocks show more crosstalk than the model can take in. "
            "It counts in their blocks' rates."
        )
    beyond, unresolved, strict = [], [], critical_scores(data)[1]
    for pair in fit.pairs.values():
        qubits, heavy = (
            sorted(pair.sides[0].qubits + pair.sides[1].qubits),
            pair.weights > data.options.degree,
        )
        if np.any(pair.terms.score[:, heavy] > strict):
            beyond.append(qubits)
        elif pair.surprising and not np.any(pair.terms.score > fit.critical):
            unresolved.append(qubits)
    ratios = cluster_ratios(fit) if data.options.degree < 3 else {}
    for members in fit.clusters if data.options.degree < 3 else ():
        seen, explained = ratios.get(tuple(members), (None, 1.0))
        if seen is None or (seen - explained).score > _FLAG_SCORE:
            beyond.append(sorted(qubit for block in members for qubit in data.blocks[block].qubits))
    if unresolved:
        yield (
            f"The data show crosstalk among {data.names(unresolved)}, but the settings with one "
            "layer are too few to tell which term it is."
        )
    if beyond:
        yield (
            f"There are correlated errors on {data.names(beyond)} that the listed terms of weight "
            f"up to {data.options.degree} do not explain. Raise the degree, or look at marginal() "
            "there."
        )
    negative = significant[(significant.kind == "pauli") & (significant.value < 0)]
    if len(negative):
        yield (
            f"Some Pauli probabilities on {data.names(dict.fromkeys(negative.qubits))} are "
            "significantly negative. The usual causes are a wrong preparation_error, errors of a "
            "weight above the degree, readout that drifted, and decay that is not symmetric about "
            "its axis."
        )
