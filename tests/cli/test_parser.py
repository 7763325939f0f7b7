import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("dance", "invalid choice"),
        ("run", "LAYER --whole-device --resume is required"),
        ("run layer.qasm", "--backend aer"),
        ("run layer.qasm --resume run", "not allowed"),
        ("run --resume run --shots 5", "leave out --shots"),
        ("run --resume run --dry-run", "leave out --dry-run"),
        ("analyze data --duration 84n", "not a time"),
        ("analyze data --coupling-map 0-1-2", "not a list of pairs"),
        ("analyze . --bit-order reversed", "for tables of counts"),
        ("analyze . --site gate --gates-csv gates.csv", "leave out --gates-csv"),
        ("run --resume nowhere", "not the directory of a run"),
        ("run missing.qasm --backend aer", "missing.qasm: No such file"),
        ("run layer.qasm --backend fake_fes", "Did you mean fake_fez?"),
        ("run layer.qasm --backend aer --shots 0", "'0' is not a positive whole number"),
        ("run layer.qasm --backend aer --seed -1", "seed must be at least 0"),
        ("plan layer.qasm --qubits 0,1", "2 entries, but the layer has 3"),
        ("plan layer.qasm --qubits 0,1,1", "Qubit 1 is repeated"),
        ("plan layer.qasm --qubits 3-1", "not a list like"),
        ("plan layer.qasm --qubits 0-999999999", "more than 10000"),
        ("plan layer.qasm --settings 999999999999", "past the limit"),
        ("plan layer.qasm --precision nan", "between 0 and 1"),
        ("plan layer.qasm --precision 1e-7", "more than one experiment can hold"),
        ("plan layer.qasm --precision 0.01 --settings 9", "leave out --settings"),
        ("plan layer.qasm --precision 0.01 --seconds 9", "leave out --seconds"),
        ("plan layer.qasm --seconds 30 --settings 9", "leave out --settings"),
        ("plan layer.qasm --seconds 0", "not a positive time"),
        ("run layer.qasm --backend aer --seconds 1", "too small"),
        ("run --resume run --seconds 5", "leave out --seconds"),
        ("analyze missing.csv", "missing.csv: No such file"),
        ("analyze layer.qasm", "--layer"),
        ("analyze layer.qasm --layer layer.qasm", "no header"),
        ("analyze . --layer layer.qasm", "its own layer"),
    ],
)
def test_an_error_is_one_line_and_leaves_no_file(lowdeg, tmp_path, arguments, cause):
    assert lowdeg(arguments).refused(cause)
    assert [path.name for path in tmp_path.iterdir()] == ["layer.qasm"]


def test_debug_gives_the_traceback(lowdeg):
    with pytest.raises(FileNotFoundError):
        lowdeg("plan missing.qasm --debug")


@pytest.mark.parametrize("command", ["demo", "plan", "run", "analyze"])
def test_each_command_has_help(lowdeg, command):
    status, out, _ = lowdeg(f"{command} --help")
    assert status == 0
    assert out.startswith(f"usage: lowdeg {command}")


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "qiskit_lowdeg", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "analyze" in done.stdout
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "qiskit_lowdeg._cli" in loaded
    assert not loaded & {"matplotlib", "numpy", "pandas", "qiskit"}
