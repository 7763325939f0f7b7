"""Results as a table on the terminal, and as CSV, JSON and HTML files."""

from __future__ import annotations

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pandas import DataFrame, concat

from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._cli.results import report
from qiskit_lowdeg._cli.terminal import say
from qiskit_lowdeg._file_formats.atomic import atomic_write
from qiskit_lowdeg._report.layer_report import LayerReport, listed, overview
from qiskit_lowdeg._report.text import aligned, one_line
from qiskit_lowdeg._report.wording import folded

JSON_VERSION = 1
_JSON_ERRORS = 1000
_SHOWN_ERRORS, _SHOWN_GATES = 20, 10
_STDOUT = Path("-")
_WIDTH = 100


def requested(args: Namespace, inputs: Iterable[Path] = ()) -> dict[str, Path]:
    """Check that writing the requested files would lose nothing.

    Args:
        args: The command's arguments.
        inputs: Files that are never overwritten.

    Returns:
        The path for each kind of output that is wanted.

    Raises:
        ValueError: If a path is taken, given twice, or cannot be written.
    """
    files: dict[str, Path] = given(args, "json", "csv", "gates_csv", "html")
    places = [os.path.realpath(path) for path in files.values()]
    if len(set(places)) < len(places):
        raise ValueError("Two outputs have the same file; give each its own.")
    for path in files.values():
        if path == _STDOUT:
            continue
        if path.is_dir():
            raise ValueError(f"{path} is a directory; give a file's name.")
        if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
            raise ValueError(f"Cannot write {path}: its directory is missing or read-only.")
        if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
            raise ValueError(f"{path} is an input, and is never overwritten.")
        if path.exists() and not args.force:
            raise ValueError(
                f"{path} exists. Choose another name, or pass --force to overwrite it."
            )
    return files


def deliver(
    results: LayerReport | Sequence[LayerReport],
    files: dict[str, Path],
    text: str | None = None,
    *,
    title: str | None = None,
) -> None:
    """Write the files, and print the summary unless a file goes to standard output.

    Args:
        results: One layer's analysis, or several with distinct names in ``source["layer"]``. Of
            several, each CSV gains a first column ``layer``, and the JSON lists them as ``layers``.
        files: The path for each kind of output that is wanted.
        text: What to print in place of the summary.
        title: The heading over several layers.
    """
    layers = [results] if isinstance(results, LayerReport) else list(results)
    title = title or f"Noise of {len(layers)} layers"
    writers = {  # the report comes last, because its figures are the slowest to make
        "json": lambda: _json(layers, title),
        "csv": lambda: as_csv(_joined(layers, "errors")),
        "gates_csv": lambda: as_csv(_joined(layers, "gates")),
        "html": lambda: report(layers, title),
    }
    warnings = [
        f"{layer.source['layer']}: " * (len(layers) > 1) + warning
        for layer in layers
        for warning in layer.warnings
    ]
    publish(lambda: text or _summaries(layers, title), warnings, writers, files)


def publish(
    text: Callable[[], str],
    warnings: Iterable[str],
    writers: Mapping[str, Callable[[], str]],
    files: dict[str, Path],
) -> None:
    """Print the text, or only the warnings if a file goes to standard output; write the files."""
    try:
        if _STDOUT in files.values():
            for warning in warnings:
                say(f"warning: {warning}")
        else:
            print(text(), flush=True)
    finally:
        for kind, writer in writers.items():
            if files.get(kind) == _STDOUT:
                sys.stdout.buffer.write(writer().encode(errors="replace"))
            elif kind in files:
                with atomic_write(files[kind]) as file:
                    file.write(writer().encode(errors="replace"))
                say(f"Wrote {files[kind]}")


def _summaries(layers: Sequence[LayerReport], title: str) -> str:
    if len(layers) == 1:
        return summary(layers[0])
    opening = f"{one_line(title)}\n\n{aligned(overview(layers))}"
    return f"\n\n{'-' * _WIDTH}\n".join([opening, *map(summary, layers)])


