"""The options, the cost and the jobs of a mixed run."""

import json

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import covering_layers, draw_settings
from tests.experiment.helpers import (
    device_with,
    experiment_on,
    fake,
    layer_of,
    snapshots_of,
    submitted,
)

CZ = layer_of(3, ("cz", 0, 1))
SMALL = {"interleave": "mixed", "repetitions": (0, 1, 2), "twirled_repetitions": (8,)}


def depths_of(experiment):
    options = experiment.experiment_options
    return options.repetitions, options.twirled_repetitions


def test_depths_that_were_not_given_follow_the_mode():
    experiment = experiment_on(CZ)
    experiment.set_experiment_options(interleave="mixed")
    assert depths_of(experiment) == ((0, 1, 2, 4, 8, 16, 32, 64), (32, 128, 128))
    assert experiment._settings() == draw_settings(CZ, 1024, interleave="mixed", seed=1)
    experiment.set_experiment_options(interleave="z")
    assert depths_of(experiment) == ((0, 1), None)
    experiment.set_experiment_options(repetitions=[0, 1, 3], interleave="mixed")
    experiment.set_experiment_options(twirled_repetitions=[])
    restored = json.loads(json.dumps(experiment, cls=ExperimentEncoder), cls=ExperimentDecoder)
    assert depths_of(restored) == depths_of(experiment) == ((0, 1, 3), ())
    assert set(experiment._settings().kinds) == {"repeated"}


@pytest.mark.parametrize("gate", [("rx", 0.3, 0), ("rzz", 0.3, 0, 1), ("ccx", 0, 1, 2)])
def test_layers_that_allow_no_full_twirl_run_too(gate):
    experiment = experiment_on(
        layer_of(3, gate), AerSimulator(), interleave="mixed", num_settings=28
    )
    assert snapshots_of(experiment, shots=2).settings == experiment._settings()


@pytest.mark.filterwarnings("ignore:Qiskit backend")
def test_a_backend_without_virtual_z_or_delays_runs_what_it_can_and_says_so():
    experiment = experiment_on(CZ, num_settings=20, **SMALL)
    with pytest.warns(UserWarning, match="This backend has no") as caught:
        data = snapshots_of(experiment, backend=device_with(["r", "cz"]), shots=2)
    said = " ".join(str(warning.message) for warning in caught)
    assert "without Z frames" in said and "without its random waits" in said
    assert data._of_kind("repeated").settings.interleave is None
    assert data._of_kind("twirled").num_settings == 4
    assert "twirl_timing" not in data.metadata
    assert experiment._settings()._of_kind("repeated").interleave == "z"


def test_the_quote_and_the_timing_are_those_of_the_circuits():
    backend = fake("FakeFez")
    experiment = experiment_on(CZ, backend, num_settings=10, **SMALL)
    lengths = [c.estimate_duration(backend.target) for c in experiment._transpiled_circuits()]
    steps = np.sum(np.array(lengths) - lengths[0])
    quoted = experiment.job_info(shots=1000)["Estimated device seconds"]
    assert (quoted - 2) / 1000 - 10 * 350e-6 == pytest.approx(steps)
    metadata = snapshots_of(experiment, shots=2).metadata
    timing = metadata["twirl_timing"]
    assert metadata["duration"] == timing["layer"] == pytest.approx(lengths[1] - lengths[0])
    assert 8 * (2 * timing["pulse"] + timing["wait"]) == pytest.approx(lengths[4] - lengths[0])


def test_each_template_is_sent_once_in_each_round_and_job():
    experiment = experiment_on(CZ, fake("FakeFez"), num_settings=1000, **SMALL)
    (pubs,) = submitted(experiment)
    assert [pub.size for pub in pubs] == [100] * 10
    experiment.set_experiment_options(max_circuits=333)
    pubs = [pub for job in submitted(experiment) for pub in job]
    rows = sorted(row for pub in pubs for row in pub.circuit.metadata["settings"])
    assert rows == list(range(1000))


def test_seeded_shots_do_not_depend_on_the_jobs():
    experiment = experiment_on(CZ, AerSimulator(), num_settings=40, **SMALL)
    whole = snapshots_of(experiment, shots=8, seed_simulator=1)
    experiment.set_experiment_options(max_circuits=13)
    assert snapshots_of(experiment, shots=8, seed_simulator=1) == whole


def test_jobs_keep_to_the_limit_on_control_instructions():
    options = SMALL | {"twirled_repetitions": (100,), "num_settings": 150_000}
    experiment = experiment_on(layer_of(2, ("cz", 0, 1)), fake("FakeFez"), **options)
    # IBM's counts: 72 around the steps, 5 for a cz, 2 for an sx, and 1 for an rz or a delay.
    load = 72 + np.resize([0, 6, 12, 100 * (5 + 7), 100 * 7], 150_000)
    assert 0.99 * 26.8e6 < max(load[rows].sum() for rows in experiment._job_ranges()) <= 26.8e6


def test_two_minutes_on_a_whole_device_take_a_job_for_each_round():
    backend = fake("FakeFez")
    layer = covering_layers(backend)[0]
    experiment = experiment_on(layer, backend, interleave="mixed", num_settings=128 * 14)
    assert experiment._job_ranges() == [range(896), range(896, 1792)]
