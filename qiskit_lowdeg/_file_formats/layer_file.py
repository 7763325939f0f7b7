"""Reading a layer from an OpenQASM 2, OpenQASM 3 or QPY file."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path

from qiskit import QuantumCircuit, qasm2, qasm3, qpy
from qiskit.circuit import Delay, Gate, Instruction
from qiskit.circuit.library import IGate, get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Operator

from qiskit_lowdeg._circuits.delays import keeping_delay_units
from qiskit_lowdeg._file_formats.atomic import PathLike
from qiskit_lowdeg._file_formats.text import read_lines
from qiskit_lowdeg._layer import split_layer

MAX_FILE_BYTES = 2**24
MAX_FILE_QUBITS = 10_000

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.DOTALL)
_HEADER = re.compile(r"(?i)^[ \t]*openqasm\s+([0-9]+)(?:\.[0-9]+)?\s*;", re.MULTILINE)
_REGISTER = re.compile(r"(?i)\b(?:[qc]reg\s+\w+|qubit|bit)\s*\[\s*([0-9]+)\s*\]|\$([0-9]+)")
_LIBRARY = {2: "qelib1.inc", 3: "stdgates.inc"}
_STANDARD = get_standard_gate_name_mapping()


def read_layer(path: PathLike) -> tuple[QuantumCircuit, tuple[int, ...] | None]:
    """Return the layer, and its physical qubits if the file names them as ``$n``.

    The kind of file is told from its contents. A layer on ``$n`` has only the qubits it names.

    Raises:
        ValueError: If the file cannot be read, or does not hold one layer of gates.
    """
    layer, text = _read(path)
    try:
        split_layer(layer)
    except ValueError as error:
        _check_measurements(layer, text, path)
        raise ValueError(f"{path}: {error}") from None
    return (
        _named_qubits(layer, any(item.clbits for item in layer.data))
        if "$" in text
        else (layer, None)
    )


def read_circuit(path: PathLike) -> tuple[QuantumCircuit, tuple[int, ...] | None]:
    """Return any circuit, with its physical qubits, as :func:`read_layer` returns a layer."""
    circuit, text = _read(path)
    return _named_qubits(circuit, keep_bits=True) if "$" in text else (circuit, None)


def _read(path: PathLike) -> tuple[QuantumCircuit, str]:
    """Return the circuit and, unless the file is QPY, its text without the comments."""
    with open(path, "rb") as file:
        contents = file.read(MAX_FILE_BYTES + 1)
    if len(contents) > MAX_FILE_BYTES:
        raise ValueError(f"{path} is past the limit of {MAX_FILE_BYTES} bytes for a layer.")
    if contents.startswith(b"QISKIT"):
        return _from_qpy(contents, path), ""
    text = _COMMENT.sub(lambda match: _blank(match[0]), "".join(read_lines(path)))
    return _with_standard_gates(_from_qasm(text, path)), text


def _blank(text: str) -> str:
    """Remove text but keep its lines, so that messages give the file's own line numbers."""
    return " " + "\n" * text.count("\n")


def _from_qpy(contents: bytes, path: PathLike) -> QuantumCircuit:
    try:
        circuits = qpy.load(io.BytesIO(contents))
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # Qiskit's Rust code panics with a BaseException.
        raise ValueError(
            f"{path} is a QPY file that is damaged or from a newer Qiskit ({_cause(error)})."
        ) from None
    if len(circuits) != 1:
        raise ValueError(f"{path} holds {len(circuits)} circuits. Save each layer in its own file.")
    return keeping_delay_units(circuits[0])


def _from_qasm(text: str, path: PathLike) -> QuantumCircuit:
    text = re.sub("[“”„‘’]", '"', text)
    version, body = _split_header(text, path)
    sizes = [int((size or index)[:12]) for size, index in _REGISTER.findall(body)]
    if (size := max(sizes, default=0) if "$" in body else sum(sizes)) > MAX_FILE_QUBITS:
        raise ValueError(f"{path} declares {size} bits, past the limit of {MAX_FILE_QUBITS}.")
    # The text is read as it stands if possible. Only U is a capital in the standard libraries.
    lower = re.sub(r"\bu(?=\s*\()", "U", body.lower())
    library = f'include "{_LIBRARY[version]}";'
    attempts = [body, lower] if "include" in lower else [library + body, library + lower, body]
    causes = []
    for attempt in dict.fromkeys(attempts):
        program = f"OPENQASM {version}.0;{attempt}"
        try:
            return _parse2(program, Path(path).parent) if version == 2 else _parse3(program)
        except (QiskitError, RecursionError, ValueError) as error:
            causes.append(_cause(error))
    raise ValueError(f"{path} is not valid OpenQASM {version}: {causes[0]}.")


