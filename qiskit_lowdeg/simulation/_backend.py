"""The noise that a backend reports for a layer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay, Gate
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target
from qiskit.utils import apply_prefix

from qiskit_lowdeg._checks import as_qubits
from qiskit_lowdeg._layer import is_classical, split_layer
from qiskit_lowdeg._paulis import unitary_ptm
from qiskit_lowdeg.simulation._arguments import as_angles
from qiskit_lowdeg.simulation._channels import depolarising_ptm, relaxation_ptm
from qiskit_lowdeg.simulation._clusters import Channel

# Backends mark a broken gate with an error of 1.
_BROKEN = 0.5


class ReportedDevice:
    """What a backend reports about a layer's qubits, numbered as the layer numbers them.

    Args:
        layer: The layer of gates.
        backend: A backend, or only its ``Target``, which holds no ZZ or preparation errors.
        physical_qubits: Where the layer's qubits are on the backend; by default 0, 1, ...
    """

    def __init__(self, layer: QuantumCircuit, backend: Any, physical_qubits: Any) -> None:
        blocks = split_layer(layer)
        target = backend if isinstance(backend, Target) else getattr(backend, "target", None)
        if not isinstance(target, Target):
            raise ValueError(f"backend must be a backend or a Target, not {backend!r}.")
        width = layer.num_qubits
        chosen = range(width) if physical_qubits is None else physical_qubits
        self.physical = as_qubits(chosen, target.num_qubits, "physical_qubits")
        if len(self.physical) != width:
            raise ValueError(
                f"The layer has {width} qubits, but physical_qubits has {len(self.physical)}."
            )
        self.target = target
        self.properties = backend.properties() if hasattr(backend, "properties") else None
        #: Each gate's qubits, process infidelity and seconds.
        self.gates: list[tuple[tuple[int, ...], float, float]] = []
        clock = np.zeros(width)
        pulses: dict[int, list[tuple[float, Any]]] = {qubit: [] for qubit in range(width)}
        delayed = set()
        for instruction in layer.data:
            operation = instruction.operation
            qubits = [layer.find_bit(qubit).index for qubit in instruction.qubits]
            if not qubits:
                continue
            seconds = 0.0
            if isinstance(operation, Delay):
                seconds = self._delay_seconds(operation)
                delayed.add(tuple(qubits))
            elif is_classical(operation):
                seconds = self._measurement_seconds(operation.name, qubits[0])
            elif not isinstance(operation, Barrier):
                error, seconds = self._gate(operation.name, qubits)
                # Backends report 1 - the average gate fidelity.
                self.gates.append((tuple(qubits), error * (1 + 0.5 ** len(qubits)), seconds))
                pulses[qubits[0]].append((clock[qubits].max() + seconds / 2, operation))
            clock[qubits] = clock[qubits].max() + seconds
        #: The layer's length in seconds.
        self.duration = float(clock.max())
        # The pulses of each waiting qubit that has any, if together they keep Z as ±Z.
        self._echoes = {
            block.qubits[0]: pulses[block.qubits[0]]
            for block in blocks
            if block.qubits in delayed and pulses[block.qubits[0]] and abs(block.ptm[3, 3]) > 0.999
        }

    def left_by_echoes(self, qubits: Sequence[int]) -> float:
        """Return the share of a steady rotation about these qubits' Z that their pulses leave.

        It is the mean, over the layer, of the sign with which that Z at each moment is the Z at the
        end. A pulse acts in the middle of its time.
        """
        pulses = [(*pulse, qubit) for qubit in qubits for pulse in self._echoes.get(qubit, ())]
        if not (pulses and self.duration):
            return 1.0
        later, total, end = dict.fromkeys(qubits, np.eye(4)), 0.0, self.duration
        for time, gate, qubit in [*sorted(pulses, key=lambda x: x[0])[::-1], (0.0, None, 0)]:
            total += (end - time) * np.prod([ptm[3, 3] for ptm in later.values()])
            if gate is not None:
                later[qubit], end = later[qubit] @ unitary_ptm(Operator(gate).data), time
        return float(total / self.duration)

    def incoherent_errors(self, duration: float) -> list[Channel]:
        """Return depolarising noise for each gate, then each qubit's relaxation over the layer.

        A reported gate error includes relaxation during the gate, so only the rest depolarises.
        """
        channels = []
        for qubits, infidelity, seconds in self.gates:
            relaxed = np.prod([np.trace(self._relaxation(q, seconds)) / 4 for q in qubits])
            # Depolarising with probability p takes a fidelity F to (1 - p) F + p / 4ⁿ. Solve that
            # for the reported fidelity; the depolarising noise's infidelity is p (1 - 1/4ⁿ).
            fully_mixed = 0.25 ** len(qubits)
            if relaxed > 1 - infidelity:
                rest = (1 - fully_mixed) * (relaxed - 1 + infidelity) / (relaxed - fully_mixed)
                channels.append(Channel(qubits, depolarising_ptm(len(qubits), rest)))
        for qubit in range(len(self.physical)):
            relaxation = self._relaxation(qubit, duration)
            relaxation[3, 0] *= self.left_by_echoes([qubit])  # an inverted qubit decays upwards
            channels.append(Channel((qubit,), relaxation))
        return channels

    def rotations(
        self, duration: float, z_angles: Any, zz_angles: Any, seed: Any
    ) -> dict[tuple[int, ...], float]:
        """Return the Z and ZZ angles that are not zero, by their qubits."""
        rng, n, frequencies = np.random.default_rng(seed), len(self.physical), self.zz_frequencies()
        if zz_angles is None:
            zz_angles = [np.pi * frequency * duration for frequency in frequencies.values()]
        single = as_angles(z_angles, "z_angles", n, rng)
        double = as_angles(zz_angles, "zz_angles", len(frequencies), rng)
        places: list[tuple[int, ...]] = [*((qubit,) for qubit in range(n)), *frequencies]
        angles = np.append(single, double) * [self.left_by_echoes(on) for on in places]
        return {on: angle for on, angle in zip(places, angles, strict=True) if angle}

    def zz_frequencies(self) -> dict[tuple[int, int], float]:
        """Return ζ in hertz for every coupler among the layer's qubits; 0 if none is reported."""
        reported = {
            entry.name: apply_prefix(entry.value, entry.unit)
            for entry in getattr(self.properties, "general", None) or []
            if entry.name.startswith("zz_")
        }
        number = {physical: qubit for qubit, physical in enumerate(self.physical)}
        coupling_map, frequencies = self.target.build_coupling_map(), {}
        for a, b in [] if coupling_map is None else coupling_map.get_edges():
            if a in number and b in number:
                pair = min(number[a], number[b]), max(number[a], number[b])
                frequencies[pair] = reported.get(f"zz_{a}{b}", reported.get(f"zz_{b}{a}", 0.0))
        return dict(sorted(frequencies.items()))

    def preparation_errors(self) -> np.ndarray:
        """Return each qubit's ``init_error``, or 0."""
        return np.array([self._of_qubit(q, "init_error", 0.0) for q in self.physical])

    def readout_errors(self, preparation_error: np.ndarray) -> np.ndarray:
        """Return the chances of reading 0 as 1 and 1 as 0, each for every qubit.

        Reported chances include the error of preparation, which is taken out as far as they allow.
        """
        measure, chances = dict(self.target).get("measure", {}), []
        for qubit in self.physical:
            mean = getattr(measure.get((qubit,)), "error", None) or 0.0
            names = "prob_meas1_prep0", "prob_meas0_prep1"
            chances.append([self._of_qubit(qubit, name, mean) for name in names])
        reported, polarisation = np.transpose(chances), 1 - 2 * preparation_error
        share = preparation_error / np.where(polarisation > 0, polarisation, np.inf)
        return np.clip(reported - share * (1 - reported.sum(axis=0)), 0, 1)

    def _of_qubit(self, physical: int, name: str, default: float) -> float:
        listed = {} if self.properties is None else self.properties.qubit_property(physical)
        return float(listed[name][0]) if name in listed else default

    def _relaxation(self, qubit: int, seconds: float) -> np.ndarray:
        listed = self.target.qubit_properties
        properties = listed[self.physical[qubit]] if listed else None
        t1, t2 = (getattr(properties, name, None) or np.inf for name in ("t1", "t2"))
        return relaxation_ptm(-np.expm1(-seconds / t1), np.exp(-seconds / min(t2, 2 * t1)))

    def _delay_seconds(self, delay: Delay) -> float:
        if delay.unit == "dt" and self.target.dt:
            return delay.duration * self.target.dt
        if delay.unit in ("dt", "expr"):
            raise ValueError("Give each delay of the layer a fixed duration in seconds.")
        return apply_prefix(delay.duration, delay.unit)

    def _measurement_seconds(self, name: str, qubit: int) -> float:
        if not self.target.instruction_supported(name, on := (self.physical[qubit],)):
            raise ValueError(f"The backend has no '{name}' on physical qubit {on[0]}.")
        return getattr(self.target[name].get(on), "duration", None) or 0.0

    def _gate(self, name: str, qubits: list[int]) -> tuple[float, float]:
        """Return a gate's error and duration; for one that is not native, a native gate's."""
        target, physical = self.target, tuple(self.physical[qubit] for qubit in qubits)
        for candidate in [name, "sx", "cz", "ecr", "cx", *sorted(target.operation_names)]:
            for on in (physical, physical[::-1]):
                if candidate not in target or not target.instruction_supported(candidate, on):
                    continue
                if not isinstance(target.operation_from_name(candidate), Gate):
                    continue
                properties = target[candidate].get(on)
                error = getattr(properties, "error", None) or 0.0
                if error >= _BROKEN:
                    raise ValueError(
                        f"The backend reports an error of {error:g} for {candidate} on physical "
                        f"qubits {list(physical)}. Leave that gate out of the layer."
                    )
                return error, getattr(properties, "duration", None) or 0.0
        raise ValueError(
            f"The backend has no gate on physical qubits {list(physical)}, where the layer has "
            f"'{name}'. Choose physical_qubits that are coupled."
        )
