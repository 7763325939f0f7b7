"""The device model as sources of noise: generators on a few qubits, with their errors."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from qiskit_lowdeg._device.layer import DeviceLayer, PlacedBlock
from qiskit_lowdeg._device.model import DeviceModel
from qiskit_lowdeg._device.steadied import steadied
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import can_swap, twirling_group
from qiskit_lowdeg._model import generator, leakage
from qiskit_lowdeg._model.fitted import FLIP, Term
from qiskit_lowdeg._model.layout import layout
from qiskit_lowdeg._model.one_use import one_use_slopes
from qiskit_lowdeg._paulis import matrices, z_paulis

_Z = 3
# The transfer matrix of an error on more qubits would take gigabytes.
_WIDEST_TERM = 5
# What a unit chance of misreading |0⟩, and |1⟩, adds to the transfer matrix.
_MISREAD = np.zeros((2, 4, 4))
_MISREAD[:, _Z, _Z], _MISREAD[:, _Z, 0] = -1, (-1, 1)


@dataclass(frozen=True)
class Parameters:
    """A generator L, as a function of fitted values.

    Attributes:
        values: The parameters.
        slopes: The derivative of L by each.
        causes: The kind of error that each describes.
        errors: Gives the error of a function that has these derivatives by them.
        offset: The part of L that is not proportional to them.
        kept: Under a twirl, the entries of the transfer matrix that stay; by default its diagonal.
        unpredictable: Rotations of unknown sign in each use: their generators, at the RMS angles.
        resolved: Whether the data show or bound those, and do not merely allow them.
    """

    values: np.ndarray
    slopes: np.ndarray
    causes: Sequence[str] | np.ndarray
    errors: Callable[[np.ndarray], Grouped]
    offset: np.ndarray | float = 0.0
    kept: np.ndarray | None = None
    unpredictable: np.ndarray | None = None
    resolved: bool = True

    @classmethod
    def of(cls, sizes: Grouped, slopes: np.ndarray, cause: str, **others: Any) -> Parameters:
        """Return the generator Σ sizes × slopes, of one size or a vector of them."""
        if not np.ndim(sizes.value):
            sizes, slopes = sizes[None], slopes[None]
        return cls(sizes.value, slopes, [cause] * len(slopes), sizes.__matmul__, **others)

    @cached_property
    def generator(self) -> np.ndarray:
        """L."""
        return np.tensordot(self.values, self.slopes, 1) + self.offset


@dataclass(frozen=True, eq=False)
class Source:
    """Noise of which an amount t is the channel exp(tL), or 1 + tL if it is ``linear``.

    Most of a wide device never touches a local observable, so L is made only when it is needed.

    Attributes:
        name: What the qubits are doing: a gate's name, waiting, preparation or readout.
        qubits: Physical qubits; the first is the least significant in L.
    """

    name: str
    qubits: tuple[int, ...]
    make: Callable[[], Parameters]
    linear: bool = False

    @cached_property
    def parameters(self) -> Parameters:
        """Its generator."""
        return self.make()


def of_block(device: DeviceModel, block: PlacedBlock) -> Source:
    """Return a block's own noise in one use, without its slow noise and its neighbours."""

    def make() -> Parameters:
        steady = steadied(block, device.waiting)
        model = steady.block.model
        # The square of a noisy angle is too large by its variance.
        variances = np.diag(steady.block.uncertainty.covariance(model.layout.angles))
        signs = generator.signs(model.width)[twirling_group(block.gate)]
        return Parameters(
            model.values,
            *_block_slopes(model.width, can_swap(block.gate)),
            steady.errors,
            -np.tensordot(variances / 4, generator.flips(model.width)[1:], 1),
            signs.T @ signs == len(signs),
        )

    return Source(block.doing, block.qubits, make)


