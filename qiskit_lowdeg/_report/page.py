"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import math
from collections.abc import Callable, Iterator, Sequence

from qiskit_lowdeg._limits import FALSE_ALARM, FLAG_LEVEL
from qiskit_lowdeg._report import markup
from qiskit_lowdeg._report.layer_report import LayerReport, overview
from qiskit_lowdeg._report.markup import element, text
from qiskit_lowdeg._report.wording import renumbered

_SHOWN_ERRORS, _UNFOLDED_ROWS = 500, 12
_CAUSES = {
    "rotations": "coherent, other than ZZ",
    "ZZ": "in gates and between them",
    "decay": "relaxation, T1",
    "dephasing": "Z flips of one qubit",
    "slow noise": "detuning that varies by shot",
    "leakage": "population that is lost",
    "rest": "all other stochastic errors",
    "the layer": "1 − process fidelity",
}
_FIGURES = {
    "device_map": "Each gate's infidelity and the significant crosstalk, on the device",
    "errors": "The largest coherent and stochastic errors, with error bars",
    "chi": "The χ matrix of the worst gate's noise",
    "growth": "The accumulated infidelity against the repetitions of the layer",
}
_LEGEND = (
    "Letter i acts on the i-th listed qubit. A rotation by θ about P is exp(−iθP/2). A flip is the "
    "probability of that Pauli error. A shift is a non-unital term, which moves the centre of the "
    "Bloch sphere; decay is a positive Z shift. Crosstalk joins qubits that share no gate."
)


def page(
    layers: Sequence[LayerReport], title: str, draw: Callable[[LayerReport], dict[str, str]]
) -> str:
    """Return the page for one layer, or for several under an overview.

    Args:
        layers: The analysis of each layer.
        title: The heading over several layers.
        draw: Gives a layer's figures by name, each from :func:`image`.

    Returns:
        The HTML.
    """
    if len(layers) == 1:
        return markup.page(_title(layers[0]), _article(layers[0], draw(layers[0])))
    styles = ["marked" * (layer.assessment.level != "good") for layer in layers]
    body = [element("h1", title), markup.table(overview(layers), styles)]
    return markup.page(
        title, body + [part for layer in layers for part in _article(layer, draw(layer))]
    )


def _title(results: LayerReport) -> str:
    return f"Noise of {results.source['layer']}"


def _article(results: LayerReport, figures: dict[str, str]) -> Iterator[str]:
    yield f"<article>\n{element('h1', _title(results))}"
    yield from _verdict(results)
    yield from _budget(results)
    yield from _gates(results)
    yield figures.pop("device_map", "")
    yield from _couplers(results)
    yield from _qubits(results)
    yield from _terms(results)
    yield from figures.values()
    yield "<h2>The run</h2>\n<table><tbody>"
    for name, value in results.facts():
        yield f'<tr><th scope="row">{text(name)}</th>{element("td", value)}</tr>'
    yield "</tbody></table>\n</article>"


def _verdict(results: LayerReport) -> Iterator[str]:
    verdict, fidelity = results.assessment, results.noise.process_fidelity
    yield f'<p class="fidelity">Process fidelity {element("strong", str(fidelity))}</p>'
    yield f'<section class="verdict {verdict.level}">\n<h2>Can this be trusted?</h2>'
    yield element("p", verdict.trust)
    yield from (element("p", f"Warning: {warning}", "warning") for warning in results.warnings)
    if verdict.findings:
        yield f"<h2>What costs the most fidelity?</h2>\n{markup.items('ul', verdict.findings)}"
    if verdict.steps:
        yield f"<h2>What to do next</h2>\n{markup.items('ol', verdict.steps)}"
    yield "</section>"
    physical = results.noise.physical_qubits
    numbering = "Qubits are numbered as in the layer; no physical qubits were given."
    if renumbered(physical):
        numbering = (
            "Physical qubits are the device's numbers, which the figures use. Layer qubits count "
            "from 0, as the column “qubits” does in Python and in the CSV and JSON files."
        )
    elif physical:
        numbering = "The physical qubits have the same numbers as the layer's."
    yield element(
        "p",
        f"{numbering} ± is one standard error. The chance that shot noise alone makes any term "
        f"significant is at most {100 * results.false_alarm:.3g} %. For a false cause, a wrong "
        f"largest cause or a gate falsely called worse, it is at most {100 * FLAG_LEVEL:g} % each.",
        "note",
    )


