"""The outputs of ``--site gate``: the χ matrix of each noisy gate, which has no error rates."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from pandas import DataFrame, concat
from qiskit.quantum_info import Chi, Operator, pauli_basis

from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.document import Element, Facts, as_html, as_text
from qiskit_lowdeg._report.page import page


def deliver(noise: Any, source: dict[str, str], files: dict[str, Path]) -> None:
    """Print the largest entries, and write them all."""
    table, warnings = _entries(noise)
    title, entries = "χ of each noisy gate", sections.chi_entries(noise._results, table)
    parts: list[Element] = [Facts(source), *sections.warnings(warnings), entries]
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
        "html": lambda: page(title, as_html(parts, title=title)),
    }
    outputs.publish(lambda: as_text(parts), warnings, writers, files)


def _entries(noise: Any) -> tuple[DataFrame, list[str]]:
    """Return the upper triangle of each block's χ, which is Hermitian, and the warnings."""
    tables, warnings = [], list(noise.warnings)
    physical = noise.physical_qubits or range(noise.layer.num_qubits)
    for block in noise._results.data.blocks:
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
