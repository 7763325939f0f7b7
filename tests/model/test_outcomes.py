"""The model's mean outcomes and their derivatives, against density matrices."""

from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_lowdeg._limits import LARGEST_MODEL_ERROR
from qiskit_lowdeg._model import environment
from qiskit_lowdeg._model import outcomes as outcome_module
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._row_kinds import ROW_KINDS
from tests.model import dense
from tests.model.cases import (
    CASES,
    SIZES,
    add_random,
    ideal_models,
    layer_of,
    link_to,
    predict,
    settings_at,
)

GENERATOR = ["angles", "rates", "shifts", "coherences"]
MEASUREMENT = ["preparation", "contrast", "offset", "tilt", "joint"]
every_case = pytest.mark.parametrize(("gate", "interleave", "site"), CASES)


def assert_matches(model, links, settings, tolerance):
    expected = dense.parities(model, links, settings)
    np.testing.assert_allclose(predict(model, links, settings)[0], expected, rtol=0, atol=tolerance)


def last_z(model):
    return "Z" + "I" * (model.width - 1)


@every_case
@pytest.mark.parametrize("depth", [0, 1, 7])
def test_one_block_is_exact_however_large_its_errors(gate, interleave, site, depth):
    rng, layer = np.random.default_rng(0), layer_of(gate)
    (model,) = ideal_models(layer, site)
    model = add_random(add_random(model, GENERATOR, rng, 20), MEASUREMENT, rng)
    assert_matches(model, [], settings_at(layer, depth, interleave), 2e-5)


def test_rounding_stays_small_at_great_depth():
    rng, layer = np.random.default_rng(1), layer_of("ecr")
    model = add_random(ideal_models(layer, "after")[0], GENERATOR, rng, 0.1)
    assert_matches(model, [], settings_at(layer, 128, None, 20), 2e-5)


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
@pytest.mark.parametrize("site", ["after", "before"])
def test_zz_with_two_neighbours_is_exact_at_any_angle(interleave, site):
    """The block is in the middle, and its neighbours' flips and decay change what it sees."""
    rng, layer = np.random.default_rng(2), QuantumCircuit(4)
    layer.cz(1, 2)
    left, model, right = ideal_models(layer, site)
    model = add_random(model, [*MEASUREMENT, "polarisation"], rng)
    left, right = (
        add_random(neighbour, ["rates", "preparation"], rng, 10).with_values(shifts=[0, 0, 2e-3])
        for neighbour in (left, right)
    )
    links = [link_to(left, {("IZ", "Z"): 0.9}), link_to(right, {("ZI", "Z"): -0.4})]
    assert_matches(model, links, settings_at(layer, 9, interleave), 2e-5)


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
@pytest.mark.parametrize("site", ["after", "before"])
def test_a_neighbour_whose_gate_moves_z_is_followed(interleave, site):
    rng, layer = np.random.default_rng(3), QuantumCircuit(3)
    layer.sx(0)
    layer.ecr(2, 1)
    model, neighbour = (add_random(x, ["rates"], rng) for x in ideal_models(layer, site))
    link = link_to(neighbour, {("Z", "IZ"): 0.2, ("X", "ZI"): -0.1})
    assert_matches(model, [link], settings_at(layer, 6, interleave), 2e-5)


@pytest.mark.parametrize(("gate", "interleave"), [("idle", None), ("cz", "z"), ("cx", None)])
def test_slow_noise_is_a_normal_average_over_shots(gate, interleave):
    """With σk up to a half, coherences fall by a tenth, and four nodes average to 10⁻⁵."""
    rng, layer = np.random.default_rng(4), layer_of(gate)
    model = add_random(ideal_models(layer, "after")[0], ["slow_noise"], rng, 10)
    assert_matches(model, [], settings_at(layer, 13, interleave), 3e-5)


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
@pytest.mark.parametrize("site", ["after", "before"])
def test_a_leaked_qubit_stays_in_one_and_reads_one(interleave, site):
    """A tenth leaks in all. The model is of first order in the leak λ of one layer."""
    rng, layer, depth = np.random.default_rng(5), layer_of("cz"), 32
    model = add_random(ideal_models(layer, site)[0], MEASUREMENT, rng)
    model = model.with_values(leakage=[2e-3, 1e-3])
    assert_matches(model, [], settings_at(layer, depth, interleave), 8 * depth * 2e-3**2)


def with_every_error(gate, interleave, site):
    """Return a block and its link to a spectator, with all errors of a typical device at once."""
    rng, layer = np.random.default_rng(6), layer_of(gate, spectators=1)
    model, neighbour = ideal_models(layer, site)
    # A twirl makes slow noise a Z flip, so it has no parameter there.
    kinds = [kind for kind in SIZES if (kind, interleave) != ("slow_noise", "twirl")]
    model = add_random(model, kinds, rng)
    neighbour = add_random(neighbour, ["angles", "rates", "preparation"], rng)
    link = link_to(neighbour, {(last_z(model), "Z"): 0.02, ("Y" * model.width, "X"): -0.01})
    return model, link, kinds, settings_at(layer, 5, interleave)


@pytest.fixture
def whole_environment(monkeypatch):
    """Carry every Pauli of the neighbour, however small its part."""
    for module in environment, outcome_module:
        monkeypatch.setattr(module, "LARGEST_MODEL_ERROR", 1e-6)


@every_case
def test_what_the_environment_leaves_out_is_within_the_stated_limit(gate, interleave, site):
    model, link, _, settings = with_every_error(gate, interleave, site)
    assert_matches(model, [link], settings, LARGEST_MODEL_ERROR)


