"""Compiled state-vector trajectories of many shots of one circuit, side by side.

``state[0]`` and ``state[1]`` are the real and imaginary parts, with a row for each basis state and
a column for each shot. The state turns with each qubit's true frequency, so a Z rotation is only a
number: the phase that the qubit has gained, or that of its virtual Z gates. A pulse's axis holds
both, and a gate's swap and leakage hold only the first. Each pair's ZZ is owed until something that
does not commute with it touches either end.
"""

import numpy as np
from numba import njit

# The steps of which an action is made. Each has two qubits a and b, and two numbers x and y.
VIRTUAL_Z, TURN, PULSE, ZZ, PHASES, SWAP, LEAK, COLLAPSE, WRITE, X_IF_1 = range(10)
# These are rare. They happen to a shot with the chance 1 - exp(-x).
DEPOLARISE, DEPHASE, FLIP, MISREAD, OVERHEAR = range(10, 15)
# What happens to a qubit at random moments; the rows of the table of rates.
DECAY, PHASE_FLIP, NEW_FREQUENCY = range(3)
#: Decay comes as damping by this share, at the rate 1 / (DECAY_STEP T1) whatever the state. That
#: gives T1 exactly, and a little more dephasing than T1 alone, which counts towards T2.
DECAY_STEP = 1 / 8

_compiled = njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
_F = np.float32


@_compiled
def _phasors(angles, out):
    """Write the cosines and sines, by a series that the compiler can vectorise."""
    for s in range(len(angles)):
        turns = angles[s] * (0.5 / np.pi)
        h = _F(np.pi * (turns - np.floor(turns + 0.5)))
        square, sin, cos = h * h, _F(1), _F(1)
        for k in range(12, 0, -2):
            sin = _F(1) - sin * square * _F(1 / (k * (k + 1)))
            cos = _F(1) - cos * square * _F(1 / (k * (k - 1)))
        sin *= h
        out[0, s], out[1, s] = _F(1) - _F(2) * sin * sin, _F(2) * sin * cos


@_compiled
def _shift(state, rows, phasors):
    """Multiply some rows by each shot's phase."""
    for i in range(len(rows)):
        if rows[i]:
            for s in range(state.shape[2]):
                re, im, cos, sin = state[0, i, s], state[1, i, s], phasors[0, s], phasors[1, s]
                state[0, i, s], state[1, i, s] = re * cos - im * sin, re * sin + im * cos


@_compiled
def _rotate(state, rows, offset, angle, phasors):
    """Rotate between some rows and those ``offset`` further, about each shot's axis."""
    c, size = _F(np.cos(angle / 2)), _F(np.sin(angle / 2))
    for i in range(len(rows)):
        if rows[i]:
            j = np.uint64(i + offset)
            for s in range(state.shape[2]):
                x, y = size * phasors[0, s], size * phasors[1, s]
                a, b, d, e = state[0, i, s], state[1, i, s], state[0, j, s], state[1, j, s]
                state[0, i, s], state[1, i, s] = c * a + x * e - y * d, c * b - x * d - y * e
                state[0, j, s], state[1, j, s] = c * d + x * b + y * a, c * e - x * a + y * b


@_compiled
def _settle_shot(state, s, odd, owed, accrued):
    """Apply all the ZZ that one shot is owed."""
    for pair in range(len(odd)):
        angle = owed[pair, s] + accrued[pair]
        owed[pair, s], cos, sin = -accrued[pair], np.cos(angle), np.sin(angle)
        for i in range(state.shape[1]):
            if odd[pair, i]:
                re, im = state[0, i, s], state[1, i, s]
                state[0, i, s], state[1, i, s] = re * cos - im * sin, re * sin + im * cos


@_compiled
def _pauli(state, s, level, stride, x, z):
    """Apply Z and then X to one qubit of one shot. They leave |2> alone."""
    for i in range(len(level)):
        if level[i] == 0:
            for part in range(2):
                low, high = state[part, i, s], state[part, i + stride, s]
                high = -high if z else high
                state[part, i, s], state[part, i + stride, s] = (high, low) if x else (low, high)


