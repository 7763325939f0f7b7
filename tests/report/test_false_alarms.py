"""How often the report claims what is not there.

For a long study: python -m tests.report.test_false_alarms RUNS_PER_CASE
"""

import re
import sys
from collections import Counter

import numpy as np
import pytest
from qiskit.quantum_info import PTM
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error
from scipy import stats

from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.verdict import judge
from qiskit_lowdeg.simulation import PlantedNoise
from tests.results.cases import layer_of, learn
from tests.results.reported_device import gate

#: The gate beside two idle qubits, the repetitions, the shots of each setting, and the couplers.
CASES = {
    "cx once": ("cx", (0, 1), 16, None),
    "cz repeated": ("cz", (0, 1, 4, 16), 64, [(0, 1), (1, 2), (2, 3)]),
    "cx repeated": ("cx", (0, 1, 2, 8), 32, None),
}
#: The stated chance of each claim in one run. There are three kinds of warning on crosstalk.
LEVELS = {
    "a crosstalk term": 0.05,
    "a warning of crosstalk": 0.015,
    "any warning of a fault": 0.05,
    "worse than reported": 0.005,
    "an absent cause": 0.005,
    "a wrong largest cause": 0.005,
    "slow noise on a qubit": 0.005,
}
_CROSSTALK = "data show crosstalk|correlated|joint errors|more crosstalk"
_LIMITS = "may be decay|greatest depths were left out"  # true of a short run, and no fault


def without_crosstalk(case, seed):
    """A short run with a gate that is as reported, and no ZZ, slow noise or leakage."""
    name, repetitions, shots, couplers = CASES[case]
    planted = PlantedNoise(4).add_channel(depolarizing_error(0.006, 2), [0, 1])
    for qubit in range(4):
        planted.add_rotation("Z", [qubit], 0.005).add_channel(
            PTM(np.diag([1, 0.9996, 0.9996, 1])), [qubit]
        )
        planted.add_channel(amplitude_damping_error(5e-4), [qubit])
    planted.add_preparation_error(0.002).add_readout_error(0.005, 0.011)
    options = {"repetitions": repetitions, "coupling_map": couplers}
    noise = learn(layer_of(4, (name, 0, 1)), planted, 600, shots, seed=seed, **options)
    infidelity = 1 - planted.marginal([0, 1])[0, 0].real
    noise.snapshots.metadata["backend"] = {"gates": [gate([0, 1], infidelity * 4 / 5)]}
    return noise


def claims(noise):
    """The claims that the report makes, if the largest cause is in truth the rest."""
    results = work_out(noise, {"layer": "layer"})
    verdict, resolved = judge(results), results.budget.table.resolved
    findings, spreads = " ".join(verdict.findings), sections.qubits(results).parts[0].rows
    made = {
        "a crosstalk term": "significant crosstalk" in findings,
        "a warning of crosstalk": any(re.search(_CROSSTALK, text) for text in noise.warnings),
        "any warning of a fault": any(not re.search(_LIMITS, text) for text in noise.warnings),
        "worse than reported": re.search(r"reported: [1-9]", findings),
        "an absent cause": resolved[["ZZ", "slow noise", "leakage"]].any(),
        "a wrong largest cause": verdict.causes and "rest" not in verdict.causes,
        "slow noise on a qubit": any("±" in row.get("slow noise σ", "") for row in spreads),
    }
    return [claim for claim in LEVELS if made[claim]]


@pytest.mark.parametrize(("case", "runs"), [("cx once", 16), ("cz repeated", 4)])
@pytest.mark.slow
def test_each_claim_holds_its_level(case, runs):
    counts = Counter(c for seed in range(runs) for c in claims(without_crosstalk(case, seed)))
    for claim, count in counts.items():
        assert count <= stats.binom.ppf(0.999, runs, LEVELS[claim]), claim


def test_the_claims_are_made_where_they_are_true():
    planted = PlantedNoise(2).add_rotation("ZZ", [0, 1], 0.15).add_slow_noise(0.15)
    planted.add_correlated_readout_error([0, 1], 0.03)
    noise = learn(layer_of(2, ("z", 0)), planted, 2000, 256, repetitions=(0, 1, 2, 4))
    noise.snapshots.metadata["backend"] = {"gates": [gate([0], 1e-4)]}
    assert claims(noise) == list(LEVELS)


if __name__ == "__main__":
    for case in CASES:
        seeds = range(1000, 1000 + int(sys.argv[1]))
        print(case, Counter(c for seed in seeds for c in claims(without_crosstalk(case, seed))))
