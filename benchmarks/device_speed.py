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


def analysis(rehearsal: tuple, case: tuple) -> list[float]:
    """Return the wall time to the tables, and the wall and CPU time to every result.

    The small rehearsal loads the compiled kernels, which like the imports happens once a process.
    """
    for layer, data, couplers in rehearsal, case:
        noise, *first = timed(_tables, layer, data, couplers)
        _, *rest = timed(getattr, noise, "warnings")  # they need the fidelity and its checks
    return [first[1], first[1] + rest[1], first[0] + rest[0]]


def _tables(layer, data, couplers):
    noise = estimate_noise(layer, data, coupling_map=couplers)
    noise.errors(), noise.gates()
    return noise


def main(quick: bool = False) -> None:
    chip, data = TRIALS[HERON].run(FIRST_SEED, quick)
    count, settings, repeats = (20, 768, 1) if quick else (156, 6144, 5)
    layer, noise, terms = _device.device(count)
    _device.plant(noise, terms, _device.far_faults(count))
    once = _device.run(layer, noise, settings, 256, (0, 1, 1), FIRST_SEED)
    small, few = TRIALS[HERON].run(FIRST_SEED, quick=True)
    header(
        f"{THREADS} threads, at a load average of {os.getloadavg()[0]:.1f}. The median of "
        f"{repeats} runs, and in brackets their range. Times are in seconds.",
        [
            "run",
            "the product",
            "the tables",
            "over the product",
            "every result",
            "over the product",
            "CPU",
            "peak, MB",
        ],
    )
    for name, case in {
        f"one depth and calibration, {settings} × 256, three far faults": (layer, once, None),
        f"{HERON}, depths 0 to 32, {data.num_settings} × 128": (chip.layer, data, chip.couplers),
    }.items():
        runs = []
        for _ in range(repeats):
            yardstick = product(1 if quick else 2**20 // _PIECE)[1]
            (tables, every, cpu), peak = isolated(
                analysis, (small.layer, few, small.couplers), case
            )
            runs.append(
                [yardstick, tables, tables / yardstick, every, every / yardstick, cpu, peak]
            )
        *times, cpu, peak = np.transpose(runs)
        cells = (f"{np.median(x):.3g} ({x.min():.3g}–{x.max():.3g})" for x in times)
        row(name, *cells, f"{np.median(cpu):.1f}", f"{peak.max():.0f}")


if __name__ == "__main__":
    main()
