"""The HTML report: one file, with no script and nothing to fetch."""

from __future__ import annotations

import base64
import io
from html import escape
from importlib.metadata import version

from qiskit_lowdeg._cli.results import Results
from qiskit_lowdeg._cli.terminal import Table, one_line, progress

_SHOWN_ERRORS = 500
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; }
h2 { font-size: 1.2rem; margin-top: 2.2rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { text-align: left; vertical-align: top; padding: 0.2rem 1.6rem 0.2rem 0; }
tbody tr { border-top: 1px solid #d8dee4; }
thead th { position: sticky; top: 0; background: #fff; }
img { display: block; max-width: 100%; height: auto; margin: 1.5rem 0; }
.scroll { overflow: auto; max-height: 32rem; }
.fidelity { font-size: 1.3rem; }
.warning { border-left: 4px solid #b35900; background: #fff4e5; padding: 0.5rem 0.8rem; }
.note, footer { color: #57606a; font-size: 0.9rem; }
footer { margin-top: 2.5rem; }
@media print { .scroll { max-height: none; } }
"""
_LEGEND = (
    "Letter i acts on the i-th listed qubit. A rotation by θ about P is exp(−iθP/2). A flip is the "
    "probability of that Pauli error. A shift moves the centre of the Bloch sphere; decay is a "
    "positive Z shift. Crosstalk joins qubits that share no gate. ± is one standard error."
)


def report(results: Results) -> str:
    """Return the page."""
    title = _text(f"Noise of {results.source['layer']}")
    found = int(results.errors.significant.sum())
    shown = f" The first {_SHOWN_ERRORS} are listed." if found > _SHOWN_ERRORS else ""
    facts = [
        f'<tr><th scope="row">{_text(name)}</th><td>{_text(value)}</td></tr>'
        for name, value in results.facts()
    ]
    numbering = "physical" if results.noise.physical_qubits else "the layer's"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
        '<p class="fidelity">Process fidelity '
        f"<strong>{_text(str(results.noise.process_fidelity))}</strong></p>",
        *(f'<p class="warning">Warning: {_text(text)}</p>' for text in results.warnings),
        f"<h2>Errors</h2>\n<p>{_text(results.verdict())}{shown}</p>",
        _table(results.error_table(_SHOWN_ERRORS)) if found else "",
        f'<p class="note">Qubit numbers are {numbering}. {_LEGEND}</p>',
        *_figures(results),
        "<h2>Gates and idle qubits</h2>",
        _table(results.gate_table(len(results.gates))),
        "<h2>The run</h2>\n<table><tbody>",
        *facts,
        f"</tbody></table>\n<footer>qiskit-lowdeg {version('qiskit-lowdeg')}</footer>",
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _text(text: str) -> str:
    return escape(one_line(text))


def _table(table: Table) -> str:
    header = "".join(f'<th scope="col">{_text(cell)}</th>' for cell in table[0])
    rows = ["<tr>" + "".join(f"<td>{_text(c)}</td>" for c in row) + "</tr>\n" for row in table[1:]]
    return (
        f'<div class="scroll" tabindex="0"><table>\n<thead><tr>{header}</tr></thead>\n'
        f"<tbody>\n{''.join(rows)}</tbody></table></div>"
    )


def _figures(results: Results) -> list[str]:
    from qiskit_lowdeg.plots._standard import standard_figures

    images = []
    figures = standard_figures(results.noise, results.coupling_map)
    with progress("Drawing", len(figures)) as bar:
        for name, figure in figures.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format="png", dpi=160)
            data = base64.b64encode(buffer.getvalue()).decode("ascii")
            width = round(figure.get_figwidth() * 100)
            label = _text(f"Figure: {name.replace('_', ' ')}")
            images.append(f'<img alt="{label}" width="{width}" src="data:image/png;base64,{data}">')
            bar.update()
    return images
