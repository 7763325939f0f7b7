"""The warnings, which say in words what limits a result."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import APART_IN_TIME, FEW_SETTINGS, FLAG_LEVEL, MAX_QUBITS_ALL_COUPLED
from qiskit_lowdeg._results.block_terms import may_be_decay
from qiskit_lowdeg._results.fidelity import layer_fidelity
from qiskit_lowdeg._results.flags import cluster_check, failing_part, whole_layer_fidelity
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._scan.pair_scan import critical_scores
from qiskit_lowdeg._selection import clusters, hidden_couplings
from qiskit_lowdeg._statistics import critical_score
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_FLAG_SCORE = critical_score(FLAG_LEVEL, 1)

_MISFIT = "The model does not describe the data on {}, and the error bars may not cover that. "
_FAILING_PARTS = {
    "readout": "The readout fails: in the calibration, a detector's errors depend on the state of "
    "the other qubit. Look for readout crosstalk; the layer is not the cause.",
    "preparation": "The preparation fails: the outcomes depend on the setting in a way that no "
    "channel explains, and that does not grow with depth. Look for resets that fail, and for "
    "pulses that turn too far or whose drive reaches a neighbour, in preparing and in measuring.",
    "growth": "The growth with depth fails: the repetitions do not all act alike. Look for an "
    "off-resonant error, such as coherent leakage, a swap or a drive that reaches a neighbour; or "
    "for noise with a memory, heating or a frequency that jumps.",
    "crosstalk": "There is more crosstalk than it can hold.",
}
_FLAGS = {
    "not converged": "The fit did not converge on {}, so the results there are not reliable. Check "
    "the layer and the order of the qubits, or analyse a run with repetitions=(0, 1).",
    "drift": "The noise on {} changed during the run by an amount that matters; angle_drift and "
    "rate_drift in gates() give its size. The result is an average over time.",
    "too deep": "The greatest depths were left out on {}: the shallower ones do not predict their "
    "accumulated angles, or crosstalk that does not commute has grown past what the model follows. "
    "The error bars hold, but are wider.",
    "strong": "The fidelity on {} is near one half or below. Check the layer and the qubit order; "
    "errors() may not describe noise this strong, though marginal() does.",
}


UNSETTLED_CHANNEL = (
    "The fit to a physical channel did not converge. The channel is physical, and the error bars "
    "include how far it moved, but a closer one may exist."
)


def flag_warnings(
    results: Results, blocks: Iterable[int], names: Iterable[str] = ("misfit", *_FLAGS)
) -> list[str]:
    """Return a sentence for each of the named flags that one of the blocks has."""
    data, flagged = results.data, defaultdict(list)
    for name, block in product(names, blocks):
        if name in results.flags[block]:
            part = failing_part(results.findings, block, results.block_fidelities[block])
            text = _FLAGS.get(name) or _MISFIT + _FAILING_PARTS.get(part or "", "")
            flagged[text].append(data.blocks[block].qubits)
    return [text.format(data.names(qubits)) for text, qubits in flagged.items()]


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
    yield from filter(None, [unusable_readout(data)])
    if data.tomographic and not data.readout.both_signs.all():
        yield (
            f"The calibration prepares {data.name(np.flatnonzero(~data.readout.both_signs))} with "
            "one sign only, so its readout error is taken to be symmetric."
        )
    if data.lossy:
        yield (
            "Some shots were discarded. chi(), marginal(), reconstruct() and the fidelity count "
            "them as lost; errors() and gates() describe the shots that were kept."
        )
    if len(data.blocks) > 1 and any(
        map(data.samples[data.depths[0]].polarised, range(len(data.blocks)))
    ):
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


def unusable_readout(data: Dataset) -> str | None:
    """Say so if some detectors tell next to nothing."""
    if not data.readout.unreadable:
        return None
    return (
        f"The readout of {data.name(data.readout.unreadable)} is unusable, being close to a coin "
        "toss. Results that involve it, the layer's fidelity included, are not reliable."
    )


def on_measured_qubits(results: Results) -> str | None:
    """Say so if the chain of one bit does not describe some qubits' records."""
    if not (flagged := [x.block.qubits for x in results.model.measured if x.flag]):
        return None
    return (
        f"The records of {results.data.names(flagged)} do not follow a bit with the same errors in "
        "every layer, so measurements() gives only an average there. The measurement may heat that "
        "qubit, or drive it out of |0⟩ and |1⟩."
    )


