"""Accuracy, coverage and false alarms on devices with a little of every error everywhere."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from benchmarks._cases import DEEP
from benchmarks._measure import against, covered, fresh_seeds, header, rms, row
from benchmarks._test_devices import Device, device
from qiskit_lowdeg import NoiseEstimate, Snapshots, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate

SETTINGS, SHOTS = 7812, 128


@dataclass(frozen=True)
class Trial:
    """A kind of device, and how it is measured. Each seed draws a new device and new shots.

    Attributes:
        preset: The name of the test device.
        overrides: The arguments of ``device`` that differ from the preset.
        seeds: The number of runs.
        depths: The repetitions.
        targets: The largest acceptable RMS error of ZZ, and error bar of the fidelity.
        maps: For each analysis of the same shots, whether it is given the ``coupling_map``.
    """

    preset: str
    overrides: dict = field(default_factory=dict)
    seeds: int = 12
    depths: tuple[int, ...] = DEEP
    targets: tuple[float | None, float | None] = (None, None)
    maps: tuple[bool, ...] = (True,)

    def run(self, seed: int, quick: bool = False) -> tuple[Device, Snapshots]:
        """Return a device and its shots; a quick run has few qubits and settings."""
        sizes = self.overrides | ({"num_qubits": 5} if quick else {})
        if np.ndim(sizes.get("leakage")):
            sizes["leakage"] = sizes["leakage"][-sizes.get("num_qubits", 0) :]
        chip, count = device(self.preset, seed, **sizes), 1400 if quick else SETTINGS
        settings = draw_settings(chip.layer, count, repetitions=self.depths, seed=seed)
        return chip, simulate(chip.layer, chip.noise, settings, SHOTS, seed=seed + 10_000)


_SMALL, _BOTH = {"num_qubits": 28}, (True, False)
HERON, DEEPER = "Heron-like", "quiet, depths to 128"
LEAKY, PREPARED = "quiet, with leaks and slow noise", "quiet, 0.3% preparation error"
TRIALS = {
    HERON: Trial("heron", seeds=3, targets=(3.5e-4, 2e-3)),
    "strongly coupled": Trial("strong", seeds=6, targets=(6e-4, None), maps=_BOTH),
    "quiet": Trial("quiet"),
    DEEPER: Trial("quiet", depths=(*DEEP, 64, 128), targets=(1.5e-4, None)),
    LEAKY: Trial("quiet", {"slow_noise": 5e-3, "leakage": np.linspace(0, 2e-3, 28)}),
    PREPARED: Trial("quiet", {"preparation_error": 3e-3}),
    "Heron-like, 28 qubits": Trial("heron", _SMALL, maps=(False,)),
    "the same, square lattice": Trial("heron", _SMALL | {"lattice": "square"}, maps=_BOTH),
    "the same, kagome lattice": Trial("heron", _SMALL | {"lattice": "triangles"}, maps=_BOTH),
}


def planted_terms(chip: Device) -> dict[tuple, float]:
    """Return the terms that are not zero, by the kind, Pauli and qubits of ``errors()``."""
    terms = {("coherent", "ZZ", pair): angle for pair, angle in chip.zz.items()}
    for (a, b), infidelity in chip.depolarising.items():
        # Eight of the 15 independent flips anticommute with any Pauli: (1 - 2p)⁸ is its decay.
        flip = (1 - (1 - infidelity * 16 / 15) ** (1 / 8)) / 2
        for p in "XYZ":
            terms |= {("pauli", p, (a,)): flip, ("pauli", p, (b,)): flip}
            terms |= {("pauli", p + q, (a, b)): flip for q in "XYZ"}
    for qubit, angle in enumerate(chip.z):
        key = "pauli", "Z", (qubit,)
        # Over one layer, slow noise is a chance σ²/4 of a Z error.
        terms[key] = terms.get(key, 0.0) + chip.dephasing[qubit] + chip.slow_noise[qubit] / 4
        terms["coherent", "Z", (qubit,)] = angle
        terms["nonunital", "Z", (qubit,)] = chip.decay[qubit]
    return terms


def judge(chip: Device, noise: NoiseEstimate) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return each quantity's errors and error bars, and the counts of what is false.

    A significant term is false if it was not planted, or was planted with the other sign.
    """
    terms, gates, qubits = noise.errors(), noise.gates(), noise.qubits()
    planted = planted_terms(chip)
    keys = zip(terms.kind, terms.pauli, terms.qubits, strict=True)
    terms["truth"] = [planted.get(key, 0.0) for key in keys]
    fidelity = noise.process_fidelity
    infidelities = [1 - chip.noise.marginal(block)[0, 0].real for block in gates.qubits]
    found = {
        "fidelity": ([fidelity.value - chip.noise.process_fidelity], [fidelity.stderr]),
        "gates": (gates.infidelity - infidelities, gates.infidelity_stderr),
    }
    for name in "leakage", "slow_noise":
        found[name] = qubits[name] - getattr(chip, name), qubits[f"{name}_stderr"]
    rotations = (terms.kind == "coherent") & (terms.truth != 0)
    for name, chosen in {
        "Z": terms[rotations & (terms.pauli == "Z")],
        "ZZ": terms[rotations & (terms.pauli == "ZZ")],
        "rates": terms[(terms.kind == "pauli") & ~terms.crosstalk],
    }.items():
        found[name] = chosen.value - chosen.truth, chosen.stderr
    table = pd.concat(
        pd.DataFrame({"quantity": name, "error": errors, "bar": bars})
        for name, (errors, bars) in found.items()
    )
    counts = {
        "flags": int((gates.flag != "").sum()),
        "terms": int((terms.significant & (terms.value * terms.truth <= 0)).sum()),
    }
    return table, counts


