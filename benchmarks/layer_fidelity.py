"""The fidelity of a CZ layer, beside LayerFidelity."""

import numpy as np

from benchmarks import _ours
from benchmarks._cases import DEEP, Case, cz_layer
from benchmarks._measure import COST_COLUMNS, Runs, analyse, header, rms, row, sample, scientific
from benchmarks._peers import layer_fidelity as peer

SETTINGS, SHOTS = 4200, 64
DEEPER = (0, 1, 4, 17, 127, 127, 127)  # odd depths also tell of the angles that CZ echoes away
# Name, lengths, random circuits of each length, and options of the fit. Two lengths and a known
# asymptote spend the shots best, and more random circuits average coherent errors better.
WAYS = [
    ("default fit", (1, 16, 32, 64, 128, 256), 6, {}),
    ("asymptote fixed", (1, 128), 30, {"fixed_parameters": {"b": 0.25}}),
]


def report(name: str, depths, circuits: int, runs: Runs, case: Case) -> None:
    errors = np.array(runs.results) - np.append(case.fidelities.prod(), case.fidelities)
    figures = rms(errors[:, 0]), rms(errors[:, 1:]), errors[:, 1:].mean()
    row(name, depths, circuits, *map(scientific, figures), *runs.costs)


def main(quick: bool = False) -> None:
    seeds = 1 if quick else 8
    for coherent in False, True:
        case = cz_layer(2, coherent=coherent)
        header(
            f"Two CZs {'with' if coherent else 'without'} coherent errors; 1% readout error; "
            f"{SETTINGS * SHOTS:,} shots; RMS over {seeds} seeds.",
            [
                "method",
                "depths",
                "circuits",
                "layer error",
                "gate error",
                "gate bias",
                *COST_COLUMNS,
            ],
        )
        for depths in [DEEP] if quick else [(0, 1, 1), DEEP, DEEPER]:
            data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, repetitions=depths)
            report("ours", depths, SETTINGS, analyse(_ours.fidelities, data, case=case), case)
        for name, lengths, samples, options in WAYS[1:] if quick or not coherent else WAYS:
            design = {"lengths": lengths, "samples": samples if coherent and not quick else 6}
            data = sample(peer.run, seeds, case, SETTINGS * SHOTS, **design)
            runs = analyse(peer.fidelities, data, case=case, **design, **options)
            report(f"`LayerFidelity`, {name}", lengths, len(data[0][0]), runs, case)


if __name__ == "__main__":
    main()
