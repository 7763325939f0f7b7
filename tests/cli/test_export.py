"""Circuits out and counts in, through simulators that know nothing of our conventions."""

import json
import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.circuit.library import ECRGate, RZZGate, UnitaryGate
from qiskit.quantum_info import Operator, random_unitary
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, depolarizing_error

from qiskit_lowdeg import LowDegreeNoiseTomography, analyze_export
from qiskit_lowdeg._experiment import export

pytestmark = pytest.mark.usefixtures("no_figures")

ANGLE, DEPOLARISING = 0.1, 0.02
FIDELITY = (1 - DEPOLARISING) * np.cos(ANGLE / 2) ** 2 + DEPOLARISING / 16


def cx_layer():
    layer = QuantumCircuit(3)
    layer.cx(0, 1)
    return layer


def on_aer(files, shots):
    noise = NoiseModel()
    error = coherent_unitary_error(RZZGate(ANGLE).to_matrix())
    noise.add_all_qubit_quantum_error(error.compose(depolarizing_error(DEPOLARISING, 2)), "cx")
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    aer = AerSimulator(noise_model=noise, method="density_matrix", max_parallel_threads=1)
    result = aer.run([qasm2.load(file) for file in files], shots=shots, seed_simulator=1).result()
    return {file.stem: result.get_counts(index) for index, file in enumerate(files)}


def table(counts, header="circuit,outcome,count", row="{},{},{}"):
    rows = [row.format(name, *item) for name, tally in counts.items() for item in tally.items()]
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    """A small export, and its counts."""
    path = tmp_path_factory.mktemp("export")
    files = LowDegreeNoiseTomography(cx_layer(), num_settings=40, seed=1).export(path)
    return path, on_aer(files, 20)


@pytest.mark.slow
def test_the_commands_find_the_noise_that_aer_adds_though_circuits_are_missing(lowdeg):
    told = lowdeg("export layer.qasm --out out --settings 600 --shots 200 --seed 1 --qubits 4,2,1")
    assert told.status == 0 and "200 shots" in told.out
    assert lowdeg("analyze out").refused("has no counts.csv yet")
    files = sorted(Path("out/circuits").glob("*.qasm"))
    Path("out/counts.csv").write_text(table(on_aer(files[:7] + files[8:550], 200)))
    result = json.loads(lowdeg("analyze out --json -").out)
    fidelity, worst = result["process_fidelity"], result["errors"][0]
    assert abs(fidelity["value"] - FIDELITY) < 4 * fidelity["stderr"] < 0.02
    assert (worst["pauli"], worst["physical_qubits"]) == ("ZZ", [4, 2])
    assert abs(worst["value"] - ANGLE) < 4 * worst["stderr"]
    names = f"{files[7].stem}, {files[550].stem} to {files[599].stem}."
    assert any("51 of the 600" in text and names in text for text in result["warnings"])
    assert lowdeg("export layer.qasm --out out").refused("not an empty directory")
    assert lowdeg("analyze out --csv out/counts.csv --force").refused("is an input")


@pytest.mark.slow
def test_a_mixed_run_comes_back_from_aer(tmp_path):
    depths = {"repetitions": (0, 1, 2, 4), "twirled_repetitions": (8,)}
    experiment = LowDegreeNoiseTomography(
        cx_layer(), interleave="mixed", num_settings=900, seed=2, **depths
    )
    noise = analyze_export(tmp_path, on_aer(experiment.export(tmp_path), 100))
    fidelity = noise.process_fidelity
    assert noise.snapshots.settings == experiment._settings()
    assert abs(fidelity.value - FIDELITY) < 4 * fidelity.stderr < 0.01


@pytest.mark.slow
def test_cirq_reads_the_circuits_and_its_counts_come_back(lowdeg):
    import cirq
    from cirq.contrib.qasm_import import circuit_from_qasm

    assert lowdeg("export layer.qasm --out out --settings 240 --seed 3 --no-barriers").status == 0
    rotation = cirq.ZZPowGate(exponent=ANGLE / np.pi)
    simulator, counts = cirq.Simulator(seed=1), {}
    for file in sorted(Path("out/circuits").iterdir()):
        circuit = circuit_from_qasm(file.read_text()).map_operations(
            lambda op: [op, rotation(*op.qubits)] if op.gate == cirq.CX else op
        )
        shots = simulator.run(circuit, repetitions=200).measurements
        bits = np.hstack([shots[f"c_{bit}"] for bit in range(3)])
        counts[file.stem] = Counter("".join(map(str, shot)) for shot in bits)
    Path("out/counts.csv").write_text(table(counts))
    worst = json.loads(lowdeg("analyze out --bit-order reversed --json -").out)["errors"][0]
    assert (worst["pauli"], worst["qubits"]) == ("ZZ", [0, 1])
    assert abs(worst["value"] - ANGLE) < 4 * worst["stderr"] < ANGLE
    assert "--bit-order reversed" in analyze_export("out").warnings[0]


