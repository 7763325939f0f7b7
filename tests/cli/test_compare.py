import shutil
from pathlib import Path

import pandas as pd
import pytest

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg.simulation import PlantedNoise, simulate

SAMPLE = Path(__file__).parents[1] / "samples" / "circuit-run-version1"


def copy_with(name, readout_error, seed):
    """Copy the stored circuit's run, with new shots for its settings."""
    shutil.copytree(SAMPLE, name)
    for index, path in enumerate(sorted(Path(name).glob("layer-*"))):
        layer, stored = RunDirectory(path).layer(), Snapshots.load(path / "snapshots.npz")
        planted = PlantedNoise(layer.num_qubits).add_readout_error(0.01)
        planted.add_readout_error(readout_error, qubits=[1])
        simulate(layer, planted, stored.settings, 256, seed=seed + index).save(
            path / "snapshots.npz"
        )


@pytest.mark.parametrize("inside", ["", "/layer-1"])
def test_it_lists_a_worse_readout_and_nothing_else(lowdeg, inside):
    for seed, (name, error) in enumerate({"a": 0, "b": 0.07, "c": 0}.items()):
        copy_with(name, error, 10 * seed)
    outcome = lowdeg(f"compare a{inside} b{inside} --csv changes.csv")
    assert outcome.status == 0 and "readout error" in outcome.out
    ((_, row),) = pd.read_csv("changes.csv").iterrows()
    assert (row.kind, row.qubits) == ("readout_error", 1)
    assert row.change == pytest.approx(0.07 * 0.98, abs=4 * row.stderr)
    assert "Nothing changed" in lowdeg(f"compare a{inside} c{inside}").out
    assert lowdeg(f"compare a{inside} c{inside} --csv changes.csv").refused("exists")


def test_what_is_not_two_runs_is_refused(lowdeg):
    assert lowdeg("compare", SAMPLE, SAMPLE).refused("the same run")
    assert lowdeg("compare", SAMPLE, "absent").refused("absent")
    assert lowdeg("compare layer.qasm", SAMPLE).refused("not the directory of a run")
