"""The learned noise as a product of parts that count no error twice.

One layer's noise is each block's own channel, and then the significant terms between blocks. The
model's other terms stay in their blocks, as the flips that each block sees of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize

from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import Block, refuse_measuring
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.fitted import ROTATION, LayerModel, Term, WideBlock
from qiskit_lowdeg._model.one_use import block_ptm
from qiskit_lowdeg._paulis import LETTERS, matrices, single_paulis, unitary_ptm
from qiskit_lowdeg._results.block_terms import block_terms

_DISAGREEMENT, _RESOLVED = 3.5, 3.5
_NAMED = 5
_HOPELESS = 5.0  # a block whose error bar is this many times the median has no say in the total


@dataclass(frozen=True)
class Crosstalk:
    """Crosstalk: one of some unitaries, at random. The first qubit is the least significant."""

    qubits: tuple[int, ...]
    chances: tuple[float, ...]
    unitaries: tuple[np.ndarray, ...]

    @property
    def ptm(self) -> np.ndarray:
        """The transfer matrix."""
        return np.tensordot(self.chances, [unitary_ptm(u) for u in self.unitaries], 1)


@dataclass(frozen=True)
class BlockNoise:
    """A block's noise, net of the links: ``residual``, and then twice ``half``.

    Attributes:
        block: The block.
        half: The unitary of half its significant rotation. The fit puts crosstalk at the half-way
            point of a block's noise, so a link that acts afterwards is conjugated by it.
        residual: The PTM of the rest. Shot noise leaves it slightly unphysical.
        covariance: That of the residual's entries below its first row, if known.
    """

    block: Block
    half: np.ndarray
    residual: Grouped
    covariance: np.ndarray | None

    @property
    def rotation(self) -> np.ndarray:
        """The PTM of the significant rotation."""
        return unitary_ptm(self.half @ self.half)


class Parts:
    """The parts of a layer's noise, in the layer's numbering.

    Attributes:
        blocks: Each block's noise, without the significant crosstalk.
        links: The significant crosstalk.
        event: The error that one event adds to a probability.
        omitted: What the parts leave out.
    """

    def __init__(self, layer: DeviceLayer) -> None:
        self.layer, model = layer, layer.model
        measured = [qubit.block for qubit in model.measured]
        refuse_measuring(measured, "This export", "measurements() has their errors.")
        self.event = model.one_event
        self.omitted: list[str] = []
        if model.survival is not None:
            self.omitted.append("The loss of shots is left out: this is the noise of those kept.")
        terms = {
            x: size for x, size in model.independent_terms().items() if size.score > model.critical
        }
        for term in [x for x, size in terms.items() if x.kind != ROTATION and size.value < 0]:
            del terms[term]
            pauli = dict(sorted(model.pauli_on_qubits(term).items()))
            label = "".join(LETTERS[letter] for letter in pauli.values())
            self.omitted.append(
                f"The {label} flip on {self.name([[*pauli]])} is left out, "
                "because its probability is negative."
            )
        self.links = _crosstalk(model, terms)
        self.blocks = [_block_noise(model, index, terms) for index in range(len(model.blocks))]
        self._check_fidelity()

    def name(self, supports: Iterable[Sequence[int]]) -> str:
        """Return the first few of some sets of qubits for a message, by their physical numbers."""
        placed = [list(self.layer.physical(support)) for support in supports]
        names = [f"qubits {on}" if on[1:] else f"qubit {on[0]}" for on in placed[:_NAMED]]
        return ", ".join(names) + f" and {len(placed) - _NAMED} more" * (len(placed) > _NAMED)

    def _check_fidelity(self) -> None:
        """Say so if errors that span blocks carry weight, yet are not among the links."""
        measured = self.layer.fidelity
        if measured is None or self.layer.model.survival is not None or len(self.blocks) == 1:
            return
        ptms = [part.rotation @ part.residual.value for part in self.blocks]
        ptms += [link.ptm for link in self.links]
        fidelities = np.array([np.trace(ptm) / len(ptm) for ptm in ptms])
        # The product misses errors of two parts that undo each other.
        slack = np.sum(1 - fidelities[len(self.blocks) :]) * np.max(1 - fidelities)
        if abs(fidelities.prod() - measured.value) > _DISAGREEMENT * measured.stderr + slack:
            self.omitted.append(
                f"The converted noise has a fidelity of {fidelities.prod():.4f}, but the layer's "
                f"is {measured}. Correlations between gates that are not among the significant "
                "errors are treated as independent errors of those gates."
            )


def _crosstalk(model: LayerModel, terms: dict[Term, Grouped]) -> list[Crosstalk]:
    """Return one unitary for all rotations on the same qubits, and each flip alone."""
    hamiltonians: dict[tuple[int, ...], np.ndarray] = {}
    flips = []
    for term, size in terms.items():
        qubits, letters = zip(*sorted(model.pauli_on_qubits(term).items()), strict=True)
        pauli = matrices(len(qubits))[np.dot(letters, 4 ** np.arange(len(qubits)))]
        if term.kind == ROTATION:
            hamiltonians[qubits] = hamiltonians.get(qubits, 0) + size.value * pauli
        else:
            chance = float(term.chance(size).value)
            flips.append(Crosstalk(qubits, (1 - chance, chance), (np.eye(len(pauli)), pauli)))
    return [
        Crosstalk(on, (1.0,), (linalg.expm(-0.5j * h),)) for on, h in hamiltonians.items()
    ] + flips


def _block_noise(model: LayerModel, index: int, apart: dict[Term, Grouped]) -> BlockNoise:
    """Return a block's noise without some of the terms that it shares."""
    gate, block, terms = model.gates[index], model.blocks[index], block_terms(model, index)
    angles = terms.angles.value * (terms.angles.score > model.critical)
    half = linalg.expm(-0.25j * np.tensordot(angles, matrices(gate.width)[1:], 1))
    undo, size = unitary_ptm(half @ half).T, 4**gate.width
    shared = np.zeros(size)
    for term, value in apart.items():
        if index in term.blocks:
            shared[term.paulis[term.blocks.index(index)]] += term.rate(value).value
    if isinstance(block, WideBlock):
        shifts = terms.shifts.value * (terms.shifts.score > model.critical)
        return BlockNoise(gate, half, _pauli_errors_and_decay(block, undo, shared, shifts), None)

    links = []
    for link in block.links:
        other = model.gates.index(link.neighbour.block)
        ends = [sorted([(index, p), (other, q)]) for p, q in link.paulis.tolist()]
        kept = [Term(ROTATION, (a, b), (p, q)) not in apart for (a, p), (b, q) in ends]
        links.append(replace(link, angles=link.angles * kept))
        gone = generator.rate_of_angle(link.angles - links[-1].angles)[0]
        shared -= np.bincount(link.paulis[:, 0], gone, size)
    own = replace(block, model=block.model.with_flips(np.arange(size), -shared), links=tuple(links))
    ptm, slopes = block_ptm(own)
    ptm, slopes = (
        undo @ (_without_loss(ptm - np.eye(size)) + np.eye(size)),
        undo @ _without_loss(slopes),
    )
    entries = block.uncertainty.root @ slopes[:, 1:].reshape(len(slopes), -1)
    residual = block.uncertainty.function(ptm, slopes).with_independent_entries()
    return BlockNoise(gate, half, residual, entries.T @ entries)


