"""The point about which the likelihood is expanded: the estimate, without what noise explains.

The weights of the outcomes come from this point. Taken from the estimate itself, they would follow
the few rare events that a run holds, and bias every rate downwards. The estimate is one linear step
from here, so nothing is shrunk in what is reported.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._model.parameters import Layout

# A linear step is accurate over a few standard errors. A deviation is kept in part from the first
# of these scores, and whole from the second; a ramp, unlike a threshold, lets the iteration settle.
_SCORES = 2.5, 3.5
_MANY_SCORES = 3.5, 4.5  # the same for the coherences, of which there are up to 204
# An angle that adds up to more than about this is kept even if noise explains it, in radians.
_LARGE_ANGLES = 0.1, 0.2


def pilot_point(
    places: Layout,
    estimate: np.ndarray,
    covariance: np.ndarray,
    sampling_variance: np.ndarray,
    accumulation: np.ndarray | None = None,
) -> np.ndarray:
    """Return the estimate with insignificant errors at zero, and insignificantly unequal rates equal.

    Args:
        places: Where the parameters stand.
        estimate: Their values.
        covariance: Their covariance.
        sampling_variance: The part of each one's variance that is due to the shots.
        accumulation: Before a new depth is added, the maps from the angles to their sums there.
    """
    point = estimate.copy()
    # Repetition fixes some combinations far better than others, so each is judged on its own.
    variances, axes = np.linalg.eigh(covariance[np.ix_(places.angles, places.angles)])
    along = estimate[places.angles] @ axes
    kept = _ramp(along, variances, _SCORES)
    if accumulation is not None:
        sums = along * np.linalg.norm(accumulation @ axes, axis=1).max(axis=0)
        kept = np.maximum(kept, _ramp(sums, 1.0, _LARGE_ANGLES))
    point[places.angles] = axes @ (kept * along)

    count, mean = len(places.rates), estimate[places.rates].mean()
    centring = np.eye(count) - 1 / count
    variances, axes = np.linalg.eigh(
        centring @ covariance[np.ix_(places.rates, places.rates)] @ centring
    )
    along = (estimate[places.rates] - mean) @ axes
    point[places.rates] = max(mean, 0) + axes @ (along * _ramp(along, variances, _SCORES))

    # A gate that swaps its qubits shows only the sum of their slow noise.
    variances, axes = np.linalg.eigh(covariance[np.ix_(places.slow_noise, places.slow_noise)])
    along = estimate[places.slow_noise] @ axes
    point[places.slow_noise] = axes @ (along * _ramp(along, variances, _SCORES))

    single = np.concatenate(
        [places.shifts, places.leakage, places.joint]
        + [x.ravel() for x in (places.contrast[:, 1:], places.offset, places.tilt)]
    )
    point[single] *= _ramp(estimate[single], sampling_variance[single], _SCORES)
    for never_negative in places.slow_noise, places.leakage:  # they would grow without bound
        point[never_negative] = np.maximum(point[never_negative], 0)
    many = places.coherences
    point[many] *= _ramp(estimate[many], sampling_variance[many], _MANY_SCORES)
    return point


def _ramp(
    values: np.ndarray, variances: np.ndarray | float, ends: tuple[float, float]
) -> np.ndarray:
    return np.interp(np.abs(values) / np.sqrt(np.maximum(variances, 1e-300)), ends, (0, 1))
