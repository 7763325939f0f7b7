"""Each version of a NoiseEstimate's JSON, and of a circuit's run directory, keeps opening.

Each sample was written by the code that introduced its version. The JSON holds two analyses of an X
gate that over-rotates by 0.3 rad beside an idle qubit: one with default options, one with others.
"""

import json
import shutil

import pytest
from qiskit_experiments.framework import ExperimentDecoder

from qiskit_lowdeg import DeviceNoise
from qiskit_lowdeg._cli import main
from tests.snapshots.examples import SAMPLES


def stored(version):
    text = (SAMPLES / f"estimates-version{version}.json").read_text()
    return json.loads(text, cls=ExperimentDecoder)


def options(noise):
    """Return the options as today's release would store them."""
    return noise.__json_encode__()["options"]


@pytest.mark.parametrize("version", [1, 2])
def test_the_planted_angle_is_found_again(version):
    noise = stored(version)["default"]
    assert (noise.physical_qubits, noise.snapshots.outcomes.shape) == ((5, 3), (240, 8, 2))
    [angle] = noise.errors().query("kind == 'coherent' and pauli == 'X'").head(1).itertuples()
    assert angle.physical_qubits == (5,)
    assert angle.value == pytest.approx(0.3, abs=3 * angle.stderr)
    assert angle.stderr < 0.1  # so that an angle of zero would fail
    assert options(noise)["preparation_error"] is None


def test_version_1_keeps_a_preparation_error_that_was_stated():
    noise = stored(1)["stated"]
    assert (noise.degree, noise.site) == (1, "before")
    assert options(noise)["preparation_error"] == [0.01, 0.0]


def test_version_2_keeps_a_preparation_error_of_zero_and_the_device():
    kept = options(stored(2)["stated"])
    assert kept["preparation_error"] in (0.0, [0.0, 0.0])
    assert (kept["coupling_map"], kept["slow_noise"], kept["duration"]) == ([[0, 1]], False, 1e-7)


def test_the_newest_sample_is_of_the_version_that_is_written():
    fields = stored(2)["default"].__json_encode__()
    assert (SAMPLES / f"estimates-version{fields['version']}.json").exists()
    with pytest.raises(ValueError, match="newer qiskit-lowdeg"):
        type(stored(2)["default"]).__json_decode__(fields | {"version": fields["version"] + 1})


def test_the_directory_of_a_circuit_of_version_1_gives_its_results(tmp_path, monkeypatch):
    """The sample is a noiseless run of cx(0, 1) and then cx(2, 1), without its results."""
    monkeypatch.setattr("qiskit_lowdeg.plots._standard.standard_figures", lambda *_: {})
    run = shutil.copytree(SAMPLES / "circuit-run-version1", tmp_path / "run")
    assert main(["run", "--resume", str(run)]) == 0
    layers = json.loads((run / "result.json").read_text("utf-8"))["layers"]
    gates = [[row["qubits"] for row in layer["gates"] if row["gate"] == "cx"] for layer in layers]
    assert gates == [[[0, 1]], [[1, 2]]]
    assert [layer["shots"] for layer in layers] == [240, 240]


def test_that_directory_loads_as_a_device(tmp_path):
    run = shutil.copytree(SAMPLES / "circuit-run-version1", tmp_path / "run")
    gates = DeviceNoise.load(run).gates().query("gate == 'cx'")
    assert sorted(gates.qubits) == [(0, 1), (1, 2)]