def _split_header(text: str, path: PathLike) -> tuple[int, str]:
    """Return the version, and the program without its header or any title above that."""
    header = _HEADER.search(text)
    if header is None:
        if re.search(r"(?i)\bqubit\b.*;|\$[0-9]|stdgates", text):
            return 3, text
        if re.search(r"(?i)\bqreg\b", text):
            return 2, text
        raise ValueError(f"{path} is neither OpenQASM nor QPY: no line says OPENQASM 2.0; or 3.0;")
    if (version := int(header[1][:9])) not in _LIBRARY:
        raise ValueError(f"{path} is OpenQASM {version}; only versions 2 and 3 can be read.")
    if re.search(r"[\]\w\"]\s*;\s*$", text[: header.start()], re.MULTILINE):
        raise ValueError(f"{path} has statements above its OPENQASM line; move that line up.")
    if second := _HEADER.search(text, header.end()):
        raise ValueError(
            f"{path}, line {_line(text, second.end())}: a second program starts here. Save each "
            "layer in its own file."
        )
    return version, _blank(text[: header.end()]) + text[header.end() :]


def _parse2(program: str, directory: Path) -> QuantumCircuit:
    # Qiskit writes gates such as sx and rzz undefined, but a file's own definitions come first.
    # Its built-in delay is left out: "opaque delay" would make it confuse the gates defined later.
    defined = {"delay", *re.findall(r"\b(?:gate|opaque)\s+(\w+)", program)}
    return qasm2.loads(
        program,
        include_path=[directory],
        custom_instructions=[g for g in qasm2.LEGACY_CUSTOM_INSTRUCTIONS if g.name not in defined],
        custom_classical=qasm2.LEGACY_CUSTOM_CLASSICAL,
    )


def _parse3(program: str) -> QuantumCircuit:
    # The parser prints where a syntax error is, and leaves that out of what it raises.
    with contextlib.redirect_stderr(io.StringIO()) as printed:
        try:
            return qasm3.loads(program)
        except TypeError:
            comma = re.search(r"\([^()]*[0-9],[0-9]", program)
            where = f"line {_line(program, comma.end())}: " if comma else ""
            raise ValueError(
                f"{where}a gate has the wrong number of parameters; decimals need a point"
            ) from None
        except Exception as error:
            raise ValueError(printed.getvalue().partition("\n")[0] or _cause(error)) from None


def _cause(error: BaseException) -> str:
    """Return a parser's complaint in one line, with its position as a line number."""
    message = str(getattr(error, "message", error))
    message = re.sub(r"^(?:<input>:|line )?([0-9]+)[,:][0-9]+:?", r"line \1:", message)
    return " ".join(message.split()).rstrip(".") or type(error).__name__


def _line(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _with_standard_gates(circuit: QuantumCircuit) -> QuantumCircuit:
    """Replace the gates that the file defines by ordinary ones."""
    result = circuit.copy_empty_like()
    for instruction in circuit.data:
        operation = instruction.operation
        standard = _STANDARD.get(operation.name)
        known = standard is not None and operation.base_class is standard.base_class
        if known and operation.name == "u" and operation.params == [0, 0, 0]:
            operation = IGate()  # This is how the OpenQASM 3 parser gives id.
        elif not known and operation.name == "delay" and len(operation.params) == 1:
            operation = Delay(round(operation.params[0]))
        elif not known and isinstance(operation, Gate) and operation.definition is not None:
            operation = _ordinary(operation, standard)
        result.append(operation, instruction.qubits, instruction.clbits)
    return result


def _ordinary(gate: Gate, standard: Instruction | None) -> Gate:
    """Return the standard gate of that name if it is the same, so that it counts as native.

    Otherwise it gets another name, because backends and noise models go by names alone.
    """
    if standard is not None and standard.num_qubits == gate.num_qubits:
        with contextlib.suppress(QiskitError, TypeError):
            candidate = standard.base_class(*gate.params)
            if Operator(candidate).equiv(Operator(gate)):
                return candidate
    plain = Gate(
        gate.name if standard is None else f"own_{gate.name}", gate.num_qubits, gate.params
    )
    plain.definition = _with_standard_gates(gate.definition)
    return plain


def _named_qubits(
    circuit: QuantumCircuit, keep_bits: bool = False
) -> tuple[QuantumCircuit, tuple[int, ...]]:
    """Keep the qubits that some statement names."""
    place = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    physical = sorted({place[qubit] for item in circuit.data for qubit in item.qubits})
    layer = QuantumCircuit(len(physical), global_phase=circuit.global_phase)
    if keep_bits:
        layer.add_bits(circuit.clbits)
        for register in circuit.cregs:
            layer.add_register(register)
    for item in circuit.data:
        qubits = [physical.index(place[qubit]) for qubit in item.qubits]
        layer.append(item.operation, qubits, item.clbits)
    return layer, tuple(physical)


def _check_measurements(layer: QuantumCircuit, text: str, path: PathLike) -> None:
    if "measure" not in layer.count_ops():
        return
    first = re.search(r"(?i)\bmeasure\b", text)
    where = f"{path}, line {_line(text, first.start())}" if first else path
    if "measure" in layer.remove_final_measurements(inplace=False).count_ops():
        raise ValueError(
            f"{where}: the circuit measures between its gates. Save each layer in its own file; "
            "a layer may measure qubits on which it has no gate."
        )
    remedy = "Delete the measure lines" if first else "Call remove_final_measurements() on it"
    raise ValueError(
        f"{where}: the circuit ends with measurements. {remedy}: the experiment adds its own."
    )
