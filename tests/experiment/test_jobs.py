"""Jobs, PUBs and costs."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator

from tests.experiment.helpers import experiment_on, fake, layer_of, submitted

CZ = layer_of(3, ("cz", 0, 1))


def rows_of(pubs):
    return [row for pub in pubs for row in pub.circuit.metadata["settings"]]


def test_jobs_keep_to_max_circuits_and_hold_each_setting_once():
    experiment = experiment_on(CZ, fake("FakeFez"), num_settings=100, repetitions=(0, 1, 2))
    experiment.set_experiment_options(max_circuits=30)
    jobs = submitted(experiment)
    assert [len(rows_of(job)) for job in jobs] == [30, 30, 30, 10]
    assert sorted(row for job in jobs for row in rows_of(job)) == list(range(100))
    assert experiment.job_info()["Total number of jobs"] == 4


def test_jobs_keep_to_ten_million_executions():
    experiment = experiment_on(CZ, fake("FakeFez"), num_settings=250)
    jobs = submitted(experiment, shots=100_000)
    assert [sum(pub.size * pub.shots for pub in job) for job in jobs] == [10**7, 10**7, 5 * 10**6]
    assert experiment.job_info(shots=100_000)["Total number of jobs"] == 3


def test_jobs_keep_to_the_limit_on_control_instructions():
    experiment = experiment_on(CZ, fake("FakeFez"), num_settings=6000, repetitions=(0, 1, 4000))
    # IBM's counts on a qubit: init 50, four rz at 1, four sx at 2, measure 10, and 5 for each cz.
    load = 72 + 5 * np.resize([0, 1, 4000], 6000)
    loads = [load[rows].sum() for rows in experiment._job_ranges()]
    assert len(loads) == 2
    assert 0.99 * 26.8e6 < max(loads) <= 26.8e6


def test_the_depths_take_turns_in_time():
    depths = (0, 1, 2, 8)
    (pubs,) = submitted(experiment_on(CZ, fake("FakeFez"), num_settings=2048, repetitions=depths))
    order = np.repeat([p.circuit.count_ops().get("cz", 0) for p in pubs], [p.size for p in pubs])
    np.testing.assert_array_equal(order, np.resize(depths, 2048)[rows_of(pubs)])
    for eighth in np.split(order, 8):
        assert np.unique(eighth, return_counts=True)[1].tolist() == [64] * 4
    # A steady drift meets every depth alike.
    assert len({np.flatnonzero(order == depth).mean() for depth in depths}) == 1
    assert len(pubs) == 32


def test_the_cost_is_known_without_a_circuit(monkeypatch):
    experiment = experiment_on(CZ, fake("FakeFez"), num_settings=6000, repetitions=(0, 1, 32))
    monkeypatch.delattr(QuantumCircuit, "assign_parameters")
    info = experiment.job_info(shots=256)
    layers = 2000 * 33 * fake("FakeFez").target["cz"][0, 1].duration
    assert info["Total number of circuits in the experiment"] == 6000
    assert info["Total number of shots"] == 1_536_000
    assert info["Estimated device seconds"] == pytest.approx(2 + 256 * (6000 * 0.35e-3 + layers))
    assert experiment_on(CZ).job_info(AerSimulator())["Shots per setting"] == 64
