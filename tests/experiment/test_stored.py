"""JSON that the first release wrote must keep opening."""

import json
from pathlib import Path

import pytest
from qiskit_experiments.framework import ExperimentDecoder


def test_experiment_data_of_version_1():
    """The sample is a CX with a 10% X flip of its control, run on Aer on qubits 3 and 1."""
    text = (Path(__file__).parent / "samples" / "data-version1.json").read_text()
    data = json.loads(text, cls=ExperimentDecoder)
    stored = data.artifacts("noise_estimate").data
    assert stored.physical_qubits == (3, 1)
    assert stored.snapshots.outcomes.shape == (240, 16, 2)
    assert data.experiment._settings() == stored.snapshots.settings
    again = data.experiment.analysis.run(data, plot=False).block_for_results()
    noise = again.artifacts("noise_estimate").data
    assert noise.snapshots == stored.snapshots
    flip = noise.chi("IX", "IX")
    assert flip.value.real == pytest.approx(0.1, abs=3 * flip.stderr.real)
    assert flip.stderr.real < 0.03
