"""From rows and a list of terms, however those were chosen, to the layer's model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._fit.estimates import fitted_block
from qiskit_lowdeg._fit.pair_fit import PairFit, fit_pair
from qiskit_lowdeg._fit.sight import short_block
from qiskit_lowdeg._fit.solver import Solver
from qiskit_lowdeg._fit.victims import beside_random_bits
from qiskit_lowdeg._grouped import Grouped, total_of
from qiskit_lowdeg._model.fitted import ROTATION, FittedBlock, LayerModel, Term, WideBlock
from qiskit_lowdeg._paulis import single_paulis
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._scan.features import Features
from qiskit_lowdeg._threads import in_threads
from qiskit_lowdeg._whole_layer.marginal import as_chi
from qiskit_lowdeg._whole_layer.solved import SolvedBlock

#: Two blocks, the lower index first.
Pair = tuple[int, int]
#: For each pair of blocks to look at, its terms, if it has any, with a first guess of each.
PairTerms = Mapping[Pair, Mapping[Term, float]]


@dataclass(frozen=True, eq=False)
class LayerFit:
    """A converged fit, from which a fit of further terms can start.

    Attributes:
        solver: The blocks and the rotations between them.
        features: Each block's side of the pairs' statistics.
        pairs: The pairs of blocks that were looked at.
    """

    solver: Solver
    features: list[Features]
    pairs: dict[Pair, PairFit]

    def model(self) -> LayerModel:
        """Return the fitted values with their errors."""
        data, solutions = self.solver.data, self.solver.solutions()

        def block(index: int) -> FittedBlock | WideBlock:
            if index not in solutions:
                return _solved(data, index)
            if solutions[index].problem.priors.tied:
                return beside_random_bits(short_block(data, index, solutions[index]))
            return beside_random_bits(fitted_block(solutions[index]))

        blocks = tuple(in_threads(block, range(len(data.blocks))))
        terms = {term: size for pair in self.pairs.values() for term, size in pair.terms.items()}
        if not data.tomographic:
            terms = {x: self.solver.estimates[place] for place, x in enumerate(self.solver.terms)}
        solver, parts = self.solver, (data.blocks, data.options.site, blocks, terms, data.one_event)
        on_bits = {
            x: solver.estimates[i] for i, x in enumerate(solver.terms) if x.blocks[1] in solver.bits
        }
        return LayerModel(*parts, measured=solver.measured, bit_terms=on_bits)


def fit_layer(data: Dataset, terms: PairTerms, earlier: LayerFit | None = None) -> LayerFit:
    """Fit every block, and the given terms between blocks.

    Args:
        data: The rows.
        terms: The terms.
        earlier: A fit with fewer rotations, which this one uses up. Only the blocks and the pairs
            that differ from it are fitted again.

    Raises:
        Undetermined: If the settings cannot determine the noise of a wide block.
    """
    fit = fit_blocks(data, terms, earlier)
    angles = {term: fit.solver.estimates[place] for place, term in enumerate(fit.solver.terms)}

    def pair(key: Pair) -> PairFit:
        sides, known = (fit.features[key[0]], fit.features[key[1]]), fit.pairs.get(key)
        if known and known.residuals.sides == sides and known.terms.keys() == terms[key].keys():
            return known
        rotations = {term: angles[term] for term in terms[key] if term in angles}
        others = {term: guess for term, guess in terms[key].items() if term not in angles}
        return fit_pair(sides, rotations, others)

    keys = sorted(key for key in terms if key[1] not in fit.solver.bits)
    return replace(fit, pairs=dict(zip(keys, in_threads(pair, keys), strict=True)))


def fit_blocks(data: Dataset, terms: PairTerms, earlier: LayerFit | None = None) -> LayerFit:
    """Do the first half of :func:`fit_layer`, which fits the blocks and their links."""
    if earlier is None and (lacking := undetermined_blocks(data)):
        raise Undetermined(
            "This design cannot determine all of the noise on "
            f"{data.name(data.blocks[lacking[0]].qubits)}: the settings lack preparations or "
            "measurements that it needs. Only layers of one- and two-qubit gates can do without."
        )
    solver, known = (earlier.solver, earlier.pairs) if earlier else (Solver(data), {})
    guesses = {term: guess for pair in terms.values() for term, guess in pair.items()}
    held = set(solver.terms)
    added = {x: guess for x, guess in guesses.items() if is_link(data, x) and x not in held}
    touched = {b for term in added for b in term.blocks} if earlier else range(len(data.blocks))
    if touched:
        solver.fit(added)
    features = [
        _features(solver, index) if earlier is None or index in touched else earlier.features[index]
        for index in range(len(data.blocks))
    ]
    return LayerFit(solver, features, known)


def is_link(data: Dataset, term: Term) -> bool:
    """Whether a term is a rotation that the solver fits together with its blocks."""
    return term.kind == ROTATION and all(data.every_block[b].width <= 2 for b in term.blocks)


def undetermined_blocks(data: Dataset) -> list[int]:
    """Return the blocks that lack the rows for tomography, and cannot be fitted without it."""
    needing = [b for b, block in enumerate(data.blocks) if block.width > 2 or data.measured]
    return [block for block in needing if not data.determines(1, block)]


def _features(solver: Solver, index: int) -> Features:
    if (fit := solver.fits.get(index)) is None:
        return Features(solver.data, index)
    return Features(solver.data, index, fit.model, solver.links(index), fit.depths)


def _solved(data: Dataset, index: int) -> WideBlock:
    width = data.blocks[index].width
    ptm = SolvedBlock(data, index, np.arange(4**width)).ptm()
    chi, every = as_chi(data, ptm), np.arange(4**width)
    first_row, diagonal = chi[0 * every, every].imag * 1.0, chi[every, every].real * 1.0
    return WideBlock(ptm.value, first_row, diagonal, ptm[single_paulis(width), 0])


def fitted_survival(data: Dataset) -> Grouped:
    """Return the share of shots that one layer keeps, without what preparation and readout lose.

    The logarithm of the share kept at depth k is fitted as a + b k + c k². The last term, which
    needs four depths, allows for a loss that depends on the state.
    """
    shares = {depth: data.survival(depth) for depth in data.samples}
    if len(shares) == 1:
        return (shares[data.depths[0]].log() * (1 / data.depths[0])).exp()
    logarithms = [share.log() for share in shares.values()]
    attempted = np.bincount(data.snapshots.repetitions, data.snapshots.attempted)[list(shares)]
    errors = np.hypot([x.stderr for x in logarithms], 1 / attempted)
    powers = np.vander(list(shares), 3 if len(shares) > 3 else 2, increasing=True)
    gains = np.linalg.pinv(powers / errors[:, None])[1:].sum(axis=0) / errors
    return total_of(x * gain for x, gain in zip(logarithms, gains, strict=True)).exp()
