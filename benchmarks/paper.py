"""The fidelity of a wide layer, beside the paper's estimator and the shadow dual."""

from dataclasses import replace

from benchmarks import _ours
from benchmarks._cases import Case, cz_layer
from benchmarks._measure import COST_COLUMNS, Runs, analyse, header, rms, row, sample, scientific

SETTINGS, SHOTS = 2250, 64


def report(name: str, runs: Runs, case: Case) -> None:
    values, warned = runs.results.T
    truth = case.fidelities.prod()
    figures = f"{truth:.3f}", f"{values.mean():.3f}", scientific(rms(values - truth))
    row(case.num_qubits, f"{case.readout:.0%}", name, *figures, int(warned.sum()), *runs.costs)


def main(quick: bool = False) -> None:
    seeds = 2 if quick else 8
    header(
        f"CZ layers; {SETTINGS} settings × {SHOTS} shots; {seeds} seeds.",
        [
            "qubits",
            "readout error",
            "method",
            "truth",
            "mean",
            "RMS error",
            "warned",
            *COST_COLUMNS,
        ],
    )
    for gates, readout in [(3, 0.01)] if quick else [(10, 0.0), (10, 0.01), (40, 0.01)]:
        case = replace(cz_layer(gates), readout=readout)
        depths = (0, 1, 1) if readout else (1,)
        data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, repetitions=depths)
        report("ours", analyse(_ours.process_fidelity, data, case=case), case)
        options = {"repetitions": (1,), "design": "uniform"}
        data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, **options)
        for name, dual in ("the paper's", "optimal"), ("shadow dual", "shadow"):
            report(name, analyse(_ours.whole_layer_entry, data, case=case, dual=dual), case)


if __name__ == "__main__":
    main()
