"""Circuits and estimates that the tests in this folder share."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SparsePauliOp
from scipy.linalg import expm

from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg._device.layer import DeviceLayer
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._model.fitted import FLIP, ROTATION, FittedBlock, LayerModel, Term, Uncertainty
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg.simulation import simulate

_TINY = 1e-9


def circuit_of(width, *gates):
    """A circuit from tuples such as ("cx", 0, 1)."""
    circuit = QuantumCircuit(width)
    for name, *arguments in gates:
        getattr(circuit, name)(*arguments)
    return circuit


def listed(circuit):
    """The inverse of circuit_of."""
    return [
        (gate.name, *gate.params, *(circuit.find_bit(qubit).index for qubit in gate.qubits))
        for gate in circuit.data
    ]


def rotation(terms, width):
    """The unitary exp(-i Σ θ P / 2) of terms (letters, qubits, θ)."""
    generator = SparsePauliOp.from_sparse_list([(p, list(on), a) for p, on, a in terms], width)
    return Operator(expm(-0.5j * generator.to_matrix()))


def trotter(width, steps, coupling=0.4, field=0.3, barriers=False):
    """The transverse-field Ising model on a chain."""
    circuit = QuantumCircuit(width)
    for _ in range(steps):
        circuit.rx(field, range(width))
        for start in 0, 1:
            if barriers:
                circuit.barrier()
            for qubit in range(start, width - 1, 2):
                circuit.rzz(coupling, qubit, qubit + 1)
        if barriers:
            circuit.barrier()
    return circuit


def learn(layer, planted, settings=2000, shots=256, *, repetitions=(0, 1), seed=1, **options):
    """The estimate from simulated shots, with the noise planted after the layer."""
    drawn = draw_settings(layer, settings, repetitions=repetitions, seed=seed)
    snapshots = simulate(layer, planted, drawn, shots, seed=seed + 10_000)
    return estimate_noise(layer, snapshots, **options)


@dataclass(eq=False)
class Known:
    """An estimate without shot noise. Its terms are (letters, the layer's qubits, value)."""

    layer: QuantumCircuit
    rotations: list = field(default_factory=list)
    rates: list = field(default_factory=list)
    physical_qubits: tuple | None = None
    site: str = "after"
    warnings: tuple = ()
    flag: str = ""

    @cached_property
    def _on_device(self):
        gates = split_layer(self.layer)
        models = [BlockModel.ideal(gate, self.site) for gate in gates]
        terms = {}
        for kind, planted in (ROTATION, self.rotations), (FLIP, self.rates):
            for letters, qubits, value in planted:
                paulis = _by_block(gates, dict(zip(qubits, letters, strict=True)))
                if len(paulis) > 1:
                    term = Term(kind, tuple(paulis), tuple(paulis.values()))
                    terms[term] = Grouped.of(value, _TINY)
                for index, pauli in paulis.items() if kind == FLIP or len(paulis) == 1 else ():
                    name = "rates" if kind == FLIP else "angles"
                    values = models[index][name]
                    values[pauli - 1] += value
                    models[index] = models[index].with_values(**{name: values})
        model = LayerModel(gates, self.site, tuple(map(_exactly, models)), terms, _TINY, 4.0)
        qubits = self.physical_qubits or tuple(range(self.layer.num_qubits))
        flags = (self.flag,) * len(gates)
        return DeviceLayer(
            self.layer, qubits, model, includes_pulses=True, flags=flags, warnings=self.warnings
        )


def _by_block(gates, letters):
    paulis = [
        sum("IXYZ".index(letters.get(qubit, "I")) * 4**i for i, qubit in enumerate(gate.qubits))
        for gate in gates
    ]
    return {index: pauli for index, pauli in enumerate(paulis) if pauli}


def _exactly(model):
    size = model.layout.size
    errors = Uncertainty.of(
        np.zeros((128, size)), 127, _TINY * np.eye(size), np.zeros((size, size))
    )
    unabsorbed = np.ones(4**model.width - 1)
    return FittedBlock(model, (), errors, model.layout.generator, 1, unabsorbed, _TINY)
