"""Stabilisers after twirled layers on simulated transmons, with maps of the noise divided out.

That is the mean to which probabilistic error cancellation converges, without its sampling noise.
samplomatic builds and twirls the circuits, as it does for the runtime's ``Estimator``.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Pauli, PauliLindbladMap, PauliList, QubitSparsePauli
from qiskit_ibm_runtime.quantum_program import QuantumProgram
from samplomatic import InjectNoise, Twirl, build


def boxes_of(layers) -> list:
    """Return each layer in a twirled box on all its qubits."""
    circuit = QuantumCircuit(layers[0].num_qubits)
    for index, layer in enumerate(layers):
        with circuit.box([Twirl(), InjectNoise(f"layer{index}", site="after")]):
            circuit.compose(layer, inplace=True)
            circuit.noop(circuit.qubits)
    return list(circuit.data)


class Stabilisers:
    """The measured means of what a circuit makes of Z on some qubits.

    Args:
        device: The transmons.
        layers: The distinct layers.
        steps: For each box, the qubits that get a Hadamard gate in its pulses, and then its layer.
        qubits: Those whose Z is followed. Their images must be measurable in one basis.
        twirls: The number of random circuits.
        shots: Those of each.

    Attributes:
        paulis: The stabilisers at the start and after each box.
        means: Their measured values, which would be 1 without noise.
        stderrs: Their standard errors.
    """

    def __init__(self, device, layers, steps, qubits, twirls: int, shots: int):
        width, self._layers = layers[0].num_qubits, [index for _, index in steps]
        single = np.eye(width, dtype=bool)[list(qubits)]
        self.paulis = [PauliList.from_symplectic(single, np.zeros_like(single))]
        circuit = QuantumCircuit(width, width)
        for turned, index in steps:
            body = QuantumCircuit(width)
            for qubit in turned:
                body.h(qubit)
            body.compose(layers[index], inplace=True)
            self.paulis.append(self.paulis[-1].evolve(Clifford(body), frame="s"))
            with circuit.box([Twirl()]):
                circuit.compose(body, inplace=True)
                circuit.noop(circuit.qubits)
        last = self.paulis[-1]
        with circuit.box([Twirl()]):
            for qubit in np.flatnonzero(last.x.any(axis=0)).tolist():
                (circuit.sx if last.z[:, qubit].any() else circuit.h)(qubit)
            circuit.measure(circuit.qubits, circuit.clbits)
        template, samplex = build(circuit)
        program = QuantumProgram(shots)
        program.append_samplex_item(template, samplex=samplex, shape=(twirls,))
        (result,) = device.execute(program)
        parities = (result["c"] ^ result["measurement_flips.c"]).astype(int) @ (last.x | last.z).T
        means = (1 - last.phase) * (1 - 2 * (parities % 2)).mean(axis=1)
        self.means, self.stderrs = means.mean(axis=0), means.std(axis=0) / np.sqrt(twirls)

    def mitigated(self, maps, preparation, readout) -> np.ndarray:
        """Return the means over the factors that the maps of the layers and of both ends give."""
        first, *later = self.paulis
        factors = _factors(preparation, first.z, first.x)
        factors *= _factors(readout, self.paulis[-1].z | self.paulis[-1].x, first.x)
        for index, paulis in zip(self._layers, later, strict=True):
            factors *= _factors(maps[index], paulis.z, paulis.x)
        return self.means / factors


def _factors(noise: PauliLindbladMap, z: np.ndarray, x: np.ndarray) -> np.ndarray:
    paulis = (QubitSparsePauli(Pauli(parts)) for parts in zip(z, x, strict=True))
    return np.array([noise.pauli_fidelity(pauli) for pauli in paulis])


def as_readout(device, layers, twirls: int, shots: int) -> tuple[PauliLindbladMap, ...]:
    """Return the Estimator's calibration: no preparation error, and all that is seen as readout."""
    width = layers[0].num_qubits
    rates = -np.log(Stabilisers(device, layers, [], range(width), twirls, shots).means) / 2
    terms = [("X", [qubit], rate) for qubit, rate in enumerate(rates)]
    return PauliLindbladMap.identity(width), PauliLindbladMap.from_sparse_list(terms, width)


def mirrored(width: int, depth: int, seed: int) -> list:
    """Return the steps of two alternating layers with random Hadamard gates, and their inverse."""
    rng, half = np.random.default_rng(seed), depth // 2
    turned = [[], *(np.flatnonzero(rng.integers(2, size=width)).tolist() for _ in range(half - 1))]
    layers = [step % 2 for step in range(half)]
    return list(zip([*turned, [], *turned[:0:-1]], layers + layers[::-1], strict=True))
