"""Every notebook runs at a small size, and is committed with its outputs."""

import json
import os
import re
import shutil
from pathlib import Path

import nbformat
import pytest
from jupyter_client import KernelManager
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"
each_notebook = pytest.mark.parametrize("name", sorted(p.name for p in FOLDER.glob("*.ipynb")))


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def count_plots(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.fixture(scope="module")
def kernel(tmp_path_factory):
    """One kernel for all the notebooks, so that Qiskit is imported once."""
    folder = tmp_path_factory.mktemp("notebooks")
    for module in FOLDER.glob("*.py"):
        shutil.copy(module, folder)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    environment["PYTHONPATH"] = str(FOLDER.parent)  # for the transmons of the benchmarks
    manager = KernelManager()
    manager.start_kernel(cwd=folder, env=environment | {"LOWDEG_QUICK": "1"})
    yield manager
    manager.shutdown_kernel(now=True)


@each_notebook
@pytest.mark.slow
def test_it_runs_and_draws_its_plots(name, kernel):
    notebook = nbformat.read(FOLDER / name, as_version=4)
    committed = count_plots(notebook)
    notebook.cells.insert(0, nbformat.v4.new_code_cell("%reset -f"))
    client = NotebookClient(notebook, kernel, timeout=300)
    try:
        client.execute()
    finally:
        client.kc.stop_channels()
    assert count_plots(notebook) == committed > 0


@each_notebook
def test_it_was_committed_after_a_clean_run(name):
    notebook = nbformat.read(FOLDER / name, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    for output in outputs(notebook):
        assert output.output_type != "error"
        output.get("data", {}).pop("image/png", None)
    assert not re.search(r"/(tmp|home|Users)/|site-packages", json.dumps(notebook))
