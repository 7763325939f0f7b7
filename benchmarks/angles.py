"""All 15 coherent angles of a CZ with and without Z frames, beside gate-set tomography."""

from dataclasses import replace

import numpy as np
from qiskit.quantum_info import PTM, pauli_basis

from benchmarks import _ours
from benchmarks._cases import DEEP, Case, depolarising, generator_terms, rotation
from benchmarks._measure import (
    COST_COLUMNS,
    NOT_RUN,
    Runs,
    against,
    analyse,
    covered,
    header,
    peer_runs,
    rms,
    row,
    sample,
    scientific,
)
from benchmarks._peers import gate_set as peer

SETTINGS, SHOTS, SEEDS = 7812, 128, 30
#: For all 15 angles with Z frames.
TARGET = 4.5e-4
_ROTATION = rotation(np.random.default_rng(0).normal(0, 0.01, 15))
CASE = Case((depolarising(0.005 * 16 / 15).compose(_ROTATION),), 0.01)
TRUTH = generator_terms(PTM(CASE.channels[0]).data.real)[0]
_DIAGONAL = np.isin(pauli_basis(2).to_labels()[1:], ["IZ", "ZI", "ZZ"])


def gate_set_runs(case: Case, seeds: int) -> Runs:
    """Run and analyse the peer."""
    data = sample(peer.run, seeds, case, SETTINGS * SHOTS)
    return replace(analyse(peer.angles, data), circuits=len(data[0]))


def figures(errors: np.ndarray, target: float | None = None) -> list[str]:
    """Return the RMS error of all angles, of those that bare repetition amplifies, and the rest."""
    parts = errors[:, _DIAGONAL], errors[:, ~_DIAGONAL]
    return [against(rms(errors), target), *(scientific(rms(part)) for part in parts)]


def main(quick: bool = False) -> None:
    seeds = 1 if quick else SEEDS
    header(
        "CZ with depolarising infidelity 0.005 and 15 random angles of about 10 mrad; 1% readout "
        f"error; at most 32 CZs a circuit; {SETTINGS * SHOTS:,} shots. RMS errors in radians.",
        [
            "method",
            "seeds",
            "circuits",
            "all 15",
            "Z, ZZ",
            "the other 12",
            "covered",
            *COST_COLUMNS,
        ],
    )
    for design in [{"interleave": "z"}, {}]:
        data = sample(_ours.snapshots, seeds, CASE, SETTINGS, SHOTS, repetitions=DEEP, **design)
        runs = analyse(_ours.angles, data, case=CASE)
        errors = runs.results[:, 0] - TRUTH
        cells = figures(errors, TARGET if design.get("interleave") == "z" else None)
        coverage = covered(errors / runs.results[:, 1])
        row(_ours.name(design, {}), seeds, SETTINGS, *cells, coverage, *runs.costs)
    cells = [NOT_RUN]
    if runs := peer_runs(gate_set_runs, CASE, seeds):
        cells = [seeds, runs.circuits, *figures(runs.results - TRUTH), "", *runs.costs]
    row("pyGSTi, tuned", *cells)


if __name__ == "__main__":
    main()
