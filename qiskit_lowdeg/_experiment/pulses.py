"""The one-qubit gates around the layer: changes of basis, and the Paulis between repetitions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Delay, Parameter, ParameterExpression
from qiskit.circuit.library import RGate, RZGate, SXGate, XGate, YGate, ZGate
from qiskit.transpiler import Target

from qiskit_lowdeg._experiment.native import NativeStep, translate
from qiskit_lowdeg._experiment.schedule import pad_alike

#: The free angles of one qubit: two of its preparation, two of its measurement, and its Z frame.
#: A circuit replaces them by parameters of its own.
ANGLES = tuple(Parameter(name) for name in "abcd")
Z_ANGLE = Parameter("z")

# The angles in quarter turns, indexed by basis and sign; first those that take |0> to the state,
# and then those that take the state to |0>.
# For sx rz(a) sx rz(b) and rz(c) sx rz(d) sx, with which every setting plays the same pulses:
_WITH_VIRTUAL_Z = [
    [[[1, 0], [1, 2]], [[1, 1], [1, -1]], [[2, 0], [0, 0]]],
    [[[0, 1], [2, 1]], [[-1, 1], [1, 1]], [[0, 2], [0, 0]]],
]
# For r(a, b) and r(c, d), a rotation by the first angle about an axis in the XY plane:
_WITH_ONE_ROTATION = [
    [[[1, 1], [1, -1]], [[1, 2], [1, 0]], [[0, 0], [2, 0]]],
    [[[1, -1], [1, 1]], [[1, 0], [1, 2]], [[0, 0], [2, 0]]],
]


@dataclass(frozen=True)
class Pulses:
    """The gates around the layer, with one entry in each list for each of the layer's qubits.

    Attributes:
        prepare: The steps before the first repetition, with the first two of ``ANGLES``.
        measure: The steps after the last one, with the other two.
        angles: Their values, with shape (prepare or measure, basis, sign, 2).
        frames: What may follow a repetition: nothing; one rotation by ``Z_ANGLE``; or the steps of
            I, X, Y and Z.
        basis_seconds: The duration of ``prepare`` and ``measure`` together, or 0 if not known.
        frame_seconds: That of a frame.
    """

    prepare: list[list[NativeStep]]
    measure: list[list[NativeStep]]
    angles: np.ndarray
    frames: list[list[list[NativeStep]]]
    basis_seconds: float = 0.0
    frame_seconds: float = 0.0


def pulses_for(
    qubits: Sequence[int], interleave: str | None, target: Target | None, shielded: frozenset[str]
) -> Pulses:
    """Return the gates around a layer on these physical qubits.

    Args:
        qubits: The physical qubits.
        interleave: Which Paulis follow the repetitions.
        target: What the gates must fit, if anything.
        shielded: The names of gates to label, so that the noise which Aer attaches to the layer's
            gates of that name passes them by.

    Raises:
        ValueError: If the target has no free Z rotation for ``interleave="z"``.
    """
    label = {name: "basis_change" if name in shielded else None for name in ("rz", "sx", "x")}
    virtual_z = target is None or all(target.instruction_supported("rz", (q,)) for q in qubits)
    if virtual_z:
        a, b, c, d = (RZGate(angle, label=label["rz"]) for angle in ANGLES)
        sx = SXGate(label=label["sx"])
        before, after, table = [sx, a, sx, b], [c, sx, d, sx], _WITH_VIRTUAL_Z
    elif interleave == "z":
        raise ValueError(
            "interleave='z' needs a native 'rz', which costs no pulse, and this backend has none. "
            "Use interleave='twirl' or None."
        )
    else:
        before, after, table = [RGate(*ANGLES[:2])], [RGate(*ANGLES[2:])], _WITH_ONE_ROTATION
    prepare = [_native(before, qubit, target) for qubit in qubits]
    measure = [_native(after, qubit, target) for qubit in qubits]
    frames: list[list[list[NativeStep]]] = [[] for _ in qubits]
    if interleave == "z":
        frames = [[[(RZGate(Z_ANGLE, label=label["rz"]), (qubit,))]] for qubit in qubits]
    elif interleave == "twirl":
        x, z = XGate(label=label["x"]), RZGate(math.pi, label=label["rz"])
        paulis = [[], [x], [z, x], [z]] if virtual_z else [[], [x], [YGate()], [ZGate()]]
        frames = [[_native(gates, qubit, target) for gates in paulis] for qubit in qubits]
    angles = np.array(table) * (np.pi / 2)
    if target is None:
        return Pulses(prepare, measure, angles, frames)
    # A qubit with short pulses waits in |0> before them, and in the measured basis after them.
    prepare, first = pad_alike(list(zip(qubits, prepare, strict=True)), target, late=True)
    measure, last = pad_alike(list(zip(qubits, measure, strict=True)), target)
    frame_seconds = 0.0
    if interleave:
        choices = [(q, steps) for q, some in zip(qubits, frames, strict=True) for steps in some]
        padded, frame_seconds = pad_alike(choices, target)
        count = len(frames[0])
        frames = [padded[start : start + count] for start in range(0, len(padded), count)]
    return Pulses(prepare, measure, angles, frames, first + last, frame_seconds)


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
