from typing import NamedTuple

import pytest

from qiskit_lowdeg._cli import jobs, main
from tests.service.stand_in import Service


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def refused(self, cause):
        """Whether the command failed with one line that gives this cause."""
        [line] = self.err.splitlines()
        assert line.startswith("lowdeg: error: ") and cause in line
        return self.status != 0 and not self.out


@pytest.fixture
def lowdeg(tmp_path, monkeypatch, capsys):
    """Run the command in a directory that holds layer.qasm: one cx and one idle qubit."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "layer.qasm").write_text("OPENQASM 2.0;\nqreg q[3];\ncx q[0], q[1];\n")

    def lowdeg(arguments, *more):
        try:
            status = main([*arguments.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return lowdeg


@pytest.fixture(autouse=True)
def service(monkeypatch, tmp_path_factory):
    """Put the stand-in in the place of IBM's service, for every test."""
    monkeypatch.setattr(jobs, "POLL_SECONDS", 0)
    return Service().install(monkeypatch, tmp_path_factory.mktemp("account"))


@pytest.fixture
def no_figures(monkeypatch):
    """Save the time that drawing takes, where a test is not about the report."""
    monkeypatch.setattr("qiskit_lowdeg.plots._standard.standard_figures", lambda *_: {})
