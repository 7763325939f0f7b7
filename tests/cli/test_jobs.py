"""Runs on an IBM backend, against a stand-in for the service."""

import io
import json
import os
import signal
from datetime import timedelta
from itertools import repeat
from pathlib import Path

import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._cli.directory import RunDirectory
from tests.service.stand_in import ANGLE, DROP, EPOCH, failing

pytestmark = pytest.mark.usefixtures("no_figures")

RUN = "run layer.qasm --backend ibm_manila --out run --seed 1 --settings 120 --shots 16"
THREE_JOBS = f"{RUN} --settings-per-job 40 --yes"


def stored_jobs():
    return json.loads(Path("run/run.json").read_text())["jobs"]


def stored_settings():
    return Snapshots.load("run/snapshots.npz").num_settings


def test_a_run_shows_its_cost_asks_and_finds_the_error(lowdeg, service, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    statuses = iter(["Queued", "Queued", "Queued", "Running"])
    service.status_of = lambda name: next(statuses, "Completed")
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
        ("--rep-delay 1ms", "outside the range"),
        ("--max-execution-time 99999", "at most 10800"),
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
    # The device may have been retired meanwhile.
    service.trouble = failing("/backends/ibm_manila/configuration", repeat((404, "")))
    assert lowdeg("run --resume run").status == 0
    assert (len(service.jobs), stored_settings()) == (3, 120)


def test_only_a_failed_job_is_submitted_again(lowdeg, service):
    Path("layer.qasm").write_text("qreg q[2]; rzz(0.4) q[0], q[1];")
    service.status_of = lambda name: "Failed" if name == "job1" else "Completed"
    status, _, err = lowdeg(f"{THREE_JOBS} --backend ibm_fractional --fractional")
    assert status == 1
    assert "Job job1 failed: The fridge warmed up. Try later." in err
    assert "1 of 3 jobs failed" in err.splitlines()[-1]
    assert lowdeg("run --resume run --yes").status == 0
    assert [(job["id"], job["failed_ids"]) for job in stored_jobs()] == [
        ("job0", []),
        ("job3", ["job1"]),
        ("job2", []),
    ]
    assert "rzz" in service.jobs["job3"].program.items[1].circuit.count_ops()
    assert stored_settings() == 120


def test_a_failed_submission_does_not_disguise_another_jobs_failure(lowdeg, service):
    service.trouble = failing("/jobs", [None, None, DROP], "POST")
    service.status_of = lambda name: "Failed" if name == "job0" else "Completed"
    status, _, err = lowdeg(THREE_JOBS)
    assert status == 1
    assert "Job job0 failed: The fridge warmed up" in err
    assert [job["id"] for job in stored_jobs()] == [None, "job1", None]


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


def test_no_saved_account(lowdeg):
    assert lowdeg(f"{RUN} --account lab").refused("no saved IBM account named 'lab'")


@pytest.mark.parametrize(("width", "degree"), [(10, 4), (156, 3)])
def test_a_scan_that_is_too_large_is_refused_before_the_run(lowdeg, width, degree):
    Path("wide.qasm").write_text(f"qreg q[{width}];")
    assert lowdeg(f"run wide.qasm --backend aer --degree {degree}").refused("past the limit")
    assert not Path("wide-run").exists()


def analysed_settings():
    return json.loads(Path("run/result.json").read_text())["settings"]


@pytest.mark.parametrize("path", ["/jobs/job1", "/jobs/job1/results"])
def test_dropped_requests_do_not_stop_a_run(lowdeg, service, path):
    service.trouble = failing(path, [DROP, (502, ""), DROP])
    assert lowdeg(THREE_JOBS).status == 0
    assert (len(service.jobs), stored_settings()) == (3, 120)


@pytest.mark.parametrize(
    ("path", "answer", "cause"),
    [
        ("/jobs/job0/results", (200, ""), "Job job0 gave no data: its result is empty"),
        ("/jobs/job0/results", (404, ""), "Job job0 gave no data: the service does not have it"),
        ("/jobs/job0", (404, ""), "The service does not know job job0"),
        ("/jobs/job0", DROP, "Job job0 was not fetched: the service could not be reached"),
    ],
)
def test_what_arrived_is_analysed_and_a_late_result_is_not_paid_for_again(
    lowdeg, service, monkeypatch, path, answer, cause
):
    service.trouble = failing(path, repeat(answer))
    monkeypatch.setattr("sys.stdin", io.StringIO(""))
    for command in THREE_JOBS, "run --resume run":
        status, out, err = lowdeg(command)
        assert (status, len(service.jobs), analysed_settings()) == (1, 3, 80)
        assert cause in err
        assert "40 of 120 settings are missing" in out and cause in " ".join(out.split())
    Path("run/gates.csv").write_text("my notes")
    del service.trouble
    assert lowdeg("run --resume run --yes").status == 0
    assert (len(service.jobs), analysed_settings()) == (3, 120)
    assert Path("run/gates.csv").read_text() == "my notes"


@pytest.mark.parametrize(
    ("path", "answer", "again"),
    [
        ("/jobs/job0/results", (404, ""), True),
        ("/jobs/job0/results", (200, '{"data'), False),
        ("/jobs/job0", DROP, False),
        ("/jobs/job0", (404, ""), False),
    ],
)
def test_only_a_result_that_is_known_to_be_gone_is_paid_for_again(
    lowdeg, service, path, answer, again
):
    service.trouble = failing(path, repeat(answer))
    lowdeg(THREE_JOBS)
    assert lowdeg("run --resume run --yes").status == (0 if again else 1)
    assert len(service.jobs) == 3 + again
    assert stored_jobs()[0]["failed_ids"] == ["job0"] * again


def test_a_resumed_run_keeps_its_options_frames_timing_and_figures(lowdeg, service):
    service.status_of = lambda name: "Failed" if name == "job0" else "Completed"
    service.start_of = lambda job: EPOCH + timedelta(hours=job.number)
    options = "--interleave z --repetitions 0,1,2 --rep-delay 100us --max-execution-time 30"
    lowdeg(f"{THREE_JOBS} {options} --qubits 3,2,1")
    recalibrated = service.properties_of("manila")
    for qubit in recalibrated["qubits"]:
        qubit[0]["value"] = 1  # T1, in microseconds
    service.properties_of = lambda device: recalibrated
    lowdeg("run --resume run --yes --max-execution-time 60")
    assert [job.request["cost"] for job in service.jobs.values()] == [30, 30, 30, 60]
    assert service.jobs["job3"].options["rep_delay"] == pytest.approx(1e-4)
    snapshots = Snapshots.load("run/snapshots.npz")
    assert snapshots.settings == RunDirectory(Path("run")).experiment()._settings()
    assert snapshots.settings.interleave == "z"
    assert snapshots._jobs.tolist() == [2] * 40 + [0] * 40 + [1] * 40
    kept = snapshots.metadata
    assert [job["job_id"] for job in kept["timing"]] == ["job1", "job2", "job3"]
    assert kept["timing"][2]["start"].startswith("2030-01-01T03:00")
    target = FakeManilaV2().target
    assert kept["coupling_map"] == [[0, 1], [1, 2]]
    assert kept["duration"] == pytest.approx(target["cx"][3, 2].duration)
    assert kept["backend"]["qubits"][0]["t1"] == target.qubit_properties[3].t1


@pytest.mark.parametrize("how", ["--backend ibm_manila --dry-run", "--backend mock_manila"])
def test_a_dry_run_needs_no_yes_and_stays_dry_when_resumed(lowdeg, service, how):
    service.status_of = lambda name: "Failed" if name == "job0" else "Completed"
    assert "as a dry run" in lowdeg(f"run layer.qasm {how} --seed 0 --settings 200 --shots 8").err
    [folder] = Path().glob("layer-*run")
    status, out, _ = lowdeg("run --resume", folder)
    assert (status, folder.name) == (0, "layer-dry-run" if "dry" in how else "layer-run")
    assert [job.request["backend"] for job in service.jobs.values()] == ["mock_manila"] * 2
    assert "This was a dry run" in out
    assert (
        "This was a dry run" in lowdeg("analyze --layer layer.qasm", folder / "snapshots.npz").out
    )
