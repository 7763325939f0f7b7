"""Run the code in the README and the manual, check what it prints, and follow the links."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import qiskit_lowdeg
from qiskit_lowdeg import plots, simulation

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d[\d,]*(?:\.\d+)?(?<!,)"
QUANTITY = re.compile(rf"({NUMBER})(?: ± ({NUMBER}))?")


def blocks(page, language):
    """Return each block of code, and the ``text`` block that directly follows it, or ""."""
    pattern = rf"^```{language}\n(.*?)^```\n(?:\n?```text\n(.*?)^```)?"
    return re.findall(pattern, page.read_text("utf-8"), re.M | re.S)


def agree(shown, printed):
    """Return whether two outputs differ by no more than rounding in the libraries could cause.

    The words must be the same. A value may move by its error bar, and an error bar or a number
    with a decimal point by a fifth. Whole numbers, such as qubits, must be equal.
    """
    if QUANTITY.sub("#", shown).split() != QUANTITY.sub("#", printed).split():
        return False
    for pair in zip(QUANTITY.findall(shown), QUANTITY.findall(printed), strict=True):
        (value, error), (new_value, new_error) = (
            [float(number.replace(",", "") or 0) for number in quantity] for quantity in pair
        )
        allowed = error or ("." in pair[0][0]) * abs(value) / 5
        if abs(new_value - value) > allowed or abs(new_error - error) > error / 5:
            return False
    return True


def test_outputs_are_compared_by_words_and_error_bars():
    shown = "Z on qubit 41: 1.50 ± 0.10 %, of 2,000 shots"
    assert agree(shown, "Z on  qubit 41: 1.58 ± 0.11 %, of 2,000 shots\n")
    for old, new in ("Z", "X"), ("41", "42"), ("1.50", "1.65"), ("0.10", "0.05"), (" ± 0.10", ""):
        assert not agree(shown, shown.replace(old, new))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for code, shown in blocks(page, "python"):
        exec(compile(code, page.name, "exec"), namespace)
        printed = capsys.readouterr().out
        assert not shown or agree(shown, printed), f"{page.name} should show:\n{printed}"


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "py")], ids=lambda p: p.name)
def test_the_code_that_needs_an_account_compiles(page):
    for code, _ in blocks(page, "py"):
        compile(code, page.name, "exec")


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    targets = {}
    for page in PAGES:
        links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
        targets[page] = {(page.parent / link).resolve() for link in links}
        assert [target for target in targets[page] if not target.exists()] == []
    listed = targets[ROOT / "README.md"] | {(ROOT / "docs" / "index.md").resolve()}
    assert {page.resolve() for page in PAGES[1:]} <= listed


@pytest.mark.parametrize(
    ("page", "heading"),
    [("README.md", "## Against other tools"), ("docs/performance.md", "## Against the peers")],
)
def test_the_comparisons_quote_the_benchmarks(page, heading):
    _, _, measured = (ROOT / "docs" / "performance.md").read_text("utf-8").partition("\n## Method")
    cells = set(re.findall(r"(?<=\| )\d[\d.]*(?:e-\d+)?(?= [|(])", measured))
    table = (ROOT / page).read_text("utf-8").split(heading)[1].split("\n## ")[0]
    quoted = re.findall(r"(?<=\| )\d\.\d+(?:e-\d+)?(?= \|)", table.replace("*", ""))
    assert len(quoted) >= 2 and set(quoted) - cells == set()


def test_the_reference_holds_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    for module in qiskit_lowdeg, simulation, plots:
        for name in module.__all__:
            assert getattr(module, name).__doc__
            assert f"{module.__name__}.{name}\n" in reference


def test_the_citation_is_of_this_version():
    version = re.search(r'^version = "(.+)"', (ROOT / "pyproject.toml").read_text("utf-8"), re.M)
    assert f"\nversion: {version[1]}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


@pytest.mark.slow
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
