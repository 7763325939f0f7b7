"""Stored, late, missing and repeated data."""

import json
import subprocess
import sys

import numpy as np
import pytest
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import LowDegreeNoiseAnalysis, LowDegreeNoiseTomography
from qiskit_lowdeg._experiment import tomography
from qiskit_lowdeg._experiment.results import read_snapshots
from tests.experiment.helpers import (
    ASYMMETRIC,
    StoredJob,
    aer_with,
    experiment_on,
    layer_of,
    noise_of,
)

LAYER = layer_of(9, ("cx", 8, 0))


@pytest.fixture(scope="module")
def run():
    experiment = experiment_on(LAYER, aer_with({"cx": ASYMMETRIC}), num_settings=400)
    experiment.set_experiment_options(max_circuits=100)
    return experiment.run(shots=16, seed_simulator=1).block_for_results()


def collect(experiment, jobs):
    """Analyse jobs as a user who comes back later does."""
    data = ExperimentData(experiment=experiment)
    data.add_jobs(jobs)
    return experiment.analysis.run(data).block_for_results()


def through_json(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def test_jobs_in_any_order_and_added_twice_give_the_same_estimate(run):
    jobs = [*run.jobs()[::-1], StoredJob(run.jobs()[1].result())]
    again, first = noise_of(collect(run.experiment, jobs)), noise_of(run)
    np.testing.assert_array_equal(again.snapshots.outcomes, first.snapshots.outcomes)
    assert again.process_fidelity.value == first.process_fidelity.value
    assert again.process_fidelity.stderr == first.process_fidelity.stderr
    assert again.warnings == first.warnings


def test_a_failed_job_leaves_the_rest_analysed_and_is_named(run):
    failed = StoredJob(None)
    data = collect(run.experiment, [*run.jobs()[:3], failed])
    assert data.artifacts("noise_estimate").data.snapshots.num_settings == 300
    result = data.analysis_results("process_fidelity", dataframe=True).iloc[0]
    assert "100 of 400 settings are missing (50 with repetitions 0, 50" in result.warnings[0]
    assert failed.job_id() in result.warnings[0]
    assert result.quality == "bad"


def test_when_every_job_fails_the_cause_is_given(run):
    with pytest.warns(UserWarning, match="(?s)no shots.*the fridge warmed up"):
        data = collect(run.experiment, [StoredJob(None)])
    assert data.analysis_status().name == "ERROR"


def test_settings_that_ran_twice_count_once_and_are_noted(run):
    rerun = run.experiment.run(seed_simulator=2, analysis=None)
    noise = noise_of(collect(run.experiment, [*run.jobs(), rerun.jobs()[0]]))
    assert noise.snapshots.shots.sum() == 400 * 16
    # The calibration shots have no noise here, so only the other half differ.
    assert "50 settings were run more than once" in noise.warnings[0]


@pytest.mark.parametrize(
    "other", [{"seed": 2}, {"layer": layer_of(9, ("cx", 0, 8))}, {"physical_qubits": range(1, 10)}]
)
def test_another_experiments_jobs_are_refused(run, other):
    data = ExperimentData(experiment=experiment_on(**{"layer": LAYER, **other}, num_settings=400))
    data.add_jobs(run.jobs())
    with pytest.raises(ValueError, match="ran another layer, other qubits or other settings"):
        read_snapshots(data.block_for_results())


def test_data_without_the_experiment_or_from_a_newer_version_are_refused(run):
    with pytest.raises(ValueError, match=r"ExperimentData\(experiment="):
        read_snapshots(ExperimentData())
    data = ExperimentData(experiment=run.experiment)
    data.metadata["settings"]["version"] = 4
    with pytest.raises(ValueError, match="newer"):
        read_snapshots(data)


@pytest.mark.filterwarnings("error")
def test_a_config_keeps_its_settings_even_if_the_generator_changes(monkeypatch):
    experiment = LowDegreeNoiseTomography(
        LAYER, AerSimulator(), range(9, 0, -1), num_settings=np.int64(9), repetitions=range(3)
    )
    experiment.set_run_options(shots=7)
    config = through_json(experiment.config())
    monkeypatch.delattr(tomography, "draw_cycle")
    rebuilt = config.experiment()
    assert rebuilt.circuits() == experiment.circuits()
    assert rebuilt.job_info() == experiment.job_info()
    assert rebuilt.physical_qubits == experiment.physical_qubits
    assert rebuilt.experiment_options.seed == experiment.experiment_options.seed is not None


def test_an_analysis_keeps_its_options():
    analysis = LowDegreeNoiseAnalysis()
    analysis.set_options(site="before", preparation_error=[0.01, 0.0])
    assert dict(through_json(analysis).options) == dict(analysis.options)


FRESH = """
import json, sys, warnings
from qiskit_experiments.framework import ExperimentDecoder
warnings.simplefilter("error", UserWarning)
data = json.load(sys.stdin, cls=ExperimentDecoder)
stored = data.artifacts("noise_estimate").data.process_fidelity.value
result = data.analysis_results("process_fidelity", dataframe=True).value.iloc[0].n
again = data.experiment.analysis.run(data, plot=False).block_for_results()
fresh = again.artifacts("noise_estimate").data.process_fidelity.value
print(json.dumps([stored, result, fresh]))
"""


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.slow
def test_everything_survives_json_into_a_fresh_process():
    experiment = LowDegreeNoiseTomography(
        layer_of(2, ("cx", 0, 1)), aer_with({"cx": ASYMMETRIC}), num_settings=400
    )
    data = experiment.run().block_for_results()
    text = json.dumps(data, cls=ExperimentEncoder)
    done = subprocess.run([sys.executable, "-c", FRESH], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx([noise_of(data).process_fidelity.value] * 3)
