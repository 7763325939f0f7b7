"""Planted faults, false alarms and coverage at the scale of a device."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Kraus

from benchmarks._cases import DEEP
from benchmarks._device import device, far_faults, plant, run
from benchmarks._measure import FIRST_SEED, covered, fresh_seeds, header, row
from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise


def judged(noise, terms):
    """Return the table of errors with each term's truth, and its distance from it in errors."""
    table = noise.errors()
    table.index = list(zip(table.kind, table.pauli, table.qubits, strict=True))
    table["truth"] = [terms.get(key, 0.0) for key in table.index]
    table["score"] = (table.value - table.truth) / table.stderr
    return table


def show_faults(table, faults):
    for key in faults:
        (found,) = table.loc[[key]].itertuples()
        name = f"{key[1]} {'rotation' if key[0] == 'coherent' else 'flip'} on {key[2]}"
        row(name, found.truth, f"{found.value:.5f} ± {found.stderr:.5f}", found.significant)


def single_depth(count, settings, runs):
    layer, noise, terms = device(count)
    scores = {"angles and shifts": [], "rates within gates": [], "rates between blocks": []}
    alarms, fidelities = 0, []
    for seed in fresh_seeds(runs):
        estimate = estimate_noise(layer, run(layer, noise, settings, 256, (0, 1, 1), seed))
        table, fidelity = judged(estimate, terms), estimate.process_fidelity
        alarms += (table.significant & table.crosstalk).any()
        fidelities.append((fidelity.value - noise.process_fidelity, fidelity.stderr))
        rate = table.kind == "pauli"
        for kept, rows in zip(
            scores.values(), (~rate, rate & ~table.crosstalk, rate & table.crosstalk), strict=True
        ):
            kept.extend(table.score[rows])
    gaps, errors = np.array(fidelities).T
    header(
        f"{count} qubits, {settings} × 256, depths 0, 1, 1; {runs} runs without crosstalk:",
        ["quantity", "result"],
    )
    row("runs that report any crosstalk", f"{alarms} of {runs}")
    row(f"fidelity ({noise.process_fidelity:.4f}): error bar", f"{errors.mean():.4f}")
    row("fidelity: mean error, RMS error", f"{gaps.mean():.4f}, {np.sqrt(np.mean(gaps**2)):.4f}")
    for name, kept in {"fidelity": gaps / errors, **scores}.items():
        row(f"95% intervals that cover: {name}", covered(kept))

    plant(noise, terms, far_faults(count))
    estimate = estimate_noise(layer, run(layer, noise, settings, 256, (0, 1, 1), FIRST_SEED + runs))
    header("The same with three faults, one run:", ["term", "planted", "found", "significant"])
    show_faults(judged(estimate, terms), far_faults(count))
    row("fidelity", f"{noise.process_fidelity:.4f}", estimate.process_fidelity, "")


def repeated(count, settings, runs):
    key = "coherent", "ZZ", (1, 2)
    columns = ["depths", "preparation error", "fidelity: error bar", "covered", "ZZ: error bar"]
    header(
        f"Two CZs with rotations and a ZZ of 0.01 between them, {settings} × 256; {runs} runs:",
        [*columns, "covered", "amplified terms covered"],
    )
    for depths, preparation in ((0, 1, 1), 0), (DEEP, 0), (DEEP, 0.01):
        layer, noise, terms = device(6, (0.005, 0.005), rotations=True)
        plant(noise.add_preparation_error(preparation), terms, {key: 0.01})
        results, amplified = [], []
        for seed in fresh_seeds(runs):
            estimate = estimate_noise(layer, run(layer, noise, settings, 256, depths, seed))
            table, fidelity = judged(estimate, terms), estimate.process_fidelity
            gap = (fidelity.value - noise.process_fidelity) / fidelity.stderr
            results.append([fidelity.stderr, gap, *table.loc[[key], ["stderr", "score"]].iloc[0]])
            amplified.extend(table.score[table.amplified])
        a, gaps, b, scores = np.array(results).T
        cells = f"{a.mean():.1e}", covered(gaps), f"{b.mean():.1e}", covered(scores)
        row(depths, preparation, *cells, covered(amplified) if amplified else "")

    layer, noise, terms = device(count, (0.005, 0.005), rotations=True)
    faults = {("coherent", "ZZ", (3, 2 * count // 3)): 0.003}
    plant(noise, terms, faults)
    estimate = estimate_noise(layer, run(layer, noise, settings, 256, DEEP, FIRST_SEED))
    header(
        f"{count} qubits, {settings} × 256, depths 0 to 32, one run:",
        ["term", "planted", "found", "significant"],
    )
    table = judged(estimate, terms)
    show_faults(table, faults)
    row("fidelity", f"{noise.process_fidelity:.5f}", estimate.process_fidelity, "")
    row("95% intervals that cover", "", covered(table.score), "")


def reconstruction(runs):
    layer, noise = QuantumCircuit(40), PlantedNoise(40)
    layer.cz(range(0, 40, 2), range(1, 40, 2))
    noise.add_rotation("ZX", [3, 30], 0.3).add_pauli_error("YY", [8, 21], 0.03)
    noise.add_channel(Kraus([np.diag([1, 0.94**0.5]), [[0, 0.06**0.5], [0, 0]]]), [14])
    # The three errors are on different qubits, so the norm of χ is the product of theirs.
    norm = np.prod([np.linalg.norm(noise.marginal(on)) for on in ([3, 30], [8, 21], [14])])
    caption = "`reconstruct()` on 20 CZs with a far ZX of 0.3, a far YY flip of 3% and 6% damping"
    header(f"{caption}, 8192 × 64; {runs} runs:", ["design", "ℓ2 error: mean", "largest"])
    for design in "balanced", "uniform":
        errors = []
        for seed in fresh_seeds(runs):
            result = estimate_noise(
                layer, run(layer, noise, 8192, 64, (1,), seed, design)
            ).reconstruct()
            truth = np.array([[noise.chi(a, b) for b in result.paulis] for a in result.paulis])
            missed = norm**2 - np.linalg.norm(truth) ** 2
            errors.append(np.sqrt(np.linalg.norm(result.chi.value - truth) ** 2 + missed))
        row(design, f"{np.mean(errors):.4f}", f"{np.max(errors):.4f}")


def main(quick: bool = False) -> None:
    single_depth(*((20, 1536, 2) if quick else (156, 6144, 8)))
    repeated(*((20, 1400, 2) if quick else (156, 7812, 20)))
    reconstruction(1 if quick else 4)
