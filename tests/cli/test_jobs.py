"""Runs on an IBM backend, against a stand-in for the service."""

import io
import json
import os
import signal
from pathlib import Path

import pytest
import qiskit_ibm_runtime
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from qiskit_lowdeg import Snapshots
from tests.cli.stand_in import ANGLE

pytestmark = pytest.mark.usefixtures("no_figures")

RUN = "run layer.qasm --backend ibm_stand_in --out run --seed 1 --settings 120 --shots 16"
THREE_JOBS = f"{RUN} --settings-per-job 40 --yes"


def stored_jobs():
    return json.loads(Path("run/run.json").read_text())["jobs"]


def stored_settings():
    return Snapshots.load("run/snapshots.npz").num_settings


def test_a_run_shows_its_cost_asks_and_finds_the_error(lowdeg, service, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    statuses = iter(["QUEUED", "QUEUED", "RUNNING"])
    service.status_of = lambda name: next(statuses, "DONE")
    status, _, err = lowdeg(f"{RUN} --settings 500 --shots 32 --qubits 3,2,0")
    assert status == 0
    # IBM's rule: 2 s a job and 0.35 ms a shot.
    assert "500 settings × 32 shots in 1 job, about 8 s" in err.partition("Submit?")[0]
    top = json.loads(Path("run/result.json").read_text())["errors"][0]
    assert (top["kind"], top["pauli"], top["physical_qubits"]) == ("coherent", "ZZ", [3, 2])
    assert top["value"] == pytest.approx(ANGLE, abs=4 * top["stderr"])


@pytest.mark.parametrize("answer", ["n\n", "\n", ""])
def test_without_a_yes_nothing_is_spent_or_written(lowdeg, service, monkeypatch, answer):
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    status, _, err = lowdeg(RUN)
    assert status == 1
    assert "Nothing was submitted" in err
    assert not service.jobs
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("--out layer.qasm", "not an empty directory"),
        ("--out .", "not an empty directory"),
        ("--qubits 0,2,3", "not coupled"),
        ("--qubits 0,1,5", "no qubit 5"),
        ("--repetitions 0,2", "must include 1"),
        ("--settings 3", "too few"),
    ],
)
def test_mistakes_are_caught_before_anything_is_spent(lowdeg, service, extra, cause):
    assert lowdeg(f"{RUN} --yes {extra}").refused(cause)
    assert not service.jobs


def test_a_directory_that_cannot_be_made_costs_nothing(lowdeg, service):
    assert lowdeg(f"{RUN} --yes --out layer.qasm/run").status == 1
    assert not service.jobs


def test_ctrl_c_during_a_submission_keeps_its_id(lowdeg, service, monkeypatch):
    service.on_submit = lambda name: name == "job1" and signal.raise_signal(signal.SIGINT)
    status, _, err = lowdeg(THREE_JOBS)
    assert status == 130
    assert "lowdeg run --resume run" in err
    assert [job["id"] for job in stored_jobs()] == ["job0", "job1", None]

    # Declining the rest still fetches what is paid for.
    monkeypatch.setattr("sys.stdin", io.StringIO("n\n"))
    status, _, err = lowdeg("run --resume run")
    assert (status, len(service.jobs)) == (1, 2)
    assert "40 settings × 16 shots in 1 job" in err
    assert "40 of 120 settings are missing" in lowdeg("analyze run").out

    assert lowdeg("run --resume run --yes").status == 0
    assert (len(service.jobs), stored_settings()) == (3, 120)


def test_ctrl_c_in_the_queue_then_resume_without_paying_again(lowdeg, service):
    service.status_of = lambda name: signal.raise_signal(signal.SIGINT)
    assert lowdeg(THREE_JOBS).status == 130
    assert lowdeg("analyze run").refused("holds no data yet")
    assert lowdeg(THREE_JOBS).refused("lowdeg run --resume run")
    del service.status_of
    service.device = None  # the device may have been retired meanwhile
    assert lowdeg("run --resume run").status == 0
    assert (len(service.jobs), stored_settings()) == (3, 120)


def test_only_a_failed_job_is_submitted_again(lowdeg, service):
    service.status_of = lambda name: "ERROR" if name == "job1" else "DONE"
    status, _, err = lowdeg(f"{THREE_JOBS} --fractional")
    assert status == 1
    assert "Job job1 failed: The fridge warmed up. Try later." in err
    assert "1 of 3 jobs failed" in err.splitlines()[-1]
    assert lowdeg("run --resume run --yes").status == 0
    assert [(job["id"], job["failed_ids"]) for job in stored_jobs()] == [
        ("job0", []),
        ("job3", ["job1"]),
        ("job2", []),
    ]
    assert service.fractional == [True, True]
    assert stored_settings() == 120


def test_a_submission_that_broke_off_is_pointed_out(lowdeg, service):
    def drop(name):
        raise ConnectionError("The connection\nwas reset.")

    service.on_submit = drop
    status, _, err = lowdeg(THREE_JOBS)
    assert status == 1
    assert "error: ConnectionError: The connection was reset." in err
    del service.on_submit
    status, _, err = lowdeg("run --resume run --yes")
    assert status == 0
    assert "submission of settings 0 to 39 broke off" in err


def test_an_id_entered_for_the_wrong_job_is_refused(lowdeg, service):
    service.status_of = lambda name: signal.raise_signal(signal.SIGINT)
    lowdeg(THREE_JOBS)
    del service.status_of
    manifest = Path("run/run.json")
    manifest.write_text(manifest.read_text().replace("job0", "job2"))
    assert "Job job2 does not hold settings 0 to 39" in lowdeg("run --resume run").err


@pytest.mark.skipif(os.name != "posix", reason="needs file locks")
def test_a_second_command_does_not_submit_the_same_jobs(lowdeg, service):
    def meanwhile(name):
        del service.on_submit
        outcomes.append(lowdeg("run --resume run --yes"))

    outcomes, service.on_submit = [], meanwhile
    assert lowdeg(THREE_JOBS).status == 0
    assert "Another lowdeg run is still working in run" in outcomes[0].err
    assert len(service.jobs) == 3


def test_no_saved_account(lowdeg, monkeypatch):
    def missing(name):
        raise AccountNotFoundError("Unable to find account.")

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", missing)
    assert lowdeg(f"{RUN} --account lab").refused("no saved IBM account named 'lab'")


@pytest.mark.parametrize(("width", "degree"), [(10, 4), (156, 3)])
def test_a_scan_that_is_too_large_is_refused_before_the_run(lowdeg, width, degree):
    Path("wide.qasm").write_text(f"qreg q[{width}];")
    assert lowdeg(f"run wide.qasm --backend aer --degree {degree}").refused("past the limit")
    assert not Path("wide-run").exists()
