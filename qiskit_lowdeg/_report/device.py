"""A device model in words: what it lacks, and its summary."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import pandas as pd

from qiskit_lowdeg._circuits.steps import describe
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.document import Element, Paragraph, Section, Table
from qiskit_lowdeg._report.summary import Summary
from qiskit_lowdeg._report.wording import gate_name, listed, percent, share

_NAMED_QUBITS, _SHOWN_ROWS = 8, 6


def some_qubits(qubits: Collection[int]) -> str:
    """Return the first few of some physical qubits, for a sentence.

    >>> some_qubits([3]), some_qubits(range(10))
    ('qubit 3', 'qubits 0, 1, 2, 3, 4, 5, 6, 7 and 2 more')
    """
    shown = ", ".join(map(str, sorted(qubits)[:_NAMED_QUBITS]))
    more = f" and {len(qubits) - _NAMED_QUBITS} more" * (len(qubits) > _NAMED_QUBITS)
    return f"qubit{'s' * (len(qubits) > 1)} {shown}{more}"


def missing(device: DeviceModel, waiting: bool = True) -> Iterator[str]:
    """Yield a sentence on each part of a circuit's noise that no layer has measured."""
    for known, what, remedy in (
        (device.readout, "Preparation and readout", "repetitions that include 0"),
        (device.pulses, "One-qubit pulses", "interleave='mixed'"),
        (device.waiting, "Errors while waiting", "a layer of known duration in which they idle"),
    ):
        if (absent := set(device.qubits) - set(known)) and (waiting or known is not device.waiting):
            yield f"{what} were not measured on {some_qubits(absent)}; that needs {remedy}."


def layer_warnings(device: DeviceModel) -> list[str]:
    """Return the estimates' warnings, each once, with the layers that it is about."""
    numbers: dict[str, list[str]] = {}
    for number, layer in enumerate(device.every_layer, start=1):
        for text in layer.warnings:
            numbers.setdefault(text, []).append(str(number))
    notes = [
        f"Layer{'s' * (len(found) > 1)} {', '.join(found)}: " * (len(device.every_layer) > 1) + text
        for text, found in numbers.items()
    ]
    if device.disputed:
        notes.append(
            f"The layers were given different preparation errors for {some_qubits(device.disputed)}"
            ", so their rates do not fit together. Analyse all with the same preparation_error."
        )
    return notes


def summarise_device(
    device: DeviceModel,
    gates: pd.DataFrame,
    qubits: pd.DataFrame,
    budget: pd.DataFrame,
    warnings: Sequence[str],
) -> Summary:
    """Return the layers, the worst gates and qubits, and the warnings, from the public tables."""
    count, width = len(device.every_layer), len(device.qubits)
    title = f"Noise of {count} layer{'s' * (count > 1)} on {width} qubit{'s' * (width > 1)}"
    layers = []
    for number, layer in enumerate(device.every_layer, start=1):
        causes = budget[(budget.layer == number) & budget.resolved & budget.share.notna()]
        largest = causes.nlargest(1, "share").replace({"rest": "other stochastic errors"})
        layers.append(
            {
                "layer": str(number),
                "gates": gate_name({"gate": describe(layer.steps)}),
                "process fidelity": str(layer.fidelity or ""),
                "largest cause": "".join(
                    f"{row['cause']} {share(row, 'share')}" for row in largest.to_dict("records")
                ),
            }
        )
    worst_gates = [
        {"layer": str(row["layer"]), "gate": gate_name(row), "qubits": listed(row["qubits"])}
        | {"infidelity": percent(row, "infidelity"), "flag": row["flag"]}
        for row in gates.nlargest(_SHOWN_ROWS, "infidelity").to_dict("records")
    ]
    headings = {
        "preparation_error": "preparation",
        "readout_error_0": "0 read as 1",
        "readout_error_1": "1 read as 0",
        "pulse_error": "one pulse",
    }
    order = (qubits.readout_error_0 + qubits.readout_error_1).sort_values(ascending=False).index
    worst_qubits = [
        {"qubit": str(row["qubit"])} | {text: percent(row, name) for name, text in headings.items()}
        for row in qubits.loc[order[:_SHOWN_ROWS]].to_dict("records")
    ]
    parts: list[Element] = [
        Paragraph(title),
        Table(layers),
        Section("Gates and idle qubits, the worst first", [Table(worst_gates, len(gates))]),
        Section("Qubits, the worst readout first", [Table(worst_qubits, len(qubits))]),
    ]
    return Summary(parts + sections.warnings(warnings))
