"""The one-qubit gates around the layer: changes of basis, and the Paulis between repetitions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Delay, Parameter, ParameterExpression
from qiskit.circuit.library import RGate, RXGate, RYGate, RZGate, SXGate
from qiskit.transpiler import Target

from qiskit_lowdeg._experiment.native import NativeStep, translate
from qiskit_lowdeg._experiment.schedule import NUM_WAITS, pad_alike, twirl_waits
from qiskit_lowdeg._snapshots import angles

#: The free angles of one qubit: two of its preparation and two of its measurement, its Z frame, and
#: two of a twirl's Pauli. A circuit replaces them by parameters of its own.
ANGLES = tuple(Parameter(name) for name in "abcd")
Z_ANGLE = Parameter("z")
PAULI_ANGLES = Parameter("p"), Parameter("q")


@dataclass(frozen=True)
class Pulses:
    """The gates around the layer, with one entry in each list for each of the layer's qubits.

    Attributes:
        prepare: The steps before the first repetition, with the first two of ``ANGLES``.
        measure: The steps after the last one, with the other two.
        angles: Their values, laid out as in ``_snapshots/angles.py``.
        z_frames: A rotation by ``Z_ANGLE``, if the run may have Z frames.
        paulis: The steps of a twirl's Pauli, with ``PAULI_ANGLES``, if the run may have a twirl.
        pauli_angles: Their values, with shape (I, X, Y or Z, 2).
        waits: The steps of each of the waits that may follow such a Pauli.
        waits_per_step: 2 if another wait comes before the Pauli, as it must after a layer with
            pulses of its own. An off-resonant drive of the layer would interfere with the twirl's.
        prepare_seconds: The duration of ``prepare``, or 0 if not known.
        basis_seconds: That of ``prepare`` and ``measure`` together.
        pauli_seconds: That of a twirl's Pauli.
        wait_seconds: The mean of a step's waits together.
    """

    prepare: list[list[NativeStep]]
    measure: list[list[NativeStep]]
    angles: np.ndarray
    z_frames: list[list[NativeStep]]
    paulis: list[list[NativeStep]]
    pauli_angles: np.ndarray
    waits: list[list[list[NativeStep]]]
    waits_per_step: int
    prepare_seconds: float
    basis_seconds: float
    pauli_seconds: float
    wait_seconds: float


def has_virtual_z(qubits: Sequence[int], target: Target | None) -> bool:
    """Whether Z rotations cost no pulse."""
    return target is None or all(target.instruction_supported("rz", (q,)) for q in qubits)


def pulses_for(
    qubits: Sequence[int],
    interleave: str | None,
    target: Target | None,
    shielded: frozenset[str],
    waits_per_step: int,
) -> Pulses:
    """Return the gates around a layer on these physical qubits.

    Args:
        qubits: The physical qubits.
        interleave: Which Paulis follow the repetitions.
        target: What the gates must fit, if anything.
        shielded: The names of gates to label, so that the noise which Aer attaches to the layer's
            gates of that name passes them by.
        waits_per_step: How many waits a twirl is to have: 0, 1 or 2.

    Raises:
        ValueError: If the target has no free Z rotation for ``interleave="z"``.
    """
    label = {name: "basis_change" if name in shielded else None for name in ("rz", "sx")}
    if has_virtual_z(qubits, target):
        free = *ANGLES, *PAULI_ANGLES, Z_ANGLE
        a, b, c, d, p, q, z = (RZGate(angle, label=label["rz"]) for angle in free)
        sx = SXGate(label=label["sx"])
        before, after, table = [sx, a, sx, b], [c, sx, d, sx], angles.BASES_WITH_VIRTUAL_Z
        frame, pauli, pauli_table = [z], [sx, p, sx, q], angles.PAULIS_WITH_VIRTUAL_Z
    elif interleave == "z":
        raise ValueError(
            "interleave='z' needs a native 'rz', which costs no pulse, and this backend has none. "
            "Use interleave='mixed', 'twirl' or None."
        )
    else:
        before, after = [RGate(*ANGLES[:2])], [RGate(*ANGLES[2:])]
        frame, pauli = [], [RXGate(PAULI_ANGLES[0]), RYGate(PAULI_ANGLES[1])]
        table, pauli_table = angles.BASES_WITH_ROTATIONS, angles.PAULIS_WITH_ROTATIONS

    def on_each(gates: list[Any], late: bool = False) -> tuple[list[list[NativeStep]], float]:
        steps = [_native(gates, qubit, target) for qubit in qubits]
        if target is None or not gates:
            return steps, 0.0
        return pad_alike(list(zip(qubits, steps, strict=True)), target, late=late)

    # A qubit with short pulses waits in |0> before them, and in the measured basis after them.
    (prepare, first), (measure, last) = on_each(before, late=True), on_each(after)
    twirled = interleave in ("twirl", "mixed")
    paulis, pauli_seconds = on_each(pauli if twirled else [])
    delays, wait_seconds = twirl_waits(target) if twirled and waits_per_step else ([], 0.0)
    waits: list[list[list[NativeStep]]] = [
        [[(delay, (qubit,))] if delay.duration else [] for delay in delays] or [[]] * NUM_WAITS
        for qubit in qubits
    ]
    return Pulses(
        prepare=prepare,
        measure=measure,
        angles=table * (np.pi / 2),
        z_frames=on_each(frame if interleave in ("z", "mixed") else [])[0],
        paulis=paulis,
        pauli_angles=pauli_table * (np.pi / 2),
        waits=waits,
        waits_per_step=waits_per_step,
        prepare_seconds=first,
        basis_seconds=first + last,
        pauli_seconds=pauli_seconds,
        wait_seconds=wait_seconds * waits_per_step,
    )


def _native(gates: list[Any], qubit: int, target: Target | None) -> list[NativeStep]:
    on = (qubit,)
    steps: list[NativeStep] = []
    for gate in gates:
        if target is None or target.instruction_supported(gate.name, on):
            steps.append((gate, on))
        else:
            steps += translate(gate, on, target)
    return steps


def with_angles(steps: list[NativeStep], replacements: dict[Parameter, Any]) -> list[NativeStep]:
    """Return the steps with other parameters in place of their free angles."""

    def replace(angle: Any) -> Any:
        if isinstance(angle, Parameter):
            return replacements[angle]
        if isinstance(angle, ParameterExpression):
            return angle.subs({free: replacements[free] for free in angle.parameters})
        return angle

    replaced = []
    for gate, on in steps:
        if not isinstance(gate, Delay) and gate.is_parameterized():
            gate = gate.base_class(*map(replace, gate.params), label=gate.label)
        replaced.append((gate, on))
    return replaced
