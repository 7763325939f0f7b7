"""The Pauli-Lindblad rates of a CZ, beside qiskit-noise-learning.

No experiment can tell a Pauli's rate from that of its image under the gate without assuming
something of the preparation. The peer takes the two to be equal; we take the preparation error to
be known. The mean of the two rates is the learnable part, on which the methods can be compared.
"""

import numpy as np
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM

from benchmarks import _ours
from benchmarks._cases import DEEP, Case, pauli_channel
from benchmarks._measure import COST_COLUMNS, Runs, analyse, header, rms, row, sample, scientific
from benchmarks._peers import noise_learning as peer
from benchmarks.layer_fidelity import DEEPER, SETTINGS, SHOTS

# Name, depths in pairs of layers, and twirls of each circuit.
WAYS = [("defaults", (0, 1, 2, 4, 16, 32), 32), ("two depths", (0, 64), 16)]


def learnable(rates: np.ndarray) -> np.ndarray:
    """Return the mean of each rate and that of the Pauli's image under CZ."""
    return (rates + rates @ np.abs(PTM(CZGate()).data[1:, 1:])) / 2


def report(name: str, depths, circuits: int, runs: Runs, rates: np.ndarray) -> None:
    errors = np.array(runs.results) - rates
    row(
        name, depths, circuits, *map(scientific, [rms(learnable(errors)), rms(errors)]), *runs.costs
    )


def main(quick: bool = False) -> None:
    seeds = 1 if quick else 6
    rates = np.random.default_rng(0).exponential(size=15)
    rates *= 0.005 / rates.sum()
    for preparation in 0.0, 0.005:
        case = Case((pauli_channel(rates),), 0.01, preparation)
        every = not quick and not preparation
        header(
            f"CZ with 15 random rates that sum to 0.005; 1% readout error; {preparation:.1%} "
            f"preparation error, told to neither method; {SETTINGS * SHOTS:,} shots; RMS over the "
            f"rates and {seeds} seeds.",
            ["method", "depths", "circuits", "learnable part", "single rates", *COST_COLUMNS],
        )
        for depths in [(0, 1, 1), DEEP, DEEPER] if every else [DEEPER]:
            options = {"repetitions": depths, "design": "pauli"}
            data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, **options)
            runs = analyse(_ours.pauli_rates, data, case=case)
            report('ours, `design="pauli"`', depths, SETTINGS, runs, rates)
        for name, pairs, twirls in WAYS if every else WAYS[1:]:
            data = sample(peer.run, seeds, case, SETTINGS * SHOTS, pairs, twirls)
            runs = analyse(peer.pauli_rates, data, case=case)
            depths, circuits = tuple(2 * pair for pair in pairs), peer.num_circuits(data[0][0])
            report(f"`qiskit-noise-learning`, {name}", depths, circuits, runs, rates)


if __name__ == "__main__":
    main()
