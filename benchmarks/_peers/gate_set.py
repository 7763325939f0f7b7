"""pyGSTi's gate-set tomography of one CZ, tuned to spend every shot on that gate.

Gate-set tomography finds the gates only up to a change of frame, the gauge. Our angles are those in
the frame of the one-qubit gates, so the peer is told that these gates are perfect, as we assume.
That fixes the frame, and leaves it the CZ, the preparation and the readout to fit. What remains of
the gauge rescales preparation against readout, which moves no angle at first order.

pyGSTi numbers its qubits from the left, and Qiskit from the right. The gate and the readout are
symmetric, so a transfer matrix passes between the two unchanged.
"""

from functools import cache
from itertools import product

import numpy as np
from pygsti import protocols
from pygsti.circuits import Circuit
from pygsti.data import DataSet
from pygsti.modelmembers.operations import FullTPOp, StaticArbitraryOp
from pygsti.modelpacks import smq2Q_XYCPHASE as standard
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Pauli

from benchmarks._cases import DEEP, Case, generator_terms

_CZ, _IDEAL = ("Gcphase", 0, 1), PTM(CZGate()).data.real
_OUTCOMES = ["00", "01", "10", "11"]
_FRAMES = {(f"G{label.lower()}", 0, 1): PTM(Pauli(label)).data.real for label in ("IZ", "ZI", "ZZ")}
# The fit takes in the circuits up to each of these depths in turn. More stages only cost time.
_STAGES = 2, DEEP[-1]


def _model():
    """Return the ideal gate set, with Z gates added and every gate but the CZ held fixed."""
    model = standard.target_model("full TP", simulator="map")
    known = {label: gate.to_dense() for label, gate in model.operations.items()} | _FRAMES
    for label, ptm in known.items():
        if label != _CZ:
            model.operations[label] = StaticArbitraryOp(ptm)
    return model


@cache
def design() -> protocols.GateSetTomographyDesign:
    """Return the circuits. The repeated germs are the CZ alone and with each pattern of Z."""
    germs = [Circuit([_CZ, *frame], line_labels=(0, 1)) for frame in [[], *zip(_FRAMES)]]
    # Two of the pack's eleven measurements only reverse a sign of another.
    bases = [each for each in standard.meas_fiducials() if len(set(each)) == len(each)]
    pairs = list(product(standard.prep_fiducials(), bases))
    circuits, stages = [before + after for before, after in pairs], []
    for depth in DEEP[1:]:
        circuits += [before + germ * depth + after for germ in germs for before, after in pairs]
        if depth in _STAGES:
            stages.append(list(circuits))
    return protocols.GateSetTomographyDesign(standard.processor_spec(), stages, nested=True)


@cache
def _chances(noise: tuple[float, ...], readout: float) -> np.ndarray:
    model = _model()
    model.operations[_CZ] = FullTPOp(np.reshape(noise, (16, 16)) @ _IDEAL)
    circuits = design().all_circuits_needing_data
    found = model.sim.bulk_probs(circuits)
    chances = [[found[circuit][outcome] for outcome in _OUTCOMES] for circuit in circuits]
    confusion = readout + (1 - 2 * readout) * np.eye(2)
    return chances @ np.kron(confusion, confusion)


def run(case: Case, total_shots: int, *, seed: int) -> np.ndarray:
    """Return each circuit's counts, drawn from the exact chances."""
    chances = _chances(tuple(PTM(case.channels[0]).data.real.ravel()), case.readout)
    return np.random.default_rng(seed).multinomial(round(total_shots / len(chances)), chances)


def angles(counts: np.ndarray) -> np.ndarray:
    """Return the 15 angles of the CZ's error."""
    data = DataSet(outcome_labels=_OUTCOMES)
    for circuit, seen in zip(design().all_circuits_needing_data, counts, strict=True):
        data.add_count_dict(circuit, dict(zip(_OUTCOMES, seen, strict=True)))
    data.done_adding_data()
    start = protocols.GSTInitialModel(_model(), target_model=_model())
    protocol = protocols.GateSetTomography(start, None, verbosity=0)
    results = protocol.run(protocols.ProtocolData(design(), data), disable_checkpointing=True)
    fitted = results.estimates[protocol.name].models["final iteration estimate"]
    return generator_terms(fitted.operations[_CZ].to_dense() @ _IDEAL.T)[0]
