"""Long work reports its progress on standard error, and short work is silent."""

import io
import queue
import re
import threading

import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg import _progress, _threads, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate


@pytest.fixture(autouse=True)
def _switched_on(monkeypatch):
    monkeypatch.delenv("LOWDEG_PROGRESS")


def test_short_work_is_silent_and_leaves_no_thread(capsys):
    assert _threads.small_matrices(lambda: _threads.in_threads(abs, [-1, -2]))() == [1, 2]
    for thread in threading.enumerate():
        if thread.name == "lowdeg progress":
            thread.join(5)
            assert not thread.is_alive()
    assert capsys.readouterr() == ("", "")


def test_a_long_analysis_says_what_it_is_doing(monkeypatch, capsys):
    layer = QuantumCircuit(2)
    snapshots = simulate(layer, PlantedNoise(2), draw_settings(layer, 200, seed=1), 8, seed=1)
    lines, fitting = queue.Queue(), []

    def slowly(results, work, total):
        """Hold up the first round of the fit until it has been reported."""
        for result in _progress.counted(results, work, total):
            while "._fit." in work.__module__ and not fitting:
                fitting.extend(line for line in [lines.get(timeout=60)] if "fitting" in line)
            yield result

    monkeypatch.setattr(_threads, "counted", slowly)
    monkeypatch.setattr(_progress, "tell", lines.put)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "SECONDS_BETWEEN_LINES", 0.01)
    estimate_noise(layer, snapshots).gates()
    assert re.fullmatch(
        r"lowdeg: Analysing for \d+ s; now fitting the model, at part \d+ of \d+\.", fitting[0]
    )
    assert not capsys.readouterr().out


def test_progress_can_be_turned_off_and_needs_no_standard_error(monkeypatch, capsys):
    _progress.show_progress("On.")
    with monkeypatch.context() as patch:
        (closed := io.StringIO()).close()
        for stream in None, closed:
            patch.setattr("sys.stderr", stream)
            _progress.show_progress("Lost.")
    monkeypatch.setenv("LOWDEG_PROGRESS", "0")
    _progress.show_progress("Off.")
    assert capsys.readouterr() == ("", "lowdeg: On.\n")
