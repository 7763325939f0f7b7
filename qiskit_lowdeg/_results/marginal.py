"""The channel of a few qubits, with the rest traced out.

Within a block it is the model's. Across blocks it is the product of theirs plus a connected part.
The model gives that part's angles and rates; it has no parameters for the other entries, which are
therefore read from depth one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations, product

import numpy as np

from qiskit_lowdeg._fit.layer_fit import LayerFit
from qiskit_lowdeg._fit.pair_fit import PairFit
from qiskit_lowdeg._paulis import chi_functionals, digits, embedded, from_digits
from qiskit_lowdeg._results.channels import Bounded, Channel
from qiskit_lowdeg._scan.pair_statistics import connected_part
from qiskit_lowdeg._statistics import Grouped
from qiskit_lowdeg._whole_layer.marginal import as_chi, marginal_ptm, places_by_block

_NUDGE = 1e-6
_Places = tuple[list[int], list[int]]


def fitted_marginal(
    fit: LayerFit, channels: Sequence[Channel], qubits: Sequence[int]
) -> tuple[Grouped, Bounded | None]:
    """Return χ, the first listed qubit the least significant.

    Returns:
        χ; and within one fitted block, the same under the priors of the fit.
    """
    places = places_by_block(fit.data, qubits)
    parts = {block: channels[block].chi(inside) for block, (inside, _) in places.items()}
    if len(parts) == 1:
        return next(iter(parts.values()))
    guesses = {b: fit.features[b].observed[1] for b in places if fit.features[b].observed}
    seen, letters = marginal_ptm(fit.data, qubits, guesses), digits(4, len(qubits))
    chi = apart = Grouped(1.0, np.zeros((len(seen.deviations), 1, 1)), np.inf)
    for block, (_, outside) in places.items():
        index = from_digits(letters[:, outside], 4)
        chi = chi * parts[block][0][index[:, None], index]
        apart = apart * seen[embedded(outside)[index, None], embedded(outside)[index]]
    connected = as_chi(fit.data, replace(seen - apart, floor=seen.floor))
    inner = np.outer(letters.any(axis=1), letters.any(axis=1)) & ~np.eye(len(letters), dtype=bool)
    chi += replace(connected, floor=connected.floor * inner)
    for key in combinations(places, 2):
        pair = fit.pairs.get(key) or fit.pair(key)
        chi += _pair_change(pair, [places[block] for block in key], seen - apart)
    return chi, None


def with_layer_fidelity(
    fit: LayerFit, chi: Grouped, qubits: Sequence[int], fidelity: Grouped
) -> Grouped:
    """Return the marginal on all of a layer's blocks, with the layer's fidelity as its first entry.

    The two differ by the sum of the joint rates that are not in the model. That difference is taken
    equally from all joint rates, which keeps the trace and every block's marginal.
    """
    letters = digits(4, len(qubits))
    hit = [
        letters[:, outside].any(axis=1) for _, outside in places_by_block(fit.data, qubits).values()
    ]
    # For each block: no error, less an error that is spread evenly over its Paulis.
    contrasts = [np.where(x, -np.mean(~x) / np.mean(x), 1) for x in hit]
    pairs = list(combinations(range(len(hit)), 2))
    shape = sum(contrasts[a] * contrasts[b] * ~np.delete(hit, [a, b], 0).any(0) for a, b in pairs)
    change = replace(fidelity - chi[0, 0].real, floor=0.0).along(np.diag(shape) / len(pairs))
    return (chi + change).replaced((0, 0), fidelity)


def _pair_change(pair: PairFit, places: list[_Places], connected: Grouped) -> Grouped:
    """Return the change of χ from a pair's angles and rates at depth one to the fit's."""
    count = (len(connected.value).bit_length() - 1) // 2
    # Each Pauli on the listed qubits of either block that the pair has terms for, as the pair and
    # as the marginal number it.
    sides = []
    for side, (inside, outside) in zip(pair.sides, places, strict=True):
        known = np.isin(embedded(inside), side.paulis)
        within = np.searchsorted(side.paulis, embedded(inside)[known])
        sides.append(np.column_stack([within, embedded(outside)[known]]))
    left, right = np.array(list(product(*sides))).transpose(1, 2, 0)
    paulis, each = left[1] + right[1], np.arange(len(left[1]))

    others = sorted(set(range(count)) - {*places[0][1], *places[1][1]})
    kept = ~digits(4, count)[:, others].any(axis=1)
    of_angles = 2 * chi_functionals(0 * paulis, paulis, count).imag
    of_rates = chi_functionals(paulis, paulis, count).real
    readers = np.array([of_angles, of_rates]) * 4 ** len(others) * np.outer(kept, kept)
    readers = readers.reshape(2 * len(paulis), -1)
    # The χ of a unit of each term that leaves both blocks' marginals as they are.
    shapes = np.zeros((2, *of_angles.shape), complex)
    shapes[0, each, 0, paulis], shapes[0, each, paulis, 0] = 0.5j, -0.5j
    for pauli, sign in (paulis, 1), (0, 1), (left[1], -1), (right[1], -1):
        shapes[1, each, pauli, pauli] = sign
    shapes = shapes.reshape(len(readers), *of_angles.shape[1:])

    old = connected.linear(lambda x: x.reshape(*x.shape[:-2], -1) @ readers.T)
    # The terms outside the model are their own entries of χ, to first order.
    index = np.repeat([0, 1], len(paulis)), np.tile(left[0], 2), np.tile(right[0], 2)
    new = (pair.estimate * (pair.point() == 0))[index]
    if pair.blocks is None:
        new = replace(old, floor=new.floor)
    elif pair.modelled:
        new += _modelled_part(pair, places, readers, count)
    floor = np.sqrt(np.tensordot(new.floor**2, shapes.real**2, 1))
    floor = floor + 1j * np.sqrt(np.tensordot(new.floor**2, shapes.imag**2, 1))
    return (new - old).linear(lambda x: np.tensordot(x, shapes, 1), floor)


def _modelled_part(
    pair: PairFit, places: list[_Places], readers: np.ndarray, count: int
) -> Grouped:
    """Return functions of the flattened connected part that a pair's modelled terms cause."""
    sizes = [4**side.width for side in pair.sides]
    inside, outside = ([embedded(both[i]) for both in places] for i in (0, 1))
    within = [(x[:, None] * size + x).ravel() for x, size in zip(inside, sizes, strict=True)]
    listed = np.add.outer(*((x[:, None] * 4**count + x).ravel() for x in outside))

    def read(point: np.ndarray) -> np.ndarray:
        connected = connected_part(pair.noise(point), sizes)[0][np.ix_(*within)]
        return readers[:, listed.ravel()] @ connected.ravel()

    value = read(pair.point())
    result = Grouped(value, np.zeros((len(pair.estimate.deviations), len(value))), np.inf)
    for at, term in pair.modelled.items():
        nudged = pair.point()
        nudged[at] += _NUDGE
        result += (term - term.value).along((read(nudged) - value) / _NUDGE)
    return result