def summary(results: LayerReport) -> str:
    """Return the results as text: the verdict, the budget, the gates and then the terms."""
    verdict = results.assessment
    parts = [aligned(results.facts()), folded(f"Can this be trusted? {verdict.trust}", _WIDTH)]
    parts += warning_lines(results)
    for heading, sentences in [
        ("What costs the most fidelity?", verdict.findings),
        ("What to do next:", verdict.steps),
    ]:
        if sentences:
            items = [folded(f"  - {sentence}", _WIDTH, "    ") for sentence in sentences]
            parts.append("\n".join([heading, *items]))
    if budget := results.budget_table():
        parts.append(f"Error budget:\n{aligned(budget)}")
    gates = aligned(results.gate_table(_SHOWN_GATES)) + _more(len(results.gates), _SHOWN_GATES)
    parts.append(f"Gates and idle qubits, the worst first:\n{gates}")
    if results.duration and len(results.qubits) <= _SHOWN_GATES:
        caption = "Qubits, with any reported figure in brackets:"
        parts.append(f"{caption}\n{aligned(results.qubit_table(brief=True))}")
    terms = results.verdict()
    if found := int(results.errors.significant.sum()):
        terms += f"\n{aligned(results.error_table(_SHOWN_ERRORS))}{_more(found, _SHOWN_ERRORS)}"
    return "\n\n".join([*parts, terms])


def warning_lines(results: LayerReport) -> list[str]:
    """Return each warning as a paragraph."""
    return [folded(f"Warning: {one_line(text)}", _WIDTH) for text in results.warnings]


def _more(count: int, shown: int) -> str:
    return f"\n  ... and {count - shown:,} more, in the CSV output" if count > shown else ""


def _joined(layers: Sequence[LayerReport], name: str) -> DataFrame:
    """Return the table of this name; of several layers, their rows under the layers' names."""
    if len(layers) == 1:
        return getattr(layers[0], name)
    tables = [getattr(layer, name).assign(layer=layer.source["layer"]) for layer in layers]
    table = concat(tables, ignore_index=True)
    return table[["layer", *table.columns.drop("layer")]]


def as_csv(table: DataFrame) -> str:
    """Return a table whose text a spreadsheet will not run."""
    table = table.copy()
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = [_text_cell(cell) for cell in table[name]]
    return table.to_csv(index=False, lineterminator="\n")


def _text_cell(cell: Any) -> str:
    """Return text that a spreadsheet will not run, whichever delimiter it assumes."""
    if isinstance(cell, tuple):
        return listed(cell)
    text = one_line(cell)
    for mark in "=+-@":
        text = text.replace(f";{mark}", f";'{mark}")
    return f"'{text}" if text.startswith(tuple("=+-@")) else text


def _json(layers: Sequence[LayerReport], title: str) -> str:
    documents = [_document(layer) for layer in layers]
    if len(layers) == 1:
        return as_json(documents[0])
    header = {"format": "qiskit-lowdeg results", "version": JSON_VERSION, "title": title}
    return as_json({**header, "layers": documents})


def _document(results: LayerReport) -> dict[str, Any]:
    noise, errors, budget = results.noise, results.errors, results.budget
    fidelity, verdict = noise.process_fidelity, results.assessment
    count = max(_JSON_ERRORS, int(errors.significant.sum()))
    kept = errors.sort_values("significant", ascending=False, kind="stable").head(count)
    causes = budget.table.drop(columns=["cost", "cost_stderr"]) if budget else DataFrame()
    return {
        "format": "qiskit-lowdeg result",
        "version": JSON_VERSION,
        "source": results.source,
        "num_qubits": noise.snapshots.num_qubits,
        "physical_qubits": noise.physical_qubits,
        "settings": noise.snapshots.num_settings,
        "shots": int(noise.snapshots.shots.sum()),
        "duration": results.duration,
        "degree": noise.degree,
        "site": noise.site,
        "false_alarm": results.false_alarm,
        "warnings": results.warnings,
        "verdict": {
            name: getattr(verdict, name) for name in ("level", "trust", "findings", "steps")
        },
        "process_fidelity": {
            name: getattr(fidelity, name) for name in ("value", "stderr", "method")
        },
        "budget": causes.reset_index(names="cause").to_dict("records"),
        "gates": results.gates.to_dict("records"),
        "qubits": results.qubits.to_dict("records"),
        "errors_scanned": len(errors),
        "errors": kept.to_dict("records"),
    }


def as_json(value: Any) -> str:
    """Return strict JSON, with null for what is not a finite number."""

    def plain(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: plain(inner) for key, inner in item.items()}
        if isinstance(item, (list, tuple)):
            return [plain(inner) for inner in item]
        item = item.item() if hasattr(item, "item") else item
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=1) + "\n"
