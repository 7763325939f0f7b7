"""The time and memory to analyse 156 qubits, beside one large matrix product.

Correlating three numbers for each of 156 qubits with all the others, over 2²⁰ shots, is a
468 × 2²⁰ × 468 product. Timing it here gives a yardstick that moves with the machine.
"""

import os

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import _device
from benchmarks._measure import FIRST_SEED, header, isolated, row, timed
from benchmarks.devices import HERON, TRIALS
from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._threads import THREADS

_PIECE = 2**14


def product(pieces: int) -> list[float]:
    """Return the CPU and wall time of a float32 product, summed piece by piece to spare memory."""
    left, right = np.random.default_rng(0).standard_normal((2, 468, _PIECE), dtype=np.float32)
    with threadpool_limits(THREADS):
        return timed(lambda: sum(left @ right.T for _ in range(pieces)))[1:]


def _tables(layer, data, couplers) -> tuple:
    noise = estimate_noise(layer, data, coupling_map=couplers)
    return noise.errors(), noise.gates(), noise.process_fidelity, noise.warnings


def analysis(layer, data, couplers=None) -> list[float]:
    """Return the CPU and wall time to get the tables, the fidelity and the warnings."""
    return timed(_tables, layer, data, couplers)[1:]


def main(quick: bool = False) -> None:
    chip, data = TRIALS[HERON].run(FIRST_SEED, quick)
    count, settings = (20, 768) if quick else (156, 6144)
    layer, noise, terms = _device.device(count)
    _device.plant(noise, terms, _device.far_faults(count))
    once = _device.run(layer, noise, settings, 256, (0, 1, 1), FIRST_SEED)
    # The first analysis on a machine compiles the kernels, and stores them for later processes.
    small, few = TRIALS[HERON].run(FIRST_SEED, quick=True)
    analysis(small.layer, few, small.couplers)
    header(
        f"{THREADS} threads, at a load average of {os.getloadavg()[0]:.1f}.",
        ["task", "wall, s", "CPU s", "peak, MB", "wall time over the product's"],
    )
    cpu, yardstick = product(1 if quick else 2**20 // _PIECE)
    row("468 × 2²⁰ × 468 product in float32", f"{yardstick:.1f}", f"{cpu:.1f}", "", "1")
    for name, arguments in {
        f"one depth and calibration, {settings} × 256, three far faults": (layer, once),
        f"{HERON}, depths 0 to 32, {data.num_settings} × 128": (chip.layer, data, chip.couplers),
    }.items():
        (cpu, wall), peak = isolated(analysis, *arguments)
        row(name, f"{wall:.1f}", f"{cpu:.1f}", f"{peak:.0f}", f"{wall / yardstick:.1f}")


if __name__ == "__main__":
    main()
