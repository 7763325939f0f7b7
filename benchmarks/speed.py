"""The time and memory of an analysis as the shots, the settings, the qubits and the degree grow."""

import tempfile
from pathlib import Path

from benchmarks._device import device, far_faults, plant, run
from benchmarks._measure import FIRST_SEED, header, isolated, row, timed
from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise

_TASKS = {
    "`errors()`": lambda noise: noise.errors(),
    "`reconstruct()`": lambda noise: noise.reconstruct(),
}


def analyse(task, layer, path, degree):
    snapshots = Snapshots.load(path)
    return timed(lambda: _TASKS[task](estimate_noise(layer, snapshots, degree)))[1]


def main(quick: bool = False) -> None:
    errors, reconstruct = _TASKS
    cases = [
        (156, 6144, 2560, (0, 1, 1), 2, [errors]),
        (156, 61440, 256, (0, 1, 1), 2, [errors]),
        (1000, 6144, 256, (0, 1, 1), 2, [errors]),
        (156, 8192, 64, (1,), 2, [reconstruct]),
        (50, 8192, 64, (1,), 3, [reconstruct, errors]),
    ]
    columns = ["qubits", "settings × shots", "depths", "degree", "task", "CPU s", "peak, MB"]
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
            run(layer, noise, settings, shots, depths, FIRST_SEED).save(path)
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
