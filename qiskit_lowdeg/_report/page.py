"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from importlib.metadata import version

from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.document import Element, Paragraph, Section, as_html
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.text import one_line
from qiskit_lowdeg._report.verdict import judge

_SHOWN_TERMS = 500
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 0.6rem; }
div + .layer { border-top: 2px solid #1c2128; margin-top: 3rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 0.9rem 0.2rem 0.3rem; }
tbody tr { border-top: 1px solid #d8dee4; }
thead th { position: sticky; top: 0; background: #fff; vertical-align: bottom; }
img { display: block; max-width: 100%; height: auto; margin: 1.5rem 0; }
summary { cursor: pointer; color: #0b5cad; margin: 0.5rem 0; }
.scroll { overflow: auto; max-height: 40rem; font-size: 0.88rem; }
.scroll td { white-space: nowrap; }
.fidelity { font-size: 1.3rem; font-weight: 600; margin: 0.5rem 0; }
.verdict { border-left: 6px solid #1a7f37; background: #f6f8fa; padding: 0.1rem 1rem 0.6rem; }
.verdict.caution { border-color: #b35900; }
.verdict.bad { border-color: #c1121f; background: #ffebe9; }
.verdict h2 { font-size: 1.05rem; margin: 0.8rem 0 0.1rem; }
.verdict li { margin: 0.15rem 0; }
.verdict p, .verdict ol, .verdict ul { margin: 0.2rem 0; }
.warning { border-left: 4px solid #b35900; background: #fff4e5; padding: 0.5rem 0.8rem; }
.marked { background: #fff4e5; font-weight: 600; }
.faint, .note, footer { color: #57606a; }
.note, footer { font-size: 0.9rem; }
.track { position: relative; width: 9rem; height: 1.1rem; margin-top: 0.1rem; }
.track span { position: absolute; print-color-adjust: exact; }
.bar { height: 100%; background: #5aa6d6; }
.faint .bar { background: #c4cad1; }
.whisker { top: 45%; height: 2px; background: #1c2128; }
footer { margin-top: 2.5rem; }
@media print { .scroll { max-height: none; font-size: 0.65rem; } }
"""


def report_page(layers: Sequence[LayerReport], title: str) -> str:
    """Return the page for one layer, or for several under a title and an overview."""
    if len(layers) == 1:
        return page(_title(layers[0]), _layer(layers[0]))
    return page(title, as_html([sections.overview(layers)], title=title), *map(_layer, layers))


def page(title: str, *body: str) -> str:
    """Return a whole page around some HTML."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(one_line(title))}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        *body,
        f"<footer>qiskit-lowdeg {version('qiskit-lowdeg')}</footer>\n</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _title(report: LayerReport) -> str:
    return f"Noise of {report.source['layer']}"


def _layer(report: LayerReport) -> str:
    verdict, figures = judge(report), report.draw()
    fidelity = Paragraph(f"Process fidelity {report.noise.process_fidelity}", "fidelity")
    details: list[Element] = [
        sections.conventions(report),
        *sections.budget(report, verdict),
        sections.gates(report),
        *sections.measurements(report),
        *([figures.pop("device_map")] if "device_map" in figures else []),
        *sections.couplers(report),
        sections.qubits(report),
        sections.terms(report, _SHOWN_TERMS),
        *figures.values(),
        Section("The run", [sections.facts(report)]),
    ]
    answers = as_html(sections.answers(report, verdict), f"verdict {verdict.level}")
    return "\n".join([as_html([fidelity], "layer", _title(report)), answers, as_html(details)])
