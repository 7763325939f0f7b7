"""Dense reference calculations, made from Qiskit's operators alone."""

from functools import reduce
from itertools import product

import numpy as np
from qiskit.quantum_info import Chi, Statevector, SuperOp

EIGENSTATES = np.array(
    [[Statevector.from_label(s).data for s in pair] for pair in ("+-", "rl", "01")]
)


def chi_of(channel):
    return Chi(channel).data / 2**channel.num_qubits


def every_setting(width):
    """Return prep_basis, prep_sign and meas_basis of every cell, in the order of the cells."""
    rows = np.array(list(product(product(range(3), range(3), range(2)), repeat=width)))[:, ::-1]
    return rows[..., 0], rows[..., 2], rows[..., 1]


def born(channel, prep_basis, prep_sign, meas_basis):
    """Return the chance of each outcome in each setting."""
    matrix = SuperOp(channel).data
    result = []
    for prep, sign, meas in zip(prep_basis, prep_sign, meas_basis, strict=True):
        state = reduce(np.kron, EIGENSTATES[prep, sign][::-1])
        output = (matrix @ np.kron(state.conj(), state)).reshape(len(state), -1, order="F")
        basis = reduce(np.kron, EIGENSTATES[meas][::-1])
        result.append(np.einsum("oi,ij,oj->o", basis.conj(), output, basis).real)
    return np.clip(result, 0, None)


def sampled(channel, settings, shots, rng):
    """Return the outcomes of the settings, as a list of arrays; ``shots`` may differ by setting."""
    chances = born(channel, *settings)
    width = settings[0].shape[1]
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    bits = np.arange(2**width)[:, None] >> np.arange(width) & 1
    return [np.repeat(bits, row, axis=0) for row in counts]


def within(estimate, truth, sigmas=4.5):
    """Whether every real and imaginary part is within its error bars."""
    gap, error = np.asarray(estimate.value - truth, complex), np.asarray(estimate.stderr, complex)
    slack = 1e-9
    return bool(
        np.all(np.abs(gap.real) <= sigmas * error.real + slack)
        and np.all(np.abs(gap.imag) <= sigmas * error.imag + slack)
    )
