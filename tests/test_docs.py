"""Run the code in the README and the manual, and follow their links."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_lowdeg
from qiskit_lowdeg import plots, simulation

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "py")], ids=lambda p: p.name)
def test_the_code_that_needs_an_account_compiles(page):
    for code in blocks(page, "py"):
        compile(code, page.name, "exec")


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    targets = {}
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
        targets[page] = {(page.parent / link).resolve() for link in links}
        assert [target for target in targets[page] if not target.exists()] == []
    listed = targets[ROOT / "README.md"] | {(ROOT / "docs" / "index.md").resolve()}
    assert {page.resolve() for page in PAGES[1:]} <= listed


def test_the_reference_holds_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in qiskit_lowdeg, simulation, plots:
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"{module.__name__}.{name}\n" in reference


def test_analysis_alone_loads_no_simulator_or_plotting():
    code = (
        "import sys, numpy as np, qiskit, qiskit_lowdeg as q\n"
        "rng = np.random.default_rng(0)\n"
        "drawn = [rng.integers(k, size=(200, 2)) for k in (3, 2, 3)]\n"
        "data = q.Snapshots(*drawn, rng.integers(2, size=(200, 4, 2)))\n"
        "str(q.estimate_noise(qiskit.QuantumCircuit(2), data))\n"
        "print({'qiskit_aer', 'matplotlib', 'qiskit_experiments'} & set(sys.modules))"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert result.stdout.strip() == "set()"