def keeps_z(ptm: np.ndarray) -> bool:
    """Whether a gate commutes with Z on each of its qubits."""
    return bool(np.all(ptm.diagonal()[z_paulis(len(ptm).bit_length() // 2)] > 1 - 1e-12))


@cache
def _block_slopes(width: int, leaks_from_both: bool) -> tuple[np.ndarray, np.ndarray]:
    places, slopes = layout(width), one_use_slopes(width).copy()
    slopes[places.slow_noise] = 0
    slopes[places.leakage, 0] = 0  # a shot that has leaked goes on, and has lost its state
    if leaks_from_both:
        slopes[places.leakage] = leakage.out_of_both_excited()
    causes = np.full(places.size, "incoherent")
    causes[places.angles], causes[places.leakage] = "coherent", "leakage"
    return slopes, causes


def of_term(layer: DeviceLayer, term: Term, size: Grouped, used: Collection[int]) -> Source:
    """Return an error between blocks, less the flips that their own rates hold for it."""
    pauli = _off_resting_qubits(layer.pauli_of(term), used)

    def make() -> Parameters:
        slope = _flip(pauli, pauli) if term.kind == FLIP else _rotation(pauli)
        if not layer.model.is_in_rates(term):
            return Parameters.of(size, slope, "crosstalk")
        ends = sum(_flip(pauli, layer.blocks[block].qubits) for block in term.blocks)
        if term.kind == FLIP:
            return Parameters.of(size, slope - ends, "crosstalk")
        return Parameters.of(size, slope, "crosstalk", offset=-term.rate(size).value * ends)

    return Source("crosstalk", tuple(pauli), make)


def of_coupler(pair: tuple[int, ...], per_second: Grouped, used: Collection[int]) -> Source:
    """Return a second of a pair's ZZ."""
    pauli = _off_resting_qubits(dict.fromkeys(pair, _Z), used)
    return Source(
        "waiting", tuple(pauli), lambda: Parameters.of(per_second, _rotation(pauli), "crosstalk")
    )


def of_flips(name: str, qubit: int, rates: Callable[[], Grouped], cause: str) -> Source:
    """Return errors X, Y and Z at three rates."""
    return Source(name, (qubit,), lambda: Parameters.of(rates(), generator.flips(1)[1:], cause))


def of_misreading(name: str, qubit: int, chances: Grouped, cause: str = "incoherent") -> Source:
    """Return the chances that |0⟩ passes for |1⟩, and |1⟩ for |0⟩."""
    return Source(name, (qubit,), lambda: Parameters.of(chances, _MISREAD, cause), linear=True)


def of_readout_crosstalk(
    qubit: int, neighbour: int, size: Grouped, used: Collection[int]
) -> Source:
    """Return how a neighbour's Z raises a qubit's contrast above its mean over that Z."""
    qubits, slope = (qubit, neighbour)[: 1 + (neighbour in used)], np.diag([0.0, 0, 0, 1])
    if neighbour in used:
        slope = np.kron(generator.anticommutators(1)[_Z], slope)
    return Source("readout", qubits, lambda: Parameters.of(size, slope, "crosstalk"), linear=True)


def _off_resting_qubits(pauli: Mapping[int, int], used: Collection[int]) -> dict[int, int]:
    """A qubit that the circuit does not use stays in |0⟩, where its Z is 1."""
    return {qubit: letter for qubit, letter in pauli.items() if qubit in used or letter != _Z}


def _flip(pauli: Mapping[int, int], qubits: Collection[int]) -> np.ndarray:
    """Return the generator of the part of a Pauli error that is on some of its qubits."""
    _check_width(pauli)
    signs = np.ones(1)
    for qubit, letter in pauli.items():
        signs = np.kron(generator.signs(1)[letter * (qubit in qubits)], signs)
    return np.diag(signs - 1)


def _rotation(pauli: Mapping[int, int]) -> np.ndarray:
    _check_width(pauli)
    return _rotation_about(tuple(pauli.values()))


@cache
def _rotation_about(letters: tuple[int, ...]) -> np.ndarray:
    """Return the generator ρ → (-i/2)[P, ρ], which is the imaginary part of ρ → Pρ."""
    paulis, product = matrices(1), np.ones((1, 1))
    for letter in letters:
        product = np.kron(np.einsum("aij,jk,bki->ab", paulis, paulis[letter], paulis) / 2, product)
    return product.imag


def _check_width(pauli: Mapping[int, int]) -> None:
    if len(pauli) > _WIDEST_TERM:
        raise ValueError(
            f"The model has an error on qubits {sorted(pauli)}, and a prediction takes none on "
            f"more than {_WIDEST_TERM}. Analyse the layers with a lower degree."
        )
