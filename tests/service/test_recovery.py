"""No dropped request and no single job loses the data; and what is kept with them."""

import json
from datetime import timedelta
from itertools import cycle, islice, repeat

import numpy as np
import pytest
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
    ParallelExperiment,
)
from qiskit_ibm_runtime import QiskitRuntimeService, SamplerV2

from qiskit_lowdeg import Snapshots
from qiskit_lowdeg._experiment.collection import complete
from qiskit_lowdeg._experiment.results import read_snapshots
from qiskit_lowdeg._experiment.retrieval import NoResult, fetch
from tests.experiment.helpers import experiment_on, fake, layer_of, noise_of
from tests.service.stand_in import ANGLE, DROP, EPOCH, failing

CX = layer_of(2, ("cx", 0, 1))


@pytest.fixture
def experiment(service):
    """Three jobs of 80 settings."""
    experiment = experiment_on(CX, service.backend(), [3, 2], num_settings=240)
    experiment.set_experiment_options(max_circuits=80)
    experiment.set_run_options(shots=16)
    return experiment


def in_batch(*experiments, composite=BatchExperiment, **options):
    batch = composite(list(experiments), experiments[0].backend)
    batch.set_experiment_options(**options)
    batch.set_run_options(shots=16)
    return batch


def estimates(data):
    return [artifact.data for artifact in data.block_for_results().artifacts()]


def assert_finds_the_rotation(noise):
    row = noise.errors().query("kind == 'coherent' and pauli == 'ZZ'").iloc[0]
    assert abs(row.value - ANGLE) < 3 * row.stderr < ANGLE


@pytest.mark.parametrize("path", ["/jobs/job1", "/jobs/job1/results"])
@pytest.mark.parametrize("answer", [DROP, (503, ""), (429, "")])
def test_a_failed_request_is_made_again(service, experiment, path, answer):
    service.trouble = failing(path, [answer] * 3)
    data = experiment.run(analysis=None).block_for_results()
    assert not data.errors()
    assert read_snapshots(data)[0].num_settings == 240
    assert len(service.jobs) == 3


def test_a_long_queue_outlasts_any_number_of_short_outages(service, experiment):
    queued = 200, {"state": {"status": "Queued"}}
    service.trouble = failing("/jobs/job1", islice(cycle([DROP, DROP, queued]), 60))
    assert read_snapshots(experiment.run(analysis=None).block_for_results())[0].num_settings == 240


@pytest.mark.parametrize("batch", [False, True])
def test_analysing_again_fetches_what_an_outage_held_back(service, experiment, batch):
    experiment = in_batch(experiment, separate_jobs=True) if batch else experiment
    service.trouble = failing("/jobs/job1", repeat(DROP))
    data = experiment.run()
    [noise] = estimates(data)
    assert "80 of 240 settings are missing" in noise.warnings[0]
    assert "Job job1 gave no data: the service could not be reached" in noise.warnings[0]
    del service.trouble
    [noise] = estimates(experiment.analysis.run(data))
    assert noise.snapshots.num_settings == 240
    assert not any("missing" in warning for warning in noise.warnings)
    assert_finds_the_rotation(noise)


def test_jobs_collected_later_survive_a_dropped_request(service, experiment):
    ids = experiment.run(analysis=None).block_for_results().job_ids
    # The device has been retired since.
    service.trouble = failing("/backends/ibm_manila/configuration", repeat((404, "")))
    jobs = [QiskitRuntimeService().job(job_id) for job_id in ids]
    service.trouble = failing("/jobs/job1", [DROP])
    data = ExperimentData(experiment=experiment)
    data.add_jobs(jobs)
    snapshots = noise_of(experiment.analysis.run(data.block_for_results())).snapshots
    assert snapshots.num_settings == 240
    assert [job["start"][11:16] for job in snapshots.metadata["timing"]] == [
        "00:00",
        "00:01",
        "00:02",
    ]