@every_case
@pytest.mark.usefixtures("whole_environment")
def test_all_errors_together(gate, interleave, site):
    """They move the outcomes by about 0.2. The model lacks some products of two of them."""
    model, link, _, settings = with_every_error(gate, interleave, site)
    assert_matches(model, [link], settings, 1e-3)


@every_case
@pytest.mark.usefixtures("whole_environment")
def test_derivatives_match_finite_differences_of_the_density_matrices(gate, interleave, site):
    """Each kind of parameter is moved along a random direction.

    The derivatives by slow noise, leakage and the links' angles are of lowest order in the other
    errors, which add up to about 0.1 here. That slows the fit a little, and does not bias it.
    """
    model, link, kinds, settings = with_every_error(gate, interleave, site)
    rng, size, step = np.random.default_rng(7), model.layout.size, 1e-7
    slopes, start = predict(model, [link], settings)[1], dense.parities(model, [link], settings)
    places = {kind: getattr(model.layout, kind).ravel() for kind in kinds}
    places |= {"polarisation": model.layout.polarisation[:1], "links": size + np.arange(2)}
    if model.width == 1:  # it has no pair of detectors
        del places["joint"]
    for kind, moved in places.items():
        direction = np.zeros(slopes.shape[2])
        direction[moved] = rng.normal(size=len(moved))
        changed = replace(model, values=model.values + step * direction[:size])
        changed_link = replace(link, angles=link.angles + step * direction[size:])
        expected = (dense.parities(changed, [changed_link], settings) - start) / step
        error = np.linalg.norm(slopes @ direction - expected) / np.linalg.norm(expected)
        assert error < (0.1 if kind in ("slow_noise", "leakage", "links") else 0.01), kind


@pytest.mark.parametrize("gate", ["cz", "ecr", "sx"])
@pytest.mark.parametrize("site", ["after", "before"])
@pytest.mark.parametrize("depth", [0, 1, 6])
def test_settings_that_share_an_evolution_match_the_density_matrices(gate, site, depth):
    """The link adds up to 0.03 at most, and the derivatives by the block's parameters leave it out.

    That weighs more in the one by the preparation, most of which cancels against the contrast. The
    link's own derivative is of lowest order in the other errors.
    """
    rng, layer = np.random.default_rng(9), layer_of(gate, spectators=1)
    model, neighbour = ideal_models(layer, site)
    model = add_random(model, [*GENERATOR, *MEASUREMENT], rng)
    link = link_to(neighbour, {(last_z(model), "Z"): 0.005})
    settings = settings_at(layer, depth, None)
    slopes = OutcomeModel(model, [link], depth, ROW_KINDS[None]).predict(settings, np.arange(60))[1]
    assert slopes.inputs.shape[1] == (4**model.width if depth else 1)  # the shared evolution's form
    assert_matches(model, [link], settings, 1e-4)
    start, step = dense.parities(model, [link], settings), 1e-7
    for kind in [*GENERATOR, "preparation", "contrast", "offset", "tilt", "link"]:
        direction = np.zeros(model.layout.size + 1)
        moved = [-1] if kind == "link" else getattr(model.layout, kind).ravel()
        direction[moved] = rng.normal(size=len(moved))
        changed = replace(model, values=model.values + step * direction[:-1])
        changed_link = replace(link, angles=link.angles + step * direction[-1])
        expected = (dense.parities(changed, [changed_link], settings) - start) / step
        error = np.linalg.norm(slopes.along(direction[:, None])[:, :, 0] - expected)
        share = 0.1 if kind in ("link", "preparation") else 0.03
        assert error < share * np.linalg.norm(expected) + 1e-4, kind


@pytest.mark.parametrize(("depth", "interleave"), [(0, None), (3, None), (3, "twirl")])
def test_sums_of_factored_derivatives_match_plain_ones(depth, interleave):
    rng, layer = np.random.default_rng(10), layer_of("cz")
    model = add_random(ideal_models(layer, "after")[0], SIZES, rng)
    outcomes, settings = (
        OutcomeModel(model, [], depth, ROW_KINDS[interleave]),
        settings_at(layer, depth, interleave),
    )
    examples = outcomes.alike(settings, np.arange(60))[0]
    slopes = outcomes.predict(settings, examples)[1]
    plain = slopes.along(np.eye(model.layout.size)).astype(float)
    roots = np.triu(rng.normal(size=(len(examples), 3, 3)))
    whitened = (roots @ plain).reshape(-1, model.layout.size)
    np.testing.assert_allclose(
        slopes.information(roots), whitened.T @ whitened, rtol=1e-4, atol=1e-2
    )
    rows, groups = rng.integers(len(examples), size=90), rng.integers(5, size=90)
    pulls = rng.normal(size=(90, 3))
    expected = (groups == np.arange(5)[:, None]) @ np.einsum("rs,rsp->rp", pulls, plain[rows])
    np.testing.assert_allclose(slopes.pulled(pulls, rows, groups, 5), expected, atol=1e-4)


@pytest.mark.parametrize("interleave", [None, "z", "twirl"])
def test_settings_of_one_kind_have_one_prediction(interleave):
    rng, layer = np.random.default_rng(8), layer_of("sx", spectators=1)
    model, neighbour = (add_random(x, SIZES, rng) for x in ideal_models(layer, "after"))
    outcomes = OutcomeModel(
        model, [link_to(neighbour, {("Z", "Z"): 0.3})], 3, ROW_KINDS[interleave]
    )
    settings, rows = settings_at(layer, 3, interleave, 600), np.arange(600)
    examples, kind = outcomes.alike(settings, rows)
    assert (len(examples) < len(rows)) == (interleave != "twirl")
    every, shared = (outcomes.predict(settings, x)[1].columns for x in (rows, examples))
    np.testing.assert_allclose(shared[kind], every, atol=1e-5)
