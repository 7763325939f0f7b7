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

from qiskit_lowdeg._fit.pair_fit import PairFit, fit_pair
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.pair import PairModel
from qiskit_lowdeg._paulis import chi_functionals, digits, embedded, from_digits
from qiskit_lowdeg._results.channels import Bounded, block_chi
from qiskit_lowdeg._selection import Findings
from qiskit_lowdeg._whole_layer.marginal import as_chi, marginal_ptm, places_by_block
from qiskit_lowdeg._whole_layer.solved import SolvedBlock

_NUDGE = 1e-6
_Places = tuple[list[int], list[int]]


def fitted_marginal(findings: Findings, qubits: Sequence[int]) -> tuple[Grouped, Bounded | None]:
    """Return χ, the first listed qubit the least significant.

    Returns:
        χ; and within one fitted block, the same under the priors of the fit.
    """
    data, model, features = findings.data, findings.model, findings.features
    places = places_by_block(data, qubits)
    parts = {
        index: block_chi(fitted, inside, model.one_event)
        if isinstance(fitted := model.blocks[index], FittedBlock)
        else (as_chi(data, SolvedBlock(data, index, embedded(inside)).ptm()), None)
        for index, (inside, _) in places.items()
    }
    if len(parts) == 1:
        return next(iter(parts.values()))
    guesses = {b: features[b].observed[1] for b in places if 1 in features[b].observed}
    seen, letters = marginal_ptm(data, qubits, guesses), digits(4, len(qubits))
    chi = apart = Grouped(1.0, np.zeros((len(seen.deviations), 1, 1)), np.inf)
    for block, (_, outside) in places.items():
        index = from_digits(letters[:, outside], 4)
        chi = chi * parts[block][0][index[:, None], index]
        apart = apart * seen[embedded(outside)[index, None], embedded(outside)[index]]
    connected = as_chi(data, replace(seen - apart, further=seen.further))
    inner = np.outer(letters.any(axis=1), letters.any(axis=1)) & ~np.eye(len(letters), dtype=bool)
    chi += replace(connected, further=()).with_floor(connected.floor * inner)
    for a, b in combinations(places, 2):
        pair = findings.pairs.get((a, b)) or fit_pair((features[a], features[b]), {}, {})
        chi += _pair_change(pair, [places[a], places[b]], seen - apart)
    return chi, None


def _pair_change(pair: PairFit, places: list[_Places], connected: Grouped) -> Grouped:
    """Return the change of χ from a pair's angles and rates at depth one to the fit's."""
    count = (len(connected.value).bit_length() - 1) // 2
    # Each Pauli on the listed qubits of either block that the pair has terms for, as the pair and
    # as the marginal number it.
    sides = []
    for side, (inside, outside) in zip(pair.residuals.sides, places, strict=True):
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
    new = (pair.residuals.values * ~pair.scored()[1])[index]
    if any(side.model is None for side in pair.residuals.sides):
        new = replace(old, further=new.further)
    elif pair.terms:
        new += _modelled_part(pair, places, readers, count)
    floor = np.sqrt(np.tensordot(new.floor**2, shapes.real**2, 1))
    floor = floor + 1j * np.sqrt(np.tensordot(new.floor**2, shapes.imag**2, 1))
    return (new - old).linear(lambda x: np.tensordot(x, shapes, 1), floor)


def _modelled_part(
    pair: PairFit, places: list[_Places], readers: np.ndarray, count: int
) -> Grouped:
    """Return functions of the flattened connected part that a pair's modelled terms cause."""
    terms = {term: size.value for term, size in pair.terms.items()}
    model = PairModel.of([side.detected for side in pair.residuals.sides], terms)
    sizes = model.sizes.shape[1:]
    inside, outside = ([embedded(both[i]) for both in places] for i in (0, 1))
    within = [(x[:, None] * size + x).ravel() for x, size in zip(inside, sizes, strict=True)]
    listed = np.add.outer(*((x[:, None] * 4**count + x).ravel() for x in outside))

    def read(model: PairModel) -> np.ndarray:
        connected = model.split(model.noise())[0][np.ix_(*within)]
        return readers[:, listed.ravel()] @ connected.ravel()

    value = read(model)
    slopes = {term: (read(model.nudged(term, _NUDGE)) - value) / _NUDGE for term in pair.terms}
    return total_of((size - size.value).along(slopes[x]) for x, size in pair.terms.items()) + value
