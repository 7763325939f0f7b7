"""A job's shots: circuits as steps of the kernel, run in the order in which a device runs them."""

import numpy as np
from qiskit.circuit import ParameterExpression

from benchmarks._transmons import kernel
from benchmarks._transmons.schedule import schedule

_SHOTS_AT_ONCE = 256
#: In seconds; far shorter than the fastest tone of the drift.
_DRIFT_GRID = 0.02


def _steps_of(chip, name, qubits):
    """Yield the steps of an action as (kind, a, b, x, y). A rare step's x is still its chance."""
    a, others = qubits[0], [q for q in range(chip.num_qubits) if q != qubits[0]]
    if name == "rz":
        yield kernel.VIRTUAL_Z, a, a, 0, 0
    elif name in ("sx", "x"):
        turns, excess = (1, chip.sx_over_rotation) if name == "sx" else (2, chip.x_over_rotation)
        yield kernel.PULSE, a, a, turns * np.pi / 2 * (1 + excess[a]), 0
        for q in others:
            yield kernel.PULSE, q, a, turns * chip.spill[a, q], chip.spill_beat[a, q]
        yield kernel.DEPOLARISE, a, a, chip.pulse_depolarising[a], 0
    elif name in ("cz", "rzz"):
        pair = a, b = chip.leaker_first(*qubits)
        index = chip.zz_pairs.index(tuple(sorted(pair)))
        yield kernel.PHASES, a, b, np.pi * (name == "cz"), 1
        yield kernel.PHASES, a, b, chip.leaked_phase[pair] * (chip.levels[a] == 3), 2
        yield kernel.ZZ, index, index, chip.gate_zz[pair], chip.gate_zz_noise[pair]
        yield kernel.TURN, a, a, chip.gate_z[a, b], 0
        yield kernel.TURN, b, b, chip.gate_z[b, a], 0
        yield kernel.SWAP, a, b, 2 * np.arcsin(chip.swap[pair]), chip.swap_beat[pair]
        yield kernel.LEAK, a, b, 2 * np.arcsin(chip.leakage[pair] ** 0.5), chip.leak_beat[pair]
        yield kernel.DEPOLARISE, a, b, chip.gate_depolarising[pair], 0
    elif name == "measure":
        yield kernel.COLLAPSE, a, a, 0, 0
        yield kernel.MISREAD, a, a, chip.misread_0[a], 0
        yield kernel.MISREAD, a, a, chip.misread_1[a], 1
        for q in others:
            yield kernel.OVERHEAR, a, q, chip.readout_crosstalk[a, q], 0
            yield kernel.TURN, q, q, chip.measure_turn[a, q], 0
            yield kernel.DEPHASE, q, q, chip.measure_dephasing[a, q], 0
        yield kernel.FLIP, a, a, chip.measure_flip[a], 0
        yield kernel.WRITE, a, a, 0, 0
    else:
        yield {"x_if_1": kernel.X_IF_1, "end": kernel.COLLAPSE}[name], a, a, 0, 0


