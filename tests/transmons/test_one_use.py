"""How the benchmark judges a run, and how it runs the peers."""

import numpy as np
import pytest

from benchmarks import one_use
from benchmarks._on_transmons import measure
from benchmarks._transmons import Device


def test_a_run_is_compared_with_the_truth_term_by_term():
    device = Device(**one_use.PLAIN, gate_z={(1, 0): 0.1}, gate_zz=-0.2)
    noise = measure(one_use.CZ, device, num_settings=400, shots=32, repetitions=(0, 1, 2, 4))
    truth = device.truth(one_use.CZ)
    found = one_use.compared(noise, truth)
    assert sorted(found["angles"][:, 2]) == pytest.approx([-0.2, 0, 0, 0, 0.1], abs=1e-4)
    assert found["CZ"][0, 2] == pytest.approx(0.1**2 / 4 + 0.2**2 / 4 + 1.4e-3, rel=0.01)
    value, stderr, true = np.concatenate([found[name] for name in ("CZ", "idle", "angles")]).T
    assert np.all(np.abs(value - true) < 4 * stderr)
    assert not one_use.false_rotations(noise, truth)
    other = Device(ideal=True, gate_zz=-0.2).truth(one_use.CZ)
    assert [text.split(",")[0] for text in one_use.false_rotations(noise, other)] == ["Z on [1]"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "settings"), [("layer_fidelity", ((1, 16), 6)), ("noise_learning", ((0, 8), 4))]
)
def test_each_peer_finds_depolarising_noise_and_its_reference_does_not(method, settings):
    pytest.importorskip("qiskit_noise_learning")
    from benchmarks._peers import on_transmons

    device = Device(ideal=True, gate_depolarising=0.02, misread_0=0.005, misread_1=0.005)
    fidelities = getattr(on_transmons, method)(device, 100_000, *settings)[..., 0]
    # 25,000 shots at depth 16 give the CZ's fidelity to about 3e-4.
    assert fidelities == pytest.approx(np.array([[0.98, 1], [1, 1]]), abs=1.2e-3)
