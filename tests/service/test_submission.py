"""Every job is submitted, at the service's pace; none is lost, and none is paid for twice."""

import warnings
from itertools import repeat

import pytest
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import T1
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.exceptions import IBMRuntimeError

from tests.experiment.helpers import experiment_on, layer_of
from tests.service.stand_in import DROP, failing

IDLE = layer_of(1, ("id", 0))
REFUSAL = 400, {"errors": [{"message": "Too many jobs are pending."}]}
POST = "POST", "/jobs"


@pytest.fixture(autouse=True)
def _unanswered(service):
    """Cancel each job, unless a test says otherwise: mostly, only the requests matter."""
    service.status_of = lambda name: "Cancelled"


def in_jobs(backend, count, qubit=0, size=4):
    experiment = experiment_on(IDLE, backend, [qubit], num_settings=size * count)
    experiment.set_experiment_options(max_circuits=size)
    return experiment


def separate(*experiments):
    batch = BatchExperiment(list(experiments), experiments[0].backend)
    batch.set_experiment_options(separate_jobs=True)
    batch.set_run_options(shots=64)
    return batch


def ids_of(experiment, **options):
    return experiment.run(analysis=None, **options).block_for_results().job_ids


@pytest.mark.parametrize("in_batch", [False, True])
def test_eight_jobs_keep_to_five_a_minute(service, monkeypatch, capsys, in_batch):
    monkeypatch.delenv("LOWDEG_PROGRESS")
    backend = service.backend()
    parts = [in_jobs(backend, 4, qubit) for qubit in (0, 1)]
    assert len(ids_of(separate(*parts) if in_batch else in_jobs(backend, 8))) == 8
    assert service.requests.count(POST) == 8  # none was refused
    assert [job.time for job in service.jobs.values()] == [0] * 5 + [61] * 3
    out, err = capsys.readouterr()
    assert not out and err.count("5 jobs a minute; waiting 61 s") == 1


def test_a_stock_experiment_after_ours_finds_the_service_ready(service):
    backend = service.backend()
    assert len(ids_of(separate(in_jobs(backend, 5), T1([1], [1e-6, 2e-6, 3e-6], backend)))) == 6


def test_a_429_is_waited_out(service, monkeypatch, capsys):
    monkeypatch.delenv("LOWDEG_PROGRESS")
    service.jobs_per_minute = 2  # as if another process were submitting too
    service.trouble = failing("/jobs", [(429, "", {"Retry-After": "7"})], "POST")
    assert len(ids_of(in_jobs(service.backend(), 3))) == 3
    assert [job.time for job in service.jobs.values()] == [7, 7, 68]
    assert "too many jobs this minute; waiting 7 s" in capsys.readouterr().err


def test_a_service_that_stays_busy_is_given_up(service):
    service.trouble = failing("/jobs", repeat((429, "")), "POST")
    with pytest.raises(IBMRuntimeError, match="429"):
        ids_of(in_jobs(service.backend(), 1))
    assert 800 < service.clock.now <= 900


