"""The time and memory to analyse a million mixed shots on 156 qubits, beside the same yardstick."""

from benchmarks._measure import FIRST_SEED, header, isolated, row
from benchmarks._test_devices import device
from benchmarks.device_speed import analysis, product
from qiskit_lowdeg import draw_settings
from qiskit_lowdeg.simulation import simulate

CYCLES, ROWS_IN_A_CYCLE, SHOTS, PIECES = 128, 14, 558, 64


def case(num_qubits: int, shots: int) -> tuple:
    chip = device("heron", FIRST_SEED, num_qubits)
    count = CYCLES * ROWS_IN_A_CYCLE
    settings = draw_settings(chip.layer, count, interleave="mixed", seed=FIRST_SEED)
    return chip.layer, simulate(chip.layer, chip.noise, settings, shots, seed=1), chip.couplers


def main(quick: bool = False) -> None:
    small = case(5, 32)
    large = small if quick else case(156, SHOTS)
    yardstick = product(1 if quick else PIECES)[1]
    (_, every, cpu), peak = isolated(analysis, small, large)
    header("A million mixed shots, in one run.", ["the product", "every result", "CPU", "peak, MB"])
    row(f"{yardstick:.1f}", f"{every:.1f} (goal 30)", f"{cpu:.1f}", f"{peak:.0f} (goal 1500)")


if __name__ == "__main__":
    main()
