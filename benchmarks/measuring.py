"""Layers that measure: one measurement on transmons, a repetition code, and 156 qubits."""

import sys
import warnings
from itertools import product

import numpy as np
import pymatching
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.circuit import MidCircuitMeasure
from qiskit_ibm_runtime.fake_provider import FakeBoston

from benchmarks._measure import against, covered, fresh_seeds, header, isolated, rms, row, timed
from benchmarks._on_transmons import measure
from benchmarks._repetition_code import from_reported_errors, repetition_code, with_detectors
from benchmarks._transmons import Device
from qiskit_lowdeg import LowDegreeNoiseTomography, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

ERRORS = "misread_0", "misread_1", "flip_0", "flip_1"
ROUNDS, VICTIM_ANGLE = 8, 0.02


def measuring(width: int, qubits) -> QuantumCircuit:
    layer = QuantumCircuit(width, len(qubits))
    for bit, qubit in enumerate(qubits):
        layer.append(MidCircuitMeasure(), [qubit], [bit])
    return layer


def one_measurement(seed: int, seconds: float) -> dict[str, list[tuple[float, float]]]:
    """Return the distance from the truth and the error bar of each quantity, by its kind."""
    device, layer = Device(3, seed), measuring(3, [1])
    noise = measure(layer, device, seconds, seed=seed)
    truth, found = device.truth(layer), noise.measurements().iloc[0]
    true = truth.measurement(1)
    terms = noise.errors().query("kind == 'coherent'").set_index(["pauli", "qubits"])

    def angles(pauli, supports):
        rows = [(terms.loc[[(pauli, on)]].iloc[0], truth.angle(pauli, on)) for on in supports]
        return [(term.value - angle, term.stderr) for term, angle in rows]

    return {
        **{name: [(found[name] - true[name], found[f"{name}_stderr"])] for name in ERRORS},
        "Z angle": angles("Z", [(0,), (2,)]),
        "ZZ angle": angles("ZZ", [(0, 1), (1, 2)]),
        "infidelity": [
            (gate.infidelity - truth.infidelity(gate.qubits), gate.infidelity_stderr)
            for gate in noise.gates().itertuples()
        ],
    }


def on_three_transmons(quick: bool) -> None:
    count, seconds = (1, 10) if quick else (10, 120)
    runs = [one_measurement(seed, seconds) for seed in fresh_seeds(count)]
    header(
        f"One `measure_2` between two idle transmons, for {seconds} s on each of {count} devices.",
        ["quantity", "RMS error", "95% intervals that hold the truth"],
    )
    groups = [(f"`{name}`", [name], 3e-4) for name in ERRORS] + [("those four", ERRORS, 3e-4)]
    groups += [(f"a spectator's {name}", [name], 3e-3) for name in ("Z angle", "ZZ angle")]
    for title, names, target in [*groups, ("its infidelity", ["infidelity"], 5e-4)]:
        errors, bars = np.concatenate([run[name] for run in runs for name in names]).T
        row(title, against(rms(errors), target), covered(errors / bars))


def code_results(seed: int, reset: bool, seconds: float, shots: int) -> dict[str, list]:
    """Return, for each basis, each model's relative errors of the detection rates, and failures."""
    device = Device(5, seed)
    target, results = device.backend.target, {}
    widest = repetition_code(target, ROUNDS, basis="X", reset=reset, state=(1, 1, 1))
    experiment = LowDegreeNoiseTomography.for_circuit(widest, device.backend, seconds, seed=seed)
    data = experiment.run(sampler=device.sampler).block_for_results()
    noise = data.artifacts("device_noise").data
    for basis in "ZX":
        codes = [
            repetition_code(target, ROUNDS, basis=basis, reset=reset, state=state)
            for state in product((0, 1), repeat=3)
        ]
        ours = [with_detectors(noise.to_stim(code), reset) for code in codes]
        seen = [
            model.compile_m2d_converter().convert(measurements=bits, separate_observables=True)
            for model, bits in zip(ours, device.run(codes, shots), strict=True)
        ]
        events, flips = map(np.concatenate, zip(*seen, strict=True))
        results[basis] = []
        for model in ours[0], with_detectors(from_reported_errors(codes[0], target), reset):
            rates = model.compile_detector_sampler(seed=seed).sample(40 * shots).mean(axis=0)
            errors = model.detector_error_model(decompose_errors=True)
            guesses = pymatching.Matching.from_detector_error_model(errors).decode_batch(events)
            results[basis].append((rates / events.mean(axis=0) - 1, np.mean(guesses != flips)))
    return results


