"""The time and memory of an analysis, beside a plain NumPy scan of the same data."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks._device import DEPTHS, device, far_faults, plant, run
from benchmarks._measure import header, isolated, row, timed
from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise


def plain_scan(noise):
    """Sum the products of all pairs of one-qubit duals shot by shot, in double precision."""
    features, sample = noise._fit.features, noise._data.samples[1]
    angles = rates = 0
    for chunk in sample.chunks(range(len(features)), 4096):
        parts = []
        for index, block in enumerate(features):
            table = block.table(1, chunk.positions)[:, :, block.columns(block.listed, block.listed)]
            parts.append(chunk.lookup(index, table).reshape(chunk.weights.size, 3, -1))
        real, imag, diagonal = np.concatenate(parts, axis=2).swapaxes(0, 1)
        weights = chunk.weights.reshape(-1, 1)
        angles += (weights * real).T @ imag
        rates += (weights * diagonal).T @ diagonal
    return angles, rates


_TASKS = {
    "`errors()`": lambda noise: noise.errors(),
    "plain scan, no error bars": plain_scan,
    "`reconstruct()`": lambda noise: noise.reconstruct(),
}


def analyse(task, layer, path, degree):
    snapshots = Snapshots.load(path)
    return timed(lambda: _TASKS[task](estimate_noise(layer, snapshots, degree)))[1]


def main(quick: bool = False) -> None:
    errors, plain, reconstruct = _TASKS
    cases = [
        (156, 6144, 256, (0, 1, 1), 2, [errors, plain]),
        (156, 6144, 2560, (0, 1, 1), 2, [errors]),
        (156, 61440, 256, (0, 1, 1), 2, [errors]),
        (156, 7812, 256, DEPTHS, 2, [errors]),
        (1000, 6144, 256, (0, 1, 1), 2, [errors]),
        (156, 8192, 64, (1,), 2, [reconstruct]),
        (50, 8192, 64, (1,), 3, [reconstruct, errors]),
    ]
    columns = ["qubits", "settings × shots", "depths", "degree", "task", "wall, s", "peak, MB"]
    header("From loaded snapshots to the result, duals included:", [*columns, "packed bits, MB"])
    for count, settings, shots, depths, degree, tasks in cases:
        if quick:
            count, settings, shots = count // 8 + 10, settings // 8, shots // 4
        layer, noise, terms = device(count)
        if reconstruct in tasks:  # it is for layers whose total error is small: only the faults
            noise = PlantedNoise(count)
        plant(noise, terms, far_faults(count))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "snapshots"
            run(layer, noise, settings, shots, depths, seed=0).save(path)
            for task in tasks:
                seconds, peak = isolated(analyse, task, layer, path, degree)
                packed = settings * shots * -(-count // 8) / 1e6
                size = f"{settings} × {shots}"
                row(
                    count,
                    size,
                    depths,
                    degree,
                    task,
                    f"{seconds:.1f}",
                    f"{peak:.0f}",
                    f"{packed:.0f}",
                )
