"""Paulis between the repetitions: small versions of the benchmarks against the peers."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg.simulation import PlantedNoise
from tests.analysis.cases import DEPTHS, assert_standard_normal, cz_layer, measure, term
from tests.devices import device
from tests.exact import within

PAULIS = [(a + b, (0, 1)) for a in "XYZ" for b in "XYZ"]
PAULIS += [(a, (qubit,)) for a in "XYZ" for qubit in (0, 1)]


def rotated_cz():
    layer, planted = cz_layer(2)
    angles = dict(zip(PAULIS, np.random.default_rng(0).normal(0, 0.004, 15), strict=True))
    for (pauli, qubits), angle in angles.items():
        planted.add_rotation(pauli, qubits, angle)
    return layer, planted.add_readout_error(0.01), angles


def test_z_frames_amplify_all_fifteen_angles():
    layer, planted, angles = rotated_cz()
    table = measure(layer, planted, 2000, 500, DEPTHS, interleave="z").errors()
    rows = [term(table, "coherent", *key) for key in angles]
    assert all(row.amplified for row in rows)
    assert np.sqrt(np.mean([row.stderr**2 for row in rows])) < 4.5e-4
    truth = angles.values()
    assert_standard_normal([(r.value - x) / r.stderr for r, x in zip(rows, truth, strict=True)])


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
def test_amplified_names_the_angles_whose_error_falls_as_one_over_the_depth(interleave):
    layer, planted, _ = rotated_cz()
    once = measure(layer, planted, 1400, 128, interleave=interleave).errors()
    repeated = measure(layer, planted, 1400, 128, DEPTHS, interleave=interleave).errors()
    gains = {}
    for key in PAULIS:
        before, after = (term(table, "coherent", *key) for table in (once, repeated))
        gains.setdefault(after.amplified, []).append(before.stderr / after.stderr)
    assert len(gains.get(True, [])) == {None: 3, "z": 15, "twirl": 0}[interleave]
    # The depths' mean square is 14², against 0.7², and a twirl's walk gains the root of that.
    assert min(gains.get(True, [np.inf])) > 7 > max(gains.get(False, [0]))


def test_a_twirl_jumps_from_one_layer_to_many():
    layer, planted = cz_layer(2)
    planted.add_rotation("ZZ", [0, 1], 0.03).add_readout_error(0.01).add_preparation_error(0.005)
    noise = measure(layer, planted, 1400, 192, (0, 1, *[128] * 6), "pauli", interleave="twirl")
    assert within(noise.process_fidelity, planted.process_fidelity, sigmas=3.5)
    assert noise.process_fidelity.stderr < 4e-5
    assert not noise.gates().flag.any()


def test_a_twirl_without_a_coupling_map_allows_for_zz_that_it_does_not_find():
    planted = device("quiet", 8, 16, zz=0.04, spread=1)
    depths = (0, 1, 16, 32)
    noise = measure(planted.layer, planted.noise, 600, 32, depths, interleave="twirl")
    assert not noise.errors().query("crosstalk").significant.any()
    assert within(noise.process_fidelity, planted.noise.process_fidelity, sigmas=3.5)
    assert noise.process_fidelity.stderr > 1.5 * np.linalg.norm(noise.gates().infidelity_stderr)


def test_a_twirl_under_strong_zz_and_slow_noise():
    """One layer hardly shows an angle's sign, while great depths show its square very well."""
    planted = device("quiet", 7, 14, zz=0.03, slow_noise=0.01, spread=1)
    depths, options = (0, 1, 16, 64, 64), {"interleave": "twirl", "coupling_map": planted.couplers}
    noise = measure(planted.layer, planted.noise, 1500, 64, depths, "pauli", **options)
    gates, table = noise.gates(), noise.errors()
    truth = [1 - planted.noise.marginal(qubits)[0, 0].real for qubits in gates.qubits]
    assert_standard_normal((gates.infidelity - truth) / gates.infidelity_stderr)
    assert gates.infidelity_stderr.max() < 1.5e-4
    assert not gates.flag.any()
    rows = [(term(table, "coherent", "ZZ", pair), angle) for pair, angle in planted.zz.items()]
    assert_standard_normal([(row.value - angle) / row.stderr for row, angle in rows])


def test_angles_that_only_the_greatest_depth_resolves_make_no_misfit():
    """The shallower depths must then be modelled again, with the squares of those angles."""
    planted, couplers = PlantedNoise(10).add_readout_error(0.01), [(q, q + 1) for q in range(9)]
    for pair in couplers:
        planted.add_rotation("ZZ", pair, 0.03)
    depths, options = (0, 1, 16, 64, 64, 64), {"interleave": "twirl", "coupling_map": couplers}
    noise = measure(QuantumCircuit(10), planted, 3900, 64, depths, "pauli", **options)
    assert not noise.gates().flag.any()


@pytest.mark.parametrize("seed", [6, 23])
def test_a_shared_angle_that_one_layer_leaves_open_does_not_run_away(seed):
    """In these runs no setting of depth 1 shows one ZZ. They once gave 5% and 3%."""
    planted = PlantedNoise(3).add_readout_error(0.005)
    for qubit, pauli in product(range(3), "XYZ"):
        planted.add_pauli_error(pauli, [qubit], 7e-5)
    options = {"interleave": "twirl", "coupling_map": [(0, 1), (1, 2)]}
    noise = measure(
        QuantumCircuit(3), planted, 400, 256, (0, 1, 128, 128), "pauli", seed, **options
    )
    gates = noise.gates()
    assert np.all(np.abs(gates.infidelity - 2.1e-4) < 4 * gates.infidelity_stderr)
    assert gates.infidelity_stderr.max() < 1e-4
    assert not gates.flag.any()
    assert not noise.errors(1e-3).query("crosstalk").significant.any()
