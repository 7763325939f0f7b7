"""The Z angles of one use, from repeated angles that off-resonant errors have shifted.

A coupling whose phase advances by φ in each repetition shifts the levels that it joins by its
infidelity times cot(φ/2). For an unknown φ that is Cauchy's distribution: mostly small, but large
near a resonance. Twirled rows give the angles without a shift, and with more shot noise. Weighing
the two by that distribution gives the mean of the true angles.
"""

from __future__ import annotations

from itertools import product

import numpy as np

# How the angles of IZ, ZI and ZZ move with a leak out of |11⟩, and with a swap of |01⟩ and |10⟩.
_OF_TWO_QUBITS = np.array([[1.0, 1, -1], [1, -1, 0]])
# Cauchy's distribution is a mixture of normal ones. These are their variances and their shares.
_VARIANCES = np.logspace(-1.5, 6, 16)
_SHARES = np.exp(-0.5 / _VARIANCES) / np.sqrt(_VARIANCES)


def weigh_shifted(
    gaps: np.ndarray, repeated: np.ndarray, twirled: np.ndarray, infidelity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Weigh two measurements of the angles of the products of Zs that a gate leaves in place.

    Args:
        gaps: The repeated angles less the twirled ones.
        repeated: The variances of the former.
        twirled: Those of the latter.
        infidelity: That of the errors that do not add up.

    Returns:
        The matrix G for which the repeated angles less G × ``gaps`` are the best estimate; and, as
        rows, the independent errors that it has beyond those of the two measurements.
    """
    directions = _OF_TWO_QUBITS if len(gaps) == 3 else np.eye(len(gaps))
    cases = np.array(list(product(range(len(_VARIANCES)), repeat=len(directions))), dtype=int)
    shifted = directions.T * (infidelity**2 * _VARIANCES[cases])[:, None] @ directions
    shifted += np.diag(repeated)
    inverses = np.linalg.inv(shifted + np.diag(twirled))
    logarithms = (np.linalg.slogdet(inverses)[1] - inverses @ gaps @ gaps) / 2
    chances = _SHARES[cases].prod(axis=1) * np.exp(logarithms - logarithms.max())
    chances /= chances.sum()
    gains = shifted @ inverses
    gain = np.tensordot(chances, gains, 1)
    spread, rest = (gains - gain) @ gaps, np.eye(len(gaps)) - gain
    covariance = gain * twirled + spread.T * chances @ spread
    covariance -= rest * repeated @ rest.T + gain * twirled @ gain.T
    variances, axes = np.linalg.eigh(covariance)
    return gain, (axes * np.sqrt(variances.clip(0))).T
