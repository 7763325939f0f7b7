import numpy as np
import pytest
from scipy.stats import chisquare

from qiskit_lowdeg._snapshots.drawing import draw


def test_depths_interleave_and_calibration_is_measured_as_prepared():
    settings = draw(5, 9, range(3), seed=1)
    assert settings.repetitions.tolist() == [0, 1, 2] * 3
    assert np.array_equal(settings.prep_basis[::3], settings.meas_basis[::3])
    assert settings == draw(5, np.int64(9), np.arange(3), seed=1)
    assert settings != draw(5, 9, range(3), seed=2)


def test_draws_follow_the_design_and_are_uniform_elsewhere():
    table = np.arange(1, 82) / np.arange(1, 82).sum()
    settings = draw(3, 40_000, 1, seed=3, design={(1, (0, 2)): table})
    choices = 3 * settings.prep_basis.astype(int) + settings.meas_basis
    assert chisquare(np.bincount(choices[:, 0] + 9 * choices[:, 2]), 40_000 * table).pvalue > 1e-4
    free = 4 * choices[:, 1] + 2 * settings.prep_sign[:, 1] + settings.meas_sign[:, 1]
    assert chisquare(np.bincount(free, minlength=36)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("num_settings", "repetitions", "message"),
    [
        (3, (0, 1), "too few for an error bar"),
        (10.0, 1, "must be an integer"),
        (10**12, 1, "past the limit"),
        (10, (), "empty"),
        (10, (1, -1), "at least 0"),
        (10, (1, 5000), "at most 4096"),
    ],
)
def test_bad_requests_are_named(num_settings, repetitions, message):
    with pytest.raises(ValueError, match=message):
        draw(2, num_settings, repetitions, seed=0)
