"""The fidelity of a CZ layer, beside LayerFidelity."""

from dataclasses import replace

import numpy as np

from benchmarks import _ours
from benchmarks._cases import DEEP, TWIRLED, Case, cz_layer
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
from benchmarks._peers import layer_fidelity as peer

SETTINGS, SHOTS, SEEDS = 4200, 64, 30
#: For a gate's fidelity under a twirl, without coherent errors.
TARGET = 4e-5
# The design, and the options of the analysis. Bare repetition runs with coherent errors only.
OURS = [
    (TWIRLED, {"coupling_map": [(0, 1), (1, 2), (2, 3)]}),
    (TWIRLED, {}),
    ({"repetitions": DEEP}, {}),
    ({"repetitions": DEEP}, {"slow_noise": False}),
]
# Two lengths and a known asymptote spend the peer's shots best.
LENGTHS, FIT = (1, 128), {"fixed_parameters": {"b": 0.25}}
#: The peer's random circuits of each length. Averaging coherent errors takes more of them.
SAMPLES = {False: 6, True: 30}
COLUMNS = ["method", "depths", "circuits", "layer error", "gate error", "gate bias", "covered"]


def layer_fidelity_runs(case: Case, seeds: int, lengths, samples: int, options: dict) -> Runs:
    """Run and analyse the peer."""
    design = {"lengths": lengths, "samples": samples}
    data = sample(peer.run, seeds, case, SETTINGS * SHOTS, **design)
    runs = analyse(peer.fidelities, data, case=case, **design, **options)
    return replace(runs, circuits=len(data[0]))


def report(name: str, depths, runs: Runs, case: Case, target: float | None = None) -> None:
    """Print a row. Its coverage is over the layer's and the gates' intervals."""
    errors = runs.results[:, 0] - np.append(case.fidelities.prod(), case.fidelities)
    layer, gates = errors[:, 0], errors[:, 1:]
    figures = scientific(rms(layer)), against(rms(gates), target), scientific(gates.mean())
    row(name, depths, runs.circuits, *figures, covered(errors / runs.results[:, 1]), *runs.costs)


def main(quick: bool = False) -> None:
    seeds = 1 if quick else SEEDS
    for coherent in [False] if quick else SAMPLES:
        case = cz_layer(2, coherent=coherent)
        header(
            f"Two CZs {'with' if coherent else 'without'} coherent errors; 1% readout error; "
            f"{SETTINGS * SHOTS:,} shots; RMS over {seeds} seeds.",
            [*COLUMNS, *COST_COLUMNS],
        )
        for design, options in OURS if coherent else OURS[:2]:
            data = sample(_ours.snapshots, seeds, case, SETTINGS, SHOTS, **design)
            runs = replace(analyse(_ours.fidelities, data, case=case, **options), circuits=SETTINGS)
            target = TARGET if design is TWIRLED and not coherent else None
            report(_ours.name(design, options), design["repetitions"], runs, case, target)
        if runs := peer_runs(layer_fidelity_runs, case, seeds, LENGTHS, SAMPLES[coherent], FIT):
            report("`LayerFidelity`, tuned", LENGTHS, runs, case)
        else:
            row("`LayerFidelity`, tuned", NOT_RUN)


if __name__ == "__main__":
    main()
