"""The point about which the likelihood is expanded: the estimate, without what noise explains.

The weights of the outcomes come from this point. Taken from the estimate itself, they would follow
the few rare events that a run holds, and bias every rate downwards. The estimate is one linear step
from here, so nothing is shrunk in what is reported.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from qiskit_lowdeg._limits import (
    PILOT_ANGLES,
    PILOT_COHERENCE_SCORES,
    PILOT_SCORES,
    PILOT_TWIRL_SCORES,
)
from qiskit_lowdeg._model.layout import Layout
from qiskit_lowdeg._row_kinds import RowKind


def pilot_point(
    places: Layout,
    estimate: np.ndarray,
    covariance: Callable[[np.ndarray], np.ndarray],
    sampling_variance: np.ndarray,
    kind: RowKind,
    accumulation: np.ndarray | None = None,
) -> np.ndarray:
    """Return the estimate, with insignificant errors at zero and similar rates made equal.

    Args:
        places: Where the parameters stand.
        estimate: Their values.
        covariance: Gives the covariance of the parameters in some places.
        sampling_variance: The part of each one's variance that is due to the shots.
        kind: What stands between the repetitions.
        accumulation: Before a new depth is added, the maps from the angles to their sums there.
    """
    point = estimate.copy()
    # Repetition fixes some combinations far better than others, so each is judged on its own.
    variances, axes = np.linalg.eigh(covariance(places.angles))
    along = estimate[places.angles] @ axes
    kept = _ramp(along, variances, PILOT_SCORES if kind.periodic else PILOT_TWIRL_SCORES)
    if accumulation is not None:
        sums = along * np.linalg.norm(accumulation[:, :, 1:] @ axes, axis=1).max(axis=0)
        kept = np.maximum(kept, _ramp(sums, 1.0, PILOT_ANGLES))
    point[places.angles] = axes @ (kept * along)

    count, mean = len(places.rates), estimate[places.rates].mean()
    centring = np.eye(count) - 1 / count
    variances, axes = np.linalg.eigh(centring @ covariance(places.rates) @ centring)
    along = (estimate[places.rates] - mean) @ axes
    point[places.rates] = max(mean, 0) + axes @ (along * _ramp(along, variances, PILOT_SCORES))

    # A gate that swaps its qubits shows only the sum of their slow noise.
    variances, axes = np.linalg.eigh(covariance(places.slow_noise))
    along = estimate[places.slow_noise] @ axes
    point[places.slow_noise] = axes @ (along * _ramp(along, variances, PILOT_SCORES))

    single = np.concatenate(
        [places.leakage, places.joint]
        + [x.ravel() for x in (places.contrast[:, 1:], places.offset, places.tilt)]
    )
    point[single] *= _ramp(estimate[single], sampling_variance[single], PILOT_SCORES)
    for never_negative in places.slow_noise, places.leakage:  # they would grow without bound
        point[never_negative] = np.maximum(point[never_negative], 0)
    many = places.coherences
    point[many] *= _ramp(estimate[many], sampling_variance[many], PILOT_COHERENCE_SCORES)

    # Several coherences shift a qubit's Bloch vector alike, and only their sum is known well. The
    # neighbours need it: a qubit that decays turns their ZZ angle into a Z angle.
    moving = np.flatnonzero(places.shifting.any(axis=0))
    sums = places.shifting[:, moving]
    shifts = sums @ estimate[moving]
    shifts *= _ramp(shifts, np.sum(sums @ covariance(moving) * sums, axis=1), PILOT_SCORES)
    gains = np.diag(places.shifting[:, places.shifts])
    point[places.shifts] += (shifts - sums @ point[moving]) / gains
    return point


def clear_angles(angles: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the shared angles about which to expand under a twirl. The rest count as flips."""
    return angles * _ramp(angles, variances, PILOT_TWIRL_SCORES)


def clear_part(values: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return values as a pilot would hold them: zero where their noise explains them."""
    return values * _ramp(values, variances, PILOT_COHERENCE_SCORES)


def _ramp(
    values: np.ndarray, variances: np.ndarray | float, ends: tuple[float, float]
) -> np.ndarray:
    return np.interp(np.abs(values) / np.sqrt(np.maximum(variances, 1e-300)), ends, (0, 1))
