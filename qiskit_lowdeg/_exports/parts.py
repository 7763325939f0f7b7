"""The learned noise as a product of parts that count no error twice.

One layer's noise is each block's channel, and then the significant crosstalk. A block's marginal
also holds the crosstalk's reduced channel, which is what remains of it when the other blocks are
traced out, so that channel is divided out. Insignificant crosstalk stays in the blocks' marginals.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._paulis import (
    LETTERS,
    digits,
    embedded,
    from_digits,
    matrices,
    unitary_ptm,
)
from qiskit_lowdeg._report.wording import Row, term_name
from qiskit_lowdeg._results.channels import FittedChannel
from qiskit_lowdeg._results.results import Results
from qiskit_lowdeg._statistics import Grouped

_WIDEST_DENSE = 2
_DISAGREEMENT, _RESOLVED = 3.5, 3.5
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

    def reduced_ptm(self, qubits: Sequence[int]) -> np.ndarray:
        """Return the PTM on ``qubits``, with the link's others traced out."""
        shared = [i for i, qubit in enumerate(qubits) if qubit in self.qubits]
        letters = digits(4, len(qubits))
        in_link = embedded([self.qubits.index(qubits[i]) for i in shared])
        in_link = in_link[from_digits(letters[:, shared], 4)]
        rest = from_digits(np.delete(letters, shared, axis=1), 4)
        return self.ptm[np.ix_(in_link, in_link)] * (rest[:, None] == rest)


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
    """The parts of an estimate.

    Attributes:
        blocks: Each block's noise, without the significant crosstalk.
        links: The significant crosstalk.
        event: The error that one event adds to a probability.
        omitted: What the parts leave out, and the estimate's warnings.
    """

    def __init__(self, noise: Results) -> None:
        self._noise, self._data = noise, noise.fit.data
        rows = noise.significant.to_dict("records")
        self.event = self._data.one_event
        self.omitted = list(noise.warnings)
        if noise.data.lossy:
            self.omitted.append("The loss of shots is left out: this is the noise of those kept.")
        self.links = self._links([row for row in rows if row["crosstalk"]])
        local = [row for row in rows if not row["crosstalk"]]
        self.blocks = [self._block(block, local) for block in self._data.blocks]
        self._check_fidelity()

    def name(self, supports: Iterable[Sequence[int]]) -> str:
        """Return sets of qubits as a message lists them."""
        return self._data.names(supports)

    def _links(self, rows: list[Row]) -> list[Crosstalk]:
        rotations: dict[tuple[int, ...], list[Row]] = {}
        pauli_errors = []
        for row in rows:
            qubits, chance = row["qubits"], row["value"]
            if row["kind"] == "coherent":
                rotations.setdefault(qubits, []).append(row)
            elif chance > 0:
                unitaries = np.eye(2 ** len(qubits)), _pauli(row, qubits)
                pauli_errors.append(Crosstalk(qubits, (1 - chance, chance), unitaries))
            else:
                self.omitted.append(
                    f"The {term_name(row)} on {self.name([qubits])} is left out, because its "
                    "probability is negative."
                )
        return [
            Crosstalk(on, (1.0,), (_rotation(terms, on),)) for on, terms in rotations.items()
        ] + pauli_errors

    def _block(self, block: Block, rows: list[Row]) -> BlockNoise:
        terms = [row for row in rows if row["qubits"][0] in block.qubits]
        half = _rotation([row for row in terms if row["kind"] == "coherent"], block.qubits, 0.5)
        half_ptm, crosstalk = unitary_ptm(half), np.eye(4**block.width)
        for link in self.links:
            if set(link.qubits) & set(block.qubits):
                crosstalk = link.reduced_ptm(block.qubits) @ crosstalk
        # The marginal is H C H E, with H half the rotation, C the crosstalk's reduced channel and
        # E the residual. H is orthogonal, so E = Hᵀ C⁻¹ Hᵀ × the marginal.
        undo = half_ptm.T @ np.linalg.pinv(crosstalk) @ half_ptm.T
        channel = self._noise.channels[self._data.blocks.index(block)]
        # What leaks cannot leave a qubit channel, so it counts as Pauli errors of the same chance.
        ptm, kept = channel.ptm(), np.arange(4**block.width)[:, None] > 0
        lost = (ptm[0, 0] - 1.0).along(np.diag(kept[:, 0] / kept.sum()))
        ptm = ptm * kept + lost + np.diag(~kept[:, 0])
        if block.width > _WIDEST_DENSE:
            nonunital = [row for row in terms if row["kind"] == "nonunital"]
            return BlockNoise(
                block, half, _pauli_errors_and_decay(block, ptm, undo, nonunital), None
            )
        assert isinstance(channel, FittedChannel)
        on_entries = np.kron(undo[1:, 1:], np.eye(len(undo)))
        covariance = on_entries @ channel.chi(range(block.width))[1].covariance @ on_entries.T
        residual = ptm.linear(lambda x: undo @ x, ptm.floor)
        return BlockNoise(block, half, residual, covariance)

    def _check_fidelity(self) -> None:
        """Say so if errors that span blocks carry weight, yet are not among the links."""
        if self._noise.data.lossy or len(self.blocks) == 1:
            return
        ptms = [part.rotation @ part.residual.value for part in self.blocks]
        ptms += [link.ptm for link in self.links]
        fidelities = np.array([np.trace(ptm) / len(ptm) for ptm in ptms])
        # The product misses errors of two parts that undo each other.
        slack = np.sum(1 - fidelities[len(self.blocks) :]) * np.max(1 - fidelities)
        measured = self._noise.process_fidelity
        if abs(fidelities.prod() - measured.value) > _DISAGREEMENT * measured.stderr + slack:
            self.omitted.append(
                f"The converted noise has a fidelity of {fidelities.prod():.4f}, but the layer's "
                f"is {measured}. Correlations between gates that are not among the significant "
                "errors are treated as independent errors of those gates."
            )


def _pauli_errors_and_decay(
    block: Block, ptm: Grouped, undo: np.ndarray, nonunital: list[Row]
) -> Grouped:
    """Return a wide block's residual from its Pauli errors and significant non-unital terms.

    Its thousands of other entries are nearly all shot noise.
    """
    paulis, pattern = np.arange(4**block.width), np.eye(4**block.width)
    for row in nonunital:
        place = 4 ** block.qubits.index(row["qubits"][0])
        inputs = paulis[paulis // place % 4 == 0]
        pattern[inputs + place * LETTERS.index(row["pauli"]), inputs] = row["value"]
    return ptm.linear(lambda x: pattern * np.einsum("ab,...ba->...a", undo, x)[..., None, :])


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


def _pauli(row: Row, qubits: Sequence[int]) -> np.ndarray:
    letters = zip(row["pauli"], row["qubits"], strict=True)
    return matrices(len(qubits))[sum(LETTERS.index(p) * 4 ** qubits.index(q) for p, q in letters)]


def _rotation(rows: list[Row], qubits: Sequence[int], share: float = 1.0) -> np.ndarray:
    hamiltonian = np.zeros((2 ** len(qubits),) * 2, complex)
    for row in rows:
        hamiltonian += row["value"] * _pauli(row, qubits)
    return linalg.expm(-0.5j * share * hamiltonian)
