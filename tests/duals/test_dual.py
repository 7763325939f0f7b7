import numpy as np
import pytest
from qiskit.circuit import library as gates
from qiskit.quantum_info import PTM, Operator, SuperOp, random_quantum_channel, random_unitary

from qiskit_lowdeg._duals.designs import suited_choices
from qiskit_lowdeg._duals.dual import Undetermined, moments, noise_functionals, shared_dual
from qiskit_lowdeg._duals.frame import cell_probabilities, uniform_cells
from qiskit_lowdeg._paulis import chi_functionals, walsh
from tests.exact import born, chi_of, every_setting


def ptm_of(gate):
    return PTM(Operator(gate)).data.real


def dual_values(gate, left, right, site="after", shadow=False, cells=None, contrast=None):
    """Return g[cell, outcome, entry]."""
    ptm, width = ptm_of(gate), gate.num_qubits
    functionals = noise_functionals(chi_functionals(left, right, width), ptm, site)
    dual = shared_dual(0 * ptm if shadow else ptm, cells, contrast)
    return walsh(width) @ dual.estimator(functionals)(np.arange(18**width))


@pytest.mark.parametrize("width", [1, 2])
@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("kind", ["paper", "shadow", "tuned"])
def test_the_sum_over_all_outcomes_is_chi(width, site, kind):
    gate = random_unitary(2**width, seed=width)
    noise = SuperOp(random_quantum_channel(2**width, seed=7))
    noisy = noise.dot(gate) if site == "after" else noise.compose(gate)
    left, right = np.divmod(np.arange(16**width), 4**width)
    cells, contrast = uniform_cells(width), None
    if kind == "tuned":
        cells = cell_probabilities(suited_choices(ptm_of(gate), "balanced"))
        contrast = np.full(width, 0.95)
    values = dual_values(gate, left, right, site, kind == "shadow", cells, contrast)
    mean = np.einsum("c,co,coe->e", cells, born(noisy, *every_setting(width)), values)
    np.testing.assert_allclose(mean, chi_of(noise).ravel(), atol=1e-9)


def second_moments(gate, left, right, shadow=False, noisy=None):
    chances = born(noisy or Operator(gate), *every_setting(gate.num_qubits))
    squares = np.abs(dual_values(gate, left, right, shadow=shadow)) ** 2
    return np.einsum("co,coe->e", chances, squares) / len(chances)


@pytest.mark.parametrize(
    ("gate", "expected", "shadow"),
    [
        (gates.IGate(), [1, 1.575, 0, 1.125], 2.125),
        (gates.TGate(), [1.5625, 1.5, 0.5625, 0.5625], 2.125),
        (gates.CZGate(), [1, None, 0, None], 3.234375),
        (gates.CXGate(), [1, None, 0, None], 3.234375),
        (gates.iSwapGate(), [1, None, 0, None], 3.234375),
        (gates.RZZGate(0.3), [1.13114, None, None, None], 4.4037),
        (gates.iSwapGate().power(0.5), [1.440442, None, None, None], 3.5547),
    ],
)
def test_second_moments_on_the_noiseless_gate(gate, expected, shadow):
    found = second_moments(gate, [0, 0, 1, 1], [0, 1, 1, 2])
    for value, reference in zip(found, expected, strict=True):
        assert reference is None or value == pytest.approx(reference, abs=1e-5)
    assert second_moments(gate, [0], [0], shadow=True)[0] == pytest.approx(shadow, abs=1e-4)


def test_the_tie_is_broken_for_weak_noise():
    any_pauli = PTM(np.diag([1] + [-1 / 15] * 15))
    noisy = any_pauli.dot(Operator(gates.CZGate()))
    assert second_moments(gates.CZGate(), [0], [0], noisy=noisy)[0] == pytest.approx(
        4.529, abs=1e-3
    )


def test_equal_blocks_share_a_solve():
    assert shared_dual(ptm_of(gates.CZGate())) is shared_dual(ptm_of(gates.CPhaseGate(np.pi)))


@pytest.mark.parametrize("gate", [gates.CCXGate(), random_unitary(16, seed=3)], ids=["ccx", "su16"])
@pytest.mark.slow
def test_wide_blocks_are_unbiased_and_beat_the_shadow(gate):
    width, ptm = gate.num_qubits, ptm_of(gate)
    noise = random_quantum_channel(2**width, rank=2, seed=4)
    functionals = chi_functionals([0], [0], width) @ ptm
    squares = []
    for guess in ptm, 0 * ptm:
        coefficients = shared_dual(guess).estimator(functionals)(np.arange(18**width))
        mean = moments(coefficients, PTM(noise).data.real @ ptm)[0].mean()
        assert mean == pytest.approx(chi_of(noise)[0, 0].real, abs=1e-7)
        squares.append(moments(coefficients, ptm)[1].mean())
    assert 1 < squares[0] < squares[1] / 2


def test_an_entry_that_the_design_cannot_see_is_refused():
    dual = shared_dual(np.eye(4), cell_probabilities(np.eye(3).ravel() / 3))
    assert dual.estimator(chi_functionals([0], [0], 1))(np.arange(18)).shape == (18, 2, 1)
    with pytest.raises(Undetermined):
        dual.estimator(chi_functionals([0], [3], 1))


def test_the_designs_save_shots_on_cz():
    gate = gates.CZGate()
    noisy = PTM(np.diag([1] + [1 - 0.005 * 16 / 15] * 15)).dot(Operator(gate))
    chances = born(noisy, *every_setting(2))[:, :, None]

    def variances(cells):
        paulis = np.arange(16)
        values = dual_values(gate, [*paulis, *0 * paulis[1:]], [*paulis, *paulis[1:]], cells=cells)
        values = np.concatenate([values[..., :16].real, values[..., 16:].imag], axis=-1)
        spread = cells @ (np.sum(chances * values**2, 1) - np.sum(chances * values, 1) ** 2)
        return np.array([spread[0], spread[1:16].mean(), spread[16:].mean()])

    uniform = variances(uniform_cells(2))
    np.testing.assert_allclose(uniform, [0.0276, 0.0243, 1.25], rtol=0.01)
    balanced, pauli = (
        variances(cell_probabilities(suited_choices(ptm_of(gate), name)))
        for name in ("balanced", "pauli")
    )
    assert uniform[0] / balanced[0] > 1.7
    assert balanced[2] / uniform[2] < 1.2
    assert np.all(uniform[:2] / pauli[:2] > 3)
