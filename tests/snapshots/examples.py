"""Snapshots that the tests of the files share."""

from pathlib import Path

import numpy as np

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._snapshots.drawing import draw

SAMPLES = Path(__file__).parents[1] / "samples"


def random_snapshots(num_qubits, num_settings=12, seed=0):
    """Use every feature: depths, reversed axes, a design, unequal shots and leaked shots."""
    rng = np.random.default_rng(seed)
    shape = num_settings, num_qubits
    shots = rng.integers(1, 9, num_settings)
    shots[1] = 0
    return Snapshots(
        rng.integers(3, size=shape),
        rng.integers(2, size=shape),
        rng.integers(3, size=shape),
        [rng.integers(2, size=(count, num_qubits)) for count in shots],
        np.resize([0, 1, 300], num_settings),
        meas_sign=rng.integers(2, size=shape),
        design={(1, (qubit,)): rng.dirichlet(np.ones(9)) for qubit in range(num_qubits)},
        attempted=shots + 2,
    )


def interleaved_snapshots(num_qubits, interleave, depths=(0, 1, 5), seed=0):
    """Use what version 2 added: frames, jobs and metadata."""
    settings = draw(num_qubits, 2 * len(depths), depths, seed, interleave=interleave)
    outcomes = np.random.default_rng(seed).integers(2, size=(settings.num_settings, 2, num_qubits))
    run = Snapshots.from_settings(settings, outcomes)
    run.metadata["backend"] = {"name": "made up", "t1": [1e-4, None]}
    return Snapshots.concatenate([run, run])


def sorted_shots(snapshots):
    """Return each setting's shots without their order."""
    return [sorted(shots.tolist()) for shots in snapshots.outcomes]
