"""A delay keeps its length wherever a layer is stored, although QPY forgets its unit."""

import json

import pytest
from qiskit.utils import apply_prefix
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

from qiskit_lowdeg import LowDegreeNoiseTomography, draw_settings, estimate_noise
from qiskit_lowdeg._cli.directory import RunDirectory
from qiskit_lowdeg._experiment.exported import Export
from qiskit_lowdeg.simulation import PlantedNoise, simulate
from tests.circuits.cases import circuit_of
from tests.experiment.helpers import fake

LAYER = circuit_of(3, ("delay", 400, 0, "ns"), ("delay", 2.5, 1, "us"), ("delay", 1e-6, 2, "s"))


def seconds(layer):
    return [apply_prefix(x.operation.duration, x.operation.unit) for x in layer.data]


def through_json(value):
    return json.loads(json.dumps(value, cls=ExperimentEncoder), cls=ExperimentDecoder)


def test_an_experiment_and_an_estimate_keep_them_as_json():
    experiment = through_json(LowDegreeNoiseTomography(LAYER, num_settings=100))
    snapshots = simulate(LAYER, PlantedNoise(3), draw_settings(LAYER, 200, seed=1), 4, seed=1)
    for layer in experiment._layer, through_json(estimate_noise(LAYER, snapshots)).layer:
        assert seconds(layer) == pytest.approx([4e-7, 2.5e-6, 1e-6])
    assert not LAYER.metadata


def test_a_run_and_an_export_keep_them_in_their_directories(tmp_path):
    experiment = LowDegreeNoiseTomography(LAYER, fake("FakeManilaV2"), num_settings=100)
    source = {"layer_name": "wait", "backend": "fake_manila", "account": None, "fractional": False}
    run = RunDirectory.create(tmp_path / "run", experiment, **source)
    experiment.export(tmp_path / "export")
    for layer in run.experiment()._layer, Export.read(tmp_path / "export").layer:
        assert seconds(layer) == pytest.approx([4e-7, 2.5e-6, 1e-6])
