"""Our variance as a ratio to the Cramér-Rao bound of the same design, for one CZ."""

import numpy as np
from qiskit.quantum_info import PTM

from benchmarks import _cramer_rao as dense
from benchmarks import _ours
from benchmarks._cases import DEEP, Case, depolarising, generator_terms
from benchmarks._measure import header, mean_square, row, sample
from qiskit_lowdeg import draw_settings

NOISE = depolarising(0.005 * 16 / 15)
SHOTS = 64
# Places in the list of the infidelity, the 15 angles and the 15 Pauli rates.
_DIAGONAL = [dense.LABELS.index(label) for label in ("IZ", "ZI", "ZZ")]
GROUPS = {
    "infidelity": [0],
    "angles of Z, ZZ": _DIAGONAL,
    "other angles": [place for place in range(1, 16) if place not in _DIAGONAL],
    "Pauli rates": list(range(16, 31)),
}


def true_terms(case: Case) -> np.ndarray:
    """Return one CZ's infidelity, angles and flip probabilities."""
    angles, rates = generator_terms(PTM(case.channels[0]).data.real)
    return np.concatenate([1 - case.fidelities, angles, (1 - np.exp(-2 * rates)) / 2])


def bounds(case: Case, repetitions, design: str, **unknowns) -> np.ndarray:
    """Return the least variance per shot of each of :func:`true_terms`."""
    (noise,) = case.channels
    tables = draw_settings(case.layer, 100, repetitions=repetitions, design=design).design
    designs = {depth: table for (depth, _), table in tables.items()}
    covariance = dense.covariance(noise, repetitions, designs, case.readout, **unknowns)
    slopes = np.vstack([dense.chi_slopes()[0, 0].real, *dense.generator_slopes(noise)])
    return dense.variances(covariance, slopes)


def scatter(
    case: Case, repetitions, design: str, num_settings: int, seeds: int, shots=SHOTS, **options
) -> np.ndarray:
    """Return each seed's errors and error bars, scaled to one shot: shape (2, seeds, terms)."""
    runs = sample(
        _ours.snapshots, seeds, case, num_settings, shots, repetitions=repetitions, design=design
    )
    values, bars = np.stack([_ours.terms(data, case, **options) for data in runs], axis=1)
    return np.sqrt(num_settings * shots) * np.array([values - true_terms(case), bars])


def main(quick: bool = False) -> None:
    num_settings, seeds = (1050, 3) if quick else (4200, 40)
    header(
        f"CZ with depolarising infidelity 0.005; {num_settings} settings; {seeds} "
        "seeds. Mean squared error over the bound, and in brackets the squared error bar over it.",
        ["method", "readout error", "depths", "shots", *GROUPS, "Z, ZZ with free axes"],
    )
    design = "balanced"
    for readout, repetitions, shots, options in [
        (0.0, (1,), SHOTS, {}),
        (0.01, (0, 1, 1), SHOTS, {}),
        (0.01, DEEP, SHOTS, {}),
        (0.01, DEEP, SHOTS, {"slow_noise": False}),
        (0.01, DEEP, 16 * SHOTS, {"slow_noise": False}),
    ]:
        case = Case((NOISE,), readout)
        least = np.sqrt(bounds(case, repetitions, design))
        found = scatter(case, repetitions, design, num_settings, seeds, shots, **options)
        errors, bars = found / least
        cells = [
            "{:.2f} ± {:.2f} ({:.2f})".format(
                *mean_square(errors[:, places]), np.mean(bars[:, places] ** 2)
            )
            for places in GROUPS.values()
        ]
        free = ""
        if repetitions == DEEP:
            looser = np.sqrt(bounds(case, repetitions, design, misaligned=True))
            free = "{:.2f} ± {:.2f}".format(*mean_square((errors * least / looser)[:, _DIAGONAL]))
        row(_ours.name({}, options), f"{readout:.0%}", repetitions, shots, *cells, free)


if __name__ == "__main__":
    main()
