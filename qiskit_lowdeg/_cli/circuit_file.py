"""The layers to measure: one from a file, those of a whole circuit, or those of a whole device."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit

from qiskit_lowdeg._experiment.circuit_tomography import needed_layers
from qiskit_lowdeg._experiment.covering import covering_layers
from qiskit_lowdeg._file_formats.layer_file import read_circuit, read_layer

_OPTION = "--distinct-layers"


def has_several_layers(args: Namespace) -> bool:
    """Whether the arguments ask for a circuit or a device, and not for one layer."""
    return bool(args.distinct_layers or args.whole_device)


def subject(args: Namespace) -> str:
    """Return the name of what is measured."""
    return args.backend if args.whole_device else args.layer.name


def layers_to_measure(
    args: Namespace, backend: Any
) -> tuple[dict[str, QuantumCircuit], Sequence[int] | None]:
    """Return the layers by name, and their physical qubits if any are chosen."""
    if args.whole_device:
        if args.distinct_layers or backend is None:
            raise ValueError(f"--whole-device needs --backend, and goes without {_OPTION}.")
        source, qubits = covering_layers(backend, qubits=args.qubits), args.qubits
    else:
        source, named = (read_circuit if args.distinct_layers else _one_layer)(args.layer)
        if named and args.qubits:
            raise ValueError(f"{args.layer} names its physical qubits itself; leave out --qubits.")
        qubits = named or args.qubits
        if not args.distinct_layers:
            return {args.layer.name: source}, qubits
    layers, qubits = needed_layers(source, backend, qubits)
    if "layer 1" not in layers:
        raise ValueError(f"{args.layer} has no two-qubit gate, and so no layer for {_OPTION}.")
    return {f"{name} of {subject(args)}": layer for name, layer in layers.items()}, qubits


def _one_layer(path: Path) -> tuple[QuantumCircuit, tuple[int, ...] | None]:
    """Read a file as one layer. If it is a circuit of several, the error says how to go on."""
    try:
        return read_layer(path)
    except ValueError as error:
        if _OPTION in str(error) or not _is_deep(path):
            raise
        raise ValueError(f"{error} To measure each of its layers, pass {_OPTION}.") from None


def _is_deep(path: Path) -> bool:
    from qiskit_lowdeg._circuits.layers import distinct_layers  # samplomatic is slow to import

    try:
        return len(distinct_layers(read_circuit(path)[0])) > 1
    except ValueError:
        return False
