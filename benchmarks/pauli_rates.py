"""The Pauli-Lindblad rates of a CZ, beside qiskit-noise-learning.

No experiment can tell a Pauli's rate from that of its image under the gate without assuming
something of the preparation. The peer takes the two to be equal; we allow all that leaves no rate
negative. The mean of the two rates is the learnable part, which needs neither assumption.
"""

from dataclasses import replace

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM

from benchmarks import _ours
from benchmarks._cases import DEEP, TWIRLED, Case, pauli_channel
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
from benchmarks._peers import noise_learning as peer
from benchmarks.layer_fidelity import SEEDS, SETTINGS, SHOTS

RATES = np.random.default_rng(0).exponential(size=15)
RATES *= 0.005 / RATES.sum()
#: For the learnable part under a twirl.
TARGET = 1.6e-5
_BARE = {"repetitions": DEEP, "design": "pauli"}
# The design, and the options of the analysis.
OURS = [(TWIRLED, {}), (_BARE, {}), (_BARE, {"slow_noise": False})]
# The peer's best settings: its depths, in pairs of layers, and the twirls of each circuit.
PAIRS, TWIRLS = (0, 64), 16
COLUMNS = ["method", "depths", "circuits", "learnable part", "single rates"]
_IMAGE = np.abs(PTM(CZGate()).data[1:, 1:])


def learnable(rates: np.ndarray) -> np.ndarray:
    """Return the mean of each rate and that of the Pauli's image under CZ."""
    return (rates + rates @ _IMAGE) / 2


def noise_learning_runs(case: Case, seeds: int, pairs, twirls: int) -> Runs:
    """Run and analyse the peer."""
    data = sample(peer.run, seeds, case, SETTINGS * SHOTS, pairs, twirls)
    runs = analyse(peer.pauli_rates, data, case=case)
    return replace(runs, circuits=peer.num_circuits(data[0]))


def main(quick: bool = False) -> None:
    seeds, kept = 1 if quick else SEEDS, np.diag(_IMAGE) > 0.5
    for preparation in [0.005] if quick else [0.0, 0.005]:
        case, rows = Case((pauli_channel(RATES),), 0.01, preparation), 1 if preparation else None
        header(
            f"CZ with 15 random rates that sum to 0.005; 1% readout error; {preparation:.1%} "
            f"preparation error, told to neither method; {SETTINGS * SHOTS:,} shots; RMS over the "
            f"rates and {seeds} seeds.",
            [*COLUMNS, "covered: Z, ZZ", "covered: the others", *COST_COLUMNS],
        )
        for design, options in OURS[:rows]:
            data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, **design)
            runs = analyse(_ours.pauli_rates, data, case=case, **options)
            errors = runs.results[:, 0] - RATES
            scores = errors / runs.results[:, 1]
            row(
                _ours.name(design, options),
                design["repetitions"],
                SETTINGS,
                against(rms(learnable(errors)), TARGET if design is TWIRLED else None),
                scientific(rms(errors)),
                covered(scores[:, kept]),
                covered(scores[:, ~kept]),
                *runs.costs,
            )
        cells = [NOT_RUN]
        if theirs := peer_runs(noise_learning_runs, case, seeds, PAIRS, TWIRLS):
            misses = theirs.results - RATES
            figures = scientific(rms(learnable(misses))), scientific(rms(misses)), "", ""
            cells = [tuple(2 * pair for pair in PAIRS), theirs.circuits, *figures, *theirs.costs]
        row("`qiskit-noise-learning`, tuned", *cells)


if __name__ == "__main__":
    main()
