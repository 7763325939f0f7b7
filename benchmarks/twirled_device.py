"""Each block's infidelity under a twirl, on a device where ZZ and slow noise are large."""

import numpy as np

from benchmarks._measure import against, covered, fresh_seeds, header, row, scientific
from benchmarks._test_devices import device
from benchmarks.devices import Outcome, judge
from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate

SETTINGS, SHOTS, SEEDS = 3906, 64, 30
DEPTHS = (0, 1, 16, 64, 64, 64)
#: For the RMS error of a block's infidelity.
TARGET = 1.5e-4


def run(num_qubits: int, seed: int):
    """Draw a device, measure it, and judge the estimate."""
    # Every coupler has 30 mrad and every qubit 10 mrad; the other sizes are spread as usual.
    count = len(device("quiet", seed, num_qubits).couplers)
    sizes = {
        "zz": np.random.default_rng(seed).choice([-0.03, 0.03], count),
        "slow_noise": np.full(num_qubits, 0.01),
    }
    chip = device("quiet", seed, num_qubits, readout_error=0.01, **sizes)
    settings = draw_settings(
        chip.layer, SETTINGS, repetitions=DEPTHS, interleave="twirl", design="pauli", seed=seed
    )
    data = simulate(chip.layer, chip.noise, settings, SHOTS, seed=seed + 10_000)
    return judge(chip, estimate_noise(chip.layer, data, coupling_map=chip.couplers))


def main(quick: bool = False) -> None:
    count, seeds = (5, 1) if quick else (40, SEEDS)
    outcome = Outcome([run(count, seed) for seed in fresh_seeds(seeds)])
    header(
        f"{count} qubits; ZZ of 30 mrad on every coupler; slow noise of 10 mrad; 1% readout error; "
        f"depths {', '.join(map(str, DEPTHS))}; {SETTINGS} × {SHOTS} shots. Runs with a flag: "
        f"{outcome.runs_with('flags')}.",
        ["quantity", "RMS error", "mean error bar", "covered"],
    )
    for label, quantity, target in [
        ("a block's infidelity", "gates", TARGET),
        ("the layer's fidelity", "fidelity", None),
        ("a coupler's ZZ angle", "ZZ", None),
    ]:
        sizes = against(outcome.error(quantity), target), scientific(outcome.bar(quantity))
        row(label, *sizes, covered(outcome.scores(quantity)))


if __name__ == "__main__":
    main()
