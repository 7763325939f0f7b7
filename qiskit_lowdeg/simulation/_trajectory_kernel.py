"""The compiled loop that draws shots of `_trajectories.Trajectories`.

States are not kept normalised. A leaked qubit is held in |1⟩, and is measured and put back there
after every step that acts on it.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._compiler import compiled_exactly
from qiskit_lowdeg.simulation._shots import Shots
from qiskit_lowdeg.simulation._trajectories import LEAK, MIXTURE, SLOW, Trajectories


@compiled_exactly
def sample(
    program: Trajectories,
    shots: Shots,
    rng: np.random.Generator,
    bits: np.ndarray,
    alive: np.ndarray,
) -> None:
    """Fill ``bits[qubit, shot]`` and ``alive[shot]``."""
    starts, bounds = program.bounds_start, program.bounds
    vectors = np.empty((2, 1 << np.diff(program.qubits_start).max()), np.complex128)
    diagonals = program.diagonals.copy()
    # The option that each mixture takes in each repetition; past its last, it does nothing.
    dice = np.zeros((shots.repetitions.max() + 1, len(starts) - 1), np.int64)
    # For each step, a slow angle or a uniform number.
    drawn = np.zeros(len(program.steps))
    for index, row in enumerate(shots.rows):
        for repetition in range(shots.repetitions[row]):
            for mixture in range(len(starts) - 1):
                uniform, option = rng.random(), starts[mixture]
                while option < starts[mixture + 1] and uniform >= bounds[option]:
                    option += 1
                dice[repetition, mixture] = option - starts[mixture]
        for cluster in range(len(program.qubits_start) - 1):
            first, last = program.qubits_start[cluster], program.qubits_start[cluster + 1]
            qubits = program.qubits[first:last]
            runs = program.runs[program.runs_start[cluster] : program.runs_start[cluster + 1]]
            state, spare = vectors[0, : 1 << len(qubits)], vectors[1, : 1 << len(qubits)]
            _prepare(state, qubits, shots, row, rng)
            _draw_slow_angles(program, runs, len(state), diagonals, drawn, rng)
            leaked = _evolve(
                program, runs, qubits, shots, index, dice, diagonals, drawn, state, spare, rng
            )
            if leaked < 0:
                alive[index] = False
                break
            for bit in range(len(qubits) - 1, -1, -1):
                qubit = qubits[bit]
                outcome = _measure_top(state, bit, shots.meas_basis[row, qubit], rng.random())
                bits[qubit, index] = outcome
                if leaked >> bit & 1:
                    bits[qubit, index] = 1 ^ shots.meas_sign[row, qubit]


@compiled_exactly
def _prepare(
    state: np.ndarray, qubits: np.ndarray, shots: Shots, row: int, rng: np.random.Generator
) -> None:
    state[0] = 1
    for bit, qubit in enumerate(qubits):
        sign = shots.prep_sign[row, qubit] ^ (rng.random() < shots.preparation_error[qubit])
        basis = shots.prep_basis[row, qubit]
        zero, one = 1.0 - sign, complex(sign, 0)
        if basis < 2:
            zero, one = 1.0, (1.0 - 2 * sign) * complex(1.0 - basis, basis)
        for index in range(1 << bit):
            state[index + (1 << bit)] = one * state[index]
            state[index] *= zero


@compiled_exactly
def _draw_slow_angles(
    program: Trajectories,
    runs: np.ndarray,
    size: int,
    diagonals: np.ndarray,
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw a cluster's slow angles for one shot, and include them in the runs' diagonals."""
    for run in runs:
        source = program.diagonals
        for number in range(run.first, run.last):
            step = program.steps[number]
            if step.kind == SLOW:
                drawn[number] = step.size * rng.standard_normal()
                phase = complex(np.cos(drawn[number]), np.sin(drawn[number]))
                for index in range(size):
                    value = source[run.diagonal + index]
                    diagonals[run.diagonal + index] = value * phase if index & step.mask else value
                source = diagonals


