"""Noise whose truth is known."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
from qiskit.circuit import Gate
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Kraus, Operator, Pauli, SuperOp

from qiskit_lowdeg._checks import as_int, as_qubits
from qiskit_lowdeg._paulis import matrices, parse_pauli, ptm_to_chi, unitary_ptm
from qiskit_lowdeg.simulation._channels import relaxation_ptm
from qiskit_lowdeg.simulation._clusters import (
    MAX_CLUSTER_QUBITS,
    Channel,
    Cluster,
    Leakage,
    Mixture,
    SlowNoise,
    split,
    widest_cluster,
)
from qiskit_lowdeg.simulation._exact import chi_entry, marginal_ptm
from qiskit_lowdeg.simulation._network import network_chi_entry, network_marginal_ptm
from qiskit_lowdeg.simulation._shots import ReadoutFlip

MAX_CHANNEL_QUBITS = 6
MAX_MARGINAL_QUBITS = 5
_TOLERANCE = 1e-7
_PAULI_PTMS = [unitary_ptm(matrix) for matrix in matrices(1)]

# The chance of each Pauli, which is a set of (qubit, letter).
_Flips = dict[frozenset[tuple[int, int]], float]


class PlantedNoise:
    """The noise of one layer, with errors of preparation and readout.

    Errors of the layer act in the order in which they are added, and so do those of the readout.
    Every ``add_`` method returns the object itself.

    Args:
        num_qubits: The width of the layer.

    >>> noise = PlantedNoise(100).add_rotation("X", [7], 0.2).add_pauli_error("YY", [5, 90], 0.03)
    >>> round(noise.process_fidelity, 4)
    0.9603
    >>> round(float(noise.marginal([7])[0, 1].imag), 4)
    0.0993
    """

    def __init__(self, num_qubits: int) -> None:
        self.num_qubits = as_int(num_qubits, "num_qubits", 1)
        self._operations: list[Channel | Mixture] = []
        self._split: list[Cluster] | None = None
        # If the last operation is made of Pauli errors, the chance of each of their products.
        self._flips: _Flips = {}
        self._lossy = False
        self._readout: list[ReadoutFlip] = []
        # The length of each prepared Bloch vector.
        self._polarisation = np.ones(self.num_qubits)

    def add_channel(self, channel: Any, qubits: Any) -> PlantedNoise:
        """Add a channel on up to six qubits.

        Args:
            channel: A Qiskit channel, operator, gate or circuit, or an Aer ``QuantumError``; an
                array is taken as an operator. If the channel lowers the trace, the shots that it
                loses are discarded as leaked.
            qubits: Where the channel's qubits 0, 1, ... act.
        """
        on = self._channel_qubits(qubits)
        if getattr(channel, "num_qubits", None) not in (None, len(on)):
            raise ValueError(f"The channel is on {channel.num_qubits} qubits, not on {list(on)}.")
        try:
            superop = SuperOp(Operator(channel) if isinstance(channel, np.ndarray) else channel)
        except (QiskitError, TypeError, ValueError) as error:
            raise ValueError(f"{type(channel).__name__} is not a channel: {error}") from None
        size = 2 ** len(on)
        if superop.dim != (size, size):
            raise ValueError(f"The channel has dimensions {superop.dim}, not those of {list(on)}.")
        # The operator whose mean is the chance that a shot is kept.
        kept = (np.eye(size).ravel() @ superop.data).reshape(size, size)
        if not np.isfinite(superop.data).all() or not _is_positive(channel, superop):
            raise ValueError(f"The channel on qubits {list(on)} is not completely positive.")
        chances = np.linalg.eigvalsh(kept)
        if chances[-1] > 1 + _TOLERANCE:
            raise ValueError(f"The channel on qubits {list(on)} increases the trace.")
        self._add(Channel(on, _ptm(superop.data, len(on))))
        self._lossy |= bool(chances[0] < 1 - _TOLERANCE)
        return self

    def add_rotation(self, pauli: str, qubits: Any, angle: float) -> PlantedNoise:
        """Add exp(-i angle P / 2), where letter i of ``pauli`` is on the i-th of ``qubits``."""
        letters = self._letters(pauli, qubits)
        on = self._channel_qubits(list(letters))
        matrix = Pauli(pauli.replace("I", "")[::-1]).to_matrix()
        half = _finite(angle, "angle") / 2
        unitary = np.cos(half) * np.eye(len(matrix)) - 1j * np.sin(half) * matrix
        return self._add(Channel(on, _ptm(np.kron(unitary.conj(), unitary), len(on))))

    def add_pauli_error(self, pauli: str, qubits: Any, probability: float) -> PlantedNoise:
        """Add a Pauli flip of any weight and reach, which joins no clusters.

        Letter i of ``pauli`` is on the i-th of ``qubits``.
        """
        letters = self._letters(pauli, qubits)
        (chance,) = _probabilities(probability, "probability", 1)
        before: _Flips = {frozenset(): 1.0}
        # Flips in a row on the same few qubits share one mixture, which keeps the exact χ cheap.
        if self._flips and len({*letters, *self._operations[-1].qubits}) <= 2:
            before = self._flips
            self._operations.pop()
        flips = _with_flip(before, letters, chance)
        options = [{q: _PAULI_PTMS[letter] for q, letter in flip} for flip in flips if flip]
        self._add(Mixture(np.array([flips[flip] for flip in flips if flip]), options))
        self._flips = flips
        return self

    def add_correlated_kraus(self, strength: float, qubits: Any = None) -> PlantedNoise:
        """Add the paper's correlated model, with ε = ``strength``, on n qubits (by default all).

        Its Kraus operators are E_k = (1 + iε Σ_m M_km X_m) / √(n (1 + ε²)), where M = exp(-2A/n)
        and A is the antisymmetric difference matrix of a ring. M is orthogonal and its columns sum
        to 1, so the channel is exactly a rotation of one random qubit about X by -2 arctan ε.
        It joins no clusters.
        """
        on = self._qubits(qubits)
        size = _finite(strength, "strength")
        ptm = unitary_ptm((np.eye(2) + 1j * size * matrices(1)[1]) / np.hypot(1, size))
        return self._add(Mixture(np.full(len(on), 1 / len(on)), [{qubit: ptm} for qubit in on]))

    def add_slow_noise(self, sigma: Any, qubits: Any = None) -> PlantedNoise:
        """Add a Z angle per layer that is constant within a shot and differs between shots.

        Each qubit's angle is normal and independent of the others, so that coherence falls as
        exp(-σ²k²/2) with the depth k.

        Args:
            sigma: The standard deviation in radians: one number, or one for each of ``qubits``.
            qubits: By default, all.

        Returns:
            This object.

        Raises:
            ValueError: If a standard deviation is negative or not finite.
        """
        on = self._qubits(qubits)
        for qubit, size in zip(on, _sizes(sigma, "sigma", len(on)).tolist(), strict=True):
            if size:
                self._add(SlowNoise((qubit,), relaxation_ptm(0, np.exp(-size * size / 2)), size))
        return self

    def add_leakage(self, probability: Any, qubits: Any = None) -> PlantedNoise:
        """Add a chance per layer that |1⟩ leaks. An estimate's ``leakage`` is half of it.

        A leaked qubit stays leaked, acts on other qubits as |1⟩, and gives the detector a 1 in
        every basis, on which readout errors then act. The shot is kept.

        Args:
            probability: One number, or one for each of ``qubits``.
            qubits: By default, all.

        Returns:
            This object.

        Raises:
            ValueError: If a probability is not between 0 and 1.
        """
        on = self._qubits(qubits)
        chances = _probabilities(probability, "probability", len(on))
        for qubit, chance in zip(on, chances.tolist(), strict=True):
            if chance:
                self._add(Leakage((qubit,), unitary_ptm(np.diag([1, np.sqrt(1 - chance)])), chance))
        return self

    def add_readout_error(
        self, p1_given_0: Any, p0_given_1: Any = None, qubits: Any = None
    ) -> PlantedNoise:
        """Add independent errors to the detector's bits, which are ``outcomes ^ meas_sign``.

        Args:
            p1_given_0: The chance of reading 0 as 1: one number, or one for each of ``qubits``.
            p0_given_1: The chance of reading 1 as 0; by default the same.
            qubits: By default, all.
        """
        on = self._qubits(qubits)
        up = _probabilities(p1_given_0, "p1_given_0", len(on))
        down = up if p0_given_1 is None else _probabilities(p0_given_1, "p0_given_1", len(on))
        self._readout += [ReadoutFlip((q,), up[i], down[i]) for i, q in enumerate(on)]
        return self

    def add_correlated_readout_error(self, qubits: Any, probability: float) -> PlantedNoise:
        """Add a joint flip of the detector's bits on ``qubits``."""
        (chance,) = _probabilities(probability, "probability", 1)
        self._readout.append(ReadoutFlip(self._qubits(qubits), chance, chance))
        return self

    def add_preparation_error(self, probability: Any, qubits: Any = None) -> PlantedNoise:
        """Prepare the opposite eigenstate with a probability: one number, or one per qubit."""
        on = self._qubits(qubits)
        self._polarisation[list(on)] *= 1 - 2 * _probabilities(probability, "probability", len(on))
        return self

    def chi(self, left: Any, right: Any) -> complex:
        """Return an exact entry of the layer's χ, free of preparation and readout error.

        Each side is a label, a ``Pauli``, or a sparse form such as ``("XZ", [0, 2])``.
        """
        sides = parse_pauli(left, self.num_qubits), parse_pauli(right, self.num_qubits)
        if self._has_small_clusters():
            return chi_entry(self._clusters(), *sides)
        return network_chi_entry(self._operations, *sides)

    def marginal(self, qubits: Any) -> np.ndarray:
        """Return the exact χ of up to five qubits, the first being the least significant."""
        on = self._qubits(qubits)
        if len(on) > MAX_MARGINAL_QUBITS:
            raise ValueError(f"A marginal has at most {MAX_MARGINAL_QUBITS} qubits, not {len(on)}.")
        leaks = any(isinstance(operation, Leakage) for operation in self._operations)
        if self._has_small_clusters() and not leaks:
            return ptm_to_chi(marginal_ptm(self._clusters(), on, self._lossy))
        return ptm_to_chi(network_marginal_ptm(self._operations, self.num_qubits, on))

    @property
    def process_fidelity(self) -> float:
        """The exact χ[I, I]."""
        return self.chi(("", []), ("", [])).real

    def __repr__(self) -> str:
        return f"<PlantedNoise on {self.num_qubits} qubits>"

    def _add(self, operation: Channel | Mixture) -> PlantedNoise:
        self._operations.append(operation)
        self._split, self._flips = None, {}
        return self

    def _has_small_clusters(self) -> bool:
        return self._split is not None or (
            len(widest_cluster(self._operations, self.num_qubits)) <= MAX_CLUSTER_QUBITS
        )

    def _clusters(self) -> list[Cluster]:
        if self._split is None:
            self._split = split(self._operations, self.num_qubits)
        return self._split

    def _qubits(self, qubits: Any) -> tuple[int, ...]:
        on = as_qubits(range(self.num_qubits) if qubits is None else qubits, self.num_qubits)
        if not on:
            raise ValueError("qubits is empty.")
        return on

    def _channel_qubits(self, qubits: Any) -> tuple[int, ...]:
        on = self._qubits(qubits)
        if len(on) > MAX_CHANNEL_QUBITS:
            raise ValueError(
                f"One channel acts on at most {MAX_CHANNEL_QUBITS} qubits, not on {list(on)}. "
                "Add it in parts."
            )
        return on

    def _letters(self, pauli: str, qubits: Any) -> dict[int, int]:
        """Return the letters other than I, by qubit, in the order listed."""
        on = self._qubits(qubits)
        letters = parse_pauli((pauli, on), self.num_qubits)
        if not letters.any():
            raise ValueError(f"{pauli!r} is the identity, which is no error.")
        return {qubit: int(letters[qubit]) for qubit in on if letters[qubit]}


