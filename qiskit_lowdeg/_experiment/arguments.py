"""Checks of what the experiment is given, made before any shot is spent."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, CircuitInstruction
from qiskit.providers import Backend

from qiskit_lowdeg._checks import as_choice, as_int, as_qubits
from qiskit_lowdeg._circuits.delays import keeping_delay_units
from qiskit_lowdeg._duals.designs import DESIGNS
from qiskit_lowdeg._experiment.backends import device_target
from qiskit_lowdeg._internals import backend_of
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._planning.qubits import layer_on_qubits
from qiskit_lowdeg._snapshots.drawing import check_num_settings
from qiskit_lowdeg._snapshots.mixed import Cycle, cycle_for

#: The experiment options that decide the settings.
RECIPE = ("num_settings", "repetitions", "design", "interleave", "twirled_repetitions", "seed")
#: Those of them whose defaults depend on ``interleave``.
DEPTHS = ("repetitions", "twirled_repetitions")


def check_backend(backend: Any) -> None:
    """Refuse anything but a backend or None, as when the arguments are in the wrong order."""
    if backend is not None and not isinstance(backend, Backend):
        raise ValueError(
            f"backend must be a backend, not {backend!r}. The arguments are (layer, backend, "
            "physical_qubits)."
        )


def check_sampler(sampler: Any) -> None:
    """Refuse a sampler whose backend cannot be told."""
    if sampler is not None and backend_of(sampler) is None:
        raise ValueError(
            f"{type(sampler).__name__} does not say which backend it runs on. Use the "
            "SamplerV2 of qiskit_ibm_runtime or of qiskit_aer, or BackendSamplerV2."
        )


def cycle_of(options: Mapping[str, Any]) -> Cycle:
    """Return the rows through which an experiment with these checked options cycles."""
    return Cycle(tuple(options["repetitions"]), options["twirled_repetitions"] or ())


def settings_seed(seed: int, qubits: tuple[int, ...]) -> Any:
    """Return the settings' seed. Neighbours that run in parallel must not mirror each other."""
    return seed if qubits == tuple(range(len(qubits))) else [seed, *(qubit + 1 for qubit in qubits)]


def placed_layer(
    layer: Any, physical_qubits: Any, backend: Any
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Return a circuit or a box as a layer with one qubit for each physical qubit, and those."""
    if _may_be_box(layer):
        from qiskit_lowdeg._circuits.boxes import layer_of_box  # samplomatic is slow to import

        layer, qubits = layer_of_box(layer)
        if physical_qubits is not None and as_qubits(physical_qubits, None) != qubits:
            raise ValueError(
                f"The box is on physical qubits {list(qubits)}; leave out physical_qubits."
            )
        physical_qubits = qubits
    target = None if backend is None else device_target(backend)
    layer, qubits = layer_on_qubits(layer, physical_qubits, target)
    return keeping_delay_units(layer), qubits


def _may_be_box(layer: Any) -> bool:
    if isinstance(layer, QuantumCircuit):
        return "box" in layer.count_ops()
    return isinstance(layer, (BoxOp, CircuitInstruction))


def left_out_notes(layer: QuantumCircuit) -> list[str]:
    """Return notes on how the layer was chosen, and on the dead qubits that it has lost."""
    notes = list(map(str, layer.metadata.get("lowdeg_notes", ())))
    if not (dead := layer.metadata.get("left_out")):
        return notes
    return [
        *notes,
        f"Qubits {dead} are left out, because the backend reports that they cannot be prepared or "
        "read. The estimate numbers the rest without gaps; its tables also give physical qubits.",
    ]


def experiment_options(
    options: Mapping[str, Any], blocks: Sequence[Block], num_qubits: int
) -> dict[str, Any]:
    """Return the options as plain Python values."""
    interleave = options["interleave"]
    cycle = cycle_for(blocks, interleave, options["repetitions"], options["twirled_repetitions"])
    count = check_num_settings(options["num_settings"], cycle.depths, num_qubits, interleave)
    limit = options["max_circuits"]
    return {
        **options,
        "num_settings": count,
        "repetitions": cycle.repetitions,
        "twirled_repetitions": cycle.twirled_repetitions if interleave == "mixed" else None,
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
