"""Delays that keep every qubit busy for the whole layer."""

from __future__ import annotations

import math
from collections.abc import Sequence

from qiskit.circuit import Barrier, Delay
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_lowdeg._experiment.native import Step


def pad(steps: list[Step], qubits: Sequence[int], target: Target) -> tuple[list[Step], float]:
    """Start every gate as soon as it can, and fill each wait with a delay.

    Returns:
        The steps and the layer's duration in seconds. Where the target lacks ``dt``, delays or a
        gate's duration, the steps are returned as they are, with a duration of 0.
    """
    if not target.dt or "delay" not in target:
        return steps, 0.0
    grid = math.lcm(target.pulse_alignment, target.acquire_alignment)
    clock = dict.fromkeys(qubits, 0)
    padded: list[Step] = []

    def wait(on: Sequence[int]) -> int:
        until = -(-max(clock[qubit] for qubit in on) // grid) * grid
        padded.extend((Delay(until - clock[q]), (q,)) for q in on if clock[q] < until)
        return until

    for gate, on in steps:
        if isinstance(gate, Barrier):
            ticks = 0
        elif isinstance(gate, Delay):
            ticks = round(_seconds(gate, target.dt) / target.dt / grid) * grid
            label, gate = gate.label, Delay(ticks)
            gate.label = label
        elif (duration := getattr(target[gate.name].get(on), "duration", None)) is not None:
            ticks = round(duration / target.dt)
        else:
            return steps, 0.0
        clock.update(dict.fromkeys(on, wait(on) + ticks))
        padded.append((gate, on))
    return padded, wait(qubits) * target.dt


def _seconds(delay: Delay, dt: float) -> float:
    if delay.unit == "expr":
        raise ValueError("A delay in the layer has no fixed duration; give it one.")
    return delay.params[0] * dt if delay.unit == "dt" else apply_prefix(delay.params[0], delay.unit)
