"""A whole circuit, whose different layers share one budget and one report."""

import io
import json
import shutil
import signal
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, qasm2, qpy, transpile

from tests.experiment.helpers import fake
from tests.service.stand_in import ANGLE

pytestmark = pytest.mark.usefixtures("no_figures")

ON_IBM = "run chain.qasm --distinct-layers --backend ibm_manila --seed 1 --out run"
NAMES = "layer 1", "layer 2", "pulses", "waiting"


def chain(width):
    circuit = QuantumCircuit(width)
    for _ in range(3):
        circuit.rx(0.2, range(width))
        for qubit in [*range(0, width - 1, 2), *range(1, width - 1, 2)]:
            circuit.cx(qubit, qubit + 1)
    circuit.measure_all()
    return circuit


@pytest.fixture(autouse=True)
def chain_file(lowdeg):
    Path("chain.qasm").write_text(qasm2.dumps(chain(3)))


def reported_layers():
    return json.loads(Path("run/result.json").read_text())["layers"]


def test_the_layers_share_the_budget_one_question_and_one_report(lowdeg, service, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    status, _, err = lowdeg(f"{ON_IBM} --seconds 24 --repetitions 0,1,2")
    assert (status, len(service.jobs), err.count("Submit?")) == (0, 4, 1)
    question = err.partition("Submit?")[0]
    assert "in 4 jobs, about 24 s" in question
    assert question.count("Expect standard errors") == 4
    for layer, pair in zip(reported_layers()[:2], ([0, 1], [1, 2]), strict=True):
        top = layer["errors"][0]
        assert (top["kind"], top["pauli"], top["physical_qubits"]) == ("coherent", "ZZ", pair)
        assert top["value"] == pytest.approx(ANGLE, abs=4 * top["stderr"])
    page = Path("run/report.html").read_text("utf-8")
    assert all(f"{name} of chain.qasm" in page for name in NAMES)


@pytest.mark.slow
def test_all_layers_queue_at_once_and_only_a_failed_one_is_paid_for_again(lowdeg, service):
    command = f"{ON_IBM} --settings 120 --shots 8 --yes"
    service.status_of = lambda name: signal.raise_signal(signal.SIGINT)
    assert (lowdeg(command).status, len(service.jobs)) == (130, 4)
    assert lowdeg(command).refused("lowdeg run --resume run")
    service.status_of = lambda name: "Failed" if name == "job0" else "Completed"
    status, out, _ = lowdeg("run --resume run")
    assert (status, len(service.jobs)) == (1, 4)
    assert "no data yet for layer 1 of chain.qasm" in " ".join(out.split())
    status, out, _ = lowdeg("analyze run --json -")
    assert (status, len(json.loads(out)["layers"])) == (0, 3)
    assert lowdeg("run --resume run --yes").status == 0
    assert len(service.jobs) == 5
    assert [layer["settings"] for layer in reported_layers()] == [120] * 4


def test_a_transpiled_circuit_is_planned_on_the_qubits_that_it_uses(lowdeg):
    circuit = transpile(chain(3), fake("FakeManilaV2"), initial_layout=[4, 3, 2])
    with open("chain.qpy", "wb") as file:
        qpy.dump(circuit, file)
    options = "--distinct-layers --backend fake_manila --seconds 40 --repetitions 0,1 --json"
    plan = json.loads(lowdeg(f"plan chain.qpy {options}").out)
    assert [layer["physical_qubits"] for layer in plan["layers"]] == [[2, 3, 4]] * 4
    assert 39 < plan["device_seconds"] <= 40


def test_a_circuit_on_named_qubits_keeps_them(lowdeg):
    Path("named.qasm").write_text("bit c; cx $4, $3; cx $3, $2; c = measure $2;")
    plan = json.loads(lowdeg("plan named.qasm --distinct-layers --settings 200 --json").out)
    assert [layer["physical_qubits"] for layer in plan["layers"]] == [[2, 3, 4]] * 4


def test_a_whole_device_is_planned_without_a_file(lowdeg):
    options = "--whole-device --backend fake_manila --qubits 1-3 --settings 200 --json"
    layers = json.loads(lowdeg(f"plan {options}").out)["layers"]
    names = "layer 1", "layer 2", "pulses 1", "pulses 2", "waiting"
    assert [layer["layer"] for layer in layers] == [f"{name} of fake_manila" for name in names]
    assert [layer["physical_qubits"] for layer in layers] == [[1, 2, 3]] * 5
    assert lowdeg("plan --whole-device").refused("needs --backend")
    assert lowdeg("run --whole-device --backend aer").refused("models no device")
    assert lowdeg("plan chain.qasm --whole-device").refused("not allowed with")


def test_the_directory_of_an_older_release_is_analysed_and_resumed(lowdeg):
    shutil.copytree(Path(__file__).parents[1] / "samples" / "circuit-run-version1", "run")
    analysed = json.loads(lowdeg("analyze run --json -").out)["layers"]
    assert lowdeg("run --resume run").status == 0
    assert len(analysed) == 2
    assert [x["process_fidelity"] for x in analysed] == [
        x["process_fidelity"] for x in reported_layers()
    ]
    assert lowdeg("analyze run --json run/circuit.json --force").refused("is an input")
    assert lowdeg("analyze run --site gate").refused("layer-1")


@pytest.mark.parametrize("measured", [True, False])
def test_a_deep_circuit_given_as_a_layer_points_to_the_option(lowdeg, measured):
    circuit = chain(6) if measured else chain(6).remove_final_measurements(inplace=False)
    Path("deep.qasm").write_text(qasm2.dumps(circuit))
    assert lowdeg("run deep.qasm --backend aer").refused("--distinct-layers")


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("qreg q[2]; h q[0];", "", "no two-qubit gate"),
        ("qreg q[3]; cx q[0],q[1]; cx q[0],q[2];", "", "layer 2 of chain.qasm: Cannot run"),
        ("qreg q[3]; cx q[0],q[1]; cx q[1],q[2];", "--seconds 4", "all 4 layers"),
        ("qreg q[2];" + "".join(f"rzz({k}) q[0],q[1];" for k in range(65)), "", "65 different"),
    ],
    ids=["no layer", "uncoupled", "too short", "too many"],
)
def test_mistakes_are_caught_before_anything_is_spent(lowdeg, service, text, options, cause):
    Path("chain.qasm").write_text(text)
    assert lowdeg(f"{ON_IBM} --yes {options}").refused(cause)
    assert not service.jobs and not Path("run").exists()
