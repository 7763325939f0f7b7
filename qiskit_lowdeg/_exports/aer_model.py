"""The learned noise as an Aer noise model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Kraus, Operator
from qiskit_aer.noise import NoiseModel, QuantumError, mixed_unitary_error

from qiskit_lowdeg._exports.aer_anchors import Anchors, LayerGate
from qiskit_lowdeg._exports.aer_nonlocal import NonlocalError, NonlocalNoiseModel
from qiskit_lowdeg._exports.parts import BlockNoise, Crosstalk, Parts, without_negatives
from qiskit_lowdeg._paulis import matrices, ptm_to_chi
from qiskit_lowdeg._report.diagnosis import DiagnosedResults
from qiskit_lowdeg._results.physical import fit_channel

#: Aer turns each error into a superoperator of 16ⁿ entries.
MAX_ERROR_QUBITS = 5
_MOST_MERGED_QUBITS, _MOST_MERGED_OPERATORS = 4, 64
_NEGLIGIBLE = 1e-12

#: Kraus operators and their qubits.
_Placed = tuple[list[np.ndarray], tuple[int, ...]]


def noise_model(noise: DiagnosedResults) -> tuple[NoiseModel, list[str]]:
    """Return the model, and what it leaves out."""
    parts = Parts(noise)
    anchors = Anchors(noise.layer, [part.block for part in parts.blocks])
    if anchors.of(parts.blocks[0].block) is None:
        return NoiseModel(), [
            *parts.omitted,
            f"The noise on {parts.name([range(noise.layer.num_qubits)])} is left out, and the "
            "model is empty: Aer attaches noise to instructions, and none occurs exactly once in "
            "this layer. Add an id gate to the layer, and estimate again from the same snapshots.",
        ]
    attached: dict[int, list[_Placed]] = {}
    for part, kraus in zip(parts.blocks, _channels(parts), strict=True):
        if kraus and (anchor := anchors.of(part.block)):
            frame, qubits = anchors.frame(part.block, anchor, noise.options.site), part.block.qubits
            order = anchor.qubits if set(anchor.qubits) == set(qubits) else qubits
            moved = [_widened(frame @ k @ frame.conj().T, qubits, order) for k in kraus]
            attached.setdefault(anchor.index, []).append((moved, order))
    too_wide = []
    for link in parts.links:
        touched = [part for part in parts.blocks if set(part.block.qubits) & set(link.qubits)]
        last = max(step.index for part in touched if (step := anchors.of(part.block)))
        if placed := _crosstalk(link, touched, anchors, anchors.steps[last], noise.options.site):
            attached.setdefault(last, []).append(placed)
        else:
            too_wide.append(link.qubits)
    omitted = list(parts.omitted)
    if too_wide:
        omitted.append(
            f"The crosstalk on {parts.name(dict.fromkeys(too_wide))} is left out. Carried through "
            f"the gates to where Aer can attach it, it spans more than {MAX_ERROR_QUBITS} qubits."
        )
    physical = noise.options.physical_qubits or range(noise.layer.num_qubits)
    return _assemble(attached, anchors.steps, physical), omitted


def _channels(parts: Parts) -> Iterator[list[np.ndarray]]:
    """Yield each block's Kraus operators, or none if it is noiseless.

    Only the residual is fitted to a physical channel, so that a well-measured rotation is not
    shrunk to suit a less well measured fidelity.
    """
    chis = [
        part.residual.linear(
            ptm_to_chi,
            np.hypot(np.linalg.norm(part.residual.floor) / 8**part.block.width, parts.event),
        )
        for part in parts.blocks
    ]
    stderrs = [chi.stderr for chi in chis]
    infidelities = without_negatives(
        np.array([1 - chi.value[0, 0].real for chi in chis]),
        np.array([stderr[0, 0].real for stderr in stderrs]),
    )
    for part, chi, stderr, loss in zip(parts.blocks, chis, stderrs, infidelities, strict=True):
        rotation = part.half @ part.half
        if loss < _NEGLIGIBLE:
            yield [] if _is_identity(rotation) else [rotation]
            continue
        target = chi.value.copy()
        target[0, 0] = 1 - loss
        weights, vectors = np.linalg.eigh(fit_channel(target, stderr, part.covariance)[0])
        kept = weights > _NEGLIGIBLE
        roots = (vectors[:, kept] * np.sqrt(weights[kept])).T
        yield list(rotation @ np.tensordot(roots, matrices(part.block.width), 1))


def _crosstalk(
    link: Crosstalk, touched: list[BlockNoise], anchors: Anchors, anchor: LayerGate, site: str
) -> _Placed | None:
    """Return a link as an error just after the anchor, or None if that is too wide."""
    frames = {part.block: anchors.frame(part.block, anchor, site) @ part.half for part in touched}
    frames = {block: frame for block, frame in frames.items() if not _is_identity(frame)}
    qubits = tuple(sorted({*link.qubits, *(qubit for block in frames for qubit in block.qubits)}))
    if len(qubits) > MAX_ERROR_QUBITS:
        return None
    total = np.eye(2 ** len(qubits), dtype=complex)
    for block, frame in frames.items():
        total = _widened(frame, block.qubits, qubits) @ total
    unitaries = [total @ _widened(u, link.qubits, qubits) @ total.conj().T for u in link.unitaries]
    return [np.sqrt(p) * u for p, u in zip(link.chances, unitaries, strict=True)], qubits


def _assemble(
    attached: dict[int, list[_Placed]], steps: list[LayerGate], physical: Sequence[int]
) -> NoiseModel:
    local, far = [], []
    for index, errors in attached.items():
        step = steps[index]
        trigger = tuple(physical[qubit] for qubit in step.qubits)
        local += [(_error(kraus), step.tag, trigger) for kraus, on in errors if on == step.qubits]
        for kraus, on in _merged([error for error in errors if error[1] != step.qubits]):
            qubits = tuple(physical[qubit] for qubit in on)
            far.append(NonlocalError(_error(kraus), step.tag, trigger, qubits))
    model = NonlocalNoiseModel() if far else NoiseModel()
    # A transpiler then leaves the layer's gates as they are.
    names = {step.operation.name for step in steps} & {"unitary", *get_standard_gate_name_mapping()}
    model.add_basis_gates(sorted(names))
    for arguments in local:
        model.add_quantum_error(*arguments)
    for entry in far:
        model._add_nonlocal(entry)
    return model


def _merged(errors: list[_Placed]) -> list[_Placed]:
    """Compose errors that share qubits, as Aer keeps no order among one gate's non-local errors."""
    done: list[_Placed] = []
    for kraus, on in errors:
        earlier = [error for error in done if set(error[1]) & set(on)]
        union = tuple(sorted({*on, *(qubit for _, qubits in earlier for qubit in qubits)}))
        count = len(kraus) * np.prod([len(operators) for operators, _ in earlier])
        if not earlier or len(union) > _MOST_MERGED_QUBITS or count > _MOST_MERGED_OPERATORS:
            done.append((kraus, on))
            continue
        total = [np.eye(2 ** len(union))]
        for operators, qubits in [*earlier, (kraus, on)]:
            wide = [_widened(matrix, qubits, union) for matrix in operators]
            total = [second @ first for first in total for second in wide]
        done = [error for error in done if not set(error[1]) & set(on)] + [(total, union)]
    return done


def _error(kraus: list[np.ndarray]) -> QuantumError:
    """Return Aer's form: a mixture of unitaries where possible, which it samples faster."""
    squares = [matrix.conj().T @ matrix for matrix in kraus]
    chances = [square[0, 0].real for square in squares]
    if min(chances) > 0 and all(map(_is_identity, map(np.divide, squares, chances))):
        return mixed_unitary_error([(k / p**0.5, p) for k, p in zip(kraus, chances, strict=True)])
    return QuantumError(Kraus(kraus))


def _widened(matrix: np.ndarray, qubits: Sequence[int], among: Sequence[int]) -> np.ndarray:
    """Return an operator on ``qubits`` as one on ``among``; the first is the least significant."""
    places = [among.index(qubit) for qubit in qubits]
    return Operator(np.eye(2 ** len(among))).compose(Operator(matrix), places).data


def _is_identity(unitary: np.ndarray) -> bool:
    return bool(np.allclose(unitary, unitary[0, 0] * np.eye(len(unitary)), rtol=0, atol=1e-9))
