"""Time the simulator beside Aer and stim, on the same layers, noise and settings.

Each peer runs as many of the settings as it can in a few seconds; the tables give time per shot.
Neither peer has slow noise or leakage, and stim has no rotations or decay, so on the test devices
the peers do a smaller job than the simulator.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit.circuit.library import ECRGate
from qiskit_aer import AerSimulator
from qiskit_aer.noise import (
    NoiseModel,
    ReadoutError,
    amplitude_damping_error,
    depolarizing_error,
    pauli_error,
)

from benchmarks._test_devices import Device, device
from qiskit_lowdeg import Settings, draw_settings
from qiskit_lowdeg._snapshots.drawing import draw
from qiskit_lowdeg.simulation import PlantedNoise, simulate

DEPOLARISING, FLIP, READOUT, ANGLE = 0.005, 0.006, 0.01, 0.04
DEEP = (0, 1, 2, 4, 8, 16, 32)
_PEER_SECONDS = 3.0


def _aer(method: str) -> AerSimulator:
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError(READOUT + (1 - 2 * READOUT) * np.eye(2)))
    return AerSimulator(method=method, noise_model=model, max_parallel_threads=1)


class Case:
    """CZs on neighbouring qubits, with depolarising noise, a far XX flip and readout error.

    Each of ``links`` is a pair of qubits with a ZZ rotation, which stim cannot simulate.
    """

    def __init__(self, num_qubits: int, links: list[tuple[int, int]]) -> None:
        self.n, self.links = num_qubits, links
        self.layer, self.noisy = QuantumCircuit(num_qubits), QuantumCircuit(num_qubits)
        self.noise = PlantedNoise(num_qubits).add_readout_error(READOUT)
        error, far = depolarizing_error(DEPOLARISING * 16 / 15, 2), [0, num_qubits - 1]
        for qubit in range(0, num_qubits, 2):
            self.layer.cz(qubit, qubit + 1)
            self.noisy.cz(qubit, qubit + 1)
            self.noisy.append(error, [qubit, qubit + 1])
            self.noise.add_channel(error, [qubit, qubit + 1])
        for link in links:
            self.noisy.rzz(ANGLE, *link)
            self.noise.add_rotation("ZZ", link, ANGLE)
        self.noisy.append(pauli_error([("XX", FLIP), ("II", 1 - FLIP)]), far)
        self.noise.add_pauli_error("XX", far, FLIP)
        every = " ".join(map(str, range(num_qubits)))
        self.once = [f"CZ {every}", f"DEPOLARIZE2({DEPOLARISING}) {every}"]
        self.once.append(f"E({FLIP}) X0 X{num_qubits - 1}")
        method = "matrix_product_state" if links else "stabilizer"
        self.backend = _aer("density_matrix" if num_qubits <= 8 else method)

    def aer(self, settings: Settings, row: int, shots: int) -> None:
        """Run one setting on Aer."""
        circuit = QuantumCircuit(self.n)
        for qubit, basis in enumerate(settings.prep_basis[row]):
            for gate in ["x"] * settings.prep_sign[row, qubit] + [["h"], ["h", "s"], []][basis]:
                getattr(circuit, gate)(qubit)
        for letters in settings.frames(row):
            circuit.compose(self.noisy, inplace=True)
            for qubit in np.flatnonzero(letters).tolist():
                getattr(circuit, "ixyz"[letters[qubit]])(qubit)
        for qubit, basis in enumerate(settings.meas_basis[row]):
            for gate in [["h"], ["sdg", "h"], []][basis]:
                getattr(circuit, gate)(qubit)
        circuit.measure_all()
        self.backend.run(circuit, shots=shots, memory=True).result().get_memory()

    def stim(self, settings: Settings, row: int, shots: int) -> None:
        """Run one setting on stim."""

        def on(name: str, mask: np.ndarray) -> str:
            return " ".join([name, *map(str, np.flatnonzero(mask).tolist())])

        every, prep, meas = np.ones(self.n), settings.prep_basis[row], settings.meas_basis[row]
        lines = [on("X", settings.prep_sign[row]), on("H", prep == 0), on("H_YZ", prep == 1)]
        for letters in settings.frames(row):
            lines += self.once
            if letters.any():
                lines += [on(name, letters == letter) for letter, name in enumerate("XYZ", 1)]
        lines += [on("H", meas == 0), on("H_YZ", meas == 1), on(f"M({READOUT})", every)]
        stim.Circuit("\n".join(lines)).compile_sampler().sample(shots, bit_packed=True)


class DeviceCase(Case):
    """A test device. Aer gets all but its slow noise and leakage; stim gets its Pauli errors."""

    def __init__(self, chip: Device) -> None:
        self.n, self.layer, self.noise = chip.layer.num_qubits, chip.layer, chip.noise
        self.noisy, self.once, self.backend = chip.layer.copy(), [], _aer("statevector")
        for (a, b), infidelity in chip.depolarising.items():
            self.noisy.append(depolarizing_error(infidelity * 16 / 15, 2), [a, b])
            self.once += [f"CZ {a} {b}", f"DEPOLARIZE2({infidelity}) {a} {b}"]
        for pair, angle in chip.zz.items():
            self.noisy.rzz(angle, *pair)
        for qubit, chance in enumerate(chip.dephasing):
            self.noisy.rz(chip.z[qubit], qubit)
            self.noisy.append(amplitude_damping_error(chip.decay[qubit]), [qubit])
            self.noisy.append(pauli_error([("Z", chance), ("I", 1 - chance)]), [qubit])
            self.once.append(f"Z_ERROR({chance}) {qubit}")


def _peer(
    run: Callable[[Settings, int, int], None], settings: Settings, shots: int, seconds: float
) -> str:
    """Return the microseconds per shot, over whole cycles of the depths."""
    cycle, rows, start = len(set(settings.repetitions.tolist())), 0, time.process_time()
    while rows < settings.num_settings and (rows % cycle or time.process_time() < start + seconds):
        run(settings, rows, shots)
        rows += 1
    return f"{1e6 * (time.process_time() - start) / (rows * shots):,.1f}"


def main(quick: bool = False) -> None:
    """Print Markdown tables of processor times, summed over threads."""
    _few_faults(quick)
    print()
    _test_devices(quick)


def _test_devices(quick: bool) -> None:
    # Name, qubits, options of the device, frames, repetitions, settings, shots.
    cases = [
        ("heron", 156, {}, None, DEEP, 7812, 128),
        ("heron", 156, {}, "twirl", DEEP, 7812, 128),
        ("heron", 156, {"lattice": "square"}, None, DEEP, 7812, 128),
        ("heron", 156, {"lattice": "triangles"}, None, DEEP, 7812, 128),
        ("quiet", 28, {}, None, (*DEEP, 64, 128), 7812, 128),
        ("strong", 28, {}, None, DEEP, 7812, 128),
        ("heron", 12, {}, None, DEEP, 7812, 128),
        ("heron", 12, {"gate": ECRGate()}, None, DEEP, 56, 128),
        ("quiet", 2, {}, "twirl", (128,), 2100, 128),
    ]
    print(
        "| device | qubits | frames | deepest | settings × shots | true fidelity, s "
        "| `simulate`, s | `simulate`, µs/shot | stim, Pauli errors only, µs/shot "
        "| Aer, no slow noise or leakage, µs/shot |"
    )
    print("| --- " * 10 + "|")
    seconds = 0.05 if quick else _PEER_SECONDS
    for name, n, options, frames, depths, rows, each in cases:
        if quick:
            n, rows, each = min(n, 9), 2 * len(depths), 2
        case = DeviceCase(device(name, 1, n, **options))
        # The first call compiles the sampler, unless an earlier process has.
        simulate(case.layer, case.noise, 2, 1, interleave=frames)
        settings = draw(n, rows, depths, seed=1, interleave=frames)
        start = time.process_time()
        simulate(case.layer, case.noise, settings, each, seed=2)
        ours = time.process_time() - start
        fidelity = case.noise.process_fidelity
        truth = time.process_time() - start - ours
        by_stim = "not run" if "gate" in options else _peer(case.stim, settings, each, seconds)
        by_aer = _peer(case.aer, settings, each, seconds) if n <= 12 else "not run"
        label = ", ".join([name, *(getattr(value, "name", value) for value in options.values())])
        print(
            f"| {label} (F = {fidelity:.3f}) | {n} | {frames or 'none'} | {max(depths)} "
            f"| {rows:,} × {each} | {truth:.1f} | {ours:.1f} | {1e6 * ours / (rows * each):,.1f} "
            f"| {by_stim} | {by_aer} |",
            flush=True,
        )


def _few_faults(quick: bool) -> None:
    wide, count, shots = (12, 14, 8) if quick else (156, 4096, 256)
    # Qubits, ZZ links, repetitions, settings, shots, and whether Aer finishes in minutes.
    cases = [
        (wide, [], (0, 1), count, shots, True),
        (wide, [(3, 4)], (0, 1), count, shots, True),
        (wide, [(3, 4)], DEEP, 2 * count, shots, quick),
        (wide, [], (1,), count * shots, 1, True),
        (6, [(1, 2), (3, 4)], DEEP, 2 * count, shots, True),
        (20 if quick else 1000, [], (0, 1), count, shots, quick),
    ]
    print(
        "| qubits | noise | repetitions | settings × shots | `simulate`, s | `simulate`, µs/shot "
        "| stim, µs/shot | Aer, µs/shot |"
    )
    print("| --- " * 8 + "|")
    seconds = 0.05 if quick else _PEER_SECONDS
    for n, links, depths, rows, each, with_aer in cases:
        case = Case(n, links)
        settings = draw_settings(case.layer, rows, repetitions=depths, design="uniform", seed=1)
        start = time.process_time()
        simulate(case.layer, case.noise, settings, each, seed=2)
        ours = time.process_time() - start
        by_stim = "cannot" if links else _peer(case.stim, settings, each, seconds)
        by_aer = _peer(case.aer, settings, each, seconds) if with_aer else "not run"
        print(
            f"| {n} | {'Pauli and coherent' if links else 'Pauli'} | {', '.join(map(str, depths))} "
            f"| {rows:,} × {each} | {ours:.1f} | {1e6 * ours / (rows * each):,.1f} "
            f"| {by_stim} | {by_aer} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