@pytest.mark.parametrize("batch", [False, True])
def test_analysing_later_downloads_each_private_result_once(service, experiment, batch):
    experiment.set_experiment_options(num_settings=80, max_circuits=40)
    sampler = SamplerV2(experiment.backend, options={"environment": {"private": True}})
    experiment = in_batch(experiment, separate_jobs=True) if batch else experiment
    ids = [job.job_id() for job in experiment._run_jobs(experiment._transpiled_circuits(), sampler)]
    data = ExperimentData(experiment=experiment)
    data.add_jobs([QiskitRuntimeService().job(job_id) for job_id in ids])
    [noise] = estimates(experiment.analysis.run(data))
    assert [job.downloads for job in service.jobs.values()] == [1, 1]
    assert all(job["chunks"] for job in noise.snapshots.metadata["timing"])
    assert not any("could not be read" in warning for warning in noise.warnings)


@pytest.mark.parametrize("private", [False, True])
def test_a_missing_timing_is_fetched_unless_the_job_is_private(service, experiment, private):
    experiment.set_experiment_options(num_settings=8)
    sampler = SamplerV2(experiment.backend, options={"environment": {"private": private}})
    data = experiment.run(sampler=sampler, analysis=None).block_for_results()
    details = data.data(0)["metadata"].pop("job")
    reasons, notes = complete(data)
    assert not reasons and service.jobs["job0"].downloads == 2 - private
    assert ["could not be read" in note for note in notes] == [True] * private
    assert data.data(0)["metadata"].get("job") == (None if private else details)


def test_a_cancellation_keeps_its_reason(service, experiment):
    service.status_of = lambda name: "Cancelled"
    [(_, job)] = experiment._submit([range(4)])
    with pytest.raises(NoResult, match=r"cancelled \(The instance has reached its limit\)"):
        fetch(job)


@pytest.mark.parametrize(("code", "cause"), [(401, "credentials"), (400, "refused the request")])
def test_a_refusal_is_not_taken_for_an_outage(service, experiment, code, cause):
    [(_, job)] = experiment._submit([range(4)])
    service.trouble = failing("/jobs/job0", repeat((code, "")))
    with pytest.raises(NoResult, match=cause):
        fetch(job)
    assert service.requests.count(("GET", "/jobs/job0")) <= 2


@pytest.mark.parametrize(
    ("answer", "reason"),
    [((200, ""), "its result is empty"), ((404, ""), "may have expired"), ((200, "{}"), "schema")],
)
def test_a_job_without_a_result_leaves_the_others_analysed(service, experiment, answer, reason):
    service.trouble = failing("/jobs/job1/results", repeat(answer))
    [noise] = estimates(experiment.run())
    assert "80 of 240 settings are missing" in noise.warnings[0]
    assert reason in noise.warnings[0].partition("Job job1 gave no data")[2]
    assert_finds_the_rotation(noise)


def test_a_component_that_lost_its_only_job_does_not_shift_the_others_data(service):
    backend = service.backend()
    parts = [experiment_on(CX, backend, qubits, num_settings=200) for qubits in ([0, 1], [3, 4])]
    service.status_of = lambda name: "Failed" if name == "job0" else "Completed"
    with pytest.warns(UserWarning, match="no shots.*job0.*The fridge warmed up"):
        [noise] = estimates(in_batch(*parts, separate_jobs=True).run())
    assert noise.physical_qubits == (3, 4)
    assert_finds_the_rotation(noise)