def _budget(results: LayerReport) -> Iterator[str]:
    budget = results.budget
    if budget is None or results.assessment.level == "bad":
        return
    cells = [list(row) for row in results.budget_table()]
    bars = [
        "" if math.isnan(row["share"]) else markup.bar(row["share"], row["share_stderr"])
        for row in budget.table.to_dict("records")
    ]
    for row, bar in zip(cells, ["", *bars, ""], strict=True):
        if budget.resolved:
            row.insert(3, bar)
        row.insert(1, _CAUSES.get(row[0], ""))
    styles = ["faint" * (not resolved) for resolved in [*budget.table.resolved, budget.resolved]]
    yield "<h2>Error budget</h2>"
    yield markup.table(cells, styles)
    note = "Grey rows are not significantly above zero, and may be negative."
    if results.noise.process_fidelity.warning:
        note = "The warning on the layer's fidelity applies to this budget too. " + note
    if budget.table.infidelity.isna().any():
        note += " What was not measured counts in dephasing and in the rest."
    yield element("p", note, "note")


def _gates(results: LayerReport) -> Iterator[str]:
    gates = results.ranked_gates
    styles = ["marked" * bool(worse) for worse in gates.worse]
    cells = results.gate_table(len(gates), terms=True)
    yield "<h2>Gates and idle qubits</h2>"
    yield markup.folded_table(cells, _UNFOLDED_ROWS, "gates and idle qubits", styles)
    note = (
        "The infidelity is 1 − process fidelity within this layer, crosstalk included. Flagged "
        "gates come first, then those that are worse than reported, then the highest estimates."
    )
    if gates.reported.notna().any():
        note += (
            " The backend's average gate error is converted to the same convention: × 5/4 for two "
            "qubits and × 3/2 for one. For an idle qubit it comes from the reported T1 and T2. The "
            "backend measured at another time, and perhaps without the neighbouring gates."
        )
        if results.noise.snapshots.settings.interleave == "twirl":
            note += " The measured infidelity also includes the twirl's pulses."
    yield element("p", note, "note")


def _couplers(results: LayerReport) -> Iterator[str]:
    if len(cells := results.coupler_table()) > 1:
        column = cells[0].index("significant")
        styles = ["faint" * (row[column] == "no") for row in cells[1:]]
        yield "<h2>ZZ on the couplers</h2>"
        yield markup.folded_table(cells, _UNFOLDED_ROWS, "couplers", styles)
        if results.duration:
            note = "ZZ is E₁₁ − E₁₀ − E₀₁ + E₀₀, averaged over the layer, without the ideal gate's."
            yield element("p", note, "note")


def _qubits(results: LayerReport) -> Iterator[str]:
    cells = results.qubit_table()
    if any(not name.endswith(("qubits", "flag")) for name in cells[0]):
        yield "<h2>Qubits</h2>"
        yield markup.folded_table(cells, _UNFOLDED_ROWS, "qubits")
    if results.duration is None:
        note = "Give the layer's duration, with --duration, to see T1, T2 and frequencies."
    else:
        note = (
            "T1 and T2 hold while this layer runs, so a gate's errors can shorten them. T2 leaves "
            "out slow noise, as an echo does."
        )
    if "backend" in results.noise.snapshots.metadata:
        note += " Where the backend reported a figure, it follows in brackets."
    yield element("p", note, "note")


def _terms(results: LayerReport) -> Iterator[str]:
    found = int(results.errors.significant.sum())
    shown = f" The {_SHOWN_ERRORS} most costly are listed." if found > _SHOWN_ERRORS else ""
    yield f"<h2>Error terms</h2>\n{element('p', results.verdict() + shown)}"
    if found:
        yield markup.folded_table(results.error_table(_SHOWN_ERRORS), _UNFOLDED_ROWS, "terms")
    note = _LEGEND
    if results.false_alarm != FALSE_ALARM:
        note += f" The figures keep the default false-alarm level of {100 * FALSE_ALARM:g} %."
    yield element("p", note, "note")


def image(name: str, png: bytes, width: int) -> str:
    """Return one of the standard figures as HTML."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode('ascii')}"
    return f'<img alt="{text(_FIGURES[name])}" width="{width}" src="{source}">'
