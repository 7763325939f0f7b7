"""Time the simulator beside Aer and stim, on the same layers, noise and settings.

Each peer runs as many of the settings as it can in a few seconds; the table gives time per shot.
"""

from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np
import stim
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error, pauli_error

from qiskit_lowdeg import Settings, draw_settings
from qiskit_lowdeg.simulation import PlantedNoise, simulate

DEPOLARISING, FLIP, READOUT, ANGLE = 0.005, 0.006, 0.01, 0.04
DEEP = (0, 1, 2, 4, 8, 16, 32)
_PEER_SECONDS = 3.0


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
        model = NoiseModel()
        model.add_all_qubit_readout_error(ReadoutError(READOUT + (1 - 2 * READOUT) * np.eye(2)))
        method = "matrix_product_state" if links else "stabilizer"
        self.backend = AerSimulator(
            method="density_matrix" if num_qubits <= 8 else method,
            noise_model=model,
            max_parallel_threads=1,
        )

    def aer(self, settings: Settings, row: int, shots: int) -> None:
        """Run one setting on Aer."""
        circuit = QuantumCircuit(self.n)
        for qubit, basis in enumerate(settings.prep_basis[row]):
            for gate in ["x"] * settings.prep_sign[row, qubit] + [["h"], ["h", "s"], []][basis]:
                getattr(circuit, gate)(qubit)
        for _ in range(settings.repetitions[row]):
            circuit.compose(self.noisy, inplace=True)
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
        once = [on("CZ", every), on(f"DEPOLARIZE2({DEPOLARISING})", every)]
        once.append(f"E({FLIP}) X0 X{self.n - 1}")
        lines = [on("X", settings.prep_sign[row]), on("H", prep == 0), on("H_YZ", prep == 1)]
        lines += once * settings.repetitions[row]
        lines += [on("H", meas == 0), on("H_YZ", meas == 1), on(f"M({READOUT})", every)]
        stim.Circuit("\n".join(lines)).compile_sampler().sample(shots, bit_packed=True)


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
    """Print a Markdown table of processor times."""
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
