"""Whatever goes wrong with the service or the disk, no job is lost or paid for twice."""

import errno
import io
import json
import os
import shutil
import signal
from itertools import repeat
from pathlib import Path

import pytest
from qiskit_ibm_runtime.decoders.executor.decoder import ExecutorResultDecoder

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._cli.directory import RunDirectory
from tests.service.stand_in import CAPPED, DROP, failing

RUN = "run layer.qasm --backend ibm_manila --out run --settings 16 --shots 4"
TWO_JOBS, RESUME = f"{RUN} --settings-per-job 8 --yes", "run --resume run --yes"
SAMPLES = Path(__file__).parent / "samples"
POST = "POST", "/jobs"


@pytest.fixture(autouse=True)
def _only_the_data(lowdeg, monkeypatch):
    """Measure one idle qubit, and leave out the analysis."""
    Path("layer.qasm").write_text("qreg q[1];")
    monkeypatch.setattr("qiskit_lowdeg._cli.run.analyse_run", lambda run: run.snapshots())
    monkeypatch.setattr("qiskit_lowdeg._cli.run._deliver", lambda *_: None)


def stored_ids():
    return [job["id"] for job in json.loads(Path("run/run.json").read_text())["jobs"]]


def truncate(name):
    Path(name).write_bytes(Path(name).read_bytes()[:200])


def test_eight_jobs_are_all_submitted_and_tagged_with_their_run(lowdeg, service):
    assert lowdeg(f"{RUN} --seed 1 --settings-per-job 2 --yes").status == 0
    # Jobs this small differ in whether they reverse any axis, and must be joined all the same.
    reverses = Snapshots.load("run/snapshots.npz").settings.meas_sign.reshape(8, 2).any(axis=1)
    assert set(reverses) == {False, True}
    assert service.requests.count(POST) == len(service.jobs) == 8
    tag = RunDirectory(Path("run")).manifest.tag
    assert all(job.request["tags"][0] == tag for job in service.jobs.values())


def test_ctrl_c_is_heard_when_the_service_is_busy(lowdeg, service):
    def busy(*request):
        if request == POST:
            signal.raise_signal(signal.SIGINT)
            return 429, ""

    service.trouble = busy
    assert (lowdeg(TWO_JOBS).status, service.clock.now) == (130, 0)


def test_a_lost_answer_is_not_paid_for_twice(lowdeg, service):
    service.trouble_after = failing("/jobs", [DROP], "POST")
    service.trouble = failing("/jobs", repeat(DROP))
    assert (lowdeg(TWO_JOBS).status, stored_ids()) == (1, [None, None])
    status, _, err = lowdeg(RESUME)
    assert (status, len(service.jobs)) == (1, 1) and "cannot be looked for" in err
    del service.trouble
    status, _, err = lowdeg(RESUME)
    assert (status, stored_ids(), len(service.jobs)) == (0, ["job0", "job1"], 2)
    assert "8 settings × 4 shots in 1 job" in err


@pytest.mark.parametrize("answer", [DROP, (400, "Too many jobs are pending.")])
def test_only_a_submission_without_an_answer_broke_off(lowdeg, service, answer):
    service.trouble = failing("/jobs", [answer], "POST")
    status, _, err = lowdeg(TWO_JOBS)
    assert status == 1 and "Failed to run program" in err
    assert service.requests.count(POST) == 1  # a second might be paid for twice
    status, _, err = lowdeg(RESUME)
    assert (status, len(service.jobs)) == (0, 2)
    assert ("submission of settings 0 to 7 broke off" in err) == (answer == DROP)


def test_a_job_that_was_stopped_at_its_cap_needs_a_larger_one(lowdeg, service):
    service.status_of = lambda name: CAPPED if name == "job0" else "Completed"
    assert "stopped it at its time limit" in lowdeg(f"{TWO_JOBS} --max-execution-time 9").err
    for same in "", "--max-execution-time 9", "--max-execution-time 8":
        status, _, err = lowdeg(f"{RESUME} {same}")
        assert (status, len(service.jobs)) == (1, 2) and "larger --max-execution-time" in err
    assert lowdeg(f"{RESUME} --max-execution-time 20").status == 0
    assert service.jobs["job2"].request["cost"] == 20


