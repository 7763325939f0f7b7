"""Results as a table on the terminal, and as CSV, JSON and HTML files."""

from __future__ import annotations

import json
import math
import os
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pandas import DataFrame

from qiskit_lowdeg._cli.parser import given
from qiskit_lowdeg._cli.report import report
from qiskit_lowdeg._cli.results import Results, listed
from qiskit_lowdeg._cli.terminal import aligned, one_line, say
from qiskit_lowdeg._files.atomic import atomic_write

JSON_VERSION = 1
_JSON_ERRORS = 1000
_SHOWN_ERRORS, _SHOWN_GATES = 20, 10
_STDOUT = Path("-")


def requested(args: Namespace, inputs: Iterable[Path] = ()) -> dict[str, Path]:
    """Return the files to write, by kind, after checking that nothing would be lost."""
    files: dict[str, Path] = given(args, *_WRITERS)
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


def deliver(results: Results, files: dict[str, Path], text: str | None = None) -> None:
    """Write the files, and print ``text`` or the summary unless a file goes to standard output."""
    writers = {kind: partial(writer, results) for kind, writer in _WRITERS.items()}
    publish(lambda: text or summary(results), results.warnings, writers, files)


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


def summary(results: Results) -> str:
    """Return the results as text."""
    parts = [aligned(results.facts()), *warning_lines(results), results.verdict()]
    if found := int(results.errors.significant.sum()):
        parts.append(aligned(results.error_table(_SHOWN_ERRORS)) + _more(found, _SHOWN_ERRORS))
    gates = aligned(results.gate_table(_SHOWN_GATES)) + _more(len(results.gates), _SHOWN_GATES)
    return "\n\n".join([*parts, "Gates and idle qubits, the worst first:", gates])


def warning_lines(results: Results) -> list[str]:
    """Return each warning as a paragraph."""
    return [textwrap.fill(f"Warning: {one_line(text)}", 100) for text in results.warnings]


def _more(count: int, shown: int) -> str:
    return f"\n  ... and {count - shown:,} more, in the CSV output" if count > shown else ""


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


def _json(results: Results) -> str:
    noise, errors = results.noise, results.errors
    fidelity = noise.process_fidelity
    count = max(_JSON_ERRORS, int(errors.significant.sum()))
    kept = errors.sort_values("significant", ascending=False, kind="stable").head(count)
    return as_json(
        {
            "format": "qiskit-lowdeg result",
            "version": JSON_VERSION,
            "source": results.source,
            "num_qubits": noise.snapshots.num_qubits,
            "physical_qubits": noise.physical_qubits,
            "settings": noise.snapshots.num_settings,
            "shots": int(noise.snapshots.shots.sum()),
            "degree": noise.degree,
            "site": noise.site,
            "false_alarm": results.false_alarm,
            "warnings": results.warnings,
            "process_fidelity": {
                name: getattr(fidelity, name) for name in ("value", "stderr", "method")
            },
            "gates": results.gates.to_dict("records"),
            "errors_scanned": len(errors),
            "errors": kept.to_dict("records"),
        }
    )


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


# The report comes last, because its figures are the slowest to make.
_WRITERS: dict[str, Callable[[Results], str]] = {
    "json": _json,
    "csv": lambda results: as_csv(results.errors),
    "gates_csv": lambda results: as_csv(results.gates),
    "html": report,
}
