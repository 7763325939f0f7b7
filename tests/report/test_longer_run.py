"""Whether the advice on a longer run comes true when it is followed.

For a long study: python -m tests.report.test_longer_run RUNS_PER_CASE
"""

import math
import re
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer.noise import depolarizing_error
from scipy import stats

from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.longer_run import longer_run
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn, significant
from tests.results.reported_device import gate

SETTINGS = 300
#: The gate, its true and its reported average error, and the repetitions.
CASES = {
    "infidelity, as reported": (("x", 0), 0.012, 0.012, (0, 1)),
    "infidelity, far above the reported": (("x", 0), 0.012, 0.0012, (0, 1)),
    "cause": (("ecr", 0, 1), 0.04, 0.04, (0, 1, 4)),
}


def run(case, factor, seed):
    operation, error, reported, repetitions = CASES[case]
    width = len(operation) - 1
    channel = depolarizing_error(error / (1 - 0.5**width), width)
    planted = PlantedNoise(width).add_channel(channel, range(width)).add_readout_error(0.03)
    settings, layer = round(SETTINGS * factor), layer_of(width, operation)
    noise = learn(layer, planted, settings, 16, seed=seed, repetitions=repetitions)
    figures = {"gates": [gate(list(range(width)), reported)], "seconds": 2.0}
    noise.snapshots.metadata["backend"] = figures
    return noise


def resolved(case, noise):
    report = LayerReport(noise._results)
    return bool(judge(report).causes) if case == "cause" else report.budget.resolved


def advice(case, seeds):
    """The advice of each short run that left open what the case is about."""
    for seed in seeds:
        noise = run(case, 1, seed)
        report = LayerReport(noise._results)
        if not resolved(case, noise) and report.budget.resolved == (case == "cause"):
            yield seed, longer_run(report, report.budget)


@pytest.mark.parametrize(("case", "runs"), [("infidelity, as reported", 30), ("cause", 30)])
@pytest.mark.slow
def test_the_longer_run_succeeds_and_a_third_of_the_shorter_does_not(case, runs):
    given = list(advice(case, range(runs)))
    assert len(given) >= runs / 3
    promised = [(seed, each.most) for seed, each in given if each.most < math.inf]
    failures = sum(not resolved(case, run(case, most, 100 + seed)) for seed, most in promised)
    assert promised and failures <= stats.binom.ppf(0.99, len(promised), 1 / 6)
    lucky = sum(resolved(case, run(case, each.least / 3, 200 + seed)) for seed, each in given)
    assert lucky <= stats.binom.ppf(0.99, len(given), 1 / 6)


@pytest.mark.parametrize("case", ["infidelity, far above the reported", "cause"])
def test_the_advice_starts_near_the_factor_that_does_it(case):
    given = [each for _, each in advice(case, range(4))]
    assert resolved(case, run(case, 16, 50))
    assert given and all(1 < each.least < 16 and each.least <= each.most for each in given)


def test_the_seconds_are_those_of_the_factors():
    noise = run("infidelity, as reported", 1, 1)
    verdict = judge(LayerReport(noise._results))
    assert verdict.findings[0].startswith("Nothing was resolved")
    for text in verdict.steps[0], " ".join(str(noise).split()):
        pairs = np.array(re.findall(r"(\S+) times as many settings \((\S+) s", text), float)
        assert pairs[:, 1] == pytest.approx(2 * pairs[:, 0], rel=0.1)
        # The promise is a score of 2.58 + 1 for the reported infidelity.
        assert "1.8 %, which the backend reports" in text
        longer = run("infidelity, as reported", pairs[-1, 0], 2)
        assert 0.018 / longer.process_fidelity.stderr == pytest.approx(3.58, rel=0.25)


def test_nothing_is_promised_of_what_may_be_zero():
    noise = learn(layer_of(1, ("x", 0)), PlantedNoise(1).add_readout_error(0.03), 300, 16)
    report = LayerReport(noise._results)
    assert longer_run(report, report.budget).most == math.inf
    assert "cannot say how many would be sure to" in judge(report).steps[0]


def test_a_longer_run_aims_at_what_is_already_known_to_be_there():
    planted = PlantedNoise(1).add_rotation("Z", [0], 0.04).add_readout_error(0.01)
    noise = learn(QuantumCircuit(1), planted, 400, 32, repetitions=(0, 1, 4))
    noise.snapshots.metadata["backend"] = {"gates": [gate([0], 1e-7)]}
    step = judge(LayerReport(noise._results)).steps[0]
    percent = re.search(r"if it is (\S+) %, which the significant terms", step)[1]
    angle = significant(noise)["coherent", "Z", (0,)].value
    assert float(percent) == pytest.approx(100 * angle**2 / 4, rel=0.05)


if __name__ == "__main__":
    for case in CASES:
        given = list(advice(case, range(1000, 1000 + int(sys.argv[1]))))
        print(f"{case}: {len(given)} runs gave advice")
        for name, scale in ("least", 1 / 3), ("least", 1), ("most", 1):
            factors = {seed: scale * getattr(each, name) for seed, each in given}
            factors = {seed: factor for seed, factor in factors.items() if factor < math.inf}
            done = sum(resolved(case, run(case, f, 5000 + seed)) for seed, f in factors.items())
            median = np.median(list(factors.values()))
            print(f"  {scale:.2g} × {name}, median {median:.2g}: {done} of {len(factors)} resolved")
