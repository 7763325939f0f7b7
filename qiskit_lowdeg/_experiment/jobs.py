"""How settings are divided among jobs and PUBs, and what they cost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier

from qiskit_lowdeg._experiment.backends import configured
from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._experiment.placement import NativeLayer, place
from qiskit_lowdeg._planning.qubits import reported

# IBM's published limits for one job. For the request, the lower of two published figures.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
MAX_SECONDS = 3 * 3600
MAX_REQUEST_BYTES = 50_000_000

# The control instructions that IBM counts for each gate on a qubit.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2}
_OTHER_INSTRUCTIONS = 5
_INIT_AND_MEASURE = 50 + 10

# IBM's rule of thumb is 2 s a job and 350 µs a shot, of which 250 µs are the usual rep_delay. The
# other 100 µs stand for the reset, the changes of basis and the measurement, unless the device
# reports that these take longer.
_SECONDS_PER_JOB = 2.0
_USUAL_REP_DELAY = 250e-6
_LEAST_OVERHEAD = 100e-6
# A job that is stopped is paid for and lost, so it is planned to take no more than this share of
# the time allowed.
_TIME_MARGIN = 0.9

# Upper bounds on the compressed request. A gate takes only 1 to 6 bytes there, but about 700 while
# the runtime encodes it; the allowance keeps a job to 2.5 million gates, or about 2 GB.
_BYTES_PER_GATE, _BYTES_PER_ANGLE, _BYTES_PER_SETTING, _BYTES_PER_PUB = 20, 1, 16, 1000
_ANGLES_PER_QUBIT = 5

_MIN_ROUNDS = 4


@dataclass(frozen=True)
class Quote:
    """What a run takes on an IBM device.

    Attributes:
        settings_per_job: The most consecutive settings that fit in one job.
        jobs: The number of jobs.
        seconds: The device time of them all.
    """

    settings_per_job: int
    jobs: int
    seconds: float


def device_seconds(
    layer: QuantumCircuit,
    backend: Any,
    depths: Sequence[int],
    settings: int,
    shots: int,
    interleave: str | None = None,
    *,
    physical_qubits: Sequence[int] | None = None,
    rep_delay: float | None = None,
) -> float:
    """Return the device time of a run, without drawing a setting or building a circuit.

    To compare many sizes, call ``place`` once and :func:`quote` for each.
    """
    qubits = tuple(range(layer.num_qubits) if physical_qubits is None else physical_qubits)
    placed = place(layer, qubits, backend, {}, interleave)
    return quote(placed, backend, depths, settings, shots, rep_delay=rep_delay).seconds


def quote(
    layer: NativeLayer,
    backend: Any,
    depths: Sequence[int],
    settings: int,
    shots: int,
    *,
    rep_delay: float | None = None,
    max_circuits: int | None = None,
    pub_settings: int | None = None,
) -> Quote:
    """Split a run into jobs that keep to IBM's limits, and estimate the time that it charges.

    Args:
        layer: The layer as it will run.
        backend: The device, for its default ``rep_delay``, or None.
        depths: The repetitions through which the settings cycle.
        settings: The number of settings in all.
        shots: The shots of each.
        rep_delay: The wait between shots, in seconds, if not the default.
        max_circuits: The user's or the backend's limit on the settings in a job.
        pub_settings: The settings in a PUB, if not :func:`pub_size`.

    Raises:
        ValueError: If a single setting is too much for a job.
    """
    if shots > MAX_EXECUTIONS:
        raise ValueError(f"shots={shots} is past the limit of {MAX_EXECUTIONS} in one job.")
    cycle = np.array(depths)
    fixed = effective_rep_delay(backend, rep_delay) + _overhead_seconds(layer)
    seconds = shots * (fixed + cycle * layer.seconds)
    instructions = _control_instructions(layer, cycle)
    allowed = _TIME_MARGIN * MAX_SECONDS
    if instructions.max() > MAX_INSTRUCTIONS:
        raise ValueError(
            f"{cycle.max()} repetitions of this layer need {instructions.max()} control "
            f"instructions on one qubit, past the limit of {MAX_INSTRUCTIONS} in one job."
        )
    if seconds.max() > allowed:
        raise ValueError(
            f"One setting of {shots} shots takes about {seconds.max():.0f} s, too close to the "
            f"limit of {MAX_SECONDS} s for one job. Use fewer shots and more settings."
        )
    in_pub = pub_settings or pub_size(layer, depths, settings, shots)
    size = min(
        MAX_EXECUTIONS // shots,
        _fitting(instructions, MAX_INSTRUCTIONS),
        _fitting(seconds, allowed),
        _fitting_in_request(layer, cycle, in_pub),
        max_circuits or MAX_EXECUTIONS,
    )
    jobs = -(-settings // size)
    cycles, rest = divmod(settings, len(cycle))
    total = jobs * _SECONDS_PER_JOB + cycles * seconds.sum() + seconds[:rest].sum()
    return Quote(size, jobs, float(total))


def effective_rep_delay(backend: Any, rep_delay: float | None) -> float:
    """Return the wait between shots: the user's, the device's, or the usual one."""
    choices = rep_delay, configured(backend, "default_rep_delay"), _USUAL_REP_DELAY
    return float(next(delay for delay in choices if delay is not None))


def _overhead_seconds(layer: NativeLayer) -> float:
    """Return the time of a shot, apart from the layers and the wait."""
    target, seconds = layer.target, layer.pulses.basis_seconds
    for name in ("reset", "measure") if target is not None else ():
        seconds += max(reported(target, name, (q,), "duration") or 0.0 for q in layer.qubits)
    return max(seconds, _LEAST_OVERHEAD)


def _control_instructions(layer: NativeLayer, depths: np.ndarray) -> np.ndarray:
    """Return the most that a setting of each depth can load onto one qubit."""

    def load(steps: list[NativeStep]) -> int:
        loads: Counter[int] = Counter()
        for gate, on in steps:
            if not isinstance(gate, Barrier):
                loads.update(dict.fromkeys(on, _INSTRUCTIONS.get(gate.name, _OTHER_INSTRUCTIONS)))
        return max(loads.values(), default=0)

    pulses = layer.pulses
    basis_changes = load([step for steps in pulses.prepare + pulses.measure for step in steps])
    frame = max((load(steps) for choices in pulses.frames for steps in choices), default=0)
    return _INIT_AND_MEASURE + basis_changes + depths * (load(layer.steps) + frame)


def _fitting_in_request(layer: NativeLayer, depths: np.ndarray, in_pub: int) -> int:
    """Return the most consecutive settings whose request is small enough."""
    pulses, width = layer.pulses, len(layer.qubits)
    frames = sum(np.mean([len(steps) for steps in choices]) for choices in pulses.frames if choices)
    # A barrier takes about the room of a gate for every ten qubits that it spans.
    barrier = 1 + width / 10
    repetition = len(layer.steps) + barrier + (frames + barrier if layer.interleave else 0)
    ends = sum(map(len, pulses.prepare + pulses.measure)) + width + 2 * barrier

    def circuit_bytes(of_depths: np.ndarray) -> np.ndarray:
        return _BYTES_PER_PUB + _BYTES_PER_GATE * (ends + of_depths * repetition)

    values = _BYTES_PER_SETTING + _BYTES_PER_ANGLE * _ANGLES_PER_QUBIT * width
    if in_pub == 1:
        return _fitting(circuit_bytes(depths) + values, MAX_REQUEST_BYTES)
    # A round has one PUB for each distinct depth; see pubs_of.
    distinct = np.unique(depths)
    in_round = in_pub * len(distinct)
    rounds = MAX_REQUEST_BYTES // (circuit_bytes(distinct).sum() + in_round * values)
    return int(rounds) * in_round or _fitting(circuit_bytes(depths) + values, MAX_REQUEST_BYTES)


def _fitting(costs: np.ndarray, limit: float) -> int:
    """Return how many consecutive settings, whose costs repeat in this cycle, fit the limit."""
    return int(limit // costs.sum()) * len(costs) or max(1, int(limit // costs.max()))


def pub_size(layer: NativeLayer, depths: Sequence[int], settings: int, shots: int) -> int:
    """Return the settings in a PUB: a few seconds of a device's time, and a fraction of the run."""
    if layer.interleave == "twirl":
        return 1
    per_depth = settings // len(set(depths))
    return max(1, min(64, 2**14 // shots, per_depth // _MIN_ROUNDS))


def pubs_of(repetitions: np.ndarray, job: range, size: int) -> Iterator[np.ndarray]:
    """Divide a job into rows of one depth, about ``size`` at a time and exactly one if that is 1.

    A PUB has one circuit and so one depth. The depths are interleaved, in the opposite order each
    round, so that a steady drift meets them all alike.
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
