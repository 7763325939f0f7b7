"""The shorter reports: the command line's, and the few lines of ``print(noise)`` or a notebook."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from qiskit_lowdeg._limits import FALSE_ALARM
from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._report.document import WIDTH, Element, Paragraph, Section, as_html, as_text
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.longer_run import longer_run_advice
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg._report.wording import share

_TERMINAL_TERMS, _TERMINAL_GATES = 20, 10
_SUMMARY_TERMS, _SUMMARY_GATES, _SUMMARY_WIDTH = 6, 3, 88
_NOTEBOOK_STYLE = """<style>
.lowdeg h2 { font-size: 1em; } .lowdeg .note { display: none; }
.lowdeg .marked { font-weight: 600; }
.lowdeg table th, .lowdeg table td { text-align: left; padding-right: 1em; white-space: nowrap; }
.lowdeg .warning { border-left: 4px solid #d55e00; padding-left: 0.6em; }
</style>"""


def report_text(layers: Sequence[LayerReport], title: str) -> str:
    """Return the report for a terminal: of one layer, or of several under a title."""
    texts = [as_text(_terminal(layer)) for layer in layers]
    if len(layers) > 1:
        texts.insert(0, as_text([Paragraph(title), sections.overview(layers)]))
    return f"\n\n{'-' * WIDTH}\n".join(texts)


def _terminal(report: LayerReport) -> Iterator[Element]:
    verdict = judge(report)
    yield sections.facts(report)
    yield from sections.answers(report, verdict)
    yield from sections.budget(report, verdict)
    yield sections.gates(report, _TERMINAL_GATES)
    yield from sections.measurements(report, _TERMINAL_GATES)
    if report.duration and len(report.qubits) <= _TERMINAL_GATES:
        yield sections.qubits(report)
    yield sections.terms(report, _TERMINAL_TERMS)


@dataclass
class Summary:
    """An estimate in a few lines."""

    parts: list[Element]

    def text(self) -> str:
        """Return the summary for a terminal."""
        return as_text(self.parts, _SUMMARY_WIDTH, "\n")

    def html(self) -> str:
        """Return the summary for a notebook."""
        return _NOTEBOOK_STYLE + as_html(self.parts, "lowdeg tex2jax_ignore mathjax_ignore")


def summarise(noise: DiagnosedResults) -> Summary:
    """Return what is known. A result that the data cannot give becomes a warning."""
    report, site, count = LayerReport(noise), noise.options.site, noise.data.num_qubits
    what = "Noisy gate" if site == "gate" else f"Noise {site} a layer"
    title = Paragraph(f"{what} on {count} qubit{'s' * (count > 1)}")
    parts: list[Element] = [title, Paragraph(f"Data: {report.size}")]
    warnings = list(noise.warnings)
    for section in (
        [_fidelity] if site == "gate" else [_fidelity, _causes, _gates, _terms, _caveats]
    ):
        try:
            parts += section(report)
        except ValueError as error:
            warnings.append(str(error))
    return Summary(parts + sections.warnings(dict.fromkeys(warnings)))


def _fidelity(report: LayerReport) -> Iterator[Element]:
    fidelity, site = report.noise.process_fidelity, report.noise.options.site
    name = "Overlap with the identity" if site == "gate" else "Process fidelity"
    yield Paragraph(f"{name}: {fidelity} ({fidelity.method})")


def _causes(report: LayerReport) -> Iterator[Element]:
    if report.noise.process_fidelity.warning or (budget := report.budget) is None:
        return
    causes = budget.table[budget.table.resolved].sort_values("share", ascending=False)
    if budget.resolved and len(causes):
        rows = causes.rename(index={"rest": "other stochastic errors"}).to_dict("index")
        shares = ", ".join(f"{name} {share(row, 'share')}" for name, row in rows.items())
        yield Paragraph(f"Resolved shares of the infidelity: {shares}")
    else:
        what = "No cause of the infidelity is" if budget.resolved else "The infidelity is not"
        yield Paragraph(f"{what} resolved. {longer_run_advice(report, budget)}")


def _gates(report: LayerReport) -> Iterator[Element]:
    if len(report.gates) > 1 or report.gates.reported.notna().any():  # or it repeats the fidelity
        yield sections.gates(report, _SUMMARY_GATES)
    yield from sections.measurements(report, _SUMMARY_GATES)


def _terms(report: LayerReport) -> Iterator[Element]:
    if report.terms:
        title = f"Significant errors ({FALSE_ALARM:.0%} chance of any false alarm)"
        yield Section(title, [sections.term_table(report, _SUMMARY_TERMS)])
    else:
        yield Paragraph("No single error is significant.")


def _caveats(report: LayerReport) -> Iterator[Element]:
    yield from (Paragraph(f"Note: {text}") for text in report.caveats)
