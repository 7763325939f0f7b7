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
from qiskit_lowdeg._experiment.backends import device_target, is_simulator
from qiskit_lowdeg._experiment.independence import REMEDY
from qiskit_lowdeg._experiment.native import steps_of
from qiskit_lowdeg._layer import Block, check_repeatable, split_layer

DEFAULT_SHOTS = 64
#: The experiment options that decide the settings.
RECIPE = ("num_settings", "repetitions", "design", "seed")


def layer_on_qubits(
    layer: QuantumCircuit, physical_qubits: Any, backend: Any
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Return a copy of the layer with one qubit for each physical qubit, and those qubits."""
    split_layer(layer)
    width = layer.num_qubits
    given = range(width) if physical_qubits is None else physical_qubits
    qubits = as_qubits(given, None, "physical_qubits")
    if len(qubits) == width:
        return layer.copy(), qubits
    target = None if backend is None else device_target(backend)
    device_wide = (
        layer.layout is not None
        or layer.metadata.get("device_wide")
        or (target is not None and target.num_qubits == width)
    )
    if not device_wide or not 0 < len(qubits) < width:
        raise ValueError(
            f"physical_qubits has {len(qubits)} entries, but the layer has {width} qubits. Give "
            "one for each, unless the layer is as wide as the backend."
        )
    column = {qubit: i for i, qubit in enumerate(as_qubits(qubits, width, "physical_qubits"))}
    kept = QuantumCircuit(len(qubits), name=layer.name)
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


def experiment_options(
    options: Mapping[str, Any], blocks: Sequence[Block], num_qubits: int
) -> dict[str, Any]:
    """Return the options as plain Python values."""
    depths = as_repetitions(options["repetitions"])
    check_repeatable(blocks, depths)
    limit = options["max_circuits"]
    return {
        **options,
        "num_settings": check_num_settings(options["num_settings"], depths, num_qubits),
        "repetitions": depths,
        "design": as_choice(options["design"], "design", DESIGNS),
        "seed": as_int(options["seed"], "seed"),
        "max_circuits": None if limit is None else as_int(limit, "max_circuits", 1),
    }


def shots(value: Any) -> int:
    """Return the shots per setting. A composite without shots of its own leaves them None."""
    return DEFAULT_SHOTS if value is None else as_int(value, "shots", 1)


def check_run_options(options: Mapping[str, Any], transpile_options: Mapping[str, Any]) -> None:
    """Refuse run options under which the shots cannot be analysed."""
    shots(options.get("shots"))
    if options.get("seed_simulator") is not None:
        as_int(options["seed_simulator"], "seed_simulator")
    if options.get("meas_level") not in (None, 2):
        raise ValueError(f"The analysis needs bits, so meas_level=2, not {options['meas_level']}.")
    if options.get("init_qubits") is False:
        raise ValueError("Each shot must start in |0>, so init_qubits must be True.")
    if ignored := [
        name for name, value in transpile_options.items() if name != "optimization_level" or value
    ]:
        announce(
            [f"The layer runs as it was given, so the transpile options {ignored} are unused."]
        )


def check_composite(backend: Any, options: Mapping[str, Any], num_settings: int) -> None:
    """Check the run options that a composite experiment imposes on its components."""
    if is_simulator(backend) and options.get("seed_simulator") is not None:
        raise ValueError(
            "A composite experiment gives seed_simulator to every circuit alike, so their shots "
            f"would not be independent and the error bars would be wrong. {REMEDY}"
        )
    if options.get("shots") is None:
        announce(
            [
                f"The composite experiment sets no shots, so each of the {num_settings} settings "
                f"may get the sampler's default of 4096. Pass shots={DEFAULT_SHOTS} to its run()."
            ]
        )


def wrapper(outer: dict[str, Any]) -> Callable[[dict], dict]:
    """Return a function that nests a circuit's metadata as batch experiments nested ``outer``."""
    if "composite_metadata" not in outer:
        return dict
    inner = wrapper(outer["composite_metadata"][0])
    return lambda own: {**outer, "composite_metadata": [inner(own)]}


def announce(notes: Iterable[str]) -> None:
    """Tell the user, by warnings. Python shows each text once."""
    for note in notes:
        warnings.warn(note, stacklevel=1)
