"""The outputs of ``--site gate``: the χ matrix of each noisy gate, which has no error rates."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from pandas import DataFrame, concat
from qiskit.quantum_info import Chi, Operator, pauli_basis

from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._error_bar import Estimate
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._report.layer_report import LAYER_COLUMN, listed
from qiskit_lowdeg._report.text import aligned, one_line
from qiskit_lowdeg._report.wording import renumbered

_SHOWN = 40


def deliver(noise: Any, source: dict[str, str], files: dict[str, Path]) -> None:
    """Print the largest entries, and write them all."""
    table, warnings = _entries(noise)
    text = _summary(table, source, warnings, noise.physical_qubits)
    result = {
        "format": "qiskit-lowdeg gate chi",
        "version": 1,
        "source": source,
        "site": noise.site,
        "warnings": warnings,
    }
    writers = {
        "json": lambda: outputs.as_json({**result, "chi": table.to_dict("records")}),
        "csv": lambda: outputs.as_csv(table),
        "html": lambda: (
            '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n'
            f"<title>χ of each noisy gate</title>\n<pre>{escape(text)}</pre>\n</html>\n"
        ),
    }
    outputs.publish(lambda: text, warnings, writers, files)


def _entries(noise: Any) -> tuple[DataFrame, list[str]]:
    """Return the upper triangle of each block's χ, which is Hermitian, and the warnings."""
    tables, warnings = [], list(noise.warnings)
    physical = noise.physical_qubits or range(noise.layer.num_qubits)
    for block in split_layer(noise.layer):
        chi = noise.marginal(block.qubits)
        warnings.append(chi.warning)
        ideal = Chi(Operator(block.unitary)).data / 2**block.width
        # As in the table of errors, letter i acts on the i-th listed qubit.
        labels = np.array([label[::-1] for label in pauli_basis(block.width).to_labels()])
        left, right = np.triu_indices(len(labels))
        columns = {
            "gate": block.name,
            "qubits": [block.qubits] * len(left),
            "physical_qubits": [tuple(physical[qubit] for qubit in block.qubits)] * len(left),
            "left": labels[left],
            "right": labels[right],
        }
        for name, part in ("real", np.real), ("imag", np.imag):
            for suffix, matrix in ("", chi.value), ("_stderr", chi.stderr), ("_ideal", ideal):
                columns[name + suffix] = part(matrix)[left, right]
        tables.append(DataFrame(columns))
    return concat(tables, ignore_index=True), list(dict.fromkeys(filter(None, warnings)))


def _summary(
    table: DataFrame, source: dict[str, str], warnings: list[str], physical: Sequence[int] | None
) -> str:
    size = np.hypot(table.real, table.imag).to_numpy()
    rows = [["gate", "physical qubits" if physical else "qubits", "entry", "measured", "ideal"]]
    rows[0] += [LAYER_COLUMN] * renumbered(physical)
    for row in table.iloc[np.argsort(-size, kind="stable")[:_SHOWN]].to_dict("records"):
        value, stderr, ideal = (
            complex(row[f"real{suffix}"], row[f"imag{suffix}"])
            for suffix in ("", "_stderr", "_ideal")
        )
        if row["left"] == row["right"]:
            measured, exact = Estimate(value.real, stderr.real), f"{ideal.real:z.3f}"
        else:
            measured, exact = Estimate(value, stderr), f"{ideal:z.3f}".replace("j", "i")
        entry = f"{row['left']}, {row['right']}"
        rows.append([row["gate"], listed(row["physical_qubits"]), entry, str(measured), exact])
        rows[-1] += [listed(row["qubits"])] * renumbered(physical)
    return "\n\n".join(
        [
            aligned([[name.capitalize(), value] for name, value in source.items()]),
            *(f"Warning: {one_line(text)}" for text in warnings),
            f"The largest of {len(table):,} entries of each noisy gate's χ, whose trace is 1:",
            aligned(rows),
        ]
    )
