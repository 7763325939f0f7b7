"""This package's side of each comparison."""

import warnings

import numpy as np

from benchmarks._cases import Case
from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

# The two-qubit Paulis in χ's order, as errors() names them for qubits 0 and 1.
TERMS = [
    ((a + b).replace("I", ""), tuple(q for q, letter in enumerate(a + b) if letter != "I"))
    for b in "IXYZ"
    for a in "IXYZ"
][1:]


def planted(case: Case) -> PlantedNoise:
    noise = PlantedNoise(case.num_qubits).add_readout_error(case.readout)
    for channel, block in zip(case.channels, case.blocks, strict=True):
        noise.add_channel(channel, block)
    return noise.add_preparation_error(case.preparation)


def snapshots(case: Case, num_settings: int, shots: int, *, seed: int, **design):
    """Draw settings and sample their shots."""
    settings = draw_settings(case.layer, num_settings, seed=seed, **design)
    return simulate(case.layer, planted(case), settings, shots, seed=seed)


def chis(data, case: Case, physical: bool = False, **options) -> np.ndarray:
    """Return each block's χ."""
    noise = estimate_noise(case.layer, data, **options)
    return np.array([noise.marginal(block, physical=physical).value for block in case.blocks])


def whole_layer_entry(data, case: Case, dual: str) -> tuple[float, bool]:
    """Return χ[I,I] as the paper estimates it, and whether it comes with a warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        entry = estimate_noise(case.layer, data, dual=dual).chi(("", []), ("", []))
    return entry.value.real, entry.warning is not None


def process_fidelity(data, case: Case) -> tuple[float, bool]:
    """Return the layer's fidelity, and whether it comes with a warning."""
    fidelity = estimate_noise(case.layer, data).process_fidelity
    return fidelity.value, fidelity.warning is not None


def fidelities(data, case: Case, **options) -> np.ndarray:
    """Return the values and the error bars of the layer's fidelity, then of each block's."""
    noise = estimate_noise(case.layer, data, **options)
    layer, gates = noise.process_fidelity, noise.gates()
    return np.array(
        [[layer.value, *1 - gates.infidelity], [layer.stderr, *gates.infidelity_stderr]]
    )


def terms(data, case: Case, **options) -> np.ndarray:
    """Return the values and the error bars of one CZ's infidelity, 15 angles and 15 flips."""
    noise = estimate_noise(case.layer, data, **options)
    table = noise.errors().set_index(["kind", "pauli", "qubits"])
    found = dict(zip(table.index, table[["value", "stderr"]].to_numpy(), strict=True))
    rows = [found[kind, pauli, on] for kind in ("coherent", "pauli") for pauli, on in TERMS]
    return np.transpose([(1 - noise.process_fidelity.value, noise.process_fidelity.stderr), *rows])


def angles(data, case: Case, **options) -> np.ndarray:
    """Return the values and the error bars of one CZ's 15 angles."""
    return terms(data, case, **options)[:, 1:16]


def pauli_rates(data, case: Case, **options) -> np.ndarray:
    """Return the values and the error bars of one CZ's 15 Lindblad rates."""
    flips, bars = terms(data, case, **options)[:, 16:]
    return np.array([-np.log(1 - 2 * flips) / 2, bars / (1 - 2 * flips)])


def name(design: dict, options: dict) -> str:
    """Return a row's name, which lists the arguments that are not the defaults."""
    chosen = {key: value for key, value in (design | options).items() if key != "repetitions"}
    arguments = (f"`{key}={value!r}`".replace("'", '"') for key, value in chosen.items())
    return ", ".join(["ours", *arguments])
