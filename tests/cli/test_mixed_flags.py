"""Mixed runs from the command line, and twirls that an earlier release began."""

import json
import shutil
from pathlib import Path

import pytest

from qiskit_lowdeg import Snapshots
from tests.service.stand_in import ANGLE

pytestmark = pytest.mark.usefixtures("no_figures")

SAMPLES = Path(__file__).parent / "samples"


def test_a_mixed_run_through_the_service(lowdeg):
    size = "--repetitions 0,1,2 --twirled-repetitions 4 --settings 400 --shots 32 --seed 1"
    arguments = f"--backend ibm_manila --interleave mixed {size} --settings-per-job 203 --yes"
    assert lowdeg(f"run layer.qasm {arguments}").status == 0
    data = Snapshots.load("layer-run/snapshots.npz")
    assert data.settings.kinds.tolist() == (["repeated"] * 3 + ["twirled", "pulses"]) * 80
    assert data.metadata["twirl_timing"]["layer"] == data.metadata["duration"]
    # The device's only error follows the layer's gate, so the pulses rows are perfect.
    pulses = data._of_kind("pulses")
    shots = pulses.outcomes.transpose(0, 2, 1)[pulses.prep_basis == pulses.meas_basis]
    assert (shots == shots[:, :1]).all()
    worst = json.loads(Path("layer-run/result.json").read_text())["errors"][0]
    assert worst["pauli"] == "ZZ"
    assert worst["value"] == pytest.approx(ANGLE, abs=4 * worst["stderr"])


@pytest.mark.parametrize(
    ("flags", "interleave", "depths"),
    [
        ("--interleave none", None, [0, 1]),
        ("--interleave mixed --twirled-repetitions none", "mixed", [0, 1, 2, 4, 8, 16, 32, 64]),
    ],
)
def test_none_is_a_choice(lowdeg, flags, interleave, depths):
    lowdeg(f"run layer.qasm --backend aer --settings 16 --shots 2 {flags}")
    settings = Snapshots.load("layer-run/snapshots.npz").settings
    assert (settings.interleave, sorted(set(settings.repetitions))) == (interleave, depths)


def test_twirled_repetitions_need_a_mixed_run(lowdeg):
    outcome = lowdeg("run layer.qasm --backend aer --interleave z --twirled-repetitions 4")
    assert outcome.refused("needs interleave='mixed'")


def test_a_mixed_directory_of_version_3_can_be_finished(lowdeg):
    shutil.copytree(SAMPLES / "run-version3", "run")
    first = Snapshots.load("run/jobs/0-20.npz")
    lowdeg("run --resume run")
    whole = Snapshots.load("run/snapshots.npz")
    assert whole.settings.kinds.tolist() == ["repeated", "repeated", "twirled", "pulses"] * 10
    assert (whole.outcomes[:20] == first.outcomes).all()


def test_an_older_twirl_is_analysed_but_not_finished_with_other_pulses(lowdeg):
    path = shutil.copytree(SAMPLES / "run-version2", Path("run")) / "run.json"
    path.write_text(path.read_text().replace('"aer"', '"fake_manila"'))
    status, _, err = lowdeg("run --resume run")
    assert status and "twirl had other pulses" in err
    assert [part.name for part in Path("run/jobs").iterdir()] == ["0-60.npz"]
    assert "60 of 120 settings are missing" in lowdeg("analyze run").out
