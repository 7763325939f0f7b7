"""Both propagators against density matrices, and their derivatives against differences."""

import numpy as np
import pytest
from qiskit.quantum_info import (
    PTM,
    DensityMatrix,
    SparsePauliOp,
    SuperOp,
    random_quantum_channel,
    random_unitary,
)

from qiskit_lowdeg._prediction import propagation
from qiskit_lowdeg._prediction.operations import Operation
from qiskit_lowdeg._prediction.propagation import AllPaulis, LargePaulis

WIDTH, RESET = 5, np.outer([1.0, 0, 0, 1], [1.0, 0, 0, 0])
PARITIES = {(0,): 0.5, (1, 4): -1.0}


def random_case(seed):
    """Return operations, their transfer matrices, and the exact mean."""
    rng, state = np.random.default_rng(seed), DensityMatrix.from_label("0" * WIDTH)
    operations, matrices = [Operation((qubit,), []) for qubit in range(WIDTH)], [RESET] * WIDTH
    for size in [1, 2, 2, 3] * 3:
        qubits = rng.choice(WIDTH, size, replace=False).tolist()
        channel = 0.95 * SuperOp(random_unitary(2**size, seed=rng))
        channel += 0.05 * SuperOp(random_quantum_channel(2**size, rank=2, seed=rng))
        state = state.evolve(channel, qubits)
        operations.append(Operation(tuple(qubits), []))
        matrices.append(PTM(channel).data.real)
    terms = [("Z" * len(qubits), qubits, weight) for qubits, weight in PARITIES.items()]
    observable = SparsePauliOp.from_sparse_list(terms, WIDTH)
    return operations, matrices, state.expectation_value(observable).real


@pytest.mark.parametrize("kind", ["all", "all, in halves", "large", "large, in several words"])
def test_the_mean_and_its_derivatives_are_exact(kind, monkeypatch):
    operations, matrices, exact = random_case(0)
    if "halves" in kind:
        monkeypatch.setattr(propagation, "_MOST_NUMBERS", 3 * 4**WIDTH)
    if "words" in kind:
        monkeypatch.setattr(propagation, "_QUBITS_PER_WORD", 2)
    if "all" in kind:
        engine = AllPaulis(operations, PARITIES)
    else:
        engine = LargePaulis(operations, PARITIES, matrices.__getitem__, 1e-14, np.inf)
        assert engine.value == pytest.approx(exact)
    value, derivatives = engine.mean(matrices.__getitem__)
    assert value == pytest.approx(exact)
    for index in 6, 12:
        change = np.random.default_rng(index).normal(size=matrices[index].shape)
        change[0] = 0  # a channel keeps the trace
        changed = [*matrices[:index], matrices[index] + change, *matrices[index + 1 :]]
        other = engine.mean(changed.__getitem__)[0]
        assert other - value == pytest.approx(np.sum(derivatives[index] * change))


def test_what_is_dropped_bounds_the_error():
    errors = []
    for seed in range(5):
        operations, matrices, exact = random_case(seed)
        engine = LargePaulis(operations, PARITIES, matrices.__getitem__, 0.01, np.inf)
        assert 0 < abs(engine.value - exact) < engine.dropped
        errors.append((engine.value - exact) / engine.dropped_norm)
    assert np.mean(np.square(errors)) < 1
