"""What drawing the bases to suit the gate gains over the paper's uniform design, for one CZ."""

import numpy as np

from benchmarks._cases import Case
from benchmarks._measure import header, mean_square, row
from benchmarks.bound import NOISE, SHOTS, bounds, scatter

GROUPS = {"infidelity": slice(0, 1), "Pauli rates": slice(16, 31), "angles": slice(1, 16)}


def main(quick: bool = False) -> None:
    num_settings, seeds = (1050, 3) if quick else (2100, 60)
    header(
        "CZ with depolarising infidelity 0.005. Variance per shot, and in brackets how many times "
        "fewer shots it takes than the uniform design. Measured: the mean squared error over "
        f"{seeds} seeds of {num_settings} settings × {SHOTS} shots.",
        [
            "readout error",
            "design",
            *(f"{n}, {how}" for n in GROUPS for how in ("exact", "measured")),
        ],
    )
    for readout, repetitions in (0.0, (1,)), (0.01, (0, 1, 1)):
        case, uniform = Case((NOISE,), readout), {}
        for design in "uniform", "balanced", "pauli":
            least = bounds(case, repetitions, design)
            errors, _ = scatter(case, repetitions, design, num_settings, seeds)
            cells = []
            for name, places in GROUPS.items():
                exact, (measured, spread) = np.mean(least[places]), mean_square(errors[:, places])
                gains = uniform.setdefault(name, np.array([exact, measured])) / [exact, measured]
                cells.append(f"{exact:.3g} ({gains[0]:.2f})")
                cells.append(f"{measured:.3g} ± {spread / measured:.0%} ({gains[1]:.2f})")
            row(f"{readout:.0%}", design, *cells)


if __name__ == "__main__":
    main()
