"""χ of one gate of one to three qubits, beside ProcessTomography and MitigatedProcessTomography."""

import os
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks import _ours
from benchmarks._cases import Case, over_rotated
from benchmarks._measure import (
    COST_COLUMNS,
    NOT_RUN,
    Runs,
    analyse,
    header,
    peer_runs,
    rms,
    row,
    sample,
    scientific,
)
from benchmarks._peers import tomography as peer

TOTAL_SHOTS = 144_000
SHOTS = 64
COLUMNS = [
    "method",
    "gate, readout error",
    "circuits",
    "χ[I,I] error",
    "Frobenius error",
    *COST_COLUMNS,
]


@dataclass(frozen=True)
class Peer:
    """A way to run the peer; with readout error it is the mitigated experiment.

    Attributes:
        states: The prepared states of each qubit, 4 or 6.
        prior: The ``outcome_prior`` of the Gaussian fitter, or None for linear inversion.
        calibration: The readout circuits' share of the shots, or None for the default.
        options: Further analysis options.
    """

    states: int = 4
    prior: float | None = None
    calibration: float | None = None
    options: dict = field(default_factory=dict)

    def name(self, mitigated: bool) -> str:
        fit = "linear inversion" if self.prior is None else f"Gaussian fit, prior {self.prior}"
        parts = [f"`{'Mitigated' * mitigated}ProcessTomography`", f"{self.states} states", fit]
        parts += ["not made positive"] * bool(self.options)
        parts += [f"{self.calibration:.0%} calibration"] if self.calibration else []
        return ", ".join(parts)

    @property
    def analysis(self) -> dict:
        gaussian = {
            "fitter": "cvxpy_gaussian_lstsq",
            "fitter_options": {"outcome_prior": self.prior},
        }
        return self.options | ({} if self.prior is None else gaussian)


def _label(case: Case) -> str:
    return f"{case.layer.data[0].name.upper()}, {case.readout:.0%}"


def report(name: str, circuits: int, runs: Runs, case: Case) -> None:
    """Print the RMS errors over seeds and blocks."""
    errors = runs.results - case.chis
    frobenius = rms(np.linalg.norm(errors, axis=(2, 3)))
    figures = scientific(rms(errors[:, :, 0, 0])), f"{frobenius:.4f}"
    row(name, _label(case), circuits, *figures, *runs.costs)


def ours(case: Case, seeds: int, name: str, design="balanced", shots=SHOTS, **options) -> None:
    """Print this package's row; with readout error, a quarter of the shots calibrate."""
    count, depths = TOTAL_SHOTS // shots, (0, 1, 1, 1) if case.readout else (1,)
    data = sample(_ours.snapshots, seeds, case, count, shots, repetitions=depths, design=design)
    report(name, count, analyse(_ours.chis, data, case=case, **options), case)


def tomography_runs(case: Case, seeds: int, way: Peer, limit: float | None) -> Runs:
    """Run and analyse the peer. A fit that takes over ``limit`` seconds leaves no results."""
    mitigated = bool(case.readout)
    run = peer.Run(case, TOTAL_SHOTS, way.states, mitigated, way.calibration)
    options = {"case": case, "states": way.states, "mitigated": mitigated, **way.analysis}
    try:
        runs = analyse(peer.chis, sample(run, seeds), limit=limit, **options)
    except TimeoutError:
        runs = Runs(np.empty(0), np.nan, np.nan)
    return replace(runs, circuits=len(run.circuits))


def peers(case: Case, seeds: int, ways: list[Peer], limit: float | None = None) -> None:
    """Print the peer's rows.

    With a ``limit`` in seconds, a Gaussian fit gets one seed; a limit of zero leaves it out.
    """
    for way in ways:
        slow = limit is not None and way.prior is not None
        if slow and not limit:
            continue
        runs = peer_runs(tomography_runs, case, 1 if slow else seeds, way, limit if slow else None)
        name = way.name(bool(case.readout)) + ", one seed" * slow
        if runs is None:
            row(name, NOT_RUN)
        elif runs.results.size:
            report(name, runs.circuits, runs, case)
        else:
            row(name, _label(case), runs.circuits, "", "", f"no result after {limit:g} s", "")


UNCLIPPED = {"rescale_positive": False}
# By qubits and readout error: the defaults, then what did best against the truth.
WAYS = {
    (1, 0.0): [Peer(), Peer(6, 0.5)],
    (1, 0.01): [Peer(), Peer(6, 0.5, 0.25)],
    (2, 0.0): [Peer(), Peer(6, 2.5)],
    (2, 0.01): [Peer(), Peer(6, 2.5, 0.25)],
    (3, 0.0): [Peer(), Peer(options=UNCLIPPED), Peer(4, 0.5)],
    (3, 0.01): [Peer(calibration=0.25), Peer(calibration=0.25, options=UNCLIPPED)],
}


def main(quick: bool = False) -> None:
    limit = float(os.environ.get("BENCHMARK_FIT_SECONDS", 0))
    counts = dict.fromkeys((1, 2, 3), 2) if quick else {1: 16, 2: 16, 3: 3}
    header(
        f"{TOTAL_SHOTS:,} shots; RMS over {counts[2]} seeds, and {counts[3]} for three qubits.",
        COLUMNS,
    )
    for (width, readout), ways in WAYS.items():
        if quick and width != 2:
            continue
        case, seeds = over_rotated(width, readout), counts[width]
        ours(case, seeds, "ours, `physical=True`", physical=True)
        if (width, readout) == (2, 0.0) and not quick:
            ours(case, seeds, "the same, few circuits", shots=1000, physical=True)
            ours(case, seeds, "optimal dual, uniform design, no physical fit", "uniform")
            ours(case, seeds, "shadow dual, uniform design", "uniform", dual="shadow")
        peers(case, seeds, ways[1:2] if quick else ways, limit if width == 3 else None)


if __name__ == "__main__":
    main()