@compiled_exactly
def _evolve(
    program: Trajectories,
    runs: np.ndarray,
    qubits: np.ndarray,
    shots: Shots,
    shot: int,
    dice: np.ndarray,
    diagonals: np.ndarray,
    drawn: np.ndarray,
    state: np.ndarray,
    spare: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """Run a cluster through every repetition; return the bits that leaked, or -1 if it is lost."""
    steps, starts, entries, leaked = program.steps, program.entries_start, program.entries, 0
    row, measures, resets = shots.rows[shot], shots.records.shape[1] > 0, shots.resets.any()
    for repetition in range(shots.repetitions[row]):
        if measures:
            _record(state, qubits, shots, shots.record_offsets[shot] + repetition, rng)
        for run in runs:
            uneventful = run.diagonal >= 0
            for number in range(run.first, run.last):
                step = steps[number]
                if step.kind == MIXTURE:
                    uneventful &= step.first + dice[repetition, step.mixture] == step.last
                elif step.kind != SLOW:
                    drawn[number] = rng.random()
                    uneventful &= drawn[number] < step.size
            if uneventful:
                for index in range(len(state)):
                    state[index] *= diagonals[run.diagonal + index]
                continue
            for number in range(run.first, run.last):
                step = steps[number]
                if step.kind == SLOW:
                    phase = complex(np.cos(drawn[number]), np.sin(drawn[number]))
                    for index in range(len(state)):
                        if index & step.mask:
                            state[index] *= phase
                    continue
                chosen = step.first
                if step.kind == MIXTURE:
                    chosen += dice[repetition, step.mixture]
                    if chosen == step.last or starts[chosen] == starts[chosen + 1]:
                        continue
                _apply(entries, starts[chosen], starts[chosen + 1], step.mask, state, spare)
                if step.kind != MIXTURE and drawn[number] >= step.size:
                    left = drawn[number] * _norm(state) - _norm(spare)
                    while left >= 0:
                        chosen += 1
                        if chosen == step.last:
                            return -1
                        _apply(entries, starts[chosen], starts[chosen + 1], step.mask, state, spare)
                        left -= _norm(spare)
                    if step.kind == LEAK and chosen > step.first:
                        leaked |= step.mask
                for index in range(len(state)):
                    state[index] = spare[index]
                if leaked & step.mask:
                    _restore(state, leaked & step.mask, rng)
        if resets:
            _reset(state, spare, qubits, shots, leaked, rng)
        if len(shots.frames):
            flips, phases = 0, 0
            for bit in range(len(qubits)):
                letter = shots.frames[shots.frame_offsets[row] + repetition, qubits[bit]]
                flips |= int(letter == 1 or letter == 2) << bit
                phases |= int(letter >= 2) << bit
            _apply_pauli(state, spare, flips & ~leaked, phases)
        scale = 1 / np.sqrt(_norm(state))
        for index in range(len(state)):
            state[index] *= scale
    return leaked


@compiled_exactly
def _record(
    state: np.ndarray, qubits: np.ndarray, shots: Shots, line: int, rng: np.random.Generator
) -> None:
    for bit in range(len(qubits)):
        place = shots.record_place[qubits[bit]]
        if place >= 0:
            shots.records[line, place] = _collapse(state, 1 << bit, rng) >> bit


@compiled_exactly
def _reset(
    state: np.ndarray,
    spare: np.ndarray,
    qubits: np.ndarray,
    shots: Shots,
    leaked: int,
    rng: np.random.Generator,
) -> None:
    for bit in range(len(qubits)):
        if shots.resets[qubits[bit]] and not leaked >> bit & 1:
            wrong = int(rng.random() < shots.preparation_error[qubits[bit]])
            _apply_pauli(state, spare, _collapse(state, 1 << bit, rng) ^ wrong << bit, 0)


@compiled_exactly
def _apply(
    entries: np.ndarray, first: int, last: int, mask: int, state: np.ndarray, image: np.ndarray
) -> None:
    """Write an operator's image of the state."""
    image[:] = 0
    for number in range(first, last):
        row, column, value = entries[number].row, entries[number].column, entries[number].value
        base = 0
        while base < len(state):
            image[base + row] += value * state[base + column]
            # The next index whose bits in the mask are all zero.
            base = ((base | mask) + 1) & ~mask


@compiled_exactly
def _apply_pauli(state: np.ndarray, spare: np.ndarray, flips: int, phases: int) -> None:
    """Apply Z on the bits of ``phases``, then X on those of ``flips``."""
    for index in range(len(state)):
        parity = index & phases
        for shift in (8, 4, 2, 1):
            parity ^= parity >> shift
        spare[index ^ flips] = state[index] * (1.0 - 2 * (parity & 1))
    for index in range(len(state)):
        state[index] = spare[index]


@compiled_exactly
def _norm(state: np.ndarray) -> float:
    """Return the squared length."""
    total = 0.0
    for value in state:
        total += value.real**2 + value.imag**2
    return total


@compiled_exactly
def _collapse(state: np.ndarray, mask: int, rng: np.random.Generator) -> int:
    """Measure the qubits of the mask in Z, and return their bits in place."""
    left, found = rng.random() * _norm(state), 0
    for index, value in enumerate(state):
        weight = value.real**2 + value.imag**2
        if weight > 0 and left >= 0:
            left, found = left - weight, index & mask
    for index in range(len(state)):
        if index & mask != found:
            state[index] = 0
    return found


@compiled_exactly
def _restore(state: np.ndarray, mask: int, rng: np.random.Generator) -> None:
    """Measure the qubits of the mask in Z, and set them to |1⟩."""
    found = _collapse(state, mask, rng)
    for index in range(len(state)):
        if index & mask == found:
            state[index | mask] = state[index]
        if index & mask != mask:
            state[index] = 0


@compiled_exactly
def _measure_top(state: np.ndarray, bit: int, basis: int, uniform: float) -> bool:
    """Measure the highest qubit that is left; the rest remain in the first half of the state."""
    size, low, high = 1 << bit, 0.0, 0.0
    for index in range(size):
        zero, one = state[index], state[size + index]
        if basis < 2:
            one *= complex(1.0 - basis, -1.0 * basis)
            zero, one = zero + one, zero - one
            state[index], state[size + index] = zero, one
        low += zero.real**2 + zero.imag**2
        high += one.real**2 + one.imag**2
    minus = uniform * (low + high) >= low
    if minus:
        for index in range(size):
            state[index] = state[size + index]
    return minus
