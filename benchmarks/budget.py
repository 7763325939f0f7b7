"""What ``for_budget`` predicts, beside what a simulated run of its experiment then gives.

The noise is what a fake device reports, on the first of the layers that cover it. Each ratio is
the run's error bar over the prediction; for gates and ZZ angles both are medians. The misses are
the root mean square of (estimate - truth) / error bar, which is 1 for honest error bars.
"""

import time
import warnings
from dataclasses import astuple

import numpy as np
from qiskit_ibm_runtime import fake_provider

from benchmarks._measure import header, rms, row, scientific
from qiskit_lowdeg import LowDegreeNoiseTomography, covering_layers, draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

#: The device, the number of its qubits, and the device seconds.
CASES = [
    ("FakeFez", 20, 25),
    ("FakeFez", 20, 300),
    ("FakeSherbrooke", 6, 25),
    ("FakeFez", 156, 25),
]
RECIPE = "repetitions", "twirled_repetitions", "design", "interleave"


def rehearse(experiment, layer, seed):
    """Return the estimate from a simulated run of the experiment, and the planted noise."""
    backend, options, qubits = experiment.backend, experiment.experiment_options, layer.num_qubits
    noise = PlantedNoise.from_backend(layer, backend)
    recipe = {name: options[name] for name in RECIPE}
    settings = draw_settings(layer, options.num_settings, seed=seed, **recipe)
    snapshots = simulate(layer, noise, settings, experiment.run_options.shots, seed=seed)
    couplers = [edge for edge in backend.coupling_map.get_edges() if max(edge) < qubits]
    return estimate_noise(layer, snapshots, coupling_map=couplers), noise


def error_bars(estimate, backend):
    """Return the error bars of the fidelity, of the median gate and of the median coupler's ZZ."""
    gates, terms = estimate.gates(), estimate.errors()
    couplers = {tuple(sorted(edge)) for edge in backend.coupling_map.get_edges()}
    angles = terms[(terms.kind == "coherent") & (terms.pauli == "ZZ") & terms.crosstalk]
    return (
        estimate.process_fidelity.stderr,
        gates.infidelity_stderr[gates.gate != "idle"].median(),
        angles.stderr[angles.qubits.isin(couplers)].median(),
    )


def first_layer(backend, num_qubits):
    """Return the first covering layer of the device's first qubits, on those qubits alone."""
    wide = covering_layers(backend, qubits=range(num_qubits))[0]
    layer = type(wide)(num_qubits)
    for gate in wide.data:
        layer.append(gate.operation, [wide.find_bit(qubit).index for qubit in gate.qubits])
    return layer


def measure(name, num_qubits, seconds, interleave):
    backend = getattr(fake_provider, name)()
    layer = first_layer(backend, num_qubits)
    start = time.process_time()
    experiment = LowDegreeNoiseTomography.for_budget(layer, backend, seconds, interleave=interleave)
    planning = time.process_time() - start
    estimate, noise = rehearse(experiment, layer, seed=1)
    predicted = astuple(experiment.expected_precision(noise))  # the simulated pulses are perfect
    ratios, gates = np.divide(error_bars(estimate, backend), predicted), estimate.gates()
    truth = [1 - noise.marginal(qubits)[0, 0].real for qubits in gates.qubits]
    options = experiment.experiment_options
    row(
        f"{name}, {num_qubits} qubits, {seconds} s",
        interleave or "none",
        f"{options.num_settings} x {experiment.run_options.shots}",
        ", twirled ".join(str(max(options[name])) for name in RECIPE[:2] if options[name]),
        *(f"{scientific(x)} ({ratio:.2f})" for x, ratio in zip(predicted, ratios, strict=True)),
        f"{rms((gates.infidelity - truth) / gates.infidelity_stderr):.2f}",
        f"{(gates.flag != '').sum()} of {len(gates)}",
        f"{planning:.1f}",
    )
    return estimate


def main(quick: bool = False) -> None:
    columns = ["case", "interleave", "settings x shots", "greatest depth", "fidelity", "a gate"]
    columns += ["a ZZ angle, rad", "misses of gates", "blocks flagged", "planning, CPU s"]
    header("Predicted standard errors, and in brackets the run's over the prediction.", columns)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for case in [("FakeFez", 4, 10)] if quick else CASES:
            measure(*case, "mixed")
        for interleave in [] if quick else [None, "z", "twirl"]:
            measure(*CASES[0], interleave)


if __name__ == "__main__":
    main()
