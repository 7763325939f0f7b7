"""What a run is quoted at, how it is split, and the options that guard the user's money."""

import socket

import numpy as np
import pytest
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_ibm_runtime import SamplerV2, server_side

from qiskit_lowdeg import covering_layers
from qiskit_lowdeg._experiment import jobs, tomography
from tests.experiment.helpers import experiment_on, layer_of, noise_of

CX, CZ = layer_of(2, ("cx", 0, 1)), layer_of(2, ("cz", 0, 1))
THREE_HOURS = 10_800


@pytest.fixture
def unanswered(service):
    """Cancel each job, where only the requests matter."""
    service.status_of = lambda name: "Cancelled"


def submit(experiment, **options):
    return experiment.run(analysis=None, **options).block_for_results()


def separate(*experiments):
    batch = BatchExperiment(list(experiments), experiments[0].backend)
    batch.set_experiment_options(separate_jobs=True)
    return batch


def test_sockets_are_blocked():
    with socket.create_server(("127.0.0.1", 0)) as ours, socket.socket() as client:
        address = ours.getsockname()
        with pytest.raises(AssertionError, match="network"):
            client.connect(address)


@pytest.mark.usefixtures("unanswered")
@pytest.mark.parametrize("in_batch", [False, True])
def test_nighthawk_is_quoted_and_split_by_its_slow_rep_delay(service, in_batch):
    experiment = experiment_on(CZ, service.backend("ibm_berlin"), num_settings=768)
    info = experiment.job_info(shots=4096)
    waiting = 768 * 4096 * 4e-3
    assert waiting < info["Estimated device seconds"] < 1.03 * waiting
    if in_batch:
        with pytest.warns(UserWarning, match="separate_jobs=True splits them"):
            submit(separate(experiment), shots=4096)
    else:
        submit(experiment, shots=4096)
    executions = [job.executions for job in service.jobs.values()]
    assert (len(executions), sum(executions)) == (info["Total number of jobs"], 768 * 4096)
    assert max(executions) * 4.1e-3 < THREE_HOURS < waiting


@pytest.mark.usefixtures("unanswered")
def test_another_composite_is_told_the_max_circuits_that_fits(service):
    backend = service.backend("ibm_berlin")
    composite = ParallelExperiment([experiment_on(CZ, num_settings=60)], backend)
    composite.set_experiment_options(max_circuits=22)
    with pytest.warns(UserWarning, match="max_circuits=22 or less"):
        submit(composite, shots=100_000)
    assert max(job.executions for job in service.jobs.values()) * 4.1e-3 < THREE_HOURS


def test_long_circuits_count_towards_the_three_hours(service):
    layer = layer_of(1, ("delay", 100, 0, "us"))
    experiment = experiment_on(layer, service.backend(), num_settings=600, repetitions=(1, 1000))
    info = experiment.job_info(shots=1000)
    assert info["Estimated device seconds"] == pytest.approx(300 * 1000 * 1001 * 1e-4, rel=0.01)
    assert info["Maximum number of circuits per job"] / 2 * 1000 * 0.1 < THREE_HOURS
    with pytest.raises(ValueError, match="fewer shots"):
        experiment.job_info(shots=200_000)


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
def test_the_quote_of_a_size_is_that_of_the_experiment(service, interleave):
    backend, depths = service.backend(), (0, 1, 128)
    experiment = experiment_on(
        CX, backend, num_settings=90, repetitions=depths, interleave=interleave
    )
    period = backend.target["cx"][0, 1].duration
    if interleave == "twirl":  # two pulses, and two waits that start at the shortest delay
        wait = 2 * (backend.target.min_length + 3.5 * 16)
        period += 2 * backend.target["sx"][0,].duration + wait * backend.dt
    seconds = jobs.device_seconds(CX, backend, depths, 90, 64, interleave)
    assert seconds == pytest.approx(2 + 64 * (90 * 350e-6 + 30 * 129 * period))
    assert seconds == experiment.job_info()["Estimated device seconds"]


@pytest.mark.usefixtures("unanswered")
def test_a_samplers_rep_delay_decides_the_split(service):
    backend = service.backend("ibm_berlin")
    sampler = SamplerV2(backend, options={"execution": {"rep_delay": 1e-3}})
    data = submit(experiment_on(CZ, backend, num_settings=40), sampler=sampler, shots=100_000)
    assert len(service.jobs) == 1  # it is two at 4 ms
    assert data.metadata["reported"]["rep_delay"] == 1e-3
    assert data.metadata["reported"]["seconds"] == pytest.approx(2 + 4e6 * 1.1e-3, rel=1e-3)


