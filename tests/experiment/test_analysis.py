"""The analysis results and figures."""

import json

import numpy as np
import pytest
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap
from qiskit_aer.noise import depolarizing_error
from qiskit_experiments.database_service import Qubit
from qiskit_experiments.framework import (
    BatchExperiment,
    CompositeAnalysis,
    ExperimentDecoder,
    ExperimentEncoder,
)

from qiskit_lowdeg import LowDegreeNoiseAnalysis, LowDegreeNoiseTomography, NoiseEstimate
from qiskit_lowdeg._experiment import analysis
from tests.experiment.helpers import aer_with, experiment_on, fake, layer_of, noise_of, snapshots_of

BACKEND = aer_with({"cz": Operator(RZZGate(0.3)), "cx": depolarizing_error(0.032, 2)})


@pytest.fixture(scope="module")
def run():
    layer = layer_of(5, ("cz", 0, 1), ("cx", 3, 2))
    experiment = LowDegreeNoiseTomography(layer, BACKEND, [9, 7, 5, 3, 1], seed=1)
    return experiment.run(seed_simulator=1).block_for_results()


def test_the_default_options_give_the_fidelity(run):
    result = run.analysis_results("process_fidelity", dataframe=True).iloc[0]
    assert abs(result.value.n - np.cos(0.15) ** 2 * 0.97) < 4 * result.value.s < 0.015
    assert (result.quality, result.warnings) == ("good", [])
    assert result.method == noise_of(run).process_fidelity.method


@pytest.mark.parametrize(
    ("gate", "qubits", "infidelity", "share"),
    [("cz", [9, 7], np.sin(0.15) ** 2, 1), ("cx", [5, 3], 0.03, 0)],
)
def test_each_gate_has_results_on_its_physical_qubits(run, gate, qubits, infidelity, share):
    for name, truth, tolerance in (
        ("gate_infidelity", infidelity, 0.01),
        ("coherent_share", share, 0.4),
    ):
        results = run.analysis_results(name, dataframe=True)
        result = results[results.gate == gate].iloc[0]
        assert sorted(results.gate) == ["cx", "cz", "idle"]
        assert result.components == [Qubit(qubit) for qubit in qubits]
        assert abs(result.value.n - truth) < 4 * result.value.s < tolerance


def test_options_reach_the_estimator(run):
    again = noise_of(LowDegreeNoiseAnalysis().run(run, degree=1, site="before", plot=False))
    assert (again.degree, again.site) == (1, "before")
    assert noise_of(LowDegreeNoiseAnalysis().run(run, plot=False)).degree == 2


def test_figures_are_attached_unless_turned_off(run):
    assert len(run.figure_names) >= 2
    assert all(run.figure(name).figure.axes for name in run.figure_names)
    assert not run.experiment.analysis.run(run, plot=False).block_for_results().figure_names


@pytest.mark.parametrize(("wish", "drawn"), [("never", 0), ("selective", 1), ("always", 2)])
def test_a_composite_decides_on_the_figures(monkeypatch, wish, drawn):
    calls = []
    monkeypatch.setattr(analysis, "_figures", lambda *_: calls.append(1) or [])
    parts = [
        LowDegreeNoiseTomography(
            layer_of(1, ("x", 0)), repetitions=depths, num_settings=400, seed=1
        )
        for depths in [(0, 1), (1,)]  # the second has a warning, as it lacks calibration
    ]
    composite = CompositeAnalysis([part.analysis for part in parts], generate_figures=wish)
    batch = BatchExperiment(parts, aer_with({}, seed_simulator=1), analysis=composite)
    batch.set_experiment_options(separate_jobs=True)
    batch.run(shots=64).block_for_results()
    assert len(calls) == drawn


def broken(*_):
    raise RuntimeError("out of ink")


def test_a_failure_in_the_extras_loses_nothing_else(run, monkeypatch):
    monkeypatch.setattr(analysis, "_figures", broken)
    monkeypatch.setattr(NoiseEstimate, "gates", broken)
    with pytest.warns(UserWarning, match="out of ink") as caught:
        data = run.experiment.analysis.run(run).block_for_results()
    assert len(caught) == 2
    assert noise_of(data).process_fidelity.value == noise_of(run).process_fidelity.value


def test_a_failure_of_the_fit_keeps_the_artifact(run, monkeypatch):
    monkeypatch.setattr(NoiseEstimate, "process_fidelity", property(broken))
    with pytest.warns(UserWarning, match="out of ink"):
        data = run.experiment.analysis.run(run).block_for_results()
    assert "out of ink" in data.errors()
    assert data.artifacts("noise_estimate").data.snapshots.num_settings == 1024


def test_the_backends_couplers_and_duration_are_passed_unless_options_replace_them(monkeypatch):
    calls = []
    monkeypatch.setattr(analysis, "estimate_noise", lambda *_, **options: calls.append(options))
    monkeypatch.setattr(analysis, "_fidelity_result", broken)
    backend = fake("FakeManilaV2")  # a line
    experiment = experiment_on(layer_of(4, ("cx", 2, 0)), backend, [3, 0, 4, 2], num_settings=4)
    data = experiment.run(analysis=None, shots=2).block_for_results()
    data = json.loads(json.dumps(data, cls=ExperimentEncoder), cls=ExperimentDecoder)
    given = {"coupling_map": CouplingMap([(1, 0)]), "slow_noise": False, "duration": 1e-6}
    for options in {}, given:
        with pytest.warns(UserWarning, match="out of ink"):
            experiment.analysis.run(data, **options).block_for_results()
    assert [[call[name] for name in given] for call in calls] == [
        [[[0, 2], [0, 3]], True, pytest.approx(backend.target["cx"][4, 3].duration)],
        [[[0, 1]], False, 1e-6],
    ]


def test_a_simulator_without_a_device_reports_no_figures(run):
    kept = noise_of(run).snapshots.metadata
    assert not {"coupling_map", "duration"} & set(kept)
    assert kept["backend"]["gates"][1] == {
        "qubits": [3, 2],
        "name": "cx",
        "error": None,
        "duration": None,
    }
    assert kept["backend"]["qubits"] == [{"t1": None, "t2": None, "readout_error": None}] * 5


def test_shots_that_came_as_counts_are_marked_as_unordered():
    experiment = experiment_on(layer_of(1), BACKEND, num_settings=4, backend_run=True)
    assert [snapshots_of(experiment, memory=memory)._ordered for memory in (True, False)] == [
        True,
        False,
    ]
