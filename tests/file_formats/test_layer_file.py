import io

import pytest
from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, random_unitary

from qiskit_lowdeg._file_formats.layer_file import read_layer

QASM2 = 'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[3];\n'
QASM3 = 'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[3] q;\n'
GATES = "cx q[2], q[0];\nU(0.1, -0.2, pi/2) q[1];\n"


@pytest.fixture
def read(tmp_path):
    def read(contents):
        path = tmp_path / "layer.txt"
        path.write_bytes(contents if isinstance(contents, bytes) else contents.encode())
        return read_layer(path)

    return read


def as_qpy(*circuits):
    buffer = io.BytesIO()
    qpy.dump(circuits, buffer)
    return buffer.getvalue()


MESSY = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "code page": lambda text: f"// réglé à $5; measure\n{text}".encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: f"// comment\n{text}".replace("\n", "\r"),
    "upper case": str.upper,
    "lower case": str.lower,
    "spaces": lambda text: text.replace(" ", "\t\u00a0").replace(";\n", " ;  \n\n "),
    "title": lambda text: f"Layer 3; the even edges\n\n{text}",
    "word processor": lambda text: text.replace(' "', " “").replace('"', "”").replace("-", "−"),
    "block comment": lambda text: f"/* one\ntwo; */ {text}",
    "no header": lambda text: text.split("\n", 1)[1],
    "no include": lambda text: text.replace("include", "// include"),
}


@pytest.mark.parametrize("start", [QASM2, QASM3], ids=["2", "3"])
@pytest.mark.parametrize("form", MESSY)
def test_files_as_people_save_them(read, start, form):
    expected = QuantumCircuit(3)
    expected.cx(2, 0)
    expected.u(0.1, -0.2, 1.5707963267948966, 1)
    layer, physical = read(MESSY[form](start + GATES))
    assert layer == expected
    assert physical is None


@pytest.mark.parametrize("dump", [qasm2.dumps, qasm3.dumps, as_qpy])
def test_what_qiskit_writes_keeps_its_native_gates(read, dump):
    circuit = QuantumCircuit(6, 2)
    circuit.ecr(1, 0)
    circuit.rzz(0.3, 2, 3)
    circuit.sx(2)
    circuit.delay(160, 4)
    circuit.barrier()
    circuit.unitary(random_unitary(4, seed=1), [5, 4])
    layer, _ = read(dump(circuit))
    assert layer.data[:4] == circuit.data[:4]
    assert Operator(layer).equiv(Operator(circuit))


@pytest.mark.parametrize("start", ["OPENQASM 2.0; qreg q[1];", "OPENQASM 3.0; qubit[1] q;"])
def test_a_files_own_gate_is_not_taken_for_the_standard_one(read, start):
    layer, _ = read(start + "gate sx a { U(0.4, 0, 0) a; } sx q[0];")
    assert "sx" not in layer.count_ops()
    expected = QuantumCircuit(1)
    expected.ry(0.4, 0)
    assert Operator(layer).equiv(Operator(expected))


def test_a_gate_that_wraps_the_whole_layer_is_opened(read):
    gate = "gate all a,b,c,d,e,f { cz a,b; cz c,d; cz e,f; }"
    layer, _ = read(f"qreg q[6]; {gate} all q[0],q[1],q[2],q[3],q[4],q[5];")
    assert layer.decompose().count_ops() == {"cz": 3}


def test_hardware_qubits(read):
    layer, physical = read('OPENQASM 3;\ninclude "stdgates.inc";\ncx $42, $41;\nid $7;\n')
    expected = QuantumCircuit(3)
    expected.cx(2, 1)
    expected.id(0)
    assert (layer, physical) == (expected, (7, 41, 42))


def measured():
    circuit = QuantumCircuit(1)
    circuit.measure_all()
    return circuit


def unbound():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("angle"), 0)
    return circuit


BAD = [
    (QASM2 + "creg c[3];\nh q;\nmeasure q -> c;", "line 6: .* ends with measurements. Delete"),
    (QASM3 + "bit[3] c;\nh q;\nc = measure q;", "line 6: .* ends with measurements. Delete"),
    (QASM3 + "bit c;\nc = measure q[0];\nx q;", "between its gates"),
    (as_qpy(measured()), "remove_final_measurements"),
    (
        "qreg q[5]; cz q[0],q[1]; cz q[2],q[3]; cz q[1],q[2]; cz q[3],q[4];",
        "several layers, characterise them one at a time",
    ),
    ("cz $5, $6; cz $7, $8; cz $6, $7; cz $8, $9;", r"Qubits \[5, 6, 7, 8, 9\] form one block"),
    (QASM2 + GATES + QASM2 + GATES, "line 6: a second program"),
    (as_qpy(QuantumCircuit(1), QuantumCircuit(1)), "2 circuits. Save each layer"),
    (as_qpy(unbound()), r"unbound parameters \(angle\)"),
    (as_qpy(unbound())[:90], "damaged"),
    (QASM2 + "h q[1];\nreset q[1];", r"Qubits \[1\] meet 'h', 'reset'"),
    (QASM2 + "opaque mystery a; mystery q[0];", "no unitary matrix"),
    ("Title\n" + QASM2 + "zap q[0];", "OpenQASM 2: line 5: 'zap' is not defined"),
    ("Title\n" + QASM3 + "zap q[0];", "OpenQASM 3: line 5: .*'zap' is not defined"),
    (QASM2 + "rx(0,5) q[0];", "line 4"),
    (QASM3 + "rx(0,5) q[0];", "line 4"),
    (QASM3 + "h q[0]\nh q[1];", "line 5"),
    (QASM3 + "h q[0] ` ;", "line 4"),
    ("h q[0];\n" + QASM2, "above its OPENQASM line"),
    ("OPENQASM 4.0;", "versions 2 and 3"),
    ("OPENQASM 2.0;", "no qubits"),
    ("OPENQASM 2.0; qreg q[4000000000];", "past the limit"),
    ("OPENQASM 3.0; U(0, 0, 0) $4000000000;", "past the limit"),
    ("prep,meas,outcome,count", "neither OpenQASM nor QPY"),
    ("", "neither OpenQASM nor QPY"),
]


@pytest.mark.parametrize(("contents", "message"), BAD, ids=[message for _, message in BAD])
def test_the_message_says_what_to_do(read, capfd, contents, message):
    with pytest.raises(ValueError, match=f"layer.txt.*{message}") as error:
        read(contents)
    assert "\n" not in str(error.value)
    assert capfd.readouterr().err == ""
