"""The same transmons as density matrices, for the truth and as a check on the trajectories.

Nothing is deferred here. The state is that of the circuit's own frame, in which a virtual Z gate is
a rotation like any other, and so moves the phase of every error that comes off resonance.
"""

from collections import defaultdict
from functools import reduce
from itertools import product

import numpy as np
from scipy.linalg import expm

from benchmarks._transmons.schedule import schedule

_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
#: Decay and ZZ take turns, in steps so short that the product of their sizes is below this.
_SPLITTING = 1e-4


def _superoperator(kraus):
    return sum(np.kron(each, np.conj(each)) for each in kraus)


def _rotation(size, low, high, angle, phase):
    """Return a rotation between two basis states, about an axis in their XY plane."""
    matrix = np.eye(size, dtype=complex)
    matrix[low, low] = matrix[high, high] = np.cos(angle / 2)
    matrix[high, low] = -1j * np.sin(angle / 2) * np.exp(1j * phase)
    matrix[low, high] = -1j * np.sin(angle / 2) * np.exp(-1j * phase)
    return matrix


class Evolution:
    """A bound circuit on a chip, with one value of everything that differs between shots.

    Args:
        chip: The sizes of the errors.
        circuit: In the device's instructions.
        detuning: Each qubit's, in hertz; by default the chip's.
        gate_zz: A matrix in place of the chip's.
        phases: What to add to the phase of an off-resonant error, by (its name, qubit, qubit).
    """

    def __init__(self, chip, circuit, detuning=None, gate_zz=None, phases=None):
        self.chip, self.levels, self.clbits = chip, chip.levels, circuit.num_clbits
        self.actions, self.duration = schedule(circuit, chip)
        self.gate_zz = chip.gate_zz if gate_zz is None else gate_zz
        self.phases = defaultdict(float, phases or {})
        self.level = np.indices(chip.levels).reshape(chip.num_qubits, -1)
        self.z = np.where(self.level > 0, -1, 1)
        self.energy = -2 * np.pi * (chip.detuning if detuning is None else detuning) @ self.level
        for a, b in chip.zz_pairs:
            self.energy += np.pi / 2 * chip.zz[a, b] * self.z[a] * self.z[b]

    def __call__(self, states) -> dict[tuple[int, ...], np.ndarray]:
        """Take matrices with shape (any, size, size) to the same for each value of the bits."""
        # A branch's last entries are the records that resets have yet to act on.
        branches = {(0,) * (self.clbits + len(self.levels)): np.asarray(states, complex)}
        frames, now = np.zeros(len(self.levels)), 0.0
        for action in self.actions:
            after = defaultdict(float)
            for key, rho in branches.items():
                rho = self._wait(rho, action.time - now)
                for changes, part in self._act(rho, action, key, frames):
                    after[tuple(changes.get(i, bit) for i, bit in enumerate(key))] += part
            branches, now = after, action.time
            if action.name == "rz":
                frames[action.qubits] += float(action.angle)
        return {k[: self.clbits]: self._wait(v, self.duration - now) for k, v in branches.items()}

    def _act(self, rho, action, key, frames):
        """Return the outcomes of an action, each as the bits that it sets and a state."""
        a = action.qubits[0]
        if action.name == "measure":
            bit = action.clbit if action.clbit >= 0 else self.clbits + a
            return [({bit: value}, part) for value, part in enumerate(self._measure(rho, a))]
        if action.name == "x_if_1":
            flipped = self._apply(rho, [self._pauli(a, key[self.clbits + a])], [a])
            return [({self.clbits + a: 0}, flipped)]
        if action.name == "rz":
            return [({}, self._phase(rho, float(action.angle) * self.level[a]))]
        act = self._pulse if action.name in ("sx", "x") else self._gate
        return [({}, act(rho, action, frames))]

    def _pulse(self, rho, action, frames):
        chip, [a], turns = self.chip, action.qubits, 1 if action.name == "sx" else 2
        angle = turns * np.pi / 2 * (1 + getattr(chip, f"{action.name}_over_rotation")[a])
        rho = self._apply(rho, [_rotation(self.levels[a], 0, 1, angle, 0)], [a])
        for q in np.flatnonzero(chip.spill[a]):
            phase = chip.spill_beat[a, q] * action.time + frames[q] - frames[a]
            phase += self.phases["spill", a, q]
            spill = _rotation(self.levels[q], 0, 1, turns * chip.spill[a, q], phase)
            rho = self._apply(rho, [spill], [q])
        return self._depolarise(rho, [a], chip.pulse_depolarising[a])

    def _gate(self, rho, action, frames):
        chip = self.chip
        pair = a, b = chip.leaker_first(*action.qubits)
        first, second = self.level[a], self.level[b]
        phases = np.pi * (action.name == "cz") * (first == 1) * (second == 1)
        phases += chip.leaked_phase[pair] * (first == 2) * (second == 1)
        phases -= (float(action.angle) + self.gate_zz[pair]) / 2 * self.z[a] * self.z[b]
        rho = self._phase(rho, phases + chip.gate_z[a, b] * first + chip.gate_z[b, a] * second)
        width = self.levels[b]
        for name, low, amplitude, beat in (
            ("swap", 1, chip.swap[pair], chip.swap_beat[pair]),
            ("leakage", width + 1, np.sqrt(chip.leakage[pair]), chip.leak_beat[pair]),
        ):
            if amplitude:
                phase = beat * action.time + frames[a] - frames[b] + self.phases[name, a, b]
                size, angle = self.levels[a] * width, 2 * np.arcsin(amplitude)
                rho = self._apply(rho, [_rotation(size, low, low + width - 1, angle, phase)], pair)
        return self._depolarise(rho, pair, chip.gate_depolarising[pair])

    def _measure(self, rho, a):
        """Return the state with the record 0, and that with the record 1."""
        chip = self.chip
        low, high = self._collapse(rho, a)
        wrong_0, wrong_1 = chip.misread_0[a], chip.misread_1[a]
        parts = np.array(
            [(1 - wrong_0) * low + wrong_1 * high, wrong_0 * low + (1 - wrong_1) * high]
        )
        for q in set(range(chip.num_qubits)) - {a}:
            if chance := chip.readout_crosstalk[a, q]:
                low, high = self._collapse(parts, q)
                parts = (1 - chance) * parts + chance * (low + high[::-1])
            parts = self._phase(parts, chip.measure_turn[a, q] * self.level[q])
            flipped = self._phase(parts, np.pi * self.level[q])
            parts += chip.measure_dephasing[a, q] * (flipped - parts)
        chance = chip.measure_flip[a]
        return [(1 - chance) * p + chance * self._apply(p, [self._pauli(a, 1)], [a]) for p in parts]

    def _collapse(self, rho, q):
        level = self.level[q]
        same = level[:, None] == level
        return rho * (same & (level == 0)), rho * (same & (level > 0))

    def _wait(self, rho, time):
        if time <= 0:
            return rho
        chip = self.chip
        product_of_sizes = time**2 * np.pi * np.abs(chip.zz).max() / chip.t1.min()
        count = 1 + int(np.sqrt(product_of_sizes / _SPLITTING))
        decays = [expm(self._lindbladian(q) * time / count) for q in range(chip.num_qubits)]
        for _ in range(count):
            rho = self._phase(rho, -self.energy * time / count / 2)
            for q, decay in enumerate(decays):
                rho = self._transform(rho, decay, [q])
            rho = self._phase(rho, -self.energy * time / count / 2)
        return rho

    def _lindbladian(self, q):
        size, decay = self.levels[q], 1 / self.chip.t1[q]
        unit = np.eye(size)
        jumps = [np.sqrt(n * decay) * np.outer(unit[n - 1], unit[n]) for n in range(1, size)]
        jumps += [np.sqrt(0.5 / self.chip.t2[q] - decay / 4) * np.diag((-1) ** np.arange(size))]
        loss = sum(jump.T @ jump for jump in jumps)
        return _superoperator(jumps) - (np.kron(loss, unit) + np.kron(unit, loss)) / 2

    def _pauli(self, q, index):
        matrix = np.eye(self.levels[q], dtype=complex)
        matrix[:2, :2] = _PAULIS[index]
        return matrix

    def _depolarise(self, rho, qubits, chance):
        if not chance:
            return rho
        choices = product(*([self._pauli(q, index) for index in range(4)] for q in qubits))
        identity, *errors = (reduce(np.kron, choice) for choice in choices)
        kraus = [np.sqrt(chance / len(errors)) * error for error in errors]
        return self._apply(rho, [np.sqrt(1 - chance) * identity, *kraus], qubits)

    @staticmethod
    def _phase(rho, phases):
        return rho * np.exp(1j * (phases[:, None] - phases))

    def _apply(self, rho, kraus, qubits):
        return self._transform(rho, _superoperator(kraus), qubits)

    def _transform(self, rho, superoperator, qubits):
        axes = [1 + side * len(self.levels) + q for side in (0, 1) for q in qubits]
        front = range(len(axes))
        tensor = np.moveaxis(rho.reshape(-1, *self.levels, *self.levels), axes, front)
        tensor = (superoperator @ tensor.reshape(len(superoperator), -1)).reshape(tensor.shape)
        return np.moveaxis(tensor, front, axes).reshape(rho.shape)
