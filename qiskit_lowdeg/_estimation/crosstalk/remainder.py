"""What the crosstalk that is too weak to be fitted adds up to, over all pairs of blocks.

No single term is significant, but there may be one on every link of a device. Each result is an
error of the product of the blocks' fidelities, in its logarithm.
"""

from __future__ import annotations

import numpy as np

from qiskit_lowdeg._estimation.crosstalk.layer_fit import LayerFit
from qiskit_lowdeg._estimation.crosstalk.pair_scan import PairScan
from qiskit_lowdeg._estimation.crosstalk.tile import Tile


def remainder(fit: LayerFit, flips: bool) -> tuple[float, float]:
    """Return the effect of the weak rotations, with ``flips`` that of the flips too, and its error.

    An amplified rotation by θ costs each of its blocks k² θ²/4 at depth k. Their fits take that for
    their own noise, many times the θ²/4 that one layer loses. A joint flip is counted twice.
    Both make the product too low, by the amount returned.
    """
    total = variance = 0.0
    for scan in fit.scans:
        rest = fit.unfitted(scan)
        left, right = (
            np.array([own.quadratic_gain for b in tile.blocks if (own := fit.blocks[b.block])])
            for tile in (scan.left, scan.right)
        )
        # The rate of any joint error holds a part of the rotations' effect.
        weights = rest * (left[:, None] + right - 1 - flips * scan.quadratic_gain) / 4
        squares, spread = _squared_angles(scan)
        total += np.sum(weights * squares)
        variance += np.sum(weights**2 * spread)
        if flips:
            total += scan.rates.value[:, :, -1, -1][rest].sum()
            variance += np.sum(scan.rates.stderr[:, :, -1, -1][rest] ** 2)
    for pair in fit.pairs.values() if flips else ():
        total += pair.terms.value[1, -1, -1]
        variance += pair.terms.stderr[1, -1, -1] ** 2
    return float(total), float(np.sqrt(max(variance, 0)))


def echoed_loss(fit: LayerFit) -> float:
    """Return the infidelity that the largest joint rotation outside the model would cause.

    If the layer echoes it, the deep rows that fix the blocks' fidelities hold no trace of it.
    """
    angles = [scan.angles.value[fit.unfitted(scan)] for scan in fit.scans]
    for pair in fit.pairs.values():
        weak = pair.terms.value[0] * ~pair.modelled[0]
        angles.append(weak[np.ix_(*(side.listed for side in pair.sides))])
    return float(max(np.abs(own).max(initial=0) for own in angles) ** 2 / 4)


def _squared_angles(scan: PairScan) -> tuple[np.ndarray, np.ndarray]:
    """Return each pair's Σθ² over its amplified terms, and its variance, both without bias."""
    a, b = _kept(scan.left)[:, :, None, :, None], _kept(scan.right)[:, None, :, None]
    amplified = (a[0] * b[0] > 0.9) & (a[1] * b[1] > 0.5)
    squares, variances = scan.angles.value**2 * amplified, scan.angles.stderr**2 * amplified
    spread = 4 * squares * variances - 2 * variances**2
    return np.sum(squares - variances, axis=(2, 3)), np.sum(spread, axis=(2, 3))


def _kept(tile: Tile) -> np.ndarray:
    """Return how much of each Pauli is still itself after one layer, and half the deepest depth."""
    turns = np.array([block.turn for block in tile.blocks])
    powers = [np.linalg.matrix_power(turns, k) for k in (1, tile.data.depths[-1] // 2)]
    return np.diagonal(np.array(powers), axis1=2, axis2=3)[:, :, tile.rows]
