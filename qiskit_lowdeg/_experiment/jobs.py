"""How settings are divided among jobs and PUBs, and what they cost."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from qiskit.circuit import Barrier

from qiskit_lowdeg._experiment.program import NativeLayer

# IBM's published limits for one job, and its rule of thumb for the time that it charges.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2}
_OTHER_INSTRUCTIONS = 5
_FIXED_INSTRUCTIONS = 50 + 4 * 1 + 4 * 2 + 10  # initialisation, basis changes, measurement
_SECONDS_PER_JOB = 2.0
_SECONDS_PER_EXECUTION = 350e-6
_DEFAULT_REP_DELAY = 250e-6

_MIN_ROUNDS = 4


def settings_per_job(
    layer: NativeLayer, depths: tuple[int, ...], shots: int, max_circuits: int | None
) -> int:
    """Return the most consecutive settings that fit in one job."""
    if shots > MAX_EXECUTIONS:
        raise ValueError(f"shots={shots} is past the limit of {MAX_EXECUTIONS} in one job.")
    load = dict.fromkeys(layer.qubits, 0)
    for gate, on in layer.steps:
        for qubit in () if isinstance(gate, Barrier) else on:
            load[qubit] += _INSTRUCTIONS.get(gate.name, _OTHER_INSTRUCTIONS)
    cycle = sum(_FIXED_INSTRUCTIONS + depth * max(load.values()) for depth in depths)
    if cycle > MAX_INSTRUCTIONS:
        raise ValueError(
            f"The repetitions {depths} of this layer need {cycle} control instructions on one "
            f"qubit, past the limit of {MAX_INSTRUCTIONS} in one job."
        )
    fitting = min(MAX_EXECUTIONS // shots, MAX_INSTRUCTIONS // cycle * len(depths))
    return min(fitting, max_circuits or fitting)


def device_seconds(
    layer: NativeLayer, repetitions: np.ndarray, shots: int, jobs: int, rep_delay: float | None
) -> float:
    """Estimate the time that an IBM device charges."""
    execution = _SECONDS_PER_EXECUTION
    if rep_delay is not None:
        execution += rep_delay - _DEFAULT_REP_DELAY
    per_shot = len(repetitions) * execution + int(repetitions.sum()) * layer.seconds
    return jobs * _SECONDS_PER_JOB + shots * per_shot


def pub_size(repetitions: np.ndarray, shots: int) -> int:
    """Return the settings in a PUB: a few seconds of a device's time, and a fraction of the run."""
    per_depth = len(repetitions) // len(np.unique(repetitions))
    return max(1, min(64, 2**14 // shots, per_depth // _MIN_ROUNDS))


def pubs_of(repetitions: np.ndarray, job: range, size: int) -> Iterator[np.ndarray]:
    """Divide a job into rows of one depth, about ``size`` at a time and exactly one if that is 1.

    A PUB has one circuit and so one depth. The depths take turns, in the opposite order each round,
    so that a steady drift meets them all alike.
    """
    if size == 1:
        yield from np.array(job)[:, None]
        return
    depths = np.unique(repetitions)
    step = size * len(depths)
    for turn, start in enumerate(job[::step]):
        rows = np.arange(start, min(start + step, job.stop))
        for depth in depths[::-1] if turn % 2 else depths:
            if (chosen := rows[repetitions[rows] == depth]).size:
                yield chosen
