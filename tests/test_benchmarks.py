"""The benchmarks' own logic: the bounds, the planted truth, the peers' data and the command."""

from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Chi, Operator, Statevector, SuperOp
from qiskit_aer.primitives import SamplerV2
from scipy.linalg import expm

from benchmarks import __main__ as command
from benchmarks import _cramer_rao as dense
from benchmarks import _ours, bound, devices
from benchmarks._cases import (
    DEEP,
    Case,
    cz_layer,
    depolarising,
    generator_terms,
    over_rotated,
    pauli_channel,
    rotation,
)
from benchmarks._measure import (
    PEER_CACHE,
    WITHOUT_PEERS,
    Runs,
    against,
    covered,
    isolated,
    mean_square,
    peer_runs,
    scientific,
)
from benchmarks._peers import aer, tomography
from benchmarks._test_devices import device
from qiskit_lowdeg import draw_settings, estimate_noise
from qiskit_lowdeg.simulation import simulate

RATES = np.linspace(0.0005, 0.004, 15)


@pytest.fixture(scope="module")
def slopes():
    return dense.chi_slopes()


@pytest.mark.parametrize(
    ("covariance", "expected"),
    [(dense.covariance, [0.0276, 0.0243, 1.25]), (dense.shadow_covariance, [2.24, 2.45, 1.54])],
)
def test_variances_of_one_use(covariance, expected, slopes):
    """The fidelity, the mean Pauli rate and the mean Im χ[I,P], against reference values."""
    kinds = slopes[0, 0].real, np.einsum("aai->ai", slopes)[1:].real, slopes[0, 1:].imag
    matrix = covariance(bound.NOISE)
    assert [dense.variances(matrix, kind).mean() for kind in kinds] == pytest.approx(
        expected, 0.006
    )


@pytest.mark.parametrize(
    ("depths", "expected"),
    [((0, 1, 1), [0.86, 2.08, 3.38, 2.88]), (DEEP, [0.074, 0.17, 0.19, 3.91])],
)
def test_bounds_with_learned_readout(depths, expected, slopes):
    """The reference values are for calibration in uniformly drawn bases."""
    matrix = dense.covariance(bound.NOISE, depths, {0: np.full(81, 1 / 81)}, 0.01)
    angles = [slopes[0, dense.LABELS.index(label)].imag * 2 for label in ("ZZ", "ZI", "XI")]
    found = np.sqrt(dense.variances(matrix, np.array([slopes[0, 0].real, *angles])))
    assert found == pytest.approx(expected, rel=0.02)


def test_free_axes_cost_an_intercept():
    """A Z angle is then the slope of a line that need not pass through the origin."""
    case = Case((bound.NOISE,), 0.01)
    ratio = bound.bounds(case, DEEP, "uniform", misaligned=True) / bound.bounds(
        case, DEEP, "uniform"
    )
    assert ratio[dense.LABELS.index("ZI")] > 1.4
    assert ratio[dense.LABELS.index("ZZ")] == pytest.approx(1, abs=0.02)


def test_generator_slopes_match_finite_differences():
    case = cz_layer(1)
    ptm = PTM(case.channels[0]).data.real
    change = 1e-7 * np.random.default_rng(0).normal(size=(16, 16))
    moved = bound.true_terms(Case((SuperOp(PTM(ptm + change)),))) - bound.true_terms(case)
    angles, rates = dense.generator_slopes(case.channels[0])
    assert moved[1:16] == pytest.approx(angles @ change.ravel(), abs=1e-11)
    assert moved[16:] == pytest.approx(rates @ change.ravel(), abs=1e-10)


def test_our_terms_are_in_the_order_of_the_truth():
    unitary = Operator(expm(-0.05j * Operator.from_label("XZ").data))
    case = Case((SuperOp(unitary).compose(pauli_channel(RATES)),))
    truth = bound.true_terms(case)
    assert truth[dense.LABELS.index("XZ")] == pytest.approx(0.1, rel=0.01)
    assert truth[16:] == pytest.approx(RATES, abs=1e-4)
    data = _ours.snapshots(case, 2000, 512, repetitions=(1,), seed=0)
    values, bars = _ours.terms(data, case)
    assert np.all(np.abs(values - truth) < 4.5 * bars)
    assert 4.5 * bars[16:].max() < np.ptp(RATES) / 2  # so a wrong order would show


