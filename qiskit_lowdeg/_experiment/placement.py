"""The layer on a backend's qubits, as it will run."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Gate
from qiskit.providers import BackendV2
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit_aer.backends.aerbackend import AerBackend

from qiskit_lowdeg._experiment import aer
from qiskit_lowdeg._experiment.backends import (
    check_qubits,
    coupled_pairs,
    device_target,
    faulty_gates,
    is_simulator,
)
from qiskit_lowdeg._experiment.native import (
    NativeStep,
    for_aer,
    for_device,
    for_rehearsal,
    refuse_dead,
    steps_of,
)
from qiskit_lowdeg._experiment.pulses import Pulses, has_virtual_z, pulses_for
from qiskit_lowdeg._experiment.schedule import pad
from qiskit_lowdeg._file_formats.record import PULSES, REPEATED, TWIRLED
from qiskit_lowdeg._layer import is_measurement


@dataclass
class NativeLayer:
    """The layer as it will run.

    Attributes:
        steps: Its instructions, on physical qubits.
        qubits: The physical qubit of each of the layer's qubits.
        width: The number of qubits in a submitted circuit.
        interleave: Which Paulis follow its repetitions.
        pulses: Those Paulis, and the changes of basis.
        seconds: The duration of the bare layer, if that is known.
        notes: What the user should hear before it runs.
        target: The device's instructions, if it models a device.
        rehearsed: Whether Aer stands in for that device.
    """

    steps: list[NativeStep]
    qubits: tuple[int, ...]
    width: int
    interleave: str | None
    pulses: Pulses
    seconds: float | None = None
    notes: list[str] = field(default_factory=list)
    target: Target | None = None
    rehearsed: bool = False

    @property
    def recorded(self) -> list[int]:
        """The layer's qubits that it measures, in ascending order."""
        measured = {on[0] for gate, on in self.steps if is_measurement(gate)}
        return [column for column, qubit in enumerate(self.qubits) if qubit in measured]

    @property
    def starts_with_its_pairs(self) -> bool:
        """Whether it has two-qubit gates, and nothing comes before any of them."""
        steps = [on for gate, on in self.steps if not isinstance(gate, Barrier)]
        first = {qubit: index for index, on in reversed([*enumerate(steps)]) for qubit in on}
        pairs = [(index, on) for index, on in enumerate(steps) if len(on) == 2]
        return bool(pairs) and all(first[qubit] == index for index, on in pairs for qubit in on)

    def as_submitted(self) -> NativeLayer:
        """Return the layer, with stand-ins for what only the real device can run."""
        if not self.rehearsed:
            return self
        steps = [new for step in self.steps for new in for_rehearsal(step, self.target)]
        return replace(self, steps=steps, rehearsed=False)

    def circuit_kinds(self, kinds: Any) -> np.ndarray:
        """Return the kinds of circuit that rows need, which in a plain twirl are all twirled."""
        return np.full(np.shape(kinds), TWIRLED) if self.interleave == "twirl" else np.array(kinds)

    def step_seconds(self, kinds: Any) -> np.ndarray:
        """Return the mean duration of a step in rows of these kinds; what is not known is 0."""
        kinds, twirl = (
            self.circuit_kinds(kinds),
            self.pulses.pauli_seconds + self.pulses.wait_seconds,
        )
        return (kinds != PULSES) * (self.seconds or 0.0) + (kinds != REPEATED) * twirl

    def timing(self) -> dict[str, Any]:
        """Return the ``duration`` that the analysis ascribes to a layer, and the twirl's times."""
        if self.seconds is None:
            return {"duration": None, "twirl_timing": None}
        pulses = self.pulses
        twirl = {
            "layer": self.seconds,
            "pulse": pulses.pauli_seconds / 2,
            "wait": pulses.wait_seconds,
        }
        return {
            "duration": float(self.step_seconds(REPEATED)) or None,
            "twirl_timing": twirl if pulses.pauli_seconds else None,
        }


def _is_driven(gate: Any) -> bool:
    """Whether a gate moves population, and so needs a microwave pulse."""
    if not isinstance(gate, Gate):
        return False
    matrix = Operator(gate).data
    return not np.allclose(matrix, np.diag(np.diag(matrix)))


