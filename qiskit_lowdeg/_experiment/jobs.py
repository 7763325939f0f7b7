"""How settings are divided among jobs and PUBs, and what they cost."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier

from qiskit_lowdeg._experiment.backends import configured
from qiskit_lowdeg._experiment.native import NativeStep
from qiskit_lowdeg._experiment.placement import NativeLayer, place
from qiskit_lowdeg._experiment.program import TWIRL_ROUNDS, Program, round_length
from qiskit_lowdeg._file_formats.record import PULSES, REPEATED
from qiskit_lowdeg._layer import is_classical
from qiskit_lowdeg._planning.qubits import reported
from qiskit_lowdeg._snapshots.mixed import Cycle

# IBM's published limits for one job. For the request, the lower of two published figures.
MAX_EXECUTIONS = 10_000_000
MAX_INSTRUCTIONS = 26_800_000
MAX_SECONDS = 3 * 3600
MAX_REQUEST_BYTES = 50_000_000
# A job's buffer of results can overflow, but no size is published. So a layer that measures asks
# for no more bits than the most executions of a circuit that reads 156 qubits once.
MAX_RESULT_BITS = 156 * MAX_EXECUTIONS

# The control instructions that IBM counts for each gate on a qubit.
_INSTRUCTIONS = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "id": 2, "measure": 10, "reset": 17}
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
TIME_MARGIN = 0.9

# Upper bounds on the compressed request. A gate takes only 1 to 6 bytes there, but about 700 while
# the runtime encodes it; the allowance keeps a job to 2.5 million gates, or about 2 GB.
_BYTES_PER_GATE, _BYTES_PER_ANGLE, _BYTES_PER_SETTING, _BYTES_PER_PUB = 20, 1, 16, 1000
_ANGLES_PER_QUBIT = 5
# The two angles of a twirl's Pauli take 1 byte there, and about 60 while they are encoded.
_BYTES_PER_PAULI = 4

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
    twirled_repetitions: Sequence[int] = (),
    physical_qubits: Sequence[int] | None = None,
    rep_delay: float | None = None,
) -> float:
    """Return the device time of a run, without drawing a setting or building a circuit.

    To compare many sizes, call ``place`` once and :func:`quote` for each.
    """
    qubits = tuple(range(layer.num_qubits) if physical_qubits is None else physical_qubits)
    placed = place(layer, qubits, backend, {}, interleave)
    cycle = Cycle(tuple(depths), tuple(twirled_repetitions))
    return quote(placed, backend, cycle, settings, shots, rep_delay=rep_delay).seconds


def quote(
    layer: NativeLayer,
    backend: Any,
    cycle: Cycle,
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
        cycle: The rows through which the settings cycle.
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
    depths, kinds = np.array(cycle.depths), layer.circuit_kinds(cycle.kinds)
    fixed = effective_rep_delay(backend, rep_delay) + _overhead_seconds(layer)
    seconds = shots * (fixed + depths * layer.step_seconds(kinds))
    instructions = _control_instructions(layer, depths, kinds)
    allowed = TIME_MARGIN * MAX_SECONDS
    if instructions.max() > MAX_INSTRUCTIONS:
        raise ValueError(
            f"{depths.max()} repetitions of this layer need {instructions.max()} control "
            f"instructions on one qubit, past the limit of {MAX_INSTRUCTIONS} in one job."
        )
    if seconds.max() > allowed:
        raise ValueError(
            f"One setting of {shots} shots takes about {seconds.max():.0f} s, too close to the "
            f"limit of {MAX_SECONDS} s for one job. Use fewer shots and more settings."
        )
    records = shots * depths * (kinds != PULSES) * len(layer.recorded)
    if records.max() > MAX_RESULT_BITS:
        raise ValueError(
            f"One setting of {shots} shots gives {records.max()} records, past the limit of "
            f"{MAX_RESULT_BITS} in one job. Use fewer shots and more settings."
        )
    in_pub = pub_settings or pub_size(depths, kinds, settings, shots)
    size = min(
        MAX_EXECUTIONS // shots,
        _fitting(instructions, MAX_INSTRUCTIONS),
        _fitting(seconds, allowed),
        _fitting(records + 1, MAX_RESULT_BITS),
        max_circuits or MAX_EXECUTIONS,
    )
    size = _fitting_in_request(layer, depths, kinds, settings, in_pub, size)
    jobs = -(-settings // size)
    cycles, rest = divmod(settings, len(depths))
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


def _control_instructions(layer: NativeLayer, depths: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Return the most that each row of the cycle can load onto one qubit."""

    def load(steps: list[NativeStep]) -> int:
        loads: Counter[int] = Counter()
        for gate, on in steps:
            if not isinstance(gate, Barrier):
                name = gate.name.partition("_")[0] if is_classical(gate) else gate.name
                loads.update(dict.fromkeys(on, _INSTRUCTIONS.get(name, _OTHER_INSTRUCTIONS)))
        return max(loads.values(), default=0)

    pulses = layer.pulses
    basis_changes = load([step for steps in pulses.prepare + pulses.measure for step in steps])
    return _INIT_AND_MEASURE + basis_changes + depths * _per_step(layer, kinds, load)