class Machine:
    """A chip as the kernel's tables."""

    def __init__(self, chip, free_running=False):
        self.chip, self._free_running, qubits = chip, free_running, range(chip.num_qubits)
        names = "rz", "sx", "x", "measure", "x_if_1", "end"
        actions = [(name, (q,)) for name in names for q in qubits]
        actions += [(n, c[::way]) for n in ("cz", "rzz") for c in chip.couplers for way in (1, -1)]
        always = kernel.VIRTUAL_Z, kernel.ZZ, kernel.COLLAPSE, kernel.WRITE, kernel.X_IF_1
        steps, self._spans = [], {}
        for action in actions:
            kept = [step for step in _steps_of(chip, *action) if step[3] or step[0] in always]
            self._spans[action] = len(steps), len(steps) + len(kept)
            steps += kept
        kinds, numbers = np.array([s[:3] for s in steps]), np.array([s[3:] for s in steps], float)
        rare = kinds[:, 0] >= kernel.DEPOLARISE
        numbers[rare, 0] = -np.log1p(-np.minimum(numbers[rare, 0], 1 - 1e-12))
        self._steps = kinds, numbers

        level = np.indices(chip.levels).reshape(chip.num_qubits, -1)
        strides = np.array([np.prod(chip.levels[q + 1 :], dtype=int) for q in qubits])
        pairs = np.array(chip.zz_pairs, int).reshape(-1, 2)
        odd = (level[pairs[:, 0]] > 0) != (level[pairs[:, 1]] > 0)
        self._space = level, strides, pairs.astype(np.uint64), odd, np.pi * chip.zz[tuple(pairs.T)]

        decay = 1 / (kernel.DECAY_STEP * chip.t1)
        dephasing = 1 / chip.t2 - decay * (1 - np.sqrt(1 - kernel.DECAY_STEP))
        rates = np.array([decay, dephasing / 2, (chip.memory_noise > 0) / chip.memory_time])
        self._noise = rates, 2 * np.pi * chip.memory_noise

    def _compile(self, circuit, values):
        """Return the kernel's actions, the free angles of each setting, and the duration."""
        actions, duration = schedule(circuit, self.chip)
        parameters = list(circuit.parameters)
        known = {parameter: index for index, parameter in enumerate(parameters)}
        columns, rows = list(values.T), []
        for time, name, qubits, angle, clbit in actions:
            column = -1
            if isinstance(angle, ParameterExpression):
                if angle not in known:
                    used = [(p, values[:, known[p]]) for p in angle.parameters]
                    bindings = [{p: v[row] for p, v in used} for row in range(len(values))]
                    known[angle] = len(columns)
                    columns.append([float(angle.bind_all(each)) for each in bindings])
                angle, column = 0.0, known[angle]
            rows.append((time, angle, *self._spans[name, qubits], column, clbit))
        if self.chip.reset_failure.any():
            ends = (self._spans["end", (q,)] for q in range(self.chip.num_qubits))
            rows += [(duration, 0.0, *span, -1, -1) for span in ends]
        table = np.array(rows, float).reshape(-1, 6)
        compiled = table[:, 0].copy(), table[:, 1].copy(), table[:, 2:].astype(np.int64)
        return compiled, np.array(columns, float).reshape(-1, len(values)), duration

    def run(self, pubs, shots, start, rep_delay, rng):
        """Run one shot of every setting of every circuit, then the next shot, and so on.

        Args:
            pubs: Each a circuit and its values, with shape (settings, parameters).
            shots: Of each setting.
            start: When the first shot begins.
            rep_delay: The wait before each shot.
            rng: The source of random numbers.

        Returns:
            Each circuit's bits, with shape (settings, shots, classical bits), and the job's end.
        """
        chip, compiled = self.chip, [self._compile(*pub) for pub in pubs]
        sizes = [len(values) for _, values in pubs]
        ends = np.cumsum(np.repeat([rep_delay + duration for *_, duration in compiled], sizes))
        times = (start + ends[-1] * np.arange(shots)[:, None] + ends).ravel()
        grid = np.arange(start, times[-1] + _DRIFT_GRID, _DRIFT_GRID)
        shape = chip.num_qubits, len(times)
        detunings = chip.detuning[:, None] + chip.slow_noise[:, None] * rng.standard_normal(shape)
        detunings += [np.interp(times, grid, drift) for drift in chip.drift_at(grid)]
        levels = (rng.random(shape) < chip.preparation[:, None]).astype(np.int64)
        failed = rng.random(shape) < chip.reset_failure[:, None]
        failed[:, 0] = False
        bits = [
            np.zeros((n, shots, c.num_clbits), bool) for n, (c, _) in zip(sizes, pubs, strict=True)
        ]
        firsts = np.cumsum([0, *sizes])

        def execute(index, settings, shot):
            actions, values, _ = compiled[index]
            order = shot * len(ends) + firsts[index] + settings
            own = np.ascontiguousarray(levels[:, order])
            wobble = rng.standard_normal((len(chip.zz_pairs), len(order)))
            frequencies = np.ascontiguousarray(2 * np.pi * detunings[:, order])
            phases = np.zeros(own.shape)
            if self._free_running:
                phases = rng.uniform(0, 2 * np.pi, own.shape)
            batch = values, settings.astype(np.uint64), own, phases, frequencies, wobble
            found = np.zeros((bits[index].shape[2], len(order)), bool)
            kernel.trajectories(actions, self._steps, self._space, self._noise, batch, found, rng)
            bits[index][settings, shot], levels[:, order] = found.T, own

        # A shot whose reset failed must wait for the one before it.
        waiting, ready = np.ones(len(times), bool), ~failed.any(axis=0)
        while ready.any():
            by_setting = ready.reshape(shots, -1).T
            for index in range(len(pubs)):
                settings, shot = np.nonzero(by_setting[firsts[index] : firsts[index + 1]])
                for at in range(0, len(shot), _SHOTS_AT_ONCE):
                    part = slice(at, at + _SHOTS_AT_ONCE)
                    execute(index, settings[part], shot[part])
            waiting &= ~ready
            ready = waiting & np.roll(ready, 1)
            levels = np.where(failed & ready, np.roll(levels, 1, axis=1), levels)
        return bits, times[-1]
