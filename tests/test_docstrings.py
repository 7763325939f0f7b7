"""Every public function says what it takes, returns and raises."""

import ast
import inspect
import re
import textwrap
from collections import Counter
from pathlib import Path

import pytest

import qiskit_lowdeg
from qiskit_lowdeg import plots, simulation

PUBLIC = {
    name: getattr(module, name)
    for module in (qiskit_lowdeg, simulation, plots)
    for name in module.__all__
}
#: Users get these from a function, and never call their constructors.
RESULTS = {"EntryVariance", "Estimate", "NoiseEstimate", "Plan", "Reconstruction"}
WITH_AN_EXAMPLE = [
    "CancelCoherentErrors",
    "LowDegreeNoiseTomography",
    "PlantedNoise",
    "Snapshots",
    "covering_layers",
    "distinct_layers",
    "draw_settings",
    "estimate_noise",
    "layer_noise_model",
    "plan_experiment",
    "simulate",
]


def public_functions():
    """Yield the name, function and docstring of each; a class documents its constructor."""
    for name, value in PUBLIC.items():
        if not inspect.isclass(value):
            yield name, value, value.__doc__
            continue
        if name not in RESULTS and "__init__" in vars(value):
            yield name, value.__init__, value.__doc__
        for member in vars(value):
            method = getattr(value, member, None)
            if not member.startswith("_") and (
                inspect.isfunction(method) or inspect.ismethod(method)
            ):
                yield f"{name}.{member}", method, method.__doc__


def section(docstring, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.cleandoc(docstring) + "\n", re.M)
    return found[1] if found else ""


def faults(function, docstring):
    if not docstring:
        return ["no docstring"]
    signature = inspect.signature(function)
    arguments = set(signature.parameters) - {"self", "cls"}
    described = set(re.findall(r"^    \**(\w+):", section(docstring, "Args"), re.M))
    found = [f"Args lacks {name}" for name in sorted(arguments - described)]
    found += [f"Args has {name}, which is no argument" for name in sorted(described - arguments)]
    returns = signature.return_annotation not in (None, "None", signature.empty)
    if returns and not section(docstring, "Returns"):
        found.append("no Returns")
    body = ast.parse(textwrap.dedent(inspect.getsource(function)))
    if any(isinstance(node, ast.Raise) for node in ast.walk(body)) and not section(
        docstring, "Raises"
    ):
        found.append("no Raises")
    return found


def test_every_public_function_has_its_sections():
    found = {name: faults(function, docstring) for name, function, docstring in public_functions()}
    assert "NoiseEstimate.errors" in found and "Snapshots.from_csv" in found
    assert {name: missing for name, missing in found.items() if missing} == {}


def test_a_missing_section_is_noticed():
    def halve(number, *, exactly=False) -> float:
        """Halve a number.

        Args:
            number: Any.
            rounded: Outdated.
        """
        if exactly and number % 2:
            raise ValueError(number)
        return number / 2

    assert faults(halve, halve.__doc__) == [
        "Args lacks exactly",
        "Args has rounded, which is no argument",
        "no Returns",
        "no Raises",
    ]


@pytest.mark.parametrize("name", WITH_AN_EXAMPLE)
def test_the_main_names_have_an_example(name):
    assert ">>> " in PUBLIC[name].__doc__


def test_no_two_classes_share_a_name():
    files = Path(qiskit_lowdeg.__file__).parent.rglob("*.py")
    names = Counter(
        x for file in files for x in re.findall(r"^class (\w+)", file.read_text("utf-8"), re.M)
    )
    assert len(names) > 100
    assert [name for name, count in names.items() if count > 1] == []
