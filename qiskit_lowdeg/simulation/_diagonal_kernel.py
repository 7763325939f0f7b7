"""The compiled loop that draws shots of a `_diagonal.DiagonalLayer`.

The totals of a shot without events are summed once for each setting. An event then corrects only
the terms of its wire, by what remains of them, so a shot's cost grows with its events and not with
its depth. Each total multiplies Z operators as they were at preparation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from qiskit_lowdeg._compiler import compiled_exactly
from qiskit_lowdeg.simulation._diagonal import JUMP, LEAK, LOSE, DiagonalLayer
from qiskit_lowdeg.simulation._shots import Shots

#: The most qubits that the sweep holds in one state vector.
MAX_SWEPT_QUBITS = 20


class _Ideal(NamedTuple):
    """What one setting does in a shot without events."""

    signs: np.ndarray  # [repetition, wire]: -1 if gates and frames have flipped it by then
    remaining: np.ndarray  # [repetition, term]: the sum of its two wires' signs from then on
    totals: np.ndarray


class _Shot(NamedTuple):
    """The state of one shot. Each array but the last has an entry for each wire."""

    hidden: np.ndarray  # the Z of the hidden bitstring at preparation
    flipped: np.ndarray  # -1 after an odd number of flips by events
    coherent: np.ndarray  # whether its phase can still affect the outcome
    leaked: np.ndarray
    totals: np.ndarray


@compiled_exactly
def sample(
    program: DiagonalLayer,
    shots: Shots,
    rng: np.random.Generator,
    bits: np.ndarray,
    alive: np.ndarray,
) -> bool:
    """Fill ``bits[qubit, shot]`` and ``alive[shot]``; return False if a sweep is too wide."""
    n, deepest = len(program.flips), shots.repetitions.max()
    ideal = _Ideal(
        np.ones((deepest + 1, n + 1), np.int8),
        np.zeros((deepest + 1, len(program.terms)), np.int16),
        np.zeros(program.num_totals),
    )
    shot = _Shot(
        np.ones(n, np.int8),
        np.ones(n + 1, np.int8),
        np.zeros(n, np.bool_),
        np.zeros(n + 1, np.bool_),
        np.zeros(program.num_totals),
    )
    hidden, flipped, coherent, leaked, totals = shot
    state = np.empty(2 ** min(n, MAX_SWEPT_QUBITS), np.complex128)
    work, outcomes = np.empty((4, n), np.int64), np.zeros(n, np.uint8)
    measures = shots.resets.any() or shots.records.shape[1] > 0
    for index, row in enumerate(shots.rows):
        depth = shots.repetitions[row]
        if index == 0 or row != shots.rows[index - 1]:
            _sum_ideal(program, shots, row, ideal)
        final = program.wires[depth % len(program.wires)]
        for total in range(len(totals)):
            totals[total] = ideal.totals[total]
        for qubit in range(n):
            wire = final[qubit]
            sign = shots.prep_sign[row, wire] ^ (rng.random() < shots.preparation_error[wire])
            basis = shots.prep_basis[row, wire]
            flipped[wire], leaked[wire] = 1, False
            coherent[wire] = basis < 2 and shots.meas_basis[row, qubit] < 2
            if basis == 2:
                hidden[wire] = 1 - 2 * sign
            else:
                hidden[wire] = 1 - 2 * (rng.random() < 0.5)
                totals[wire] += np.pi * (sign + basis / 2)
        if measures:
            alive[index] = _measure_and_reset(program, shots, index, ideal, shot, rng)
        else:
            alive[index] = _draw_events(program, ideal, shot, 0, depth, depth, rng)
        _add_slow_angles(program.slow, coherent, totals, rng)
        for qubit in range(n):
            wire, basis = final[qubit], shots.meas_basis[row, qubit]
            flip = ideal.signs[depth, wire] * flipped[wire]
            if leaked[wire]:
                outcomes[wire] = 1 ^ shots.meas_sign[row, qubit]
            elif basis == 2:
                outcomes[wire] = hidden[wire] * flip < 0
            elif coherent[wire]:
                totals[wire] -= flip * basis * np.pi / 2
            else:
                outcomes[wire] = rng.random() < 0.5
        if not _measure_coherent(program, shot, state, work, rng, outcomes):
            return False
        for qubit in range(n):
            bits[qubit, index] = outcomes[final[qubit]]
    return True


@compiled_exactly
def _sum_ideal(program: DiagonalLayer, shots: Shots, row: int, ideal: _Ideal) -> None:
    signs, remaining, totals = ideal
    wires, terms, depth = program.wires, program.terms, shots.repetitions[row]
    totals[:] = 0
    for repetition in range(depth):
        now, following = repetition % len(wires), (repetition + 1) % len(wires)
        for qubit, flip in enumerate(program.flips):
            signs[repetition + 1, wires[now, qubit]] = signs[repetition, wires[now, qubit]] * flip
        if len(shots.frames):
            for qubit in range(len(program.flips)):
                letter = shots.frames[shots.frame_offsets[row] + repetition, qubit]
                wire = wires[following, qubit]
                signs[repetition + 1, wire] *= 1 - 2 * (letter == 1 or letter == 2)
                totals[wire] += np.pi * (letter >= 2)
    remaining[depth] = 0
    for repetition in range(depth - 1, -1, -1):
        now = repetition % len(wires)
        for index in range(len(terms)):
            term = terms[index]
            both = signs[repetition, term.a] * signs[repetition, term.b] * (term.phase == now)
            remaining[repetition, index] = remaining[repetition + 1, index] + both
    for index in range(len(terms)):
        term = terms[index]
        totals[term.total] += term.angle * term.sign_a * term.sign_b * remaining[0, index]


@compiled_exactly
def _measure_and_reset(
    program: DiagonalLayer,
    shots: Shots,
    index: int,
    ideal: _Ideal,
    shot: _Shot,
    rng: np.random.Generator,
) -> bool:
    """Draw a shot's events layer by layer, with the records before them and the resets after."""
    depth, last_step = shots.repetitions[shots.rows[index]], np.iinfo(np.int64).max
    hidden, flipped, _, leaked, _ = shot
    wires, signs, places, records = program.wires, ideal.signs, shots.record_place, shots.records
    measured, reset = np.flatnonzero(places >= 0), np.flatnonzero(shots.resets)
    for repetition in range(depth):
        now, line = repetition % len(wires), shots.record_offsets[index] + repetition
        for qubit in measured:
            wire = wires[now, qubit]
            z = hidden[wire] * flipped[wire] * signs[repetition, wire]
            records[line, places[qubit]] = z < 0 or leaked[wire]
        if not _draw_events(program, ideal, shot, repetition, repetition + 1, depth, rng):
            return False
        for qubit in reset:
            wire = wires[now, qubit]
            z = hidden[wire] * flipped[wire] * signs[repetition, wire] * program.flips[qubit]
            if (z < 0) != (rng.random() < shots.preparation_error[qubit]) and not leaked[wire]:
                _act(program, ideal, shot, wire, 1, repetition, last_step, depth)
    return True