def _per_step(
    layer: NativeLayer, kinds: np.ndarray, cost: Callable[[list[NativeStep]], float]
) -> np.ndarray:
    """Return the cost of one step in rows of these kinds, given that of steps between barriers."""
    pulses = layer.pulses
    z_frame = [step for steps in pulses.z_frames for step in steps]
    twirl = [
        step
        for steps in pulses.paulis + [waits[-1] * pulses.waits_per_step for waits in pulses.waits]
        for step in steps
    ]
    frame = np.where(kinds == REPEATED, cost(z_frame) if z_frame else 0, cost(twirl))
    return (kinds != PULSES) * cost(layer.steps) + frame


def _fitting_in_request(
    layer: NativeLayer, depths: np.ndarray, kinds: np.ndarray, settings: int, in_pub: int, most: int
) -> int:
    """Return the most consecutive settings, up to ``most``, whose request is small enough."""
    pulses, width, twirled = layer.pulses, len(layer.qubits), kinds != REPEATED
    # A barrier takes about the room of a gate for every ten qubits that it spans.
    barrier = 1 + width / 10
    step = _per_step(layer, kinds, lambda steps: len(steps) + barrier)
    ends = sum(map(len, pulses.prepare + pulses.measure)) + width + 2 * barrier
    circuits = _BYTES_PER_PUB + _BYTES_PER_GATE * (ends + depths * step)
    per_qubit = _BYTES_PER_ANGLE * _ANGLES_PER_QUBIT + _BYTES_PER_PAULI * depths * twirled
    values = _BYTES_PER_SETTING + width * per_qubit
    size = _fitting(circuits + values, MAX_REQUEST_BYTES)
    if in_pub == 1:
        return min(size, most)
    # A round has one PUB for each distinct kind and depth; see pubs_of.
    distinct = np.unique([kinds, depths], axis=1, return_index=True)[1]
    templates = circuits[distinct].sum()
    if not twirled.any():
        in_round = in_pub * len(distinct)
        rounds = MAX_REQUEST_BYTES // (templates + in_round * values.mean())
        return min(int(rounds) * in_round or size, most)
    # A job may reach into every round of a twirl, unless it is exactly one.
    cycles = int((MAX_REQUEST_BYTES - TWIRL_ROUNDS * templates) // values.sum())
    size, in_round = min(max(size, cycles * len(depths)), most), round_length(settings)
    round_fits = in_round <= most and templates + in_round * values.mean() <= MAX_REQUEST_BYTES
    return in_round if round_fits and size < settings else size


def _fitting(costs: np.ndarray, limit: float) -> int:
    """Return how many consecutive settings, whose costs repeat in this cycle, fit the limit."""
    return int(limit // costs.sum()) * len(costs) or max(1, int(limit // costs.max()))


def pub_size(depths: np.ndarray, kinds: np.ndarray, settings: int, shots: int) -> int:
    """Return the settings in a PUB: a few seconds of a device's time, and a fraction of the run.

    The templates of a twirl are large, so it sends each only once in a job.
    """
    if (kinds != REPEATED).any():
        return settings
    per_depth = settings // len(np.unique(depths))
    return max(1, min(64, 2**14 // shots, per_depth // _MIN_ROUNDS))


def pubs_of(program: Program, job: range, size: int) -> Iterator[np.ndarray]:
    """Divide a job into rows of one template, about ``size`` at a time and one if that is 1.

    The templates are interleaved, in the opposite order each round, so that a steady drift meets
    them all alike.
    """
    rows, templates = np.array(job), program.templates
    if size == 1:
        yield from rows[:, None]
        return
    step = size * len(np.unique(templates[program.rounds == program.rounds[job.start]]))
    rounds = np.split(rows, np.flatnonzero(np.diff(program.rounds[rows])) + 1)
    turns = [part[start : start + step] for part in rounds for start in range(0, len(part), step)]
    for turn, part in enumerate(turns):
        for template in np.unique(templates[part])[:: -1 if turn % 2 else 1]:
            yield part[templates[part] == template]