def test_a_batch_keeps_the_jobs_before_and_after_a_refusal(service):
    del service.status_of
    backend = service.backend()
    service.trouble = failing("/jobs", [None, REFUSAL], "POST")
    parts = [in_jobs(backend, 1, qubit, size=40) for qubit in (0, 2, 4)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = separate(*parts).run().block_for_results()
    said = " ".join(str(warning.message) for warning in caught)
    assert "No job was submitted for one experiment" in said and "jobs are pending" in said
    assert "no shots to analyse" in said and "its submission failed" in said
    assert [job_id[:13] for job_id in data.job_ids] == ["job0", "not-submitted", "job1"]
    assert [artifact.data.physical_qubits for artifact in data.artifacts()] == [(0,), (4,)]
    assert not any("not-submitted" in path for _, path in service.requests)


def test_a_batch_that_has_paid_nothing_raises(service):
    service.trouble = failing("/jobs", [REFUSAL], "POST")
    backend = service.backend()
    with pytest.raises(IBMRuntimeError, match="pending"):
        ids_of(separate(in_jobs(backend, 1), in_jobs(backend, 1, 1)))
    assert not service.jobs


def test_the_ids_are_told_before_a_stock_experiment_can_raise(service, capsys):
    service.trouble = failing("/jobs", [None, REFUSAL], "POST")
    backend = service.backend()
    with pytest.raises(IBMRuntimeError):
        ids_of(separate(in_jobs(backend, 1), T1([1], [1e-6, 2e-6, 3e-6], backend)))
    assert "Submitted job job0" in capsys.readouterr().err


def test_each_job_has_the_tag_of_its_run_and_its_own_beside_the_users(service):
    sampler = SamplerV2(service.backend(), options={"environment": {"job_tags": ["mine"]}})
    for _ in range(2):
        ids_of(in_jobs(None, 2), sampler=sampler)
    mine, runs, own = zip(*(job.request["tags"] for job in service.jobs.values()), strict=True)
    assert set(mine) == {"mine"} and sampler.options.environment.job_tags == ["mine"]
    assert runs[0] == runs[1] != runs[2] == runs[3] and len(set(own)) == 4


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_job_whose_answer_is_lost_is_found_by_its_tag(service, dry_run):
    service.trouble_after = failing("/jobs", [None, DROP], "POST")
    unlisted = 200, {"jobs": [], "count": 0}
    service.trouble = failing("/jobs", [None, unlisted, DROP])
    assert ids_of(in_jobs(service.backend(), 3), dry_run=dry_run) == ["job0", "job1", "job2"]
    assert len(service.jobs) == 3


def test_a_submission_that_broke_off_is_not_repeated_and_names_its_tag(service):
    service.trouble = failing("/jobs", [None, DROP], "POST")
    with pytest.warns(UserWarning, match="Only 1 of 3.*may exist all the same") as caught:
        assert ids_of(in_jobs(service.backend(), 3)) == ["job0"]
    assert service.jobs["job0"].request["tags"][0] in str(caught[-1].message)
    assert service.requests.count(POST) == 2


@pytest.mark.parametrize(
    ("first", "second", "kept", "fate"),
    [
        ("Queued", "Queued", "job0", "job1 has been cancelled"),
        ("Queued", "Running", "job1", "job0 has been cancelled"),
        ("Completed", "Completed", "job0", "job1 could not be cancelled"),
    ],
)
def test_a_twin_from_the_clients_own_repetition_is_cancelled(service, first, second, kept, fate):
    service.trouble_after = failing("/jobs", [(502, "")], "POST")
    service.status_of = {"job0": first, "job1": second}.get
    with pytest.warns(UserWarning, match=f"Job {kept} is kept, and job {fate}"):
        [(_, job)] = in_jobs(service.backend(), 1)._submit()
    assert job.job_id() == kept
    cancelled = [name for name, job in service.jobs.items() if job.cancelled]
    assert cancelled == ([fate[:4]] if "has been" in fate else [])


def test_a_refusal_of_the_clients_repetition_does_not_hide_the_first_job(service):
    service.jobs_per_minute = 1
    service.trouble_after = failing("/jobs", [(503, "")], "POST")
    assert ids_of(in_jobs(service.backend(), 1)) == ["job0"] == list(service.jobs)


@pytest.mark.parametrize(("cap", "warned"), [(25, True), (27, True), (30, False)])
def test_a_cap_without_a_margin_draws_a_warning(service, recwarn, cap, warned):
    experiment_on(IDLE, service.backend())._plan(max_execution_time=cap).check()  # 24.9 s
    assert any("leaves no margin" in str(warning.message) for warning in recwarn) == warned


@pytest.mark.parametrize(
    ("allowance", "options", "warned"),
    [(3, {}, True), (5, {}, False), (3, {"dry_run": True}, False)],
)
def test_a_run_beyond_the_allowance_draws_a_warning(service, recwarn, allowance, options, warned):
    service.allowance = allowance
    ids_of(in_jobs(service.backend(), 2), **options)
    expected = "quoted at 4 s, but the account's allowance has only 3 s left"
    assert any(expected in str(warning.message) for warning in recwarn) == warned


@pytest.mark.parametrize(("status", "warned"), [("Queued", True), ("Cancelled", False)])
def test_the_allowance_counts_a_batchs_jobs_in_the_queue(service, recwarn, status, warned):
    service.allowance, backend = 3, service.backend()
    service.status_of = lambda name: status if len(service.jobs) < 2 else "Cancelled"
    service.trouble = failing("/jobs/job0", repeat((404, "")))  # so that nothing waits for it
    ids_of(separate(in_jobs(backend, 1), in_jobs(backend, 1, 1)))
    assert any("queue will take 2 s" in str(warning.message) for warning in recwarn) == warned
