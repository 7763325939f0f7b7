"""The service's loops decide when a setting ran, and the test of drift must know it."""

from datetime import timedelta
from itertools import repeat

import numpy as np
import pytest
from qiskit.primitives import DataBin, PrimitiveResult, SamplerPubResult
from qiskit_experiments.framework import ParallelExperiment
from qiskit_ibm_runtime.execution_span import ExecutionSpans, SliceSpan

from qiskit_lowdeg import Snapshots, estimate_noise
from qiskit_lowdeg._experiment.job_details import describe
from qiskit_lowdeg._rows.shot_order import places_in_time
from tests.experiment.helpers import experiment_on, layer_of, noise_of, snapshots_of
from tests.service.stand_in import EPOCH, failing

IDLE = layer_of(1, ("id", 0))
LOOPS = 4


def in_slices(size, loop):
    return range(size * loop // LOOPS, size * (loop + 1) // LOOPS)


def in_strides(size, loop):
    return range(min(loop, size), size, LOOPS)


def run_in_loops(service, part):
    service.loops_of = lambda job: [
        [(index, part(item.size(), loop)) for index, item in enumerate(job.program.items)]
        for loop in range(LOOPS)
    ]


def drift(service, experiment, part, last_angle):
    """Give an idle qubit a Z angle that grows steadily over the job's loops and shots."""
    settings = experiment._settings()

    def bits_of(job, index):
        post_processor = job.program.passthrough_data["post_processor"]
        rows, shots = post_processor["circuits_metadata"][index]["settings"], job.program.shots
        loops = np.zeros(len(rows))
        for loop in range(LOOPS):
            loops[part(len(rows), loop)] = loop
        times = (loops[:, None] + (np.arange(shots) + 0.5) / shots) / LOOPS
        angle = last_angle * times * settings.repetitions[rows, None]
        start, end = settings.prep_basis[rows], settings.meas_basis[rows]
        # A Z rotation keeps Z, and turns X (0) towards Y (1).
        planar = np.cos(angle + np.pi / 2 * (start.astype(int) - end))
        mean = np.where((start < 2) & (end < 2), planar, start == end)
        mean *= (-1.0) ** (settings.prep_sign[rows] ^ settings.meas_sign[rows])
        return (np.random.default_rng(index).random(mean.shape) > (1 + mean) / 2)[..., None]

    run_in_loops(service, part)
    service.bits_of = bits_of


@pytest.mark.parametrize(
    ("part", "last_angle"), [(in_slices, 0.3), (in_strides, 0.3), (in_slices, 0.0)]
)
def test_a_drift_over_four_loops_is_found(service, part, last_angle):
    experiment = experiment_on(IDLE, service.backend(), num_settings=2048)
    drift(service, experiment, part, last_angle)
    [gate] = estimate_noise(IDLE, snapshots_of(experiment)).gates().itertuples()
    # About 230 settings of 64 shots see the angle, whose spread is 0.3/√12: ten standard errors.
    assert gate.drift_pvalue < 1e-6 if last_angle else gate.drift_pvalue > 0.01
    assert ("drift" in gate.flag) == bool(last_angle)


@pytest.fixture
def blank(service):
    service.bits_of = lambda job, i: np.zeros((*job.program.items[i].shape, 2, 1), bool)


@pytest.mark.usefixtures("blank")
def test_the_order_outlasts_a_lost_job_late_jobs_a_file_and_concatenation(service, tmp_path):
    experiment = experiment_on(IDLE, service.backend(), num_settings=48, repetitions=(1,))
    experiment.set_experiment_options(max_circuits=16)
    run_in_loops(service, in_strides)
    service.start_of = lambda job: EPOCH - timedelta(hours=job.number)
    service.trouble = failing("/jobs/job1/results", repeat((200, "")))
    snapshots_of(experiment, shots=2).save(tmp_path / "data")
    snapshots = Snapshots.load(tmp_path / "data")
    # The PUBs hold 12 and 4 settings, so each loop takes every fourth setting of the job.
    in_job = np.arange(16).reshape(4, 4).T.ravel()
    order = np.concatenate([16 + in_job, in_job])
    np.testing.assert_array_equal(np.argsort(places_in_time(snapshots)), order)

    untimed = Snapshots.from_settings(snapshots.settings, snapshots.outcomes)
    joined = places_in_time(Snapshots.concatenate([untimed, snapshots]))
    np.testing.assert_array_equal(np.argsort(joined), [*range(32), *32 + order])

    for timing in 3, [None, None], [{"pubs": [], "chunks": [{"parts": [[0, 1]]}]}] * 2:
        snapshots.metadata["timing"] = timing
        assert np.argsort(places_in_time(snapshots)).tolist() == [*range(16, 32), *range(16)]


@pytest.mark.usefixtures("blank")
def test_each_kind_of_row_of_a_mixed_run_has_the_order(service):
    experiment = experiment_on(IDLE, service.backend(), num_settings=120, interleave="mixed")
    service.loops_of = lambda job: [
        [(index, range(item.size()))] for index, item in enumerate(job.program.items)
    ][::-1]
    snapshots = snapshots_of(experiment, shots=2)
    pubs = service.jobs["job0"].program.passthrough_data["post_processor"]["circuits_metadata"]
    places = np.argsort([row for pub in pubs[::-1] for row in pub["settings"]])
    for kind in "repeated", "twirled", "pulses":
        expected = places[snapshots.settings.kinds == kind]
        np.testing.assert_array_equal(places_in_time(snapshots._of_kind(kind)), expected)


def test_each_component_of_a_parallel_experiment_has_the_order(service):
    service.loops_of = lambda job: [[(i, range(1))] for i in range(len(job.program.items))][::-1]
    parts = [experiment_on(IDLE, None, [q], num_settings=n) for q, n in ((0, 40), (2, 50))]
    data = ParallelExperiment(parts, service.backend(), flatten_results=False).run(shots=8)
    for child, count in zip(data.block_for_results().child_data(), (40, 50), strict=True):
        assert places_in_time(noise_of(child).snapshots).tolist() == list(range(count))[::-1]
    assert service.jobs["job0"].downloads == 1


def test_the_spans_of_the_servers_sampler_give_the_order_too():
    metadata, second = {"checksum": "", "settings": [10, 11, 12]}, timedelta(seconds=1)
    spans = [
        SliceSpan(EPOCH + second, EPOCH + 2 * second, {0: ((3, 4), slice(0, 8))}),
        SliceSpan(EPOCH, EPOCH + second, {0: ((3, 4), slice(8, 12))}),
    ]
    pubs = [SamplerPubResult(DataBin(), {"circuit_metadata": metadata})]
    describe(PrimitiveResult(pubs, {"execution": {"execution_spans": ExecutionSpans(spans)}}))
    timing = metadata["job"]["timing"]
    assert timing["pubs"] == [[12, 10, 11]]
    assert [chunk["parts"] for chunk in timing["chunks"]] == [[[0, 1]], [[0, 2]]]
