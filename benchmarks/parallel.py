"""χ of every gate of a 20-qubit layer, beside process tomography in a ParallelExperiment."""

from dataclasses import replace

from benchmarks._cases import cz_layer
from benchmarks._measure import header
from benchmarks.tomography import COLUMNS, TOTAL_SHOTS, Peer, ours, peers


def main(quick: bool = False) -> None:
    gates, seeds = (2, 1) if quick else (10, 2)
    header(f"{gates} CZs; {TOTAL_SHOTS:,} shots; RMS over the gates and {seeds} seeds.", COLUMNS)
    for readout, way in (0.0, Peer(6, 2.5)), (0.01, Peer(6, 2.5, 0.25)):
        case = replace(cz_layer(gates), readout=readout)
        ours(case, seeds, "ours, `physical=True`", physical=True)
        peers(case, seeds, [way])


if __name__ == "__main__":
    main()
