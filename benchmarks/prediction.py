"""How well `DeviceNoise.predict` foretells simulated transmons, and what a wide circuit costs."""

import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, DensityMatrix, Pauli, SparsePauliOp, SuperOp
from qiskit_aer.noise import depolarizing_error, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeFez

from benchmarks._measure import fresh_seeds, header, isolated, row, timed
from benchmarks._transmons import Device
from qiskit_lowdeg import DeviceNoise, LowDegreeNoiseTomography, covering_layers
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._model.fitted import ROTATION, Term
from qiskit_lowdeg._prediction.prediction import Prediction

WIDTH, SECONDS, DEVICES, STEPS, SHOTS = 5, 300, 6, (6, 12, 24), 100_000
CIRCUITS = {"Trotter": True, "random": False}
TARGET_RMS, TARGET_SECONDS, TARGET_CLIFFORD_SECONDS, TARGET_MEGABYTES = 0.008, 60, 2, 2000


def kicked(layers, qubits, angles, steps: int) -> QuantumCircuit:
    """Return steps of two sx pulses on every qubit and then the layers, between barriers."""
    circuit = QuantumCircuit(layers[0].num_qubits)
    for _ in range(steps):
        for qubit, (turn, kick) in zip(qubits, angles, strict=True):
            for angle in turn, np.pi + kick:
                circuit.rz(angle, qubit)
                circuit.sx(qubit)
            circuit.rz(np.pi, qubit)
        for layer in layers:
            circuit.barrier()
            circuit.compose(layer, inplace=True)
        circuit.barrier()
    return circuit


def chain(width: int, steps: int, seed: int, repeating: bool = True) -> QuantumCircuit:
    """Return Trotter steps with small angles, or steps with new and arbitrary angles in each."""
    layers, rng = [QuantumCircuit(width) for _ in range(2)], np.random.default_rng(seed)
    for qubit in range(width - 1):
        layers[qubit % 2].cz(qubit, qubit + 1)
    if repeating:
        return kicked(layers, range(width), rng.uniform(0.3, 0.9, (2, width)).T, steps)
    circuit = QuantumCircuit(width)
    for angles in rng.uniform(0, 2 * np.pi, (steps, width, 2)):
        circuit.compose(kicked(layers, range(width), angles, 1), inplace=True)
    return circuit


def parity(qubits, width: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list([("Z" * len(qubits), qubits, 1)], width)


def from_report(circuit: QuantumCircuit, target, supports) -> list[float]:
    """Return the means with the reported gate and readout errors, and decay while qubits wait."""
    state, clock = DensityMatrix.from_label("0" * circuit.num_qubits), np.zeros(circuit.num_qubits)
    for item in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in item.qubits]
        for qubit, wait in zip(qubits, clock[qubits].max() - clock[qubits], strict=True):
            times = target.qubit_properties[qubit]
            if wait:
                state = state.evolve(thermal_relaxation_error(times.t1, times.t2, wait), [qubit])
        clock[qubits] = clock[qubits].max()
        if item.name != "barrier":
            reported, size = target[item.name][tuple(qubits)], 2 ** len(qubits)
            noise = depolarizing_error(reported.error * size / (size - 1), len(qubits))
            state = state.evolve(item.operation, qubits).evolve(SuperOp(noise), qubits)
            clock[qubits] += reported.duration
    return [
        state.expectation_value(parity(qubits, circuit.num_qubits)).real
        * np.prod([1 - 2 * target["measure"][qubit,].error for qubit in qubits])
        for qubits in supports
    ]


def compare(device: Device, seed: int, seconds: float) -> tuple[DeviceNoise, np.ndarray]:
    """Return the noise; and our miss, our error bar, the run's, and the miss of the report.

    The array's axes are the kind of circuit, the steps, those four, and the observable.
    """
    width = device.chip.num_qubits
    experiment = LowDegreeNoiseTomography.for_circuit(
        chain(width, 1, seed), device.backend, seconds, seed=seed
    )
    data = experiment.run(sampler=device.sampler).block_for_results()
    noise = data.artifacts("device_noise").data
    supports = [[q] for q in range(width)] + [[q, q + 1] for q in range(width - 1)]
    observables, rows = [parity(qubits, width) for qubits in supports], []
    for repeating, steps in product(CIRCUITS.values(), STEPS):
        circuit = chain(width, steps, seed, repeating)
        means, errors = device.mean(circuit, observables, SHOTS)
        ours = np.array(
            [(x.value, x.stderr) for o in observables for x in [noise.predict(circuit, o)]]
        )
        reported = from_report(circuit, device.backend.target, supports)
        rows.append([ours[:, 0] - means, ours[:, 1], errors, reported - means])
    return noise, np.reshape(rows, (len(CIRCUITS), len(STEPS), 4, -1))


def rms(values) -> float:
    return np.sqrt(np.mean(np.square(values)))


