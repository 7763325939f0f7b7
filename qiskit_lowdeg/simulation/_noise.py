"""Noise whose truth is known."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

from qiskit_lowdeg._checks import as_int, as_qubits
from qiskit_lowdeg._paulis import matrices, parse_pauli, ptm_to_chi, unitary_ptm
from qiskit_lowdeg.simulation._arguments import (
    as_channel_qubits,
    as_finite,
    as_probabilities,
    as_ptm,
    as_sizes,
)
from qiskit_lowdeg.simulation._backend import ReportedDevice
from qiskit_lowdeg.simulation._channels import (
    PauliChannel,
    relaxation_ptm,
    superoperator_ptm,
    with_pauli_error,
)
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

MAX_MARGINAL_QUBITS = 5
_PAULI_PTMS = [unitary_ptm(matrix) for matrix in matrices(1)]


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
        self._last_paulis: PauliChannel = {}
        self._lossy = False
        self._readout: list[ReadoutFlip] = []
        # The length of each prepared Bloch vector.
        self._polarisation = np.ones(self.num_qubits)

    @classmethod
    def from_backend(
        cls,
        layer: QuantumCircuit,
        backend: Any,
        physical_qubits: Any = None,
        *,
        slow_noise: Any = 0.0,
        leakage: Any = 0.0,
        z_angles: Any = 0.0,
        zz_angles: Any = None,
        preparation_error: Any = None,
        duration: float | None = None,
        seed: Any = None,
    ) -> PlantedNoise:
        """Return the noise that a backend reports for a layer, to rehearse a run.

        Every qubit relaxes by its T1 and T2 for the layer's duration t, and depolarising noise
        makes up the rest of each gate's reported error. A gate that is not native gets a native
        gate's values. Each coupler's ZZ frequency ζ gives the angle πζt.

        The Z and ZZ angles, slow noise and relaxation act throughout the layer, so the pulses of a
        qubit that waits between delays echo them. What is planted is what the pulses leave.

        Args:
            layer: The layer of gates.
            backend: A backend or a ``Target``. No job is sent.
            physical_qubits: Where the layer's qubits are on the backend; by default 0, 1, ...
            slow_noise: As in :meth:`add_slow_noise`: one σ, or one per qubit.
            leakage: As in :meth:`add_leakage`: one chance, or one per qubit.
            z_angles: A Z angle for each qubit, or the standard deviation of random ones.
            zz_angles: In place of the reported ZZ, the standard deviation of random angles, or an
                angle for each coupler, in the order of the layer's ascending pairs of qubits.
            preparation_error: In place of the reported ``init_error``, one chance or one per qubit.
            duration: In place of the gates' and delays' length, the layer's seconds.
            seed: For the random angles.

        Returns:
            The noise, to which more can be added.

        Raises:
            ValueError: If a gate is on qubits that are not coupled, or is reported as broken.
        """
        device = ReportedDevice(layer, backend, physical_qubits)
        noise, n = cls(layer.num_qubits), layer.num_qubits
        (seconds,) = as_sizes(device.duration if duration is None else duration, "duration", 1)
        for channel in device.incoherent_errors(seconds):
            noise._add(channel)
        for qubits, angle in device.rotations(seconds, z_angles, zz_angles, seed).items():
            noise.add_rotation("Z" * len(qubits), qubits, angle)
        left = np.abs([device.left_by_echoes([qubit]) for qubit in range(n)])
        noise.add_slow_noise(as_sizes(slow_noise, "slow_noise", n) * left)
        noise.add_leakage(as_probabilities(leakage, "leakage", n))
        if preparation_error is None:
            preparation_error = device.preparation_errors()
        wrong = as_probabilities(preparation_error, "preparation_error", n)
        return noise.add_preparation_error(wrong).add_readout_error(*device.readout_errors(wrong))

    def add_channel(self, channel: Any, qubits: Any) -> PlantedNoise:
        """Add a channel on up to six qubits.

        Args:
            channel: A Qiskit channel, operator, gate or circuit, or an Aer ``QuantumError``; an
                array is taken as an operator. If the channel lowers the trace, the shots that it
                loses are discarded.
            qubits: Where the channel's qubits 0, 1, ... act.

        Returns:
            This object.

        Raises:
            ValueError: If this is not a physical channel on that many qubits.
        """
        on = as_channel_qubits(self._qubits(qubits))
        ptm, lossy = as_ptm(channel, on)
        self._add(Channel(on, ptm))
        self._lossy |= lossy
        return self

    def add_rotation(self, pauli: str, qubits: Any, angle: float) -> PlantedNoise:
        """Add the rotation exp(-i angle P / 2) on up to six qubits.

        Args:
            pauli: The letters of P. Letter i is on the i-th of ``qubits``.
            qubits: Where they act.
            angle: In radians.

        Returns:
            This object.

        Raises:
            ValueError: If P is the identity or too wide, or the angle is not finite.
        """
        letters = self._letters(pauli, qubits)
        on = as_channel_qubits(tuple(letters))
        matrix = Pauli(pauli.replace("I", "")[::-1]).to_matrix()
        half = as_finite(angle, "angle") / 2
        unitary = np.cos(half) * np.eye(len(matrix)) - 1j * np.sin(half) * matrix
        return self._add(Channel(on, superoperator_ptm(np.kron(unitary.conj(), unitary))))

    def add_pauli_error(self, pauli: str, qubits: Any, probability: float) -> PlantedNoise:
        """Add a Pauli error of any weight and reach, which joins no clusters.

        Args:
            pauli: The letters of the error. Letter i is on the i-th of ``qubits``.
            qubits: Where they act.
            probability: The chance per layer.

        Returns:
            This object.

        Raises:
            ValueError: If the Pauli is the identity, or the probability is not between 0 and 1.
        """
        letters = self._letters(pauli, qubits)
        (chance,) = as_probabilities(probability, "probability", 1)
        before: PauliChannel = {frozenset(): 1.0}
        # Pauli errors in a row on the same few qubits share one mixture, so the exact χ is cheap.
        if self._last_paulis and len({*letters, *self._operations[-1].qubits}) <= 2:
            before = self._last_paulis
            self._operations.pop()
        chances = with_pauli_error(before, letters, chance)
        options = [{q: _PAULI_PTMS[letter] for q, letter in pauli} for pauli in chances if pauli]
        self._add(Mixture(np.array([chances[pauli] for pauli in chances if pauli]), options))
        self._last_paulis = chances
        return self

    def add_correlated_kraus(self, strength: float, qubits: Any = None) -> PlantedNoise:
        """Add the paper's correlated model, with ε = ``strength``, on n qubits (by default all).

        Its Kraus operators are E_k = (1 + iε Σ_m M_km X_m) / √(n (1 + ε²)), where M = exp(-2A/n)
        and A is the antisymmetric difference matrix of a ring. M is orthogonal and its columns sum
        to 1, so the channel is exactly a rotation of one random qubit about X by -2 arctan ε.
        It joins no clusters.

        Args:
            strength: ε.
            qubits: The ring; by default, all.

        Returns:
            This object.

        Raises:
            ValueError: If the strength is not finite.
        """
        on = self._qubits(qubits)
        size = as_finite(strength, "strength")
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
        for qubit, size in zip(on, as_sizes(sigma, "sigma", len(on)).tolist(), strict=True):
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
        chances = as_probabilities(probability, "probability", len(on))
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

        Returns:
            This object.

        Raises:
            ValueError: If a probability is not between 0 and 1.
        """
        on = self._qubits(qubits)
        up = as_probabilities(p1_given_0, "p1_given_0", len(on))
        down = up if p0_given_1 is None else as_probabilities(p0_given_1, "p0_given_1", len(on))
        self._readout += [ReadoutFlip((q,), up[i], down[i]) for i, q in enumerate(on)]
        return self

    def add_correlated_readout_error(self, qubits: Any, probability: float) -> PlantedNoise:
        """Add a joint flip of several of the detector's bits.

        Args:
            qubits: The bits that flip together.
            probability: The chance per shot.

        Returns:
            This object.

        Raises:
            ValueError: If the probability is not between 0 and 1.
        """
        (chance,) = as_probabilities(probability, "probability", 1)
        self._readout.append(ReadoutFlip(self._qubits(qubits), chance, chance))
        return self

    def add_preparation_error(self, probability: Any, qubits: Any = None) -> PlantedNoise:
        """Add a chance of preparing the opposite eigenstate.

        Args:
            probability: One number, or one for each of ``qubits``.
            qubits: By default, all.

        Returns:
            This object.

        Raises:
            ValueError: If a probability is not between 0 and 1.
        """
        on = self._qubits(qubits)
        self._polarisation[list(on)] *= 1 - 2 * as_probabilities(
            probability, "probability", len(on)
        )
        return self

    def chi(self, left: Any, right: Any) -> complex:
        """Return an entry of one layer's χ, as accurate as :attr:`process_fidelity`.

        Args:
            left: A label, a ``Pauli``, or a sparse form such as ``("XZ", [0, 2])``.
            right: The same, for the column.

        Returns:
            χ[left, right], free of preparation and readout error.

        Raises:
            ValueError: If the errors are linked too densely.
        """
        sides = parse_pauli(left, self.num_qubits), parse_pauli(right, self.num_qubits)
        widest = len(widest_cluster(self._operations, self.num_qubits))
        if widest <= MAX_MARGINAL_QUBITS:  # a cluster of n qubits takes 16ⁿ steps
            return chi_entry(self._clusters(), *sides)
        return network_chi_entry(self._operations, *sides)

    def marginal(self, qubits: Any) -> np.ndarray:
        """Return the exact χ of a few qubits, the others being maximally mixed and traced out.

        Slow noise is averaged over shots. Population that leaks from the listed qubits is lost.

        Args:
            qubits: Up to five, the first being the least significant.

        Returns:
            The χ matrix. The qubits' process infidelity is 1 - χ[0, 0].

        Raises:
            ValueError: If the qubits are too many, or the errors are linked too densely.
        """
        on = self._qubits(qubits)
        if len(on) > MAX_MARGINAL_QUBITS:
            raise ValueError(f"A marginal has at most {MAX_MARGINAL_QUBITS} qubits, not {len(on)}.")
        leaks = any(isinstance(operation, Leakage) for operation in self._operations)
        if self._is_clustered() and not leaks:
            return ptm_to_chi(marginal_ptm(self._clusters(), on, self._lossy))
        return ptm_to_chi(network_marginal_ptm(self._operations, self.num_qubits, on))

    @property
    def process_fidelity(self) -> float:
        """One layer's χ[I, I], with slow noise averaged over shots and leaked population lost.

        It is exact on heavy-hex lattices, and within 1e-7 on wider ones such as a large square.
        """
        return self.chi(("", []), ("", [])).real

    def __repr__(self) -> str:
        return f"<PlantedNoise on {self.num_qubits} qubits>"

    def _add(self, operation: Channel | Mixture) -> PlantedNoise:
        self._operations.append(operation)
        self._split, self._last_paulis = None, {}
        return self

    def _is_clustered(self) -> bool:
        return len(widest_cluster(self._operations, self.num_qubits)) <= MAX_CLUSTER_QUBITS

    def _clusters(self) -> list[Cluster]:
        if self._split is None:
            self._split = split(self._operations, self.num_qubits)
        return self._split

    def _qubits(self, qubits: Any) -> tuple[int, ...]:
        on = as_qubits(range(self.num_qubits) if qubits is None else qubits, self.num_qubits)
        if not on:
            raise ValueError("qubits is empty.")
        return on

    def _letters(self, pauli: str, qubits: Any) -> dict[int, int]:
        """Return the letters other than I, by qubit, in the order listed."""
        on = self._qubits(qubits)
        letters = parse_pauli((pauli, on), self.num_qubits)
        if not letters.any():
            raise ValueError(f"{pauli!r} is the identity, which is no error.")
        return {qubit: int(letters[qubit]) for qubit in on if letters[qubit]}