def with_gate(gate, delay=False):
    layer = QuantumCircuit(3)
    layer.append(gate, [2, 0])
    layer.sx(1)
    if delay:
        layer.delay(40, 1, "ns")
    return layer


@pytest.mark.parametrize(
    ("layer", "interleave", "version"),
    [
        (with_gate(ECRGate()), "twirl", 2),
        (with_gate(RZZGate(0.3)), "mixed", 2),
        (with_gate(UnitaryGate(random_unitary(4, 1))), None, 2),
        (with_gate(ECRGate(), delay=True), "z", 3),
    ],
)
def test_the_files_do_what_the_experiments_circuits_do(tmp_path, layer, interleave, version):
    twirled = (2,) if interleave == "mixed" else None
    experiment = LowDegreeNoiseTomography(
        layer,
        num_settings=10,
        repetitions=(0, 1, 3),
        interleave=interleave,
        twirled_repetitions=twirled,
    )
    for file, circuit in zip(experiment.export(tmp_path), experiment.circuits(), strict=True):
        assert file.read_text().startswith(f"OPENQASM {version}")
        read = QuantumCircuit.from_qasm_file(file) if version == 2 else qasm3.load(file)
        assert read.count_ops()["barrier"] == circuit.count_ops()["barrier"]
        assert Operator(read.remove_final_measurements(False)).equiv(
            Operator(circuit.remove_final_measurements(False)), atol=1e-7
        )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Run of Monday\n\nCircuit;Bitstring;Counts", "{}.qasm; '{} ;{}.0"),
        ("n_counts\tfile\tbits\tdepth", "{2}\tout\\circuits\\{0}.QASM\t0b{1}\t{0}"),
        ("name,outcome,count", "# a comment\n{},{},{}\n,,"),
    ],
)
def test_untidy_tables_give_the_same_data(measured, tmp_path, header, row):
    path, counts = measured
    (file := tmp_path / "mine.txt").write_text(table(counts, header, row), "utf-16")
    snapshots = analyze_export(path, file).snapshots
    assert snapshots == analyze_export(path, counts).snapshots and not snapshots.metadata


def test_the_command_takes_the_directory_or_a_table_in_it(lowdeg, measured):
    shutil.copytree(measured[0], "out")
    Path("out/counts.csv").write_text(table(measured[1]))
    Path("out/half.csv").write_text(table(dict(list(measured[1].items())[:20])))
    assert json.loads(lowdeg("analyze out --json -").out)["shots"] == 800
    assert json.loads(lowdeg("analyze out/half.csv --json -").out)["shots"] == 400


def test_a_column_per_outcome_and_a_row_of_totals(measured, tmp_path):
    path, counts = measured
    keys = [f"{outcome:03b}" for outcome in range(8)]
    rows = [[name, *(str(tally.get(key, "")) for key in keys)] for name, tally in counts.items()]
    lines = [["circuit", *keys], *rows[::-1], ["Total", *"12345678"]]
    (file := tmp_path / "wide.csv").write_text("\n".join(map(",".join, lines)))
    assert analyze_export(path, file).snapshots == analyze_export(path, counts).snapshots


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("circuit,outcome,count\nc00_0000,000,1", "line 2: .* belongs to another export"),
        ("circuit,outcome,count\n7,000,1", "not the name of an exported file"),
        ("circuit,outcome,count\n{},0000,1", "has 4 bits, but there are 3 qubits"),
        ("circuit,outcome,count\n{},000,0.5", "must be a whole number"),
        ("circuit,outcome,count\n", "no rows below its header"),
        ("prep,meas,outcome,count\n", "without circuit. A line must name the columns circuit,"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(measured, tmp_path, text, cause):
    path, counts = measured
    (file := tmp_path / "bad.csv").write_text(text.format(min(counts)))
    with pytest.raises(ValueError, match=cause):
        analyze_export(path, file)


def test_another_layer_and_foreign_keys_are_refused(measured, tmp_path):
    path, counts = measured
    with pytest.raises(ValueError, match="has the key 0, but the circuits"):
        analyze_export(path, dict(enumerate(counts.values())))
    LowDegreeNoiseTomography(QuantumCircuit(3), num_settings=4).export(tmp_path)
    shutil.copy(path / "export.json", tmp_path)
    with pytest.raises(ValueError, match="has changed since the export"):
        analyze_export(tmp_path, counts)


def test_a_failed_export_leaves_nothing(tmp_path, monkeypatch):
    experiment = LowDegreeNoiseTomography(cx_layer(), num_settings=8)
    monkeypatch.setattr(export.Export, "write", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        experiment.export(tmp_path / "new")
    monkeypatch.setattr(export, "MAX_EXPORTED_BYTES", 1000)
    with pytest.raises(ValueError, match="past the limit"):
        experiment.export(tmp_path / "new")
    assert not list(tmp_path.iterdir())