def test_one_seed_for_every_call_still_gives_independent_shots():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.measure_all()

    def bits():
        sampler = SamplerV2.from_backend(aer.IndependentAer(0), seed=1)
        return [
            sampler.run([circuit], shots=1).result()[0].data.meas.array.item() for _ in range(30)
        ]

    first = bits()
    assert 5 <= sum(first) <= 25
    assert bits() == first


def test_the_peer_recovers_each_blocks_own_noise():
    """Through the split into blocks, the calibration's share and the removal of the gate."""
    case = Case((*over_rotated(1).channels, depolarising(0.1, 1)), readout=0.03)
    data = tomography.Run(case, 200_000, 6, True, 0.25)(seed=0)
    shots = [sum(datum["counts"].values()) for datum in data]
    assert sum(shots[:2]) == 50_000
    assert sum(shots) == pytest.approx(200_000, abs=len(shots) / 2)
    errors = tomography.chis(data, case, 6, True, rescale_positive=False) - case.chis
    assert np.abs(errors).max() < 0.01  # 4.5 standard errors; unmitigated, the fidelity is off 0.04


def test_the_gate_set_peer_sees_the_planted_gate():
    """Qiskit runs some of its circuits, which checks the qubits' order, the frames and readout."""
    gate_set = pytest.importorskip("benchmarks._peers.gate_set")
    angles = np.linspace(-0.02, 0.03, 15)
    case = Case((rotation(angles),), readout=0.01)
    assert generator_terms(PTM(case.channels[0]).data.real)[0] == pytest.approx(angles)
    circuits = gate_set.design().all_circuits_needing_data
    counts = gate_set.run(case, 10**12 * len(circuits), seed=0)
    for index in np.random.default_rng(0).choice(len(circuits), 12):
        circuit = QuantumCircuit(2)
        for label in circuits[int(index)]:
            if label.name == "Gcphase":
                circuit.cz(0, 1)
                circuit.unitary(case.channels[0].to_operator(), [0, 1])
            elif label.name in ("Gxpi2", "Gypi2"):
                getattr(circuit, f"r{label.name[1]}")(np.pi / 2, 1 - label.qubits[0])
            else:
                circuit.pauli(label.name[1:].upper(), [0, 1])
        confusion = np.array([[0.99, 0.01], [0.01, 0.99]])
        expected = Statevector(circuit).probabilities() @ np.kron(confusion, confusion)
        assert counts[index] / 1e12 == pytest.approx(expected, abs=1e-5)


def test_a_devices_planted_terms_are_those_of_its_generator():
    chip = device("quiet", 0, 2, slow_noise=0.02, decay=0.0)
    ptm = PTM(Chi(4 * chip.noise.marginal([0, 1]))).data.real
    planted = devices.planted_terms(chip)
    for kind, expected in zip(("coherent", "pauli"), generator_terms(ptm), strict=True):
        found = [planted.get((kind, *term), 0.0) for term in _ours.TERMS]
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_term_that_was_not_planted_is_counted_as_false():
    chip = device("quiet", 0, 2)
    chip.noise.add_rotation("X", [0], 0.2)
    settings = draw_settings(chip.layer, 1000, repetitions=(0, 1), seed=0)
    noise = estimate_noise(chip.layer, simulate(chip.layer, chip.noise, settings, 64, seed=1))
    outcome = devices.Outcome([devices.judge(chip, noise)])
    assert outcome.runs_with("terms") == "1 of 1"
    assert [len(outcome.scores(name)) for name in ("gates", "Z", "ZZ", "rates")] == [1, 2, 1, 15]


