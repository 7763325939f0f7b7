"""Each block's infidelity under a twirl, on a device where ZZ and slow noise are large."""

import numpy as np

from benchmarks._measure import against, covered, fresh_seeds, header, rms, row, scientific
from benchmarks._test_devices import device
from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate

SETTINGS, SHOTS, SEEDS = 3906, 64, 30
DEPTHS = (0, 1, 16, 64, 64, 64)
#: For the RMS error of a block's infidelity.
TARGET = 1.5e-4


def run(num_qubits: int, seed: int) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the errors and the error bars of the layer and then each block, and any flag."""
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
    noise = estimate_noise(chip.layer, data, coupling_map=chip.couplers)
    layer, gates = noise.process_fidelity, noise.gates()
    truth = [1 - chip.noise.marginal(block)[0, 0].real for block in gates.qubits]
    errors = np.append(layer.value - chip.noise.process_fidelity, gates.infidelity - truth)
    return errors, np.append(layer.stderr, gates.infidelity_stderr), any(gates.flag)


def main(quick: bool = False) -> None:
    count, seeds = (5, 1) if quick else (40, SEEDS)
    errors, bars, flagged = zip(*(run(count, seed) for seed in fresh_seeds(seeds)), strict=True)
    header(
        f"{count} qubits; ZZ of 30 mrad on every coupler; slow noise of 10 mrad; 1% readout error; "
        f"depths {', '.join(map(str, DEPTHS))}; {SETTINGS} × {SHOTS} shots; {seeds} seeds, "
        f"of which {sum(flagged)} had a flag.",
        ["quantity", "RMS error", "bias", "covered"],
    )
    for name, part, target in [
        ("a block's infidelity", slice(1, None), TARGET),
        ("the layer's fidelity", slice(1), None),
    ]:
        error, bar = (np.concatenate([run[part] for run in each]) for each in (errors, bars))
        row(name, against(rms(error), target), scientific(error.mean()), covered(error / bar))


if __name__ == "__main__":
    main()