def test_a_tight_cap_and_the_allowance_are_told_before_the_question(lowdeg, service, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    service.allowance = 45
    err = lowdeg("run layer.qasm --backend ibm_manila --seconds 60 --max-execution-time 60").err
    before = err.partition("Submit?")[0]
    assert "leaves no margin" in before and "allowance has only 45 s left" in before


@pytest.mark.parametrize("where", ["decoding", "unpacking"])
def test_running_out_of_memory_is_no_reason_to_pay_again(lowdeg, service, monkeypatch, where):
    def fail(*_):
        raise MemoryError

    with monkeypatch.context() as patch:
        if where == "decoding":
            patch.setattr(ExecutorResultDecoder, "decode", fail)
        else:
            patch.setattr("qiskit_lowdeg._cli.receiver.read_snapshots", fail)
        status, _, err = lowdeg(TWO_JOBS)
    assert status == 1 and "ran out of memory" in err
    assert "pay" not in err and "unreadable" not in err
    assert (lowdeg(RESUME).status, len(service.jobs)) == (0, 2)


def test_a_truncated_file_of_a_job_is_fetched_again(lowdeg, service):
    service.status_of = lambda name: "Failed" if name == "job2" else "Completed"
    lowdeg(f"{TWO_JOBS} --settings 24")
    whole = Snapshots.load("run/jobs/0-8.npz")
    truncate("run/jobs/0-8.npz")
    snapshots, [note] = RunDirectory(Path("run")).snapshots()
    assert snapshots.num_settings == 8 and "0-8.npz is truncated or damaged" in note
    assert (lowdeg(RESUME).status, stored_ids()) == (0, ["job0", "job1", "job3"])
    assert (Snapshots.load("run/snapshots.npz").outcomes[:8] == whole.outcomes).all()


@pytest.mark.parametrize("backend", ["ibm_manila", "aer"])
def test_truncated_snapshots_and_settings_are_got_again_for_nothing(lowdeg, service, backend):
    lowdeg(f"{TWO_JOBS} --backend {backend}")
    whole, paid = Snapshots.load("run/snapshots.npz"), len(service.jobs)
    truncate("run/snapshots.npz")
    truncate("run/settings.json")
    assert lowdeg("analyze run").refused("snapshots.npz is truncated or damaged")
    service.trouble = failing("/jobs/job0", repeat(DROP))
    err = lowdeg(RESUME).err
    assert "snapshots.npz is truncated" in err and "safe" not in err and "is lost" not in err
    del service.trouble
    assert (lowdeg(RESUME).status, len(service.jobs)) == (0, paid)
    assert Snapshots.load("run/snapshots.npz") == whole


def test_snapshots_of_a_later_release_are_not_replaced(lowdeg, monkeypatch):
    lowdeg(f"{TWO_JOBS} --backend aer")
    monkeypatch.setattr("qiskit_lowdeg._file_formats.archive.VERSION", 1)
    assert lowdeg(RESUME).refused("from a newer qiskit-lowdeg")


@pytest.mark.parametrize(
    ("options", "writes", "name"),
    [
        ("", 0, "run/layer.qpy"),
        ("", 2, "run/run.json"),
        ("--distinct-layers", 4, "run/layer-2/settings.json"),
        ("--distinct-layers", 9, "run/circuit.json"),
    ],
)
def test_a_failed_write_is_named_and_leaves_the_place_free(
    lowdeg, monkeypatch, options, writes, name
):
    def fill_up(descriptor):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    gates = "cx q[1], q[2];" if options else ""
    Path("layer.qasm").write_text(f"qreg q[3]; cx q[0], q[1]; {gates}")
    command, left = f"{RUN} --backend aer {options}", iter(range(writes))
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        assert lowdeg(command).refused(f"error: {Path(name)}: No space left on device")
    assert not Path("run").exists()
    assert lowdeg(command).status == 0


def test_what_a_killed_start_left_behind_is_no_obstacle(lowdeg):
    Path("run/.starting/jobs").mkdir(parents=True)
    assert lowdeg(f"{RUN} --backend aer").status == 0
    assert not Path("run/.starting").exists()


def test_a_directory_of_version_2_remembers_a_stopped_job(lowdeg):
    manifest = shutil.copytree(SAMPLES / "run-version2", Path("run")) / "run.json"
    fields = json.loads(manifest.read_text())
    fields |= {"backend": "ibm_manila", "run_options": {"max_execution_time": 9}}
    fields["jobs"][1]["problem"] = "Job old failed: Error code 1305; Ran too long."
    manifest.write_text(json.dumps(fields))
    assert "stopped at its cap of 9 s" in lowdeg(RESUME).err


def test_a_directory_of_version_3_finds_its_job_by_the_stored_tag(lowdeg, service):
    run = RunDirectory(shutil.copytree(SAMPLES / "run-version3-broke-off", Path("run")))
    experiment, [job] = run.experiment(service.backend("ibm_manila")), run.manifest.jobs
    experiment._plan().submitter(experiment._transpiled_circuits()).submit(job.rows, tag=job.tag)
    assert (lowdeg(RESUME).status, stored_ids(), len(service.jobs)) == (0, ["job0"], 1)
