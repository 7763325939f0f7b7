"""This package's side of each comparison."""

import warnings

import numpy as np

from benchmarks._cases import Case
from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import PlantedNoise, simulate

# The two-qubit Paulis in χ's order, as errors() names them for qubits 0 and 1.
_TERMS = [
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


def fidelities(data, case: Case) -> np.ndarray:
    """Return the layer's fidelity, then each block's."""
    noise = estimate_noise(case.layer, data)
    return np.append(noise.process_fidelity.value, 1 - noise.gates().infidelity)


def terms(data, case: Case) -> np.ndarray:
    """Return, for each CZ, values and error bars of its infidelity, 15 angles and 15 flips."""
    noise = estimate_noise(case.layer, data)
    table = noise.errors().set_index(["kind", "pauli", "qubits"])
    found = dict(zip(table.index, table[["value", "stderr"]].to_numpy(), strict=True))
    result = []
    for block in case.blocks:
        if len(case.blocks) == 1:
            own = [(1 - noise.process_fidelity.value, noise.process_fidelity.stderr)]
        else:
            chi = noise.marginal(block)
            own = [(1 - chi.value[0, 0].real, chi.stderr[0, 0].real)]
        for kind in "coherent", "pauli":
            own += [found[kind, pauli, tuple(block[q] for q in on)] for pauli, on in _TERMS]
        result.append(np.transpose(own))
    return np.array(result)


def pauli_rates(data, case: Case) -> np.ndarray:
    """Return each CZ's 15 Lindblad rates, from the flip probabilities."""
    return -np.log(1 - 2 * terms(data, case)[:, 0, 16:]) / 2