def repetition_codes(quick: bool) -> None:
    count, seconds, shots = (1, 25, 200) if quick else (1, 400, 25_000)
    header(
        f"A repetition code of 5 transmons and {ROUNDS} rounds, its data decoupled, measured "
        f"for {seconds} s. The relative RMS error of the detection "
        f"rates, and the logical errors of PyMatching, in {shots:,} shots of each state.",
        [
            *["reset", "basis", "rates from `to_stim`", "from the reported errors"],
            *["logical errors with `to_stim`", "with the reported errors"],
        ],
    )
    for reset in (True,) if quick else (False, True):
        runs = [code_results(seed, reset, seconds, shots) for seed in fresh_seeds(count)]
        for basis in "ZX":
            errors, failures = (
                [np.array([run[basis][model][part] for run in runs]) for model in (0, 1)]
                for part in (0, 1)
            )
            missed = ", **missed**" * (rms(errors[0]) > 0.1)
            rates = f"{rms(errors[0]):.1%} (goal 10%{missed})", f"{rms(errors[1]):.1%}"
            row("yes" if reset else "no", basis, *rates, *(f"{x.mean():.3%}" for x in failures))


def _analysed(layer, data, couplers):
    def results():
        noise = estimate_noise(layer, data, coupling_map=couplers)
        return noise.errors(), noise.gates(), noise.measurements(), noise.warnings

    (terms, *_), cpu, wall = timed(results)
    return terms[terms.significant & terms.crosstalk], cpu, wall


def wide_layer(quick: bool) -> None:
    backend, width, settings = FakeBoston(), *((12, 700) if quick else (156, 3906))

    layer = measuring(width, range(0, width, 2))
    couplers = sorted({tuple(sorted(e)) for e in backend.coupling_map if max(e) < width})
    header(
        f"FakeBoston's reported noise on {width} qubits, the even ones measured; depths 0 to 32 "
        f"with Z frames, and {64 * settings:,} shots of `simulate`. One far pair has a ZZ angle of "
        f"{1000 * VICTIM_ANGLE:g} mrad.",
        ["pair", "its angle, mrad", "false terms", "CPU, s", "wall, s", "peak, MB"],
    )
    for seed in fresh_seeds(1):
        rng = np.random.default_rng(seed)
        pair = 2 * int(rng.integers(width // 6)), width - 1 - 2 * int(rng.integers(width // 6))
        noise = PlantedNoise.from_backend(layer, backend, z_angles=0.03, slow_noise=0.01, seed=seed)
        noise.add_rotation("ZZ", pair, VICTIM_ANGLE)
        depths = 0, 1, 2, 4, 8, 16, 32
        drawn = draw_settings(layer, settings, repetitions=depths, interleave="z", seed=seed)
        data = simulate(layer, noise, drawn, 64, seed=seed)
        (terms, cpu, wall), peak = isolated(_analysed, layer, data, couplers)
        turns = terms[(terms.kind == "coherent") & (terms.pauli == "ZZ")]
        found = [x for x in turns.itertuples() if x.qubits == pair]
        false = len(terms) - turns.qubits.isin([pair, *couplers]).sum()
        angle = "".join(f"{1e3 * x.value:.1f} ± {1e3 * x.stderr:.1f}" for x in found)
        costs = f"{cpu:.0f} (goal 60)", f"{wall:.0f}", f"{peak:.0f} (goal 2000)"
        row(pair, angle or "**missed**", false, *costs)


PARTS = {"transmons": on_three_transmons, "code": repetition_codes, "wide": wide_layer}


def main(quick: bool = False, parts=tuple(PARTS)) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in parts:
            PARTS[name](quick)


if __name__ == "__main__":
    main(parts=sys.argv[1:] or tuple(PARTS))
