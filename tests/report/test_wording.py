import numpy as np
import pytest

from qiskit_lowdeg._report.wording import amount, share


@pytest.mark.parametrize("truth", [0.5, 2, 3, 4])
def test_a_bound_is_rarely_below_the_truth(truth):
    texts = [amount(value, 1, 1) for value in np.random.default_rng(1).normal(truth, 1, 2000)]
    bounds = np.array([float(text.split()[1]) for text in texts if text.startswith("<")])
    assert len(bounds) and np.sum(bounds < truth) < 2000 * 0.025 + 4 * np.sqrt(2000 * 0.025)


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (-0.07, 0.16, "< 31 %"),
        (0.4, 0.4, "not resolved"),
        (np.nan, np.nan, "not resolved"),
        (0.95, 0.2, "95 ± 20 %"),
        (-0.5, 0.1, "-50 ± 10 %"),
    ],
)
def test_a_share_is_quoted_as_far_as_it_is_known(value, stderr, text):
    assert share({"share": value, "share_stderr": stderr}, "share") == text
