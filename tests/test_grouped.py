"""Errors that keep their correlations, against the algebra of a dense covariance."""

import numpy as np
import pytest

from qiskit_lowdeg._grouped import Grouped
from tests.analysis.cases import cz_layer, measure


def test_arithmetic_follows_the_dense_covariance():
    rng = np.random.default_rng(0)
    deviations, floor, mixing = (
        rng.normal(size=(128, 5)),
        rng.uniform(5, 9, 5),
        rng.normal(size=(5, 3)),
    )
    x = Grouped(rng.uniform(1, 2, 5), deviations, 127).with_floor(floor)
    covariance, unit = deviations.T @ deviations + np.diag(floor**2), np.eye(5)
    cases = [
        (x @ mixing - x[np.array([4, 0, 0])], mixing - unit[:, [4, 0, 0]]),
        ((x @ mixing) @ mixing.T + x, mixing @ mixing.T + unit),
        (x[1].along(mixing[0]) + x[1:4], np.outer(unit[1], mixing[0]) + unit[:, 1:4]),
        (x * x[::-1], unit * x.value[::-1] + unit[::-1] * x.value),
    ]
    for result, slopes in cases:
        np.testing.assert_allclose(result.stderr**2, np.diag(slopes.T @ covariance @ slopes))


@pytest.fixture(scope="module")
def model():
    layer, planted = cz_layer(3)
    return measure(layer, planted, 400, 64, (0, 1, 4), coupling_map=[(1, 2)])._results.model


def test_a_fitted_parameter_less_itself_is_exact(model):
    first, second = model.blocks[0]["rates"], model.blocks[0]["rates"]
    assert first.floor.min() > 0
    np.testing.assert_allclose((first - second).stderr, 0, atol=1e-15)
    np.testing.assert_allclose((first / second).stderr, 0, atol=1e-9)
    (angle,) = model.terms.values()
    assert (angle - angle).stderr == 0 < angle.stderr


def test_the_model_cannot_be_changed(model):
    with pytest.raises(ValueError, match="read-only"):
        model.blocks[0].model.values[0] = 1
    with pytest.raises(AttributeError):
        model.blocks[0].links = ()
