"""The layers to measure, from a file that holds one layer or a whole circuit."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

from qiskit import QuantumCircuit

from qiskit_lowdeg._file_formats.layer_file import read_circuit, read_layer

#: Each layer is planned, run and fitted apart, so more would take hours and share the time thinly.
MAX_LAYERS = 64
_OPTION = "--distinct-layers"


class Layers(NamedTuple):
    """Layers by name, the physical qubits if the file names them, and the qubits that it uses."""

    by_name: dict[str, QuantumCircuit]
    named_qubits: tuple[int, ...] | None
    used_qubits: list[int]


def one_layer(path: Path) -> Layers:
    """Read a file as one layer. If it is a circuit of several, the error says how to go on."""
    try:
        layer, named = read_layer(path)
    except ValueError as error:
        if _OPTION in str(error) or not _has_several_layers(path):
            raise
        raise ValueError(f"{error} To measure each of its layers, pass {_OPTION}.") from None
    return Layers({path.name: layer}, named, list(range(layer.num_qubits)))


def layers_of_circuit(path: Path) -> Layers:
    """Read a file as a whole circuit, and return its different layers of two-qubit gates."""
    circuit, named = read_circuit(path)
    layers = _distinct_layers(circuit)
    if not layers:
        raise ValueError(f"{path} has no two-qubit gate, and so no layer for {_OPTION}.")
    if len(layers) > MAX_LAYERS:
        raise ValueError(
            f"{path} has {len(layers)} different layers, past the limit of {MAX_LAYERS}. Put "
            "barriers between its layers, so that the same gates stay together."
        )
    acting = [item for item in circuit.data if item.name not in ("barrier", "delay")]
    used = sorted({circuit.find_bit(qubit).index for item in acting for qubit in item.qubits})
    by_name = {f"layer {index} of {path.name}": layer for index, layer in enumerate(layers, 1)}
    return Layers(by_name, named, used)


def _distinct_layers(circuit: QuantumCircuit) -> list[QuantumCircuit]:
    from qiskit_lowdeg._circuits.layers import distinct_layers  # samplomatic is slow to import

    return distinct_layers(circuit)


def _has_several_layers(path: Path) -> bool:
    try:
        return len(_distinct_layers(read_circuit(path)[0])) > 1
    except ValueError:
        return False