@_compiled
def _pick(state, s, level, draw):
    """Return a level of one qubit of one shot, by Born's rule, and its population."""
    total = one = two = 0.0
    for i in range(len(level)):
        weight = state[0, i, s] ** 2 + state[1, i, s] ** 2
        total += weight
        one += weight * (level[i] == 1)
        two += weight * (level[i] == 2)
    if draw * total < two:
        return 2, two
    return (1, one) if draw * total < one + two else (0, total - one - two)


@_compiled
def _collapse(state, s, level, draw):
    found, population = _pick(state, s, level, draw)
    scale = _F(1 / np.sqrt(max(population, 1e-12)))
    for i in range(len(level)):
        factor = scale * _F(level[i] == found)
        state[0, i, s] *= factor
        state[1, i, s] *= factor
    return found


@_compiled
def _damp(state, s, level, stride, draw, chance):
    """Let level n fall to the one below with the chance n DECAY_STEP."""
    found, population = _pick(state, s, level, draw)
    falls, norm = chance < found * DECAY_STEP, 0.0
    for i in range(len(level)):
        for part in range(2):
            if not falls:
                state[part, i, s] *= np.sqrt(1 - level[i] * DECAY_STEP)
            elif level[i] == found - 1:
                state[part, i, s] = state[part, i + stride, s] / np.sqrt(population)
            else:
                state[part, i, s] = 0
            norm += state[part, i, s] ** 2
    for i in range(len(level)):
        for part in range(2):
            state[part, i, s] *= 1 / np.sqrt(norm)


