"""What one use of a bare layer does, from density matrices.

The noise stands after the ideal layer. Qubits that a quantity does not name are maximally mixed.
Everything is averaged over slow noise, drift and the phases of the off-resonant errors.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Operator, Pauli, pauli_basis

from benchmarks._transmons.dense import Evolution
from benchmarks._transmons.schedule import schedule


class Truth:
    """The layer is in the device's instructions, and its qubit i is the device's qubit i.

    Attributes:
        duration: Of the layer, in seconds.
        blocks: The qubits of each gate, and each idle qubit.
        preparation_error: For each qubit, without the failures of the reset between shots.
    """

    def __init__(self, chip, layer, during):
        self._chip, self._layer, self._during = chip, layer, during
        self._actions, self.duration = schedule(layer, chip)
        self.preparation_error = chip.preparation
        self._level = np.indices(chip.levels).reshape(chip.num_qubits, -1)
        self._ptms = {}
        block_of = [{q} for q in range(layer.num_qubits)]
        ideal = QuantumCircuit(chip.num_qubits)
        for _, name, qubits, angle, _ in self._actions:
            joined = set().union(*(block_of[q] for q in qubits))
            block_of = [joined if q in joined else block for q, block in enumerate(block_of)]
            if name not in ("measure", "x_if_1"):
                getattr(ideal, name)(*[float(angle)] * ("rz" in name), *qubits)
        self.blocks = sorted({tuple(sorted(block)) for block in block_of})
        self._ideal = Operator(ideal).data

    def _evolutions(self):
        """Yield a few evolutions whose first and second moments are those of all shots.

        Each random quantity goes round a circle, at a harmonic of its own.
        """
        chip, couplers = self._chip, {a.qubits for a in self._actions if len(a.qubits) == 2}
        couplers = sorted({chip.leaker_first(*pair) for pair in couplers})
        driven = sorted({a.qubits[0] for a in self._actions if a.name in ("sx", "x")})
        beats = [(name, *pair) for name in ("swap", "leakage") for pair in couplers]
        beats += [("spill", a, q) for a in driven for q in np.flatnonzero(chip.spill[a])]
        drift = chip.drift_at(np.linspace(*self._during, 4001))
        ratio = np.maximum(self.duration / chip.memory_time, 1e-6)
        remembered = 2 * (np.expm1(-ratio) + ratio) / ratio**2
        variance = chip.slow_noise**2 + drift.var(axis=1) + remembered * chip.memory_noise**2
        normals = chip.num_qubits + len(couplers)
        circles = len(beats) + (normals + 1) // 2
        for turn in np.arange(2 * circles + 1) / (2 * circles + 1):
            angles = 2 * np.pi * turn * np.arange(1, circles + 1) + 1
            rest = angles[len(beats) :]
            normal = np.sqrt(2) * np.concatenate([np.cos(rest), np.sin(rest)])
            detuning = chip.detuning + drift.mean(axis=1)
            detuning += np.sqrt(variance) * normal[: chip.num_qubits]
            gate_zz = chip.gate_zz.copy()
            for pair, value in zip(couplers, normal[chip.num_qubits :], strict=False):
                gate_zz[pair] += value * chip.gate_zz_noise[pair]
            phases = dict(zip(beats, angles, strict=False))
            yield Evolution(chip, self._layer, detuning, gate_zz, phases)

    def _average(self, states, read):
        """Return the mean of what ``read`` takes from the final states, for each record."""
        evolutions, means = list(self._evolutions()), defaultdict(float)
        for evolution in evolutions:
            for record, final in evolution(states).items():
                means[record] += read(final) / len(evolutions)
        return means

    def _lifted(self, matrices, qubits, others):
        """Put matrices of some qubits among all levels, times ``others`` on the other qubits."""
        own = self._level[list(qubits)]
        index, inside = 2 ** np.arange(len(qubits)) @ (own % 2), (own < 2).all(axis=0)
        return matrices[:, index[:, None], index] * (inside[:, None] & inside & others)

    def ptm(self, qubits) -> np.ndarray:
        """Return the noise's transfer matrix, with ``qubits[0]`` the least significant."""
        qubits, width = tuple(qubits), self._chip.num_qubits
        if qubits not in self._ptms:
            basis = pauli_basis(len(qubits))
            wide = np.array([p.apply_layout(list(qubits), width).to_matrix() for p in basis])
            inputs = self._ideal.conj().T @ wide @ self._ideal / 2**width
            rest = np.delete(self._level, qubits, axis=0)
            traced = (rest[:, :, None] == rest[:, None]).all(axis=0)
            readers = self._lifted(basis.to_matrix(array=True), qubits, traced)
            readers = readers.conj().reshape(len(basis), -1)
            parts = self._average(
                self._lifted(inputs, range(width), True),
                lambda final: (readers @ final.reshape(len(basis), -1).T).real,
            )
            self._ptms[qubits] = sum(parts.values())
        return self._ptms[qubits]

    def chi(self, qubits) -> np.ndarray:
        """Return χ, whose trace is 1 less what leaks."""
        return Chi(PTM(self.ptm(qubits))).data / 2 ** len(qubits)

    def infidelity(self, qubits) -> float:
        """Return 1 - χ[I,I] of some qubits. What leaks from them counts as lost."""
        return 1 - np.trace(self.ptm(qubits)) / 4 ** len(qubits)

    @property
    def fidelity(self) -> float:
        """The process fidelity of the whole layer. For five qubits it takes about a minute."""
        return 1 - self.infidelity(range(self._layer.num_qubits))

    def angle(self, pauli: str, qubits) -> float:
        """Return θ of exp(-iθP/2), where letter i of ``pauli`` acts on ``qubits[i]``.

        It is the mean angle by which the Paulis that anticommute with P turn about it.
        """
        axis, basis, ptm = Pauli(pauli[::-1]), pauli_basis(len(qubits)), self.ptm(qubits)
        turned = np.flatnonzero(basis.anticommutes(axis))
        generator = PTM(Operator(np.eye(2 ** len(qubits)) - 1j * axis.to_matrix())).data.real / 2
        square = np.ix_(turned, turned)
        return np.arctan2(np.sum(generator[square] * ptm[square]), np.trace(ptm[square]))

    def _transitions(self, qubit):
        """Return, for each record, the chances [first level, last level] of a qubit."""
        chosen = self._level[qubit] == np.arange(self._chip.levels[qubit])[:, None]
        starts = chosen & (np.delete(self._level, qubit, axis=0) < 2).all(axis=0)
        states = [np.diag(start / start.sum()) for start in starts]
        return self._average(states, lambda final: np.einsum("aii,bi->ab", final.real, chosen))

    @cached_property
    def _chances(self):
        return [sum(self._transitions(q).values()) for q in range(self._chip.num_qubits)]

    @property
    def leakage(self) -> np.ndarray:
        """The population that each qubit loses in the layer, if it is maximally mixed."""
        return np.array([chances[:2, 2:].sum() / 2 for chances in self._chances])

    @property
    def return_rate(self) -> np.ndarray:
        """The share of each qubit's leaked population that returns; NaN if it cannot leak."""
        return np.array([c[2, :2].sum() if len(c) == 3 else np.nan for c in self._chances])

    def measurement(self, qubit) -> dict[str, float]:
        """Return the errors of a qubit that the layer measures or resets, and does not drive.

        A misread is a wrong record while the state stays, and a flip is a change of the state.
        ``reset_error`` is the chance that the maximally mixed qubit does not end in |0>.
        """
        own = [action for action in self._actions if action.qubits == (qubit,)]
        clbits = [action.clbit for action in own if action.clbit >= 0]
        chances = self._chances[qubit]
        found = dict.fromkeys(["misread_0", "misread_1", "flip_0", "flip_1", "reset_error"], np.nan)
        if any(action.name == "x_if_1" for action in own):
            return found | {"reset_error": 1 - chances[:2, 0].mean()}
        if not clbits:
            raise ValueError(f"The layer neither measures nor resets qubit {qubit}.")
        records = self._transitions(qubit).items()
        for state in 0, 1:
            wrong = [part[state, state] for bits, part in records if bits[clbits[0]] != state]
            found[f"misread_{state}"] = sum(wrong)
            found[f"flip_{state}"] = 1 - chances[state, state]
        return found

    @cached_property
    def readout_error(self) -> np.ndarray:
        """Each qubit's chance of a wrong record, for perfect |0> and |1>, when all are measured."""
        layer = QuantumCircuit(self._layer.num_qubits)
        layer.measure_all()
        starts = np.flatnonzero((self._level < 2).all(axis=0))
        states = [np.diag(row) for row in np.eye(self._level.shape[1])[starts]]
        levels, wrong = self._level[: layer.num_qubits, starts], 0
        for record, final in Evolution(self._chip, layer)(states).items():
            wrong += (levels != np.array(record)[:, None]) @ np.einsum("aii->a", final.real)
        return wrong / len(starts)

    def pulse_infidelity(self, qubits) -> float:
        """Return the infidelity of some qubits when every qubit gets a pair of ``sx`` pulses.

        It is the mean for ``sx rz(0) sx``, which is an X, and ``sx rz(π) sx``, which is a Z.
        """
        found = []
        for angle in 0, np.pi:
            pulses = QuantumCircuit(self._layer.num_qubits)
            pulses.sx(pulses.qubits)
            pulses.rz(angle, pulses.qubits)
            pulses.sx(pulses.qubits)
            found.append(Truth(self._chip, pulses, self._during).infidelity(qubits))
        return np.mean(found)