def impossible(fidelity: Grouped) -> str | None:
    """Say so if a fidelity lies well outside what a channel can have."""
    if abs(fidelity.value - 0.5) - 0.5 < _FLAG_SCORE * fidelity.stderr:
        return None
    return (
        "The fidelity is outside the range 0 to 1 by more than its error explains. The readout may "
        "have been worse during the calibration than in the other rows."
    )


def fidelity_checks(results: Results) -> Iterator[str]:
    """Yield where estimates that assume less than the model contradict its fidelity."""
    model, data = results.model, results.findings.data
    whole, fidelity = WholeLayer(data), layer_fidelity(model, results.block_fidelities)
    check = whole_layer_fidelity(whole)
    if check and abs(check.value - fidelity.value) > _FLAG_SCORE * np.hypot(
        check.stderr, fidelity.stderr
    ):
        yield (
            "The whole-layer estimator, which assumes less than the fit, gives a fidelity of "
            f"{check.estimate('')}. The two disagree, so there are errors that the model lacks, "
            "such as errors that span many blocks or that repetition cancels."
        )
    for members in clusters(model):
        qubits = sorted(qubit for block in members for qubit in data.blocks[block].qubits)
        # Booked as flips of each pair, an error of three blocks leaves each a negative rate.
        negative = any(set(on) <= set(qubits) for on in _negative_rates(results))
        ratio = cluster_check(model, whole, members)
        unlisted = any(
            len(x.blocks) > data.options.degree > 1 and set(x.blocks) <= set(members)
            for x in model.terms
        )
        if ratio is None or negative or unlisted or (ratio - 1.0).score > _FLAG_SCORE:
            other = (
                "is too noisy to check that"
                if ratio is None
                else f"gives {(fidelity * ratio).estimate('')}"
            )
            yield (
                f"There are correlated errors on {data.name(qubits)} that the listed terms of "
                f"weight up to {data.options.degree} may not explain. The fidelity is the model's; "
                f"the whole-layer estimator on those qubits {other}. Raise the "
                "degree, or look at marginal() there."
            )


def _negative_rates(results: Results) -> list[tuple[int, ...]]:
    rows = results.significant
    return list(dict.fromkeys(rows[(rows.kind == "pauli") & (rows.value < 0)].qubits))


def fit_warnings(results: Results) -> Iterator[str]:
    """Yield where the listed terms do not tell the whole story."""
    findings, terms, critical = results.findings, results.block_terms, results.model.critical
    data, weak = findings.data, results.model.weak_flips
    if decaying := [
        [qubit]
        for block, inside in zip(data.blocks, terms, strict=True)
        for place, qubit in enumerate(block.qubits)
        if may_be_decay(inside, place, critical)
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
    if findings.scan and weak and weak.value > _FLAG_SCORE * weak.stderr:
        yield (
            "Many joint errors are each too weak to be significant, but their total rate is "
            f"{weak.estimate('')}. The layer's fidelity counts them once; the gates' flip "
            "probabilities include them. More shots, or a coupling_map, would resolve them."
        )
    if findings.left_out:
        yield (
            f"{len(findings.left_out)} pairs of blocks show more crosstalk than the model can "
            "take in. It counts in their blocks' rates."
        )
    beyond, unresolved, strict = [], [], critical_scores(data)[1]
    for key, pair in findings.pairs.items():
        qubits = sorted(qubit for block in key for qubit in data.blocks[block].qubits)
        scores = pair.scored()[0].score
        if np.any(scores[:, pair.residuals.weights > data.options.degree] > strict):
            beyond.append(qubits)
        elif key in findings.with_crosstalk and not np.any(scores > critical):
            unresolved.append(qubits)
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
    if negative := _negative_rates(results):
        yield (
            f"Some Pauli probabilities on {data.names(negative)} are "
            "significantly negative. The usual causes are a wrong preparation_error, errors of a "
            "weight above the degree, readout that drifted, and decay that is not symmetric about "
            "its axis."
        )
