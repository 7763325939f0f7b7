"""A Clifford circuit with the measured noise, twirled, as a circuit for stim.

Every error is an independent Pauli, so stim needs no approximation for its detector error model.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import linalg

from qiskit_lowdeg._circuits import measuring
from qiskit_lowdeg._circuits.steps import Step, describe, opened, steps_of
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._layer import is_classical, is_measurement
from qiskit_lowdeg._model import generator, record_chain
from qiskit_lowdeg._model.fitted import FittedBlock, MeasuredQubit
from qiskit_lowdeg._model.one_use import block_ptm
from qiskit_lowdeg._paulis import LETTERS, digits
from qiskit_lowdeg._prediction import noisy_circuit, request, schedule
from qiskit_lowdeg._prediction.library import Library
from qiskit_lowdeg._prediction.noisy_circuit import Noise, SlowTurn
from qiskit_lowdeg._report.device import layer_warnings, some_qubits

try:
    import stim
except ImportError as error:
    raise ImportError("to_stim needs stim: pip install 'qiskit-lowdeg[stim]'.") from error

# stim splits an error of several detectors into errors that the circuit has. So wherever a Y or a
# joint error stands, the X and the Z of each of its qubits stand too, with at least this chance.
_LEAST_CHANCE = 1e-12
_LEAST_FIDELITY = 1e-6  # a Pauli that is erased has no rate
_X, _Z = 1, 3
#: A Pauli, as pairs of a qubit and a letter, in ascending order.
_Pauli = tuple[tuple[int, int], ...]


def stim_circuit(device: DeviceModel, circuit: Any) -> tuple[stim.Circuit, list[str]]:
    """Return the noisy circuit, and what the user should hear about it."""
    steps = request.bound_steps(circuit)
    if others := [x for x in steps if not (x.is_gate or x.is_wait or is_classical(x.operation))]:
        raise ValueError(
            f"The circuit holds {describe(others)}, but to_stim takes only Clifford gates, delays, "
            "barriers, measurements and resets. It takes no control flow."
        )
    used = sorted(measuring.used_qubits(steps))
    if absent := set(used) - device.readout.keys():
        raise ValueError(
            f"Preparation and readout were not measured on {some_qubits(absent)}. Transpile the "
            "circuit, and measure what it needs with LowDegreeNoiseTomography.for_circuit."
        )
    library, lines = Library(device, used), []
    for qubit in used:
        lines += [f"R {qubit}", _error(device.preparation[qubit].value, ((qubit, _X),))]
    known: dict[Hashable, list[str]] = {}  # the rounds of a code are alike
    for stretch in measuring.stretches(steps):
        order = tuple(step.qubits for step in stretch.steps)
        if (key := (stretch.kind, order, measuring.timeline(stretch.steps))) not in known:
            known[key] = _StretchWriter(library).write(stretch)
        lines += ["TICK", *known[key]]
    return stim.Circuit("\n".join(lines)), [*layer_warnings(device), *library.notes]


class _StretchWriter:
    """Writes the lines of one stretch. Errors gather until a gate meets their qubits."""

    def __init__(self, library: Library) -> None:
        self.library, self.device = library, library.device
        self.lines: list[str] = []
        self.rates: dict[_Pauli, float] = defaultdict(float)

    def write(self, stretch: measuring.Stretch) -> list[str]:
        if stretch.kind == measuring.LOOSE:
            raise ValueError(stretch.complaint)
        for step in (step for step in stretch.steps if step.is_gate):
            ptm = self.library.ideal(step)
            if np.abs(ptm).max(axis=0).min() < 1 - 1e-6:
                raise ValueError(f"stim takes only Clifford gates, and {describe([step])} is none.")
        if stretch.kind == measuring.LAYER:
            self._layer(stretch.steps)
            return self.lines
        self._gates([step for step in stretch.steps if not is_classical(step.operation)])
        for (qubit,) in (step.qubits for step in stretch.steps if is_measurement(step.operation)):
            self.lines.append(f"M({_chance(self.device.readout[qubit].value.mean())}) {qubit}")
        return self.lines

    def _gates(self, steps: list[Step]) -> None:
        schedule.check_measured(self.device, steps, False)
        for qubits, action in noisy_circuit.untwirled(self.library, steps, None):
            if isinstance(action, Noise):
                self._add(qubits, linalg.expm(action.source.parameters.generator * action.amount))
            elif isinstance(action, SlowTurn):
                variance = self.library.slow_noise(action.qubit).value * action.seconds**2
                self.rates[((action.qubit, _Z),)] += variance / 4
            else:
                self._ideal(qubits, action)
        self._flush(self.library.used)

    def _layer(self, steps: list[Step]) -> None:
        """Write a layer that measures, with all that it does to the other qubits."""
        layer = self._matching(steps)
        chains = {layer.qubits[x.block.qubits[0]]: x for x in layer.model.measured}
        if layer.site == "before":
            self._spectators(layer)
        for step in steps:
            if step.is_gate:
                self._ideal(step.qubits, self.library.ideal(step))
            elif is_classical(step.operation):
                (qubit,), chain = step.qubits, chains[step.qubits[0]]
                before, wrong, after = self._chances(qubit, chain)
                if is_measurement(step.operation):
                    self.lines += [_error(before, ((qubit, _X),)), f"M({wrong}) {qubit}"]
                else:
                    self.lines.append(f"R {qubit}")
                if not (is_measurement(step.operation) and chain.block.resets):
                    self.lines.append(_error(after, ((qubit, _X),)))
        if layer.site == "after":
            self._spectators(layer)

    def _matching(self, steps: list[Step]) -> DeviceLayer:
        """Return the measured layer with these instructions, if possible with the same delays."""
        layers = [x for x in self.device.measuring if self.library.used <= set(x.qubits)]
        for delays in True, False:
            for layer in layers:
                own = opened(steps_of(layer.circuit, layer.qubits))
                own = (x for x in own if not (x.is_wait and self.library.used.isdisjoint(x.qubits)))
                if measuring.timeline(own, delays) == measuring.timeline(steps, delays):
                    if not delays:
                        note = f"The layer of {describe(steps)} was measured with other delays."
                        self.library.notes[note] = None
                    return layer
        raise ValueError(
            f"The layer of {describe(steps)} was not measured on all the circuit's qubits. Measure "
            "what the circuit needs with LowDegreeNoiseTomography.for_circuit."
        )

    def _chances(self, qubit: int, chain: MeasuredQubit) -> tuple[float, float, float]:
        """Return the chances of a flip before the record, a wrong record, and an error after it.

        They are those of a random bit, in the gauge of the device's gates as far as that leaves
        none of them negative.
        """
        common = (1 - self.device.prepared_length(qubit).value) / 2
        move = common - chain.chances[record_chain.PREPARATION].mean()
        means = (chain.chances + move * record_chain.gauge(chain.block)).mean(axis=1)
        before, wrong, after = means[[record_chain.BEFORE, record_chain.WRONG, record_chain.AFTER]]
        if chain.block.measures and chain.block.resets:
            wrong, after = _not_negative(np.array([wrong, after]))
        else:
            before, after = _not_negative(np.array([before, after]))
        return _chance(before), _chance(wrong), _chance(after)

    def _spectators(self, layer: DeviceLayer) -> None:
        for block in layer.blocks:
            fitted = block.fitted
            self._add(
                block.qubits,
                block_ptm(fitted)[0] if isinstance(fitted, FittedBlock) else fitted.ptm,
            )
        # Each block has been given the errors that it shares, as if they were its own.
        for term, size in layer.model.independent_terms().items():
            pauli, rate = layer.pauli_of(term), term.rate(size).value
            self.rates[self._sparse(pauli)] += rate
            for qubits in (layer.blocks[index].qubits for index in term.blocks):
                self.rates[self._sparse({q: pauli.get(q, 0) for q in qubits})] -= rate
        self._flush(self.library.used)

    def _sparse(self, letters: Mapping[int, int]) -> _Pauli:
        return tuple(sorted((q, x) for q, x in letters.items() if x and q in self.library.used))

    def _add(self, qubits: Sequence[int], ptm: np.ndarray) -> None:
        """Add the twirl of a channel. What leaks counts as a qubit that has lost its state."""
        logarithms = np.log(np.maximum(np.append(1, ptm.diagonal()[1:]), _LEAST_FIDELITY))
        rates = generator.signs(len(qubits)) @ logarithms / len(ptm)
        for letters, rate in zip(digits(4, len(qubits)).tolist(), rates, strict=True):
            self.rates[self._sparse(dict(zip(qubits, letters, strict=True)))] += rate

    def _flush(self, qubits: Iterable[int]) -> None:
        """Write the errors that touch some qubits.

        Errors that flip the same bits, such as X and Y, are known far better together than apart.
        So it is their sum that is kept if one of them is negative.
        """
        met, groups = set(qubits), defaultdict(list)
        for pauli in [x for x in self.rates if any(qubit in met for qubit, _ in x)]:
            flipped = tuple(qubit for qubit, letter in pauli if letter != _Z)
            groups[flipped or pauli[0][0]].append(pauli)
        chances: dict[_Pauli, float] = {}
        for paulis in groups.values():
            rates = _not_negative(np.array([self.rates.pop(pauli) for pauli in paulis]))
            chances |= dict(zip(paulis, generator.flip_probability(rates)[0], strict=True))
        chances = {pauli: chance for pauli, chance in chances.items() if chance > _LEAST_CHANCE}
        on = sorted({qubit for pauli in chances for qubit, _ in pauli})
        parts = {((qubit, letter),): _LEAST_CHANCE for qubit in on for letter in (_X, _Z)}
        self.lines += [_error(chance, pauli) for pauli, chance in (parts | chances).items()]

    def _ideal(self, qubits: Sequence[int], ptm: np.ndarray) -> None:
        self._flush(qubits)
        for gate in _stim_gates(np.rint(ptm).astype(np.int8).tobytes()):
            targets = (str(qubits[target.value]) for target in gate.targets_copy())
            self.lines.append(f"{gate.name} {' '.join(targets)}")


def _not_negative(sizes: np.ndarray) -> np.ndarray:
    """Shot noise can make a small rate negative. The others then give way, to keep the sum."""
    kept = sizes.clip(0)
    return kept * max(sizes.sum(), 0) / kept.sum() if kept.any() else kept


def _chance(value: float) -> float:
    return float(np.clip(value, 0, 1))


def _error(chance: float, pauli: _Pauli) -> str:
    if not chance > 0:
        return ""
    if len(pauli) == 1:
        return f"{LETTERS[pauli[0][1]]}_ERROR({_chance(chance)}) {pauli[0][0]}"
    return f"E({_chance(chance)}) " + " ".join(f"{LETTERS[x]}{qubit}" for qubit, x in pauli)


@cache
def _stim_gates(entries: bytes) -> stim.Circuit:
    """Return a Clifford gate on the first qubits, from its PTM; by stim's name if it has one."""
    flat = np.frombuffer(entries, np.int8)
    width = len(flat).bit_length() // 4
    ptm = flat.reshape(4**width, -1)

    def image(pauli: int) -> stim.PauliString:
        row = int(np.abs(ptm[:, pauli]).argmax())
        return stim.PauliString(digits(4, width)[row].tolist()) * int(ptm[row, pauli])

    xs, zs = ([image(letter * 4**place) for place in range(width)] for letter in (_X, _Z))
    tableau = stim.Tableau.from_conjugated_generators(xs=xs, zs=zs)
    for name, gate in sorted(stim.gate_data().items()):
        fixed = gate.is_unitary and (gate.is_single_qubit_gate or gate.is_two_qubit_gate)
        if fixed and gate.tableau == tableau:
            return stim.Circuit(f"{name} {' '.join(map(str, range(width)))}")
    return tableau.to_circuit()
