"""``lowdeg demo``: the experiment on Aer, with errors planted for it to find."""

from __future__ import annotations

import math
from argparse import Namespace
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import process_fidelity
from qiskit_aer import AerSimulator, noise

from qiskit_lowdeg import estimate_noise
from qiskit_lowdeg._cli import outputs
from qiskit_lowdeg._cli.jobs import finish
from qiskit_lowdeg._cli.results import work_out
from qiskit_lowdeg._cli.terminal import progress
from qiskit_lowdeg._experiment.tomography import LowDegreeNoiseTomography
from qiskit_lowdeg._report import sections
from qiskit_lowdeg._report.document import Paragraph, Table, as_text
from qiskit_lowdeg._report.layer_report import LayerReport
from qiskit_lowdeg._report.wording import UNITS, listed, size, term_name

_NUM_QUBITS, _SETTINGS, _SHOTS = 8, 2048, 128
_READOUT_ERROR = 0.01


class _Fault(NamedTuple):
    cause: str
    kind: str
    pauli: str
    qubits: tuple[int, ...]
    size: float


_OVER_ROTATION = _Fault("over-rotation", "coherent", "ZZ", (0, 1), 0.06)
_CROSSTALK = _Fault("crosstalk", "coherent", "ZZ", (2, 5), 0.08)
_FLIP = _Fault("bit flip", "pauli", "X", (6,), 0.02)
_DECAY = _Fault("decay", "nonunital", "Z", (7,), 0.05)
_CHANNELS = {
    _OVER_ROTATION: noise.coherent_unitary_error(RZZGate(_OVER_ROTATION.size).to_matrix()),
    _CROSSTALK: noise.coherent_unitary_error(RZZGate(_CROSSTALK.size).to_matrix()),
    _FLIP: noise.pauli_error([("X", _FLIP.size), ("I", 1 - _FLIP.size)]),
    _DECAY: noise.amplitude_damping_error(_DECAY.size),
}


def _layer_and_device() -> tuple[QuantumCircuit, AerSimulator]:
    layer = QuantumCircuit(_NUM_QUBITS)
    layer.cz([0, 2, 4], [1, 3, 5])
    layer.id([6, 7])
    model = noise.NoiseModel()
    for fault, gate in (_OVER_ROTATION, "cz"), (_FLIP, "id"), (_DECAY, "id"):
        model.add_quantum_error(_CHANNELS[fault], gate, fault.qubits)
    # Aer puts noise only on instructions. An empty one on three qubits joins no gates.
    carrier = [*_CROSSTALK.qubits, 3]
    layer.append(QuantumCircuit(3).to_gate(label="crosstalk"), carrier)
    nothing = noise.pauli_error([("I", 1)])
    model.add_quantum_error(_CHANNELS[_CROSSTALK].expand(nothing), "crosstalk", carrier)
    wrong, right = _READOUT_ERROR, 1 - _READOUT_ERROR
    model.add_all_qubit_readout_error([[right, wrong], [wrong, right]])
    return layer, AerSimulator(noise_model=model)


def command(args: Namespace) -> None:
    """Run the demonstration."""
    files = outputs.requested(args)
    layer, device = _layer_and_device()
    experiment = LowDegreeNoiseTomography(layer, device, num_settings=_SETTINGS, seed=args.seed)
    experiment.set_run_options(shots=_SHOTS, seed_simulator=args.seed)
    with progress("Simulating settings", _SETTINGS) as bar:
        [(_, handle)] = experiment._submit(progress=bar.update)
        snapshots = finish(experiment, handle)
    line = [[qubit, qubit + 1] for qubit in range(_NUM_QUBITS - 1)]
    source = {"layer": "the demonstration's layer", "backend": "Aer, with planted errors"}
    results = work_out(estimate_noise(layer, snapshots), source, line)
    outputs.deliver(results, files, _comparison(results))


def _comparison(results: LayerReport) -> str:
    """Return the planted errors beside the recovered ones, and whatever else was reported."""
    planted = {(fault.kind, fault.pauli, fault.qubits): fault for fault in _CHANNELS}
    rows = []
    for row in results.errors.to_dict("records"):
        fault = planted.get((row["kind"], row["pauli"], row["qubits"]))
        if fault or row["significant"]:
            factor, unit = UNITS[row["kind"]]
            rows.append(
                {
                    "fault": fault.cause if fault else "false alarm",
                    "error": term_name(row),
                    "qubits": listed(row["qubits"]),
                    "planted": f"{fault.size * factor if fault else 0:g} {unit}",
                    "recovered": size(row),
                    "significant": "yes" if row["significant"] else "no",
                }
            )
    exact = math.prod(process_fidelity(error.to_quantumchannel()) for error in _CHANNELS.values())
    setup = (
        f"Three CZ gates and two idle qubits on Aer, with {_READOUT_ERROR:.0%} readout error: "
        f"{_SETTINGS} settings × {_SHOTS} shots."
    )
    return as_text(
        [
            Paragraph(setup),
            Paragraph(f"Process fidelity: {results.noise.process_fidelity} (planted: {exact:.4f})"),
            Table(sorted(rows, key=lambda row: row["qubits"])),
            *sections.warnings(results.warnings),
            Paragraph(f"The analysis was not told where to look. {sections.term_count(results)}"),
        ]
    )
