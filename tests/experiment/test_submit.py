"""Seeds repeat a run and leave its shots independent, however it is submitted."""

import threading

import numpy as np
import pytest
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import JobStatus
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2, server_side

from qiskit_lowdeg._experiment.results import read_snapshots
from tests.experiment.helpers import (
    RecordingSampler,
    aer_with,
    experiment_on,
    layer_of,
    snapshots_of,
)

IDLE = layer_of(2, ("id", 0), ("id", 1))
SEEDED = {
    "default": lambda backend, seed: {"seed_simulator": seed},
    "backend_run": lambda backend, seed: {"seed_simulator": seed, "backend_run": True},
    "backend": lambda backend, seed: backend.set_options(seed_simulator=seed) or {},
    "aer": lambda backend, seed: {"sampler": AerSampler.from_backend(backend, seed=seed)},
    "runtime": lambda backend, seed: {
        "sampler": SamplerV2(backend, options={"simulator": {"seed_simulator": seed}})
    },
    "server_side": lambda backend, seed: {
        "sampler": server_side.SamplerV2(backend, options={"simulator": {"seed_simulator": seed}})
    },
    "qiskit": lambda backend, seed: {
        "sampler": BackendSamplerV2(backend=backend, options={"seed_simulator": seed})
    },
}


def coin_flips(route, seed, *, method, shots=64, settings=24, max_circuits=None):
    """The detector's bits, one row per setting and qubit, under noise that randomises them."""
    backend = aer_with({"id": pauli_error([(p, 0.25) for p in "IXYZ"])}, method=method)
    experiment = experiment_on(IDLE, backend, num_settings=settings, repetitions=(1,))
    experiment.set_experiment_options(max_circuits=max_circuits)
    snapshots = snapshots_of(experiment, shots=shots, **SEEDED[route](backend, seed))
    bits = snapshots.outcomes ^ snapshots.settings.meas_sign[:, None]
    return 1.0 - 2 * bits.transpose(0, 2, 1).reshape(-1, shots)


def largest_overlap(first, second):
    """The largest correlation of two different rows, in standard deviations."""
    overlap = first @ second.T / np.sqrt(first.shape[1])
    return np.abs(overlap - np.diag(np.diag(overlap)) * (first is second)).max()


@pytest.mark.filterwarnings("ignore:The SamplerV2 class is deprecated")
@pytest.mark.parametrize(
    ("route", "method"),
    [("default", "automatic"), ("aer", "automatic"), *((route, "stabilizer") for route in SEEDED)],
)
def test_a_seed_repeats_a_run_whose_shots_are_independent(route, method):
    flips = coin_flips(route, 7, method=method)
    np.testing.assert_array_equal(flips, coin_flips(route, 7, method=method, max_circuits=5))
    # Shared random numbers give 8. Among these few thousand pairs, chance gives under 5.5.
    assert largest_overlap(flips, flips) < 5.5
    neighbour = coin_flips(route, 8, method=method)
    assert largest_overlap(flips, neighbour) < 5.5
    assert largest_overlap(flips[:, 1:], neighbour[:, :-1]) < 5.5


@pytest.mark.parametrize("route", ["default", "backend_run", "aer"])
@pytest.mark.parametrize("seed", [3, None])
def test_long_settings_do_not_overlap(route, seed):
    flips = coin_flips(route, seed, method="stabilizer", shots=2113 + 200, settings=4)
    assert largest_overlap(flips[:, 2113:], flips[:, :200]) < 6


def test_aer_steps_its_seed_by_2113_for_each_circuit():
    circuits = experiment_on(IDLE, num_settings=4).circuits()
    results = AerSimulator().run(circuits, shots=1, seed_simulator=2**61).result().results
    assert [result.seed_simulator - 2**61 for result in results] == [0, 2113, 4226, 6339]


def test_runs_without_a_seed_differ():
    first, second = (coin_flips("default", None, method="automatic") for _ in range(2))
    assert largest_overlap(first, second) < 6.5


def test_the_users_sampler_is_not_changed():
    sampler = SamplerV2(AerSimulator(), options={"simulator": {"seed_simulator": 5}})
    snapshots_of(experiment_on(IDLE, num_settings=4), sampler=sampler)
    assert sampler.options.simulator.seed_simulator == 5


class BreaksDown(RecordingSampler):
    def run(self, pubs, shots):
        if len(self.jobs) == 2:
            raise ConnectionError("no network")
        return super().run(pubs, shots)


def test_jobs_are_kept_when_a_later_submission_fails():
    experiment = experiment_on(IDLE, num_settings=40)
    experiment.set_experiment_options(max_circuits=10)
    with pytest.warns(UserWarning, match="Only 2 of 4 jobs.*no network") as caught:
        data = experiment.run(sampler=BreaksDown(AerSimulator()), analysis=None)
    assert all(job_id in str(caught[-1].message) for job_id in data.job_ids)
    snapshots, notes = read_snapshots(data.block_for_results())
    assert snapshots.num_settings == 20
    assert "20 of 40 settings are missing" in notes[0]


def test_a_run_can_be_submitted_in_stages_with_progress():
    experiment = experiment_on(IDLE, AerSimulator(), num_settings=40)
    experiment.set_experiment_options(max_circuits=15)
    experiment.set_run_options(seed_simulator=1)
    steps = []
    jobs = dict([next(experiment._submit(progress=steps.append))])
    resumed = type(experiment).from_config(experiment.config())
    rest = [rows for rows in resumed._job_ranges() if rows not in jobs]
    jobs.update(resumed._submit(rest, progress=steps.append))
    data = resumed._initialize_experiment_data()
    data.add_jobs(list(jobs.values()))
    snapshots, notes = read_snapshots(data.block_for_results())
    np.testing.assert_array_equal(snapshots.outcomes, snapshots_of(experiment).outcomes)
    assert (len(jobs), notes, sum(steps)) == (3, [], pytest.approx(40))


def test_a_simulation_can_be_cancelled():
    experiment = experiment_on(IDLE, AerSimulator(), num_settings=40)
    experiment.set_experiment_options(max_circuits=20)
    gate, data = threading.Event(), experiment._initialize_experiment_data()
    jobs = [job for _, job in experiment._submit(progress=lambda _: gate.wait())]
    for job in jobs:
        job.cancel()
    gate.set()
    data.add_jobs(jobs)
    assert not data.block_for_results().data()
    assert [job.status() for job in jobs] == [JobStatus.CANCELLED] * 2