@compiled_exactly
def _draw_events(
    program: DiagonalLayer,
    ideal: _Ideal,
    shot: _Shot,
    repetition: int,
    stop: int,
    depth: int,
    rng: np.random.Generator,
) -> bool:
    """Apply the events from one repetition up to another; return False if the shot is lost."""
    hazards, position = program.hazards, 0.0
    while hazards[-1] > 0:
        position += rng.standard_exponential()
        if position >= (stop - repetition) * hazards[-1]:
            break
        skipped, position = divmod(position, hazards[-1])
        repetition += int(skipped)
        if repetition >= stop:
            break
        index = np.searchsorted(hazards, position, side="right") - 1
        source, position = program.sources[index], hazards[index + 1]
        phase = repetition % len(program.wires)
        wire = program.wires[phase, source.qubit]
        z = shot.hidden[wire] * shot.flipped[wire] * ideal.signs[repetition, wire] * source.sign
        excited, uniform = z < 0 or shot.leaked[wire], rng.random()
        for choice in range(source.first, source.last):
            option = program.options[choice]
            if uniform < (option.if_1 if excited else option.if_0):
                for entry in range(option.first, option.last):
                    wire = program.wires[phase, program.actions[entry, 0]]
                    action = program.actions[entry, 1]
                    if action == LOSE:
                        return False
                    if not shot.leaked[wire]:
                        _act(program, ideal, shot, wire, action, repetition, source.step, depth)
                break
    return True


@compiled_exactly
def _act(
    program: DiagonalLayer,
    ideal: _Ideal,
    shot: _Shot,
    wire: int,
    action: int,
    repetition: int,
    step: int,
    depth: int,
) -> None:
    """Apply one event to a wire, and correct the terms that are still to come."""
    flipped, totals = shot.flipped, shot.totals
    if action == 2 or action == 3:
        totals[wire] += np.pi
    if action == 3:
        return
    for entry in range(program.terms_start[wire], program.terms_start[wire + 1]):
        index = program.terms_of[entry]
        term = program.terms[index]
        start = repetition + (term.step <= step)
        other = term.a + term.b - wire
        if not shot.leaked[other]:
            signs = term.sign_a * term.sign_b * flipped[wire] * flipped[other]
            to_come = term.angle * signs * ideal.remaining[start, index]
            totals[term.total] -= to_come if action == LEAK else 2 * to_come
        # Beside a leaked qubit, whose Z stays -1, a ZZ term is a Z term of the other qubit.
        if shot.leaked[other] != (action == LEAK) and other < len(shot.hidden):
            intact = other if action == LEAK else wire
            count = 0
            for later in range(start, depth):
                if later % len(program.wires) == term.phase:
                    count += ideal.signs[later, intact]
            sign = flipped[intact] * (term.sign_a if intact == term.a else term.sign_b)
            totals[intact] += (-1 if action == LEAK else 2) * term.angle * sign * count
    flipped[wire] = -flipped[wire]
    shot.leaked[wire] = action == LEAK
    if action in (JUMP, LEAK):
        shot.coherent[wire] = False


