"""A simulated device: a chip, a clock, and the ways to send it circuits."""

from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider.executor.broadcast_sample import broadcast_sample

from benchmarks._transmons.backend import REP_DELAY, TransmonBackend, TransmonSampler, by_register
from benchmarks._transmons.chip import Chip
from benchmarks._transmons.shots import Machine
from benchmarks._transmons.truth import Truth

_JOB_SECONDS = 2.0


class Device:
    """A few transmons. Time passes as they run, so no two jobs give the same shots.

    Args:
        num_qubits: Up to about five; the cost grows with the size of their state.
        seed: Fixes the sizes of the errors, the drift and the shots.
        couplers: By default a line. A gate makes its odd-numbered qubit leak.
        ideal: Switch off every error that is not given.
        free_running: The drives' phases run on from shot to shot, so that an off-resonant error
            has another phase in each. By default they start anew with every shot.
        **sizes: Exact values in place of the drawn ones, by their names in ``SIZES``. A number is
            for every qubit or coupler. A dictionary sets some qubits or pairs, coupled or not.

    Attributes:
        chip: The sizes of the errors.
        clock: The device seconds that have been used.
    """

    def __init__(
        self, num_qubits=3, seed=0, *, couplers=None, ideal=False, free_running=False, **sizes
    ):
        self.chip = Chip(num_qubits, seed, couplers, ideal, sizes)
        self.clock = 0.0
        self._machine = Machine(self.chip, free_running)
        self._rng = np.random.default_rng([seed, 1])

    @cached_property
    def backend(self) -> TransmonBackend:
        return TransmonBackend(self)

    @cached_property
    def sampler(self) -> TransmonSampler:
        return TransmonSampler(self.backend)

    def truth(self, layer, during=None) -> Truth:
        """Return what one use of a layer does, with the drift of a span of the clock.

        By default that is all the time that has been used, or two minutes if none has.
        """
        return Truth(self.chip, layer, during or (0.0, self.clock or 120.0))

    def run(self, pubs, shots, rep_delay=None) -> list[np.ndarray]:
        """Run one job of circuits, or of pairs of a circuit and an array of its values.

        Returns:
            The bits of each, with shape (*that of its settings, shots, classical bits).
        """
        flat, shapes = [], []
        for pub in pubs:
            circuit, values = (pub, None) if isinstance(pub, QuantumCircuit) else pub
            values = np.asarray(() if values is None else values, float)
            if values.shape[-1] != circuit.num_parameters:
                raise ValueError(f"The circuit needs {circuit.num_parameters} values a setting.")
            shapes.append(values.shape[:-1])
            flat.append((circuit, values.reshape(np.prod(shapes[-1], dtype=int), values.shape[-1])))
        wait = REP_DELAY if rep_delay is None else rep_delay
        bits, self.clock = self._machine.run(
            flat, shots, self.clock + _JOB_SECONDS, wait, self._rng
        )
        return [b.reshape(*shape, *b.shape[1:]) for b, shape in zip(bits, shapes, strict=True)]

    def execute(self, program, rep_delay=None) -> list[dict[str, np.ndarray]]:
        """Run the runtime's ``QuantumProgram``, and return each item's arrays by their names."""
        pubs, drawn = [], []
        for item in program.items:
            if hasattr(item, "samplex"):
                item.samplex.finalize()  # one that came over the wire is not yet
                outputs = broadcast_sample(
                    item.samplex, item.samplex_arguments, item.shape, self._rng
                )
            else:
                outputs = {"parameter_values": item.circuit_arguments}
            pubs.append((item.circuit, outputs.pop("parameter_values")))
            drawn.append(outputs)
        parts = zip(pubs, self.run(pubs, program.shots, rep_delay), drawn, strict=True)
        return [by_register(circuit, bits) | outputs for (circuit, _), bits, outputs in parts]

    def mean(self, circuit, observables, shots=100_000) -> tuple[np.ndarray, np.ndarray]:
        """Return the measured means of observables after a circuit, and their standard errors.

        The circuit is transpiled and has no final measurements. Only the qubits on which a basis
        acts are measured, and their readout errors are included. Each basis gets ``shots``.
        """
        several = isinstance(observables, (list, tuple))
        operators = [SparsePauliOp(each) for each in (observables if several else [observables])]
        terms = SparsePauliOp.sum(
            [SparsePauliOp(each.paulis) for each in operators]
        ).paulis.unique()
        groups = terms.group_qubit_wise_commuting()
        circuits = [
            _measured(circuit, group.x.any(axis=0), group.z.any(axis=0)) for group in groups
        ]
        means, variances = np.zeros((2, len(operators)))
        for group, bits in zip(groups, self.run(circuits, shots), strict=True):
            bits, labels = bits[:, circuit.num_clbits :], set(group.to_labels())
            for index, operator in enumerate(operators):
                values = np.zeros(shots)
                for pauli, weight in zip(operator.paulis, operator.coeffs.real, strict=True):
                    if pauli.to_label() in labels:
                        values += weight * (1 - 2 * (bits[:, pauli.x | pauli.z].sum(axis=1) % 2))
                means[index] += values.mean()
                variances[index] += values.var() / shots
        return (means, np.sqrt(variances)) if several else (means[0], np.sqrt(variances[0]))


def _measured(circuit, x, z):
    """Return the circuit, followed by a measurement of the Pauli with these X and Z parts."""
    result = QuantumCircuit(circuit.num_qubits, circuit.num_clbits + len(x))
    result.compose(circuit, inplace=True)
    result.barrier()
    for qubit in np.flatnonzero(x).tolist():
        result.rz(0.0 if z[qubit] else np.pi / 2, qubit)
        result.sx(qubit)
    result.barrier()
    for qubit in np.flatnonzero(x | z).tolist():
        result.measure(qubit, circuit.num_clbits + qubit)
    return result
