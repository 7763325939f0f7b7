"""Where the results go: the terminal, and CSV, JSON and HTML files."""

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
from qiskit_lowdeg._cli.terminal import say
from qiskit_lowdeg._file_formats.atomic import atomic_write
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.page import report_page
from qiskit_lowdeg._report.summary import report_text
from qiskit_lowdeg._report.text import one_line
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg._report.wording import listed

JSON_VERSION = 1
_JSON_ERRORS = 1000
_KINDS = "json", "csv", "gates_csv", "html"
_STDOUT = Path("-")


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
    files: dict[str, Path] = given(args, *(x for x in _KINDS if x in args))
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
        "csv": lambda: _joined(layers, lambda layer: layer.errors),
        "gates_csv": lambda: _joined(layers, lambda layer: layer.gates.sort_index()),
        "html": lambda: report_page(layers, title),
    }
    warnings = [
        f"{layer.source['layer']}: " * (len(layers) > 1) + warning
        for layer in layers
        for warning in layer.warnings
    ]
    publish(lambda: text or report_text(layers, title), warnings, writers, files)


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


def _joined(layers: Sequence[LayerReport], table_of: Callable[[LayerReport], DataFrame]) -> str:
    """Return a table as CSV; of several layers, their rows under the layers' names."""
    if len(layers) == 1:
        return as_csv(table_of(layers[0]))
    table = concat([table_of(layer).assign(layer=layer.source["layer"]) for layer in layers])
    return as_csv(table[["layer", *table.columns.drop("layer")]])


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
    fidelity, verdict = noise.process_fidelity, judge(results)
    count = max(_JSON_ERRORS, int(errors.significant.sum()))
    kept = errors.sort_values("significant", ascending=False, kind="stable").head(count)
    causes = budget.table.drop(columns=["cost", "cost_stderr"]) if budget else DataFrame()
    return {
        "format": "qiskit-lowdeg result",
        "version": JSON_VERSION,
        "source": results.source,
        "num_qubits": results.snapshots.num_qubits,
        "physical_qubits": noise.options.physical_qubits,
        "settings": results.snapshots.num_settings,
        "shots": int(results.snapshots.shots.sum()),
        "duration": noise.options.duration,
        "degree": noise.options.degree,
        "site": noise.options.site,
        "false_alarm": results.false_alarm,
        "warnings": results.warnings,
        "verdict": {
            name: getattr(verdict, name) for name in ("level", "trust", "findings", "steps")
        },
        "process_fidelity": {
            name: getattr(fidelity, name) for name in ("value", "stderr", "method")
        },
        "budget": causes.reset_index(names="cause").to_dict("records"),
        "gates": results.gates.sort_index().to_dict("records"),
        "measurements": noise.measurements.to_dict("records"),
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
