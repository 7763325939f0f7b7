"""Delays that keep all qubits in step, on the device's time grid."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

from qiskit.circuit import Barrier, Delay
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._planning.qubits import reported

# A twirl waits for 0 to 7 samples of 4 ns, which spreads the phase of a beat of 50 to 200 MHz.
NUM_WAITS, _NANOSECONDS_PER_SAMPLE = 8, 4


def pad(
    steps: list[NativeStep], qubits: Sequence[int], target: Target
) -> tuple[list[NativeStep], float | None]:
    """Start every gate as soon as it can, and fill each wait with a delay.

    Returns:
        The steps and their duration in seconds. Where the target lacks ``dt``, delays or a gate's
        duration, the steps are returned as they are, with None.
    """
    scheduled = _schedule(steps, qubits, target)
    return (steps, None) if scheduled is None else (scheduled[0], scheduled[1] * target.dt)


def pad_alike(
    sequences: Sequence[tuple[int, list[NativeStep]]], target: Target, *, late: bool = False
) -> tuple[list[list[NativeStep]], float]:
    """Make sequences of one-qubit gates equally long.

    Args:
        sequences: Each with the qubit that it acts on.
        target: The device.
        late: Whether the delay comes before the gates, so that they all end together.

    Returns:
        The sequences and their duration in seconds, or 0 if that is not known.
    """
    scheduled = [_schedule(steps, [qubit], target) for qubit, steps in sequences]
    known = [item for item in scheduled if item is not None]
    if len(known) < len(sequences):
        return [steps for _, steps in sequences], 0.0
    end = _common_end([ticks for _, ticks in known], target)
    padded = []
    for (qubit, _), (steps, ticks) in zip(sequences, known, strict=True):
        wait: list[NativeStep] = [(Delay(end - ticks), (qubit,))] if ticks < end else []
        padded.append(wait + steps if late else steps + wait)
    return padded, end * target.dt


def twirl_waits(target: Target | None) -> tuple[list[Delay], float]:
    """Return the equally spaced waits that a twirl chooses from, and their mean in seconds."""
    samples = range(NUM_WAITS)
    if target is None or not target.dt:
        lengths, unit, seconds = [_NANOSECONDS_PER_SAMPLE * k for k in samples], "ns", 1e-9
    else:
        grid, unit, seconds = _grid(target), "dt", target.dt
        step = max(1, round(_NANOSECONDS_PER_SAMPLE * 1e-9 / seconds / grid)) * grid
        least = 0 if step >= target.min_length else -(-target.min_length // grid) * grid
        lengths = [least + step * k for k in samples]
    return [Delay(length, unit) for length in lengths], seconds * sum(lengths) / NUM_WAITS


def _schedule(
    steps: list[NativeStep], qubits: Sequence[int], target: Target
) -> tuple[list[NativeStep], int] | None:
    """Return the padded steps and their length in units of ``dt``, if the target has durations."""
    if not target.dt or "delay" not in target:
        return None
    clock = dict.fromkeys(qubits, 0)
    padded: list[NativeStep] = []

    def wait(on: Sequence[int]) -> int:
        until = _common_end([clock[qubit] for qubit in on], target)
        padded.extend((Delay(until - clock[q]), (q,)) for q in on if clock[q] < until)
        return until

    for gate, on in steps:
        if isinstance(gate, Barrier):
            ticks = 0
        elif isinstance(gate, Delay):
            if not (ticks := _delay_ticks(gate, target)):
                continue
            label, gate = gate.label, Delay(ticks)
            gate.label = label
        elif (duration := reported(target, gate.name, on, "duration")) is not None:
            ticks = round(duration / target.dt)
        else:
            return None
        clock.update(dict.fromkeys(on, wait(on) + ticks))
        padded.append((gate, on))
    return padded, wait(qubits)


def _grid(target: Target) -> int:
    return math.lcm(target.pulse_alignment, target.acquire_alignment, target.granularity)


def _common_end(times: Iterable[int], target: Target) -> int:
    """Return the first point of the grid that each time reaches with no delay or a legal one."""
    distinct, grid = set(times), _grid(target)
    end = -(-max(distinct) // grid) * grid
    while any(0 < end - time < target.min_length for time in distinct):
        end += grid
    return end


def _delay_ticks(delay: Delay, target: Target) -> int:
    """Return the nearest length that the device allows; only a delay of zero has none."""
    if delay.unit == "expr":
        raise ValueError("A delay in the layer has no fixed duration; give it one.")
    length, grid = delay.params[0], _grid(target)
    ticks = length if delay.unit == "dt" else apply_prefix(length, delay.unit) / target.dt
    shortest = -(-max(target.min_length, 1) // grid)
    return max(round(ticks / grid), shortest) * grid if ticks else 0