@_compiled
def trajectories(actions, steps, space, noise, shots, bits, rng):
    """Run some shots, and leave in their ``levels`` those in which they end.

    Args:
        actions: For each, its time; its angle; and a row of its first step, the end of its steps,
            the row of ``values`` with its angle or else -1, and its classical bit or else -1.
        steps: For each, a row (kind, a, b) and a row (x, y).
        space: Each qubit's level in each basis state, and its stride. Then for each pair with ZZ,
            its qubits, the basis states in which ZZ is -1, and its angle per second.
        noise: The rates of the random events, and the deviation of a redrawn frequency.
        shots: The ``values`` of the free angles in each setting. Then for each shot, its setting,
            its first levels, its drives' phases, its fixed detunings in rad/s, and a normal number
            for each pair.
        bits: Takes the records, with shape (classical bits, shots).
        rng: The source of random numbers.
    """
    times, fixed_angles, details = actions
    kinds, numbers = steps
    level, strides, pairs, odd, zz_rates = space
    rates, deviations = noise
    values, setting, levels, virtual, detunings, wobble = shots
    (qubits, size), count = level.shape, len(setting)

    state = np.zeros((2, size, count), _F)
    gained = np.zeros((qubits, count))
    frequency, record = detunings.copy(), np.zeros((qubits, count), np.bool_)
    for s in range(count):
        start = 0
        for q in range(qubits):
            start += levels[q, s] * strides[q]
            frequency[q, s] += deviations[q] * rng.standard_normal()
        state[0, start, s] = 1
    owed, settled = np.zeros((len(pairs), count)), np.zeros(len(pairs))
    accrued, touched = np.zeros(len(pairs)), np.zeros(len(pairs), np.bool_)
    angles, phasors, rows = np.zeros(count), np.zeros((2, count), _F), np.zeros(size, np.bool_)
    total_rate = rates.sum()
    next_event = rng.standard_exponential() / (total_rate * count)
    hazard = rng.standard_exponential()

    for action in range(len(times)):
        now, angle, column = times[action], fixed_angles[action], details[action, 2]
        while next_event < now:
            s, draw, event = int(rng.random() * count), rng.random() * total_rate, 0
            while event < rates.size - 1 and draw >= rates[event // qubits, event % qubits]:
                draw -= rates[event // qubits, event % qubits]
                event += 1
            event, q = divmod(event, qubits)
            if event == DECAY:
                for pair in range(len(pairs)):
                    accrued[pair] = zz_rates[pair] * (next_event - settled[pair])
                _settle_shot(state, s, odd, owed, accrued)
                _damp(state, s, level[q], strides[q], rng.random(), rng.random())
            elif event == PHASE_FLIP:
                gained[q, s] += np.pi
            else:
                new = detunings[q, s] + deviations[q] * rng.standard_normal()
                gained[q, s] += (frequency[q, s] - new) * next_event
                frequency[q, s] = new
            next_event += rng.standard_exponential() / (total_rate * count)

        for step in range(details[action, 0], details[action, 1]):
            kind, a, b = kinds[step, 0], np.uint64(kinds[step, 1]), np.uint64(kinds[step, 2])
            x, y = numbers[step, 0], numbers[step, 1]
            if kind in (PULSE, SWAP, LEAK, X_IF_1):
                other = a if kind == PULSE else b
                for pair in range(len(pairs)):
                    first, second = pairs[pair, 0], pairs[pair, 1]
                    near = first in (a, other) or second in (a, other)
                    if near and (touched[pair] or (zz_rates[pair] and now > settled[pair])):
                        for s in range(count):
                            angles[s] = owed[pair, s] + zz_rates[pair] * (now - settled[pair])
                            owed[pair, s] = 0
                        _phasors(angles, phasors)
                        _shift(state, odd[pair], phasors)
                        settled[pair], touched[pair] = now, False

            if kind in (VIRTUAL_Z, ZZ):  # for ZZ, a is the pair
                phases = virtual if kind == VIRTUAL_Z else owed
                if column >= 0:
                    for s in range(count):
                        phases[a, s] += values[np.uint64(column), setting[s]]
                if column < 0 or x:
                    for s in range(count):
                        phases[a, s] += angle + x
                if kind == ZZ:
                    touched[a] = True
                    for s in range(count):
                        owed[a, s] += y * wobble[a, s]
            elif kind == TURN:
                for s in range(count):
                    gained[a, s] += x
            elif kind == PULSE:  # the drive of b turns a by x, with the beat y
                for s in range(count):
                    angles[s] = (y - frequency[a, s]) * now - gained[a, s] - virtual[b, s]
                for i in range(size):
                    rows[i] = level[a, i] == 0
                _phasors(angles, phasors)
                _rotate(state, rows, strides[a], x, phasors)
            elif kind in (SWAP, LEAK):  # an excitation goes from b to a
                for s in range(count):
                    beat = y - frequency[a, s] + frequency[b, s]
                    angles[s] = beat * now - gained[a, s] + gained[b, s]
                for i in range(size):
                    rows[i] = level[a, i] == (kind == LEAK) and level[b, i] == 1
                _phasors(angles, phasors)
                _rotate(state, rows, strides[a] - strides[b], x, phasors)
            elif kind == PHASES:  # the phase x, if a is in level y and b is in |1>
                cos, sin = _F(np.cos(x)), _F(np.sin(x))
                for s in range(count):
                    phasors[0, s], phasors[1, s] = cos, sin
                for i in range(size):
                    rows[i] = level[a, i] == y and level[b, i] == 1
                _shift(state, rows, phasors)
            elif kind == COLLAPSE:
                of_qubit = level[a]
                for s in range(count):
                    levels[a, s] = _collapse(state, s, of_qubit, rng.random())
                    record[a, s] = levels[a, s] > 0
            elif kind == WRITE:
                if details[action, 3] >= 0:
                    for s in range(count):
                        bits[details[action, 3], s] = record[a, s]
            elif kind == X_IF_1:
                of_qubit = level[a]
                for s in range(count):
                    _pauli(state, s, of_qubit, strides[a], record[a, s], False)
            else:
                # The hazard that is left until the next rare step is used up shot by shot.
                s = 0
                while hazard < x * (count - s):
                    s += min(int(hazard / x), count - s - 1)
                    for pair in range(len(pairs)):
                        accrued[pair] = zz_rates[pair] * (now - settled[pair])
                    _settle_shot(state, s, odd, owed, accrued)
                    if kind == DEPOLARISE:
                        pauli = 1 + int(rng.random() * (3 if a == b else 15))
                        _pauli(state, s, level[a], strides[a], pauli & 1 > 0, pauli & 2 > 0)
                        _pauli(state, s, level[b], strides[b], pauli & 4 > 0, pauli & 8 > 0)
                    elif kind == DEPHASE:
                        gained[a, s] += np.pi
                    elif kind == FLIP:
                        _pauli(state, s, level[a], strides[a], True, False)
                    elif kind == MISREAD:  # of the state y
                        record[a, s] ^= (levels[a, s] > 0) == y
                    else:  # the detector of a hears b, which is thereby measured
                        record[a, s] ^= _collapse(state, s, level[b], rng.random()) > 0
                    s, hazard = s + 1, rng.standard_exponential()
                hazard -= x * (count - s)