@pytest.mark.usefixtures("unanswered")
@pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")
@pytest.mark.parametrize("kind", [None, SamplerV2, server_side.SamplerV2])
def test_the_cap_the_wait_and_the_dry_run_reach_the_service(service, kind):
    backend = service.backend()
    sampler = kind and kind(backend)
    before = repr(sampler and sampler.options)
    experiment = experiment_on(CX, backend, num_settings=8)
    experiment.set_experiment_options(max_circuits=4)
    submit(experiment, sampler=sampler, dry_run=True, max_execution_time=10, rep_delay=1e-4)
    assert len(service.jobs) == 2
    for job in service.jobs.values():
        assert (job.request["backend"], job.request["cost"]) == ("mock_manila", 10)
        assert job.options.get("execution", job.options)["rep_delay"] == 1e-4
    assert repr(sampler and sampler.options) == before


@pytest.mark.usefixtures("unanswered")
def test_a_cap_below_the_quote_is_passed_on_with_a_warning(service):
    with pytest.warns(UserWarning, match="quoted at 25 s, but max_execution_time=10"):
        submit(experiment_on(CX, service.backend()), max_execution_time=10)
    assert [job.request["cost"] for job in service.jobs.values()] == [10]


@pytest.mark.parametrize(
    ("name", "options"), [("ibm_manila", {"dry_run": True}), ("mock_manila", {})]
)
def test_the_results_of_a_dry_run_say_that_they_are_random(service, name, options):
    data = experiment_on(CX, service.backend(name), num_settings=200).run(**options)
    assert "dry run" in noise_of(data).warnings[0]
    assert data.analysis_results("process_fidelity", dataframe=True).quality.iloc[0] == "bad"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dryrun": True}, "Did you mean 'dry_run'"),
        ({"dry_run": "no"}, "True or False"),
        ({"seed_simulator": 1}, "seed_simulator"),
        ({"job_tags": ["a"]}, "job_tags"),
        ({"max_execution_time": 0}, "at least 1"),
        ({"max_execution_time": 20_000}, "at most 10800"),
        ({"rep_delay": 250e-6}, r"0\.001 to 0\.004 s"),
        ({"rep_delay": 5e-3}, r"0\.001 to 0\.004 s"),
        ({"rep_delay": np.nan}, "number of seconds"),
    ],
)
def test_an_option_that_cannot_be_honoured_costs_nothing(service, options, message):
    experiment = experiment_on(CZ, service.backend("ibm_berlin"), num_settings=4)
    with pytest.raises(ValueError, match=message):
        experiment.run(**options)
    assert not service.jobs


def test_a_samplers_rep_delay_is_checked_too(service):
    sampler = SamplerV2(service.backend(), options={"execution": {"rep_delay": 0.1}})
    with pytest.raises(ValueError, match="outside the range"):
        experiment_on(CX).run(sampler=sampler)
    assert not service.jobs


@pytest.mark.filterwarnings("ignore:Component 0")
@pytest.mark.parametrize("composite", [BatchExperiment, ParallelExperiment])
def test_a_composite_refuses_what_it_would_drop(service, composite):
    backend, part = service.backend(), experiment_on(CX, num_settings=4)
    for name, value in ("dry_run", True), ("max_execution_time", 9), ("rep_delay", 1), ("tag", 1):
        with pytest.raises(ValueError, match=name):
            composite([part], backend).run(shots=4, **{name: value})
    part.set_run_options(dry_run=True)
    with pytest.raises(ValueError, match="dry_run"):
        composite([part], backend).run(shots=4)
    assert not service.jobs


def test_backend_run_is_refused_before_anything_is_built(service, monkeypatch):
    backend = service.backend()
    monkeypatch.delattr(tomography, "draw_cycle")
    for attempt in (
        lambda: experiment_on(CX, backend, backend_run=True),
        lambda: experiment_on(CX, backend).run(backend_run=True),
        lambda: experiment_on(CX, backend_run=True).run(backend),
    ):
        with pytest.raises(ValueError, match="backend_run=True cannot work on ibm_manila"):
            attempt()


@pytest.mark.slow
@pytest.mark.usefixtures("unanswered")
@pytest.mark.parametrize("interleave", ["z", "twirl"])
def test_the_largest_job_at_156_qubits_and_depth_128_keeps_to_the_limits(service, interleave):
    backend = service.backend("ibm_fez")
    options = {"repetitions": (1, 128), "interleave": interleave, "design": "uniform"}
    layer, count = covering_layers(backend)[0], 128
    large = experiment_on(layer, backend, num_settings=50_000, **options)
    in_job = large.job_info()["Maximum number of circuits per job"]
    # A full job at most repeats this one, which has 64 settings of each depth.
    sample = experiment_on(layer, backend, num_settings=4 * count, **options)
    next(sample._submit([range(count)]))
    [job] = service.jobs.values()
    weights, load = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10}, np.zeros(156)
    for item in job.program.items:
        load += 50 * item.size()
        column, size = {qubit: i for i, qubit in enumerate(item.circuit.qubits)}, item.size()
        for instruction in item.circuit.data:
            for qubit in instruction.qubits if instruction.name != "barrier" else ():
                load[column[qubit]] += weights[instruction.name] * size
    assert 64 < in_job < 50_000
    assert job.size * in_job / count < 50e6
    assert load.max() * in_job / count < 26.8e6