def place(
    layer: QuantumCircuit,
    qubits: tuple[int, ...],
    backend: Any,
    options: Mapping[str, Any],
    interleave: str | None = None,
) -> NativeLayer:
    """Put a layer on physical qubits, in the instructions of the backend if there is one.

    Raises:
        ValueError: If it cannot run there as it is, without routing.
    """
    steps, width = list(steps_of(layer, qubits)), max(qubits) + 1
    target = None if backend is None else device_target(backend)
    waits = 2 if any(_is_driven(gate) for gate, _ in steps) else 1
    if target is None:
        notes: list[str] = []
        shielded: frozenset[str] = frozenset()
        if backend is not None:
            _check_coupled(steps, backend)
            basis, noisy = aer.gates_of_method(backend, options), aer.noisy_names(backend, options)
            steps = [new for step in steps for new in for_aer(step, basis, noisy)]
            # The noise of a circuit's pulses is the device's, and no more the layer's than others'.
            if not layer.metadata.get("lowdeg_pulses"):
                shielded = noisy & {gate.label or gate.name for gate, _ in steps}
            notes = aer.foreign_gates(backend, options, steps)
        # No time passes on an Aer that models no device, and any noise on delays is the layer's.
        pulses = pulses_for(qubits, interleave, None, shielded, waits * (backend is None))
        return NativeLayer(steps, qubits, width, interleave, pulses, notes=notes)
    notes = check_qubits(target, qubits)
    native, translations = _translated(steps, backend, target)
    padded, seconds = pad(native, qubits, target)
    pulses = pulses_for(qubits, interleave, target, frozenset(), waits * ("delay" in target))
    if interleave == "mixed" and not has_virtual_z(qubits, target):
        notes.append(
            "This backend has no native 'rz', so the repeated rows run without Z frames, and the "
            "angles that a gate echoes away are not amplified."
        )
    if interleave in ("twirl", "mixed") and "delay" not in target:
        notes.append(
            "This backend has no delays, so the twirl runs without its random waits. Coherent "
            "leakage and other off-resonant errors may then partly cancel."
        )
    width = target.num_qubits or width
    notes += translations
    return NativeLayer(
        padded, qubits, width, interleave, pulses, seconds, notes, target, is_simulator(backend)
    )


def runs_z_frames(backend: Any, qubits: tuple[int, ...]) -> bool:
    """Whether Z frames cost this backend no pulse."""
    return backend is None or has_virtual_z(qubits, device_target(backend))


def _translated(
    steps: list[NativeStep], backend: Any, target: Target
) -> tuple[list[NativeStep], list[str]]:
    """Return the steps in the device's instructions, and a note on each kind that has changed."""
    native: list[NativeStep] = []
    changes = defaultdict(list)
    faulty = cache(lambda: faulty_gates(backend))  # slow, and needed only for a translation
    for gate, on in steps:
        new = for_device((gate, on), target, keep_labels=isinstance(backend, AerBackend))
        native += new
        names = [part.name for part, _ in new]
        if gate.name not in names and {(gate.name, on), (gate.name, on[::-1])} & faulty():
            refuse_dead(gate.name, on, "it is marked as not operational")
        if names != [gate.name] or (gate.name == "rzz" and new[0][0].params != gate.params):
            changes[gate.name, " ".join(names) or "nothing"].append(list(on))
    return native, [
        f"'{old}' on physical qubits {', '.join(map(str, places))} is not native there, and runs "
        f"as: {new_names}."
        for (old, new_names), places in changes.items()
    ]


def _check_coupled(steps: list[NativeStep], backend: BackendV2) -> None:
    edges = coupled_pairs(backend)
    for gate, on in steps if edges else ():
        if len(on) == 2 and not isinstance(gate, Barrier) and sorted(on) not in (edges or ()):
            raise ValueError(
                f"Cannot run '{gate.name}' on physical qubits {list(on)}: they are not coupled. "
                "The layer is never routed; choose other physical_qubits."
            )