def test_a_peers_runs_are_kept_only_on_request(tmp_path, monkeypatch):
    calls = []

    def measure(size):
        calls.append(size)
        return Runs(np.arange(size), 0.5, 100.0, 7)

    monkeypatch.delenv(PEER_CACHE, raising=False)
    peer_runs(measure, 2)
    monkeypatch.setenv(PEER_CACHE, str(tmp_path))
    *_, kept = (peer_runs(measure, size) for size in (2, 3, 2))
    assert calls == [2, 2, 3]
    assert (kept.results.tolist(), kept.costs, kept.circuits) == ([0, 1], ["0.50", "100"], 7)


def test_a_peer_that_is_left_out_keeps_its_rows_on_the_page(monkeypatch):
    monkeypatch.setenv(WITHOUT_PEERS, "1")
    assert peer_runs(pytest.fail, "the peer ran") is None
    rows = "| ours | {} |\n| peer, tuned | {} |\n| peer | {} |\n| peer | {} |\n| new | not run |"
    page = f"| peer | 0 |\n<!-- a -->\n{rows.format(1, 2, 3, 4)}\n<!-- /a -->\n| new | 5 |"
    output = rows.format(9, 8, "not run", "not run")
    assert command.with_kept_rows(page, "a", output) == rows.format(9, 8, 3, 4)


def test_a_childs_peak_memory_is_its_own():
    held = np.ones(50_000_000)
    result, small = isolated(sum, [1, 2])
    _, large = isolated(len, "x" * 100_000_000)
    assert result == 3
    assert small < held.nbytes / 1e6 / 2
    assert large > small + 90


def test_a_child_that_fails_or_overruns_is_reported():
    with pytest.raises(RuntimeError, match="int failed"):
        isolated(int, "not a number")
    with pytest.raises(TimeoutError, match="no result after"):
        isolated(sum, range(10**14), limit=0.1)


def test_statistics_and_formats():
    assert mean_square(np.array([[1.0, -1.0], [3.0, 1.0]])) == pytest.approx((3, 2))
    assert [scientific(x) for x in (4.46e-4, -0.0996, np.nan)] == ["4.5e-4", "-1.0e-1", "nan"]
    assert covered([1.9, -2.0, np.nan]) == "1 of 2"
    assert covered([0.0] * 190 + [-3.0] * 10) == "95.0% of 200"
    assert ["missed" in against(x, 1e-3) for x in (9e-4, 2e-3, np.nan)] == [False, True, True]


def test_every_benchmark_has_a_section_on_the_page():
    page = (Path(__file__).parents[1] / "docs" / "performance.md").read_text("utf-8")
    assert {"machine", "bound", "tomography"} <= set(command.names())
    for name in command.names():
        assert "\nfresh\n" in command.replace_section(page, name, "fresh")


def test_update_replaces_only_what_succeeded(tmp_path, monkeypatch, capsys):
    page = tmp_path / "page.md"
    rest = "<!-- /machine -->\nbetween\n<!-- bound -->\nkept\n<!-- /bound -->\n"
    page.write_text(f"before\n<!-- machine -->\nstale\n{rest}")
    run = command.run
    monkeypatch.setattr(command, "run", lambda name, *how: run(name.replace("bound", "x"), *how))
    assert command.main(["bound", "--update", str(page)]) == 1
    text = page.read_text()
    assert text.startswith("before\n<!-- machine -->\n\n")
    assert text.endswith(f"|\n\n{rest}")
    assert f"numpy {np.__version__}" in text
    assert "stale" not in text
    assert "Failed: bound" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "message"), [("nothing", "no benchmark is named nothing"), ("bound", "<!-- bound -->")]
)
def test_bad_requests_are_refused_before_anything_runs(name, message, tmp_path, capsys):
    page = tmp_path / "page.md"
    page.write_text("<!-- machine --><!-- /machine -->")
    with pytest.raises(SystemExit):
        command.main([name, "--update", str(page)])
    output = capsys.readouterr()
    assert message in output.err
    assert not output.out