def _is_positive(channel: Any, superop: SuperOp) -> bool:
    """Test complete positivity, unless the channel's form ensures it: the test is slow if wide."""
    one_sided = isinstance(channel, Kraus) and isinstance(channel.data, list)
    if one_sided or isinstance(channel, (Operator, Gate, np.ndarray)):
        return True
    return superop.is_cp(atol=_TOLERANCE)


def _ptm(superop: np.ndarray, k: int) -> np.ndarray:
    """Convert a qubit at a time; Qiskit's dense change of basis takes minutes on six qubits."""
    paired = [side + axis for side in (0, 2 * k) for i in range(k) for axis in (i, k + i)]
    tensor = superop.reshape([2] * 4 * k).transpose(paired)
    rows = matrices(1).reshape(4, 4) / np.sqrt(2)
    for basis in [rows] * k + [rows.conj()] * k:
        tensor = tensor.reshape(4, -1).T @ basis.T
    return np.ascontiguousarray(tensor.real).reshape(4**k, 4**k)


def _with_flip(flips: _Flips, letters: dict[int, int], chance: float) -> _Flips:
    """Compose a Pauli channel with one more independent flip."""
    result = {flip: (1 - chance) * weight for flip, weight in flips.items()}
    for flip, weight in flips.items():
        product = dict(flip)
        product |= {qubit: product.get(qubit, 0) ^ letter for qubit, letter in letters.items()}
        key = frozenset(item for item in product.items() if item[1])
        result[key] = result.get(key, 0.0) + chance * weight
    return result


def _finite(value: Any, name: str) -> float:
    if not isinstance(value, numbers.Real) or not np.isfinite(float(value)):
        raise ValueError(f"{name} must be a real number, not {value!r}.")
    return float(value)


def _probabilities(values: Any, name: str, count: int) -> np.ndarray:
    """Return ``count`` probabilities from one number or a sequence."""
    return _sizes(values, name, count, 1)


def _sizes(values: Any, name: str, count: int, largest: float = np.inf) -> np.ndarray:
    """Return ``count`` finite numbers from 0 to ``largest``, from one number or a sequence."""
    array = np.asarray(values)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {array.shape}, but should be one number or {count}.")
    if array.dtype.kind not in "iuf" or not np.all(
        np.isfinite(array) & (array >= 0) & (array <= largest)
    ):
        allowed = "finite and not negative" if largest == np.inf else f"between 0 and {largest}"
        raise ValueError(f"{name} must be {allowed}, not {values!r}.")
    return np.full(count, array, dtype=float)