@compiled_exactly
def _add_slow_angles(
    slow: np.ndarray, coherent: np.ndarray, totals: np.ndarray, rng: np.random.Generator
) -> None:
    drawn, normal = -1, 0.0
    for index in range(len(slow)):
        angle, wire, total = slow[index, 0], slow[index, 1], slow[index, 2]
        if coherent[wire]:
            if angle != drawn:
                drawn, normal = angle, rng.standard_normal()
            totals[wire] += normal * totals[total]


@compiled_exactly
def _measure_coherent(
    program: DiagonalLayer,
    shot: _Shot,
    state: np.ndarray,
    work: np.ndarray,
    rng: np.random.Generator,
    outcomes: np.ndarray,
) -> bool:
    """Measure X on the coherent wires, a connected cluster at a time.

    A wire is measured as soon as its neighbours have joined the state vector, and then leaves it.
    """
    starts, neighbours, rank = program.neighbours_start, program.neighbours, program.rank
    hidden, coherent, totals = shot.hidden, shot.coherent, shot.totals
    n = len(coherent)
    # A wire's place is its bit in the state vector, or -1 before it joins.
    cluster, found, place, held = work[0], work[1], work[2], work[3]
    found[:], place[:] = 0, -1
    for seed in range(n):
        if found[seed] or not coherent[seed]:
            continue
        cluster[0], found[seed], size, visited = seed, 1, 1, 0
        while visited < size:
            wire = cluster[visited]
            visited += 1
            for entry in range(starts[wire], starts[wire + 1]):
                other = neighbours[entry, 0]
                if not coherent[other]:
                    totals[wire] += hidden[other] * totals[neighbours[entry, 1]]
                elif not found[other]:
                    cluster[size], found[other] = other, 1
                    size += 1
        if size == 1:
            mean = np.cos(totals[seed]) / np.cosh(2 * totals[n + seed])
            outcomes[seed] = 2 * rng.random() >= 1 + mean
            continue
        for unsorted in range(1, size):
            moving, slot = cluster[unsorted], unsorted
            while slot > 0 and rank[cluster[slot - 1]] > rank[moving]:
                cluster[slot] = cluster[slot - 1]
                slot -= 1
            cluster[slot] = moving
        state[0], width = 1, 0
        for member in range(size):
            wire = cluster[member]
            for entry in range(starts[wire] - 1, starts[wire + 1]):
                new = wire if entry < starts[wire] else neighbours[entry, 0]
                if not coherent[new] or place[new] >= 0:
                    continue
                if width == MAX_SWEPT_QUBITS:
                    return False
                _join(state, width, totals[new], totals[n + new])
                for link in range(starts[new], starts[new + 1]):
                    partner = place[neighbours[link, 0]]
                    if partner >= 0:
                        _couple(state, width, partner, totals[neighbours[link, 1]])
                place[new], held[width] = width, new
                width += 1
            outcomes[wire] = _measure_x(state, width, place[wire], rng.random())
            width -= 1
            for bit in range(place[wire], width):
                held[bit] = held[bit + 1]
                place[held[bit]] = bit
    return True


@compiled_exactly
def _join(state: np.ndarray, width: int, angle: float, logarithm: float) -> None:
    """Add a top qubit in the state exp((logarithm - i angle / 2) Z)|+⟩, up to a factor."""
    smaller = np.exp(-2 * abs(logarithm))
    zero = 1.0 if logarithm > 0 else smaller
    one = (smaller if logarithm > 0 else 1.0) * complex(np.cos(angle), np.sin(angle))
    size = 1 << width
    for index in range(size):
        state[size + index] = state[index] * one
        state[index] *= zero


@compiled_exactly
def _couple(state: np.ndarray, top: int, bit: int, angle: float) -> None:
    """Rotate the top qubit and another about ZZ, up to a phase."""
    phase, size = complex(np.cos(angle), np.sin(angle)), 1 << top
    for index in range(size):
        state[index + size * (1 - (index >> bit & 1))] *= phase


@compiled_exactly
def _measure_x(state: np.ndarray, width: int, bit: int, uniform: float) -> bool:
    """Measure one qubit, remove it from the state, and return whether it gave -1."""
    step, norm, overlap = 1 << bit, 0.0, 0.0
    for index in range(1 << width - 1):
        low = index + (index & -step)
        zero, one = state[low], state[low + step]
        norm += zero.real**2 + zero.imag**2 + one.real**2 + one.imag**2
        overlap += 2 * (zero.real * one.real + zero.imag * one.imag)
    minus = 2 * norm * uniform >= norm + overlap
    sign = -1.0 if minus else 1.0
    scale = 1 / np.sqrt(norm + sign * overlap)
    for index in range(1 << width - 1):
        low = index + (index & -step)
        state[index] = scale * (state[low] + sign * state[low + step])
    return minus