class Outcome:
    """The results of `judge` over several runs."""

    def __init__(self, runs: list[tuple[pd.DataFrame, dict[str, int]]]) -> None:
        self.runs, self._table = runs, pd.concat(table for table, _ in runs)

    def _of(self, quantity: str) -> pd.DataFrame:
        return self._table[self._table.quantity == quantity]

    def error(self, quantity: str) -> float:
        """Return the RMS error, which is NaN if any value is missing."""
        return rms(self._of(quantity).error.to_numpy())

    def bar(self, quantity: str) -> float:
        """Return the mean error bar."""
        return self._of(quantity).bar.mean()

    def scores(self, quantity: str) -> np.ndarray:
        """Return the errors in units of their error bars."""
        return (self._of(quantity).error / self._of(quantity).bar).to_numpy()

    def runs_with(self, kind: str) -> str:
        """Return how many runs have any false flag, or any false term."""
        return f"{sum(counts[kind] > 0 for _, counts in self.runs)} of {len(self.runs)}"

    def honesty(self) -> list[str]:
        """Return the cells from the fidelity's worst score to the false terms."""
        worst = f"{np.abs(self.scores('fidelity')).max():.1f}"
        shares = (covered(self.scores(quantity)) for quantity in ("fidelity", "gates", "ZZ"))
        return [worst, *shares, self.runs_with("flags"), self.runs_with("terms")]


def measure(trial: Trial, quick: bool) -> dict[bool, Outcome]:
    """Return the outcome with the coupling map, without it, or both."""
    runs = {given: [] for given in trial.maps}
    for seed in fresh_seeds(1 if quick else trial.seeds):
        chip, data = trial.run(seed, quick)
        for given, results in runs.items():
            noise = estimate_noise(chip.layer, data, coupling_map=chip.couplers if given else None)
            results.append(judge(chip, noise))
    return {given: Outcome(results) for given, results in runs.items()}


def main(quick: bool = False) -> None:
    columns = ["device", "`coupling_map`", "ZZ error", "fidelity: error bar", "worst miss, in bars"]
    columns += ["covered: fidelity", "`gates()`", "ZZ", "runs with a flag", "with a false term"]
    header(f"{SETTINGS} settings × {SHOTS} shots.", columns)
    found = {}
    for name, trial in TRIALS.items():
        for given, outcome in measure(trial, quick).items():
            found[name, given] = outcome
            sizes = map(against, [outcome.error("ZZ"), outcome.bar("fidelity")], trial.targets)
            row(name, "yes" if given else "no", *sizes, *outcome.honesty())
    every = Outcome([run for outcome in found.values() for run in outcome.runs])
    row("all", "", "", "", *every.honesty())

    header("From the same runs:", ["device", "quantity", "RMS error", "covered"])
    for name, quantity, label, target in [
        (DEEPER, "Z", "Z angles", 1.5e-4),
        (LEAKY, "leakage", "`leakage`", 1.3e-4),
        (LEAKY, "slow_noise", "`slow_noise`, rad²", 3e-5),
        (PREPARED, "rates", "single Pauli rates", 4e-4),
    ]:
        outcome = found[name, True]
        row(
            name, label, against(outcome.error(quantity), target), covered(outcome.scores(quantity))
        )


if __name__ == "__main__":
    main()