@pytest.mark.parametrize("route", ["alone", "separate", "parallel"])
def test_the_order_of_the_shots_and_of_the_jobs_is_kept(service, experiment, route, tmp_path):
    def jump_halfway(job, index):
        bits = np.zeros((*job.program.items[index].shape, 16, 2), bool)
        bits[..., 8:, 0] = True
        return bits

    service.bits_of = jump_halfway
    service.start_of = lambda job: EPOCH + timedelta(hours=[2, 0, 1][job.number])
    experiment.set_experiment_options(num_settings=120, max_circuits=40)
    if route == "separate":
        experiment = in_batch(experiment, separate_jobs=True)
    elif route == "parallel":
        experiment = in_batch(experiment, composite=ParallelExperiment, max_circuits=40)
    estimates(experiment.run())[0].snapshots.save(tmp_path / "data")
    snapshots = Snapshots.load(tmp_path / "data")
    detected = snapshots.outcomes ^ snapshots.settings.meas_sign[:, None]
    assert (detected[..., 0] == (np.arange(16) >= 8)).all() and snapshots._ordered
    np.testing.assert_array_equal(snapshots._jobs, np.repeat([2, 0, 1], 40))
    timing = snapshots.metadata["timing"]
    assert [(job["job_id"], job["start"]) for job in timing] == [
        (f"job{number}", f"2030-01-01T0{hour}:00:00+00:00") for hour, number in enumerate([1, 2, 0])
    ]
    if route != "parallel":
        assert sorted(row for rows in timing[0]["pubs"] for row in rows) == list(range(40, 80))
        for chunk in timing[0]["chunks"]:
            [(pub, size)] = chunk["parts"]
            assert len(timing[0]["pubs"][pub]) == size


def test_a_composites_altered_sampler_is_found_in_the_results(service, experiment):
    experiment.set_experiment_options(num_settings=60)
    options = {"twirling": {"enable_gates": True, "num_randomizations": 2}}
    data = in_batch(experiment).run(sampler=SamplerV2(experiment.backend, options=options))
    [noise] = estimates(data)
    assert any("twirling.enable_gates" in warning for warning in noise.warnings)


def test_the_figures_at_submission_are_kept_for_a_later_analysis(service, experiment):
    submitted = experiment.run(analysis=None).block_for_results()
    stored = json.dumps(submitted.experiment, cls=ExperimentEncoder)
    restored = json.loads(stored, cls=ExperimentDecoder)
    data = ExperimentData(experiment=restored)
    data.add_jobs(submitted.jobs())
    kept = noise_of(restored.analysis.run(data, plot=False)).snapshots.metadata
    target = fake("FakeManilaV2").target
    gate = target["cx"][3, 2]
    assert (kept["coupling_map"], kept["duration"]) == ([[0, 1]], pytest.approx(gate.duration))
    assert kept["backend"] == {
        "name": "ibm_manila",
        "gates": [{"qubits": [0, 1], "name": "cx", "error": gate.error, "duration": gate.duration}],
        "qubits": [
            {
                "t1": target.qubit_properties[qubit].t1,
                "t2": target.qubit_properties[qubit].t2,
                "readout_error": target["measure"][qubit,].error,
            }
            for qubit in (3, 2)
        ],
        "dt": target.dt,
        "rep_delay": 250e-6,
        "seconds": pytest.approx(3 * 2 + 16 * (240 * 350e-6 + 120 * gate.duration)),
    }


@pytest.mark.parametrize("sign", ["gate_error", "operational"])
def test_a_dead_rzz_is_not_replaced_by_other_gates(service, sign):
    properties = service.properties_of("fractional")
    for gate in properties["gates"]:
        if gate["gate"] == "rzz" and sorted(gate["qubits"]) == [0, 1]:
            model = {**gate["parameters"][0], "name": sign, "value": int(sign == "gate_error")}
            gate["parameters"] = [p for p in gate["parameters"] if p["name"] != sign] + [model]
    service.properties_of = lambda device: properties
    backend = service.backend("ibm_fractional", use_fractional_gates=True)
    with pytest.raises(ValueError, match=r"'rzz' on physical qubits \[0, 1\]: the gate is dead"):
        experiment_on(layer_of(2, ("rzz", 0.3, 0, 1)), backend)
    assert experiment_on(CX, backend).job_info()["Total number of jobs"] == 1
