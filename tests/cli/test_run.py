import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.quantum_info import random_unitary
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lowdeg import Snapshots
from tests.experiment.helpers import layer_of, probabilities

pytestmark = pytest.mark.usefixtures("no_figures")

SAMPLE = Path(__file__).parent / "samples" / "run-version1"
SMALL = "run layer.qasm --backend aer --settings 100 --shots 8"


def test_hardware_qubits_on_a_fake_device(lowdeg):
    Path("edge.qasm").write_text('OPENQASM 3.0;\ninclude "stdgates.inc";\ncx $4, $3;\n')
    status, out, _ = lowdeg("run edge.qasm --backend FakeManila --seed 2 --repetitions 0,1,4,16")
    assert status == 0
    assert sorted(os.listdir("edge-run")) == [
        *("errors.csv", "gates.csv", "layer.qpy", "report.html", "result.json"),
        *("run.json", "settings.json", "snapshots.npz"),
    ]
    # One job of 2 s and 0.35 ms a shot, although the simulation is stored in two parts.
    quoted = Snapshots.load("edge-run/snapshots.npz").metadata["backend"]["seconds"]
    assert quoted == pytest.approx(2 + 1024 * 64 * 0.35e-3, abs=0.5)
    [gate] = json.loads(Path("edge-run/result.json").read_text())["gates"]
    assert gate["physical_qubits"] == [3, 4]
    # The device reports 1 - the average gate fidelity, which is 4/5 of the process infidelity.
    reported = 1.25 * FakeManilaV2().target["cx"][4, 3].error
    assert gate["infidelity"] == pytest.approx(reported, abs=4 * gate["infidelity_stderr"])
    assert gate["infidelity_stderr"] < reported / 5
    assert ["cx", "4", "3"] in [line.split()[:3] for line in out.splitlines()]


@pytest.mark.parametrize("language", [qasm2, qasm3], ids=["2", "3"])
def test_gates_that_the_file_defines_run_as_defined(lowdeg, language):
    layer = QuantumCircuit(5)
    layer.unitary(random_unitary(4, seed=4), [1, 0])
    layer.rzx(0.4, 2, 3)
    layer.delay(160, 4)
    Path("layer.qasm").write_text(language.dumps(layer))
    assert lowdeg("run layer.qasm --backend aer --settings 400 --seed 1").status == 0
    for gate in json.loads(Path("layer-run/result.json").read_text())["gates"]:
        assert abs(gate["infidelity"]) <= 4 * gate["infidelity_stderr"] + 1e-9 < 0.1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
@pytest.mark.slow
def test_an_interrupted_simulation_resumes_to_the_same_data(lowdeg, name):
    run = "run layer.qasm --backend aer --settings 400 --shots 8 --seed 5"
    command = [sys.executable, "-m", "qiskit_lowdeg", *run.split(), "--settings-per-job", "16"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        # A shell starts background commands with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not Path("layer-run/jobs/16-32.npz").exists():
            time.sleep(0.002)
        process.send_signal(getattr(signal, name))
        err = process.communicate()[1]
    assert not Path("layer-run/snapshots.npz").exists()
    if name == "SIGINT":
        assert process.returncode == 130
        assert err.count("\n") == 1 and "lowdeg run --resume layer-run" in err
    assert lowdeg("run --resume layer-run").status == 0
    assert lowdeg(f"{run} --out whole").status == 0
    assert Snapshots.load("layer-run/snapshots.npz") == Snapshots.load("whole/snapshots.npz")


def test_the_data_are_stored_before_the_analysis(lowdeg, monkeypatch):
    def fail(*args, **options):
        raise MemoryError("Unable to allocate")

    with monkeypatch.context() as patch:
        patch.setattr("qiskit_lowdeg._analysis.stored.estimate_noise", fail)
        status, _, err = lowdeg(SMALL)
    assert status == 1
    assert "lowdeg analyze layer-run" in err
    assert Snapshots.load("layer-run/snapshots.npz").shots.sum() == 800


def test_resuming_a_finished_run_overwrites_nothing(lowdeg):
    lowdeg(SMALL)
    Path("layer-run/errors.csv").write_text("my notes")
    Path("layer-run/report.html").unlink()
    before = {path: path.read_bytes() for path in Path("layer-run").iterdir()}
    assert lowdeg("run --resume layer-run").status == 0
    assert {path: path.read_bytes() for path in before} == before
    assert Path("layer-run/report.html").exists()


def test_a_directory_of_version_1_can_be_analysed_and_finished(lowdeg):
    shutil.copytree(SAMPLE, "run")
    first = Snapshots.load("run/jobs/0-100.npz")
    assert "100 of 200 settings are missing" in lowdeg("analyze run").out
    assert lowdeg("run --resume run").status == 0
    whole = Snapshots.load("run/snapshots.npz")
    assert (whole.outcomes[:100] == first.outcomes).all()
    result = json.loads(Path("run/result.json").read_text())
    assert (result["settings"], result["physical_qubits"], result["warnings"]) == (200, [4, 3], [])
    fidelity = result["process_fidelity"]
    assert fidelity["value"] == pytest.approx(1, abs=4 * fidelity["stderr"] + 1e-9)


def test_a_twirled_directory_of_version_2_can_be_finished(lowdeg):
    shutil.copytree(SAMPLE.with_name("run-version2"), "run")
    lowdeg("run --resume run")
    whole, layer = Snapshots.load("run/snapshots.npz"), layer_of(2, ("cx", 0, 1))
    assert (whole.settings.interleave, whole._jobs.tolist()) == ("twirl", [0] * 60 + [1] * 60)
    # There is no noise, so the stored frames must make every outcome possible, old and new.
    for row, shots in enumerate(whole.outcomes):
        assert probabilities(whole.settings, row, layer)[shots @ [1, 2]].min() > 0.2


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("run.json", '"version": 1', '"version": 4', "from a newer qiskit-lowdeg"),
        ("run.json", '"jobs"', '"work"', "run.json is damaged"),
        ("run.json", "}", "", "truncated or damaged"),
        ("run.json", "qiskit-lowdeg run", "other", "not the directory of a run"),
        ("settings.json", "[0, 1, 0", "[1, 0, 0", "has changed since the run began"),
    ],
)
def test_a_damaged_directory(lowdeg, name, old, new, cause):
    path = shutil.copytree(SAMPLE, Path("run")) / name
    path.write_text(path.read_text().replace(old, new))
    assert lowdeg("run --resume run").refused(cause)