def _without_loss(ptm: np.ndarray) -> np.ndarray:
    """Return a change of a PTM with its first entry spread over the diagonal, and no first row.

    What leaks cannot leave a qubit channel, so it counts as Pauli errors of the same chance.
    """
    rest = np.arange(ptm.shape[-1]) > 0
    return ptm * rest[:, None] + ptm[..., :1, :1] * np.diag(rest / rest.sum())


def _pauli_errors_and_decay(
    block: WideBlock, undo: np.ndarray, shared: np.ndarray, shifts: np.ndarray
) -> Grouped:
    """Return a wide block's residual from its Pauli errors, less the ``shared`` rates, and shifts.

    Its thousands of other entries are nearly all shot noise.
    """
    paulis, width = np.arange(len(undo)), len(shifts) // 3
    pattern, signs = np.eye(len(undo)), generator.signs(width)
    for single, place, shift in zip(
        single_paulis(width), np.arange(width).repeat(3), shifts, strict=True
    ):
        inputs = paulis[paulis // 4**place % 4 == 0]
        pattern[inputs + single, inputs] = np.sign(shift) * -np.expm1(-abs(shift))
    errors = block.diagonal.linear(lambda chances: chances @ signs)
    scale = np.exp((1 - signs) @ shared)
    kept = errors.apply(scale * np.einsum("ab,ba->a", undo, block.ptm), scale)
    return kept.linear(lambda x: pattern * x[..., None, :])


def without_negatives(values: np.ndarray, stderrs: np.ndarray) -> np.ndarray:
    """Return the blocks' total errors with none below zero, and their sum kept.

    Only clipping would add a part of an error bar for each quiet qubit, which on a large device is
    many error bars of the layer. So the blocks whose error is not resolved all move down by the
    same share of their error bars; if even their sum is negative, they get none. The others stay.
    """
    pool = (values < _RESOLVED * stderrs) & (stderrs <= _HOPELESS * np.median(stderrs))

    def moved(share: float) -> np.ndarray:
        return np.maximum(values - share * stderrs * pool, 0)

    def excess(share: float) -> float:
        return float(np.sum((moved(share) - values)[pool]))

    if excess(_RESOLVED) >= 0:
        return moved(_RESOLVED)
    return moved(optimize.brentq(excess, 0, _RESOLVED))
