"""Which angles the rows of a design can see, if it is short of tomography.

A combination of angles is unseen if, for the ideal gates, a radian of it moves the outcomes by less
than their shot noise, to first order. Its square may well show, but never its sign, so no expansion
could find it. The fit holds it at zero, and the results say that it is open. The outcomes play no
part in this.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from qiskit_lowdeg._duals.dual import Undetermined
from qiskit_lowdeg._fit.estimates import BlockSolution, fitted_block
from qiskit_lowdeg._fit.posterior import with_free_rates
from qiskit_lowdeg._limits import THIN_SETTINGS
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.fitted import FittedBlock, Term, Unseen
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._rows.sample import lacks_cells
from qiskit_lowdeg._whole_layer.whole_layer import WholeLayer

_ROUNDING = 1e-4  # of an entry of a projector
_ANY_FIDELITY = 0.5  # the error bar that spans them all

_PairTerms = Mapping[tuple[int, int], Mapping[Term, float]]


def is_short_of_tomography(data: Dataset, index: int) -> bool:
    """Whether a block's rows with one layer cannot fix its channel, by design or by being few."""
    if not data.determines(1, index):
        return True
    sample = data.samples[1]
    return sample.num_units < THIN_SETTINGS and lacks_cells(
        sample.cells(index), data.blocks[index].width
    )


def is_axial(data: Dataset, index: int) -> bool:
    """Whether a block is an idle qubit that is prepared along one axis only, as for T1 or Ramsey.

    Such rows cannot tell a decay across Z from a detuning. But an idle qubit's frame turns about Z,
    which averages that decay and the coherences away, so the fit leaves them out and says so.
    """
    block, settings = data.blocks[index], data.snapshots.settings
    bases = settings.prep_basis[settings.repetitions > 0, block.qubits[0]]
    return block.width == 1 and block.name == "idle" and not np.ptp(bases)


class Sight:
    """What each depth shows of a block's angles, followed by those of some links."""

    def __init__(self, data: Dataset, index: int, links: Sequence[Link] = ()) -> None:
        self._data, self._links = data, links
        self._model = BlockModel.ideal(data.blocks[index], data.options.site)
        self._information = cache(self._information_at)

    def _information_at(self, depth: int) -> np.ndarray:
        sample, settings = self._data.samples[depth], self._data.original.settings
        outcomes = OutcomeModel(self._model, self._links, depth, self._data.kind)
        examples, classes = outcomes.alike(settings, sample.sources)
        layout, every = self._model.layout, np.arange(len(outcomes.point))
        angles = np.equal.outer(every, np.append(layout.angles, every[layout.size :]))
        slopes = outcomes.predict(settings, examples)[1].along(angles * 1.0).astype(float)
        slopes *= np.sqrt(np.bincount(classes, sample.trials))[:, None, None]
        return np.tensordot(slopes, slopes, ([0, 1], [0, 1]))

    def unseen(self, depths: Iterable[int]) -> np.ndarray:
        """Return the projector on the angles that none of these depths sees."""
        sizes, axes = np.linalg.eigh(np.sum([self._information(k) for k in depths if k], axis=0))
        return axes[:, sizes < 1] @ axes[:, sizes < 1].T


def seen_links(data: Dataset, declared: _PairTerms) -> dict[tuple[int, int], dict[Term, float]]:
    """Return the rotations between blocks that the shallowest rows tell from all other angles."""
    seen: dict[tuple[int, int], dict[Term, float]] = {key: {} for key in declared}
    for index in range(len(data.blocks)):
        keys, links = [key for key in declared if index in key and declared[key]], []
        for key in keys:
            side, paulis = key.index(index), np.array([term.paulis for term in declared[key]])
            neighbour = BlockModel.ideal(data.blocks[key[1 - side]], data.options.site)
            links.append(Link(neighbour, paulis[:, [side, 1 - side]], np.zeros(len(paulis))))
        terms = [term for key in keys for term in declared[key]]
        if terms:
            unseen = np.diag(Sight(data, index, links).unseen(data.depths[:1]))[-len(terms) :]
            for term, share in zip(terms, unseen, strict=True):
                if share < _ROUNDING:
                    seen[term.blocks[0], term.blocks[1]][term] = 0.0
    return {key: terms for key, terms in seen.items() if terms}


def short_block(data: Dataset, index: int, solution: BlockSolution) -> FittedBlock:
    """Return the fit of a block that is short of tomography, with what its design leaves open."""
    solved, elimination = with_free_rates(solution.problem)
    block = fitted_block(replace(solution, problem=solved, elimination=elimination))
    projector, seen = solved.priors.unseen, solved.priors.seen_noise
    assert projector is not None and seen is not None
    sight, depths = Sight(data, index), [depth for depth in data.depths if depth <= block.deepest]
    shallowest = next(
        depth
        for count, depth in enumerate(depths, 1)
        if np.trace(sight.unseen(depths[:count]) - projector) < 1 / 2
    )
    angles, infidelity = np.diag(projector) > _ROUNDING, 0.0
    if angles.any() and data.kind.periodic_depth(block.deepest) > 1 and not data.mixed:
        infidelity = _open_infidelity(data, index, block)
    # As far as its prior fixes a shift, it can be as large as the rates that are now free allow.
    shifting, total = block.model.layout.shifting, solved.limits[0]
    count = shifting.shape[1]
    of_priors = np.diag(shifting @ block.uncertainty.of_priors[:count, :count] @ shifting.T)
    shares = np.where(block.is_fitted("shifts"), np.minimum(of_priors / (2 * seen) ** 2, 1), 1)
    shifts = 2 * total * shares
    return replace(
        block, unseen=Unseen(angles, infidelity, shallowest, shifts, is_axial(data, index))
    )


def _open_infidelity(data: Dataset, index: int, block: FittedBlock) -> float:
    """Return how far rotations that add up or cancel unseen may take the fidelity from the fit's.

    Only rows with one layer can bound that.
    """
    whole = WholeLayer(data)
    try:
        once = whole.mean([whole.identity(index)]).real
    except Undetermined:
        return _ANY_FIDELITY
    fitted = np.sum(block.model.noisy_gate * block.model.block.ptm) / 4**block.model.width
    return float(np.hypot(once.value - fitted, once.stderr))