def accuracy(quick: bool) -> DeviceNoise:
    devices, width, seconds = (1, 3, 60) if quick else (DEVICES, WIDTH, SECONDS)
    header(
        f"⟨Z⟩ and ⟨ZZ⟩ of {width} transmons, measured for {seconds} s and then run untwirled; the "
        f"RMS miss over {devices} devices. It includes the run's own shot noise, of 0.003.",
        [
            *["drives' phases", "circuit", "from the reported errors"],
            f"predicted (goal {TARGET_RMS})",
            f"after {', '.join(map(str, STEPS))} steps",
            *["error bar", "within 2σ"],
        ],
    )
    measured = []
    for phases, free_running in [("start anew", False), ("run on", True)][: 1 if quick else 2]:
        results = [
            compare(Device(width, seed, free_running=free_running), seed, seconds)
            for seed in fresh_seeds(devices)
        ]
        runs = np.array([misses for _, misses in results])
        for name, part in zip(CIRCUITS, runs.swapaxes(0, 1), strict=True):
            miss, stderr, of_shots, reported = np.moveaxis(part, 2, 0)
            row(
                *[phases, name, f"{rms(reported):.3f}"],
                f"{rms(miss):.4f}" + " **missed**" * bool(rms(miss) > TARGET_RMS),
                ", ".join(f"{rms(x):.4f}" for x in miss.swapaxes(0, 1)),
                f"{rms(stderr):.4f}",
                f"{np.sum(np.abs(miss) < 2 * np.hypot(stderr, of_shots))} of {miss.size}",
            )
        measured.append(results[0][0])
    return measured[0]


def tiled(measured: list[DeviceLayer], width: int):
    """Return CZ layers that cover FakeFez, and a model with the same measured errors everywhere."""
    backend = FakeFez()
    edges = sorted({tuple(sorted(edge)) for edge in backend.coupling_map if max(edge) < width})
    circuits = [QuantumCircuit(width) for _ in range(5)]
    for circuit, wide in zip(circuits, covering_layers(backend, qubits=range(width)), strict=False):
        for item in wide.data:
            circuit.cz(*(wide.find_bit(qubit).index for qubit in item.qubits))
    circuits[3].sx(range(width))
    layers = []
    for circuit, like in zip(circuits, [measured[0]] * 3 + measured[-2:], strict=True):
        gates = split_layer(circuit)
        examples = {block.gate.name: block.fitted for block in like.blocks}
        place = {
            q: (i, 3 * 4**k) for i, gate in enumerate(gates) for k, q in enumerate(gate.qubits)
        }
        ends = [sorted([place[a], place[b]]) for a, b in edges if place[a][0] != place[b][0]]
        terms = {
            Term(ROTATION, *zip(*pair, strict=True)): zz
            for zz in list(like.model.terms.values())[:1]
            for pair in ends
        }
        blocks = tuple(examples[gate.name] for gate in gates)
        model = replace(like.model, gates=gates, blocks=blocks, terms=terms)
        placed = {"circuit": circuit, "qubits": tuple(range(width)), "gate_seconds": {}}
        drifts = like.drifts[:1] * len(gates)
        heard = next(iter(measured[0].readout_crosstalk.values()))
        placed["readout_crosstalk"] = {pair: heard for x in edges for pair in (x, x[::-1])}
        layers.append(replace(like, model=model, drifts=drifts, **placed))
    return circuits[:3], DeviceModel(layers)


def wide_cases(layers, width: int):
    """Yield a name, a circuit of twelve layers, an observable, and whether it runs twirled."""
    middle = 62 if width > 62 else 2
    for kick in 0.3, 0.8:
        circuit = kicked(layers, range(width), [(0.5, kick)] * width, 4)
        yield f"untwirled, kicks of {kick} rad", circuit, parity([middle], width), False
    circuit = kicked(layers, range(width), [(0, np.pi / 2)] * width, 4)
    start = Pauli(parity([middle], width).paulis[0])
    stabiliser = start.evolve(Clifford(circuit), frame="s")
    weight = np.sum(stabiliser.x | stabiliser.z)
    yield f"twirled Clifford, a stabiliser of weight {weight}", circuit, stabiliser, True


def wide_costs(measured: list[DeviceLayer], width: int) -> list[tuple]:
    layers, model = tiled(measured, width)
    _ = model.readout, model.pulses, model.zz  # these are part of the analysis
    rows = []
    for name, *case in wide_cases(layers, width):
        mean, seconds, _ = timed(lambda case=case: Prediction(model, *case).estimate())
        rows.append((name, mean, seconds, TARGET_CLIFFORD_SECONDS if case[-1] else TARGET_SECONDS))
    return rows


def main(quick: bool = False) -> None:
    warnings.simplefilter("ignore")
    width = 20 if quick else 156
    rows, megabytes = isolated(wide_costs, list(accuracy(quick)._model.layers), width)
    header(
        f"One observable after 12 layers on {width} qubits of a heavy-hex lattice, each with the "
        f"errors measured above. The peak was {megabytes:.0f} MB (goal {TARGET_MEGABYTES}).",
        ["circuit", "prediction", "parts of the error", "CPU s", "goal"],
    )
    for name, mean, seconds, goal in rows:
        missed = ", **missed**" * (seconds > goal)
        row(name, str(mean), mean.method.partition("; ")[2], f"{seconds:.1f}", f"{goal}{missed}")


if __name__ == "__main__":
    main()
