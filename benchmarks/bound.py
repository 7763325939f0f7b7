"""Our variance as a ratio to the Cramér-Rao bound of the same design, for one CZ."""

import numpy as np
from qiskit.quantum_info import PTM, Chi
from scipy.linalg import logm

from benchmarks import _cramer_rao as dense
from benchmarks import _ours
from benchmarks._cases import DEEP, Case, depolarising
from benchmarks._measure import header, mean_square, row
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
    generator = Chi(PTM(logm(PTM(case.channels[0]).data.real))).data / 4
    flips = (1 - np.exp(-2 * np.diag(generator)[1:].real)) / 2
    return np.concatenate([1 - case.fidelities, 2 * generator[0, 1:].imag, flips])


def bounds(case: Case, repetitions, design: str, **unknowns) -> np.ndarray:
    """Return the least variance per shot of each of :func:`true_terms`."""
    (noise,) = case.channels
    tables = draw_settings(case.layer, 100, repetitions=repetitions, design=design).design
    designs = {depth: table for (depth, _), table in tables.items()}
    covariance = dense.covariance(noise, repetitions, designs, case.readout, **unknowns)
    slopes = np.vstack([dense.chi_slopes()[0, 0].real, *dense.generator_slopes(noise)])
    return dense.variances(covariance, slopes)


def scatter(
    case: Case, repetitions, design: str, num_settings: int, seeds: int, shots: int = SHOTS
) -> np.ndarray:
    """Return each seed's errors and error bars, scaled to one shot: shape (2, seeds, terms)."""
    options = {"repetitions": repetitions, "design": design}
    runs = (_ours.snapshots(case, num_settings, shots, seed=s, **options) for s in range(seeds))
    values, bars = np.stack([_ours.terms(data, case)[0] for data in runs], axis=1)
    return np.sqrt(num_settings * shots) * np.array([values - true_terms(case), bars])


def main(quick: bool = False) -> None:
    num_settings, seeds = (1050, 3) if quick else (4200, 100)
    header(
        f"CZ with depolarising infidelity 0.005; {num_settings} settings; {seeds} "
        "seeds. Mean squared error over the bound, and in brackets the squared error bar over it.",
        ["readout error", "repetitions", "design", "shots", *GROUPS, "Z, ZZ with free axes"],
    )
    for readout, repetitions, design, shots in [
        (0.0, (1,), "uniform", SHOTS),
        (0.0, (1,), "balanced", SHOTS),
        (0.01, (0, 1, 1), "balanced", SHOTS),
        (0.0, DEEP, "balanced", SHOTS),
        (0.01, DEEP, "uniform", SHOTS),
        (0.01, DEEP, "balanced", SHOTS),
        (0.01, DEEP, "balanced", 16 * SHOTS),
    ]:
        case = Case((NOISE,), readout)
        least = np.sqrt(bounds(case, repetitions, design))
        errors, bars = scatter(case, repetitions, design, num_settings, seeds, shots) / least
        cells = [
            "{:.2f} ± {:.2f} ({:.2f})".format(
                *mean_square(errors[:, own]), np.mean(bars[:, own] ** 2)
            )
            for own in GROUPS.values()
        ]
        free = ""
        if repetitions == DEEP:
            looser = np.sqrt(bounds(case, repetitions, design, misaligned=True))
            free = "{:.2f} ± {:.2f}".format(*mean_square((errors * least / looser)[:, _DIAGONAL]))
        row(f"{readout:.0%}", repetitions, design, shots, *cells, free)


if __name__ == "__main__":
    main()
