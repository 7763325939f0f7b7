"""Checks of what the experiment is given, made before any shot is spent."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay

from qiskit_lowdeg._checks import as_choice, as_int, as_qubits
from qiskit_lowdeg._data.settings import as_repetitions, check_num_settings
from qiskit_lowdeg._duals.designs import DESIGNS
from qiskit_lowdeg._experiment.backends import dead_qubits, device_target
from qiskit_lowdeg._experiment.native import steps_of
from qiskit_lowdeg._layer import Block, check_interleave, check_repeatable, split_layer

#: The experiment options that decide the settings.
RECIPE = ("num_settings", "repetitions", "design", "interleave", "seed")


def layer_on_qubits(
    layer: QuantumCircuit, physical_qubits: Any, backend: Any
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Return a copy of the layer with one qubit for each physical qubit, and those qubits.

    Unless qubits are listed, a device-wide layer loses the dead qubits on which it has no gate.
    """
    blocks = split_layer(layer)
    width = layer.num_qubits
    target = None if backend is None else device_target(backend)
    device_wide = (
        layer.layout is not None
        or layer.metadata.get("device_wide")
        or (target is not None and target.num_qubits == width)
    )
    dead = []
    if physical_qubits is None:
        if device_wide:
            known = layer.metadata.get("dead_qubits", ())
            fits = target is not None and width <= (target.num_qubits or 0)
            reported = dead_qubits(target, range(width)) if fits else known
            idle = [block.qubits[0] for block in blocks if block.name == "idle"]
            dead = [qubit for qubit in idle if qubit in reported]
        physical_qubits = [qubit for qubit in range(width) if qubit not in dead] or range(width)
    qubits = as_qubits(physical_qubits, None, "physical_qubits")
    if len(qubits) == width:
        return layer.copy(), qubits
    if not device_wide or not 0 < len(qubits) < width:
        raise ValueError(
            f"physical_qubits has {len(qubits)} entries, but the layer has {width} qubits. Give "
            "one for each, unless the layer is as wide as the backend."
        )
    column = {qubit: i for i, qubit in enumerate(as_qubits(qubits, width, "physical_qubits"))}
    kept = QuantumCircuit(len(qubits), name=layer.name, metadata={"left_out": dead} if dead else {})
    for gate, on in steps_of(layer, range(width)):
        inside = [column[qubit] for qubit in on if qubit in column]
        if len(inside) == len(on):
            kept.append(gate, inside)
        elif isinstance(gate, Barrier) and inside:
            kept.barrier(inside)
        elif not isinstance(gate, (Barrier, Delay)):
            raise ValueError(
                f"The layer has '{gate.name}' on qubits {list(on)}, but physical_qubits leaves out "
                f"{[qubit for qubit in on if qubit not in column]}. List every qubit with a gate."
            )
    return kept, qubits


def left_out_notes(layer: QuantumCircuit) -> list[str]:
    """Return a note on the dead qubits that :func:`layer_on_qubits` took from this layer."""
    if not (dead := layer.metadata.get("left_out")):
        return []
    return [
        f"Qubits {dead} are left out, because the backend reports that they cannot be prepared or "
        "read. The estimate numbers the rest without gaps; its tables also give physical qubits."
    ]


def experiment_options(
    options: Mapping[str, Any], blocks: Sequence[Block], num_qubits: int
) -> dict[str, Any]:
    """Return the options as plain Python values."""
    depths = as_repetitions(options["repetitions"])
    check_repeatable(blocks, depths)
    interleave = options["interleave"]
    check_interleave(blocks, interleave)
    limit = options["max_circuits"]
    return {
        **options,
        "num_settings": check_num_settings(options["num_settings"], depths, num_qubits, interleave),
        "repetitions": depths,
        "design": as_choice(options["design"], "design", DESIGNS),
        "seed": as_int(options["seed"], "seed"),
        "max_circuits": None if limit is None else as_int(limit, "max_circuits", 1),
    }


def check_transpile_options(transpile_options: Mapping[str, Any]) -> None:
    """Warn of transpile options, which do nothing here."""
    if ignored := [
        name for name, value in transpile_options.items() if name != "optimization_level" or value
    ]:
        announce(
            [f"The layer runs as it was given, so the transpile options {ignored} are unused."]
        )


def wrapper(outer: dict[str, Any]) -> Callable[[dict], dict]:
    """Return a function that nests a circuit's metadata as batch experiments nested ``outer``."""
    if "composite_metadata" not in outer:
        return dict
    inner = wrapper(outer["composite_metadata"][0])
    return lambda metadata: {**outer, "composite_metadata": [inner(metadata)]}


def announce(notes: Iterable[str]) -> None:
    """Tell the user, by warnings. Python shows each text once."""
    for note in notes:
        warnings.warn(note, stacklevel=1)
