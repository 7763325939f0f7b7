"""One block's twirled step, fitted to the average over the frames by weighted least squares.

Nothing here expands about an angle, so the fit cannot mistake a rate for an angle's square.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from qiskit_lowdeg._fit.elimination import inverse_root
from qiskit_lowdeg._fit.linearisation import axis_signs, outcome_weights
from qiskit_lowdeg._grouped import NUM_GROUPS
from qiskit_lowdeg._limits import LEAST_FREEDOM, MAX_STEPS, ONE_EVENT
from qiskit_lowdeg._model.fitted import Uncertainty
from qiskit_lowdeg._model.twirl_average import TwirlAverage
from qiskit_lowdeg._rows.twirled_rows import TwirledRows

# The total rate differs from the repeated rows' by no more than its own size plus this. That bound
# matters only where the signal is gone at every twirled depth.
_WIDEST_CHANGE = 0.02
_SETTLED = 1.0  # the fit stops after a step whose χ² is below this
_REWEIGHTINGS = 6  # the weights and the prior then stay as they are, which ends oscillations


@dataclass(frozen=True, eq=False)
class TwirlFit:
    """The parameters of a twirled step.

    Attributes:
        average: The model that names them.
        point: Their values.
        uncertainty: Their errors, if the borrowed parameters were known exactly.
        of_calibration: Their derivatives by ``TwirlAverage.borrowed``.
        decay_pvalue: The chance that single depths differ so much in their total rate, if the decay
            is exponential; NaN with one depth.
        decay_gap: By how much the total rate of that depth differs.
        converged: Whether the steps settled.
        roots: For each row, the matrix that gives its parities unit variance.
        residuals: That matrix times what the fit leaves of them.
    """

    average: TwirlAverage
    point: np.ndarray
    uncertainty: Uncertainty
    of_calibration: np.ndarray
    decay_pvalue: float
    decay_gap: float
    converged: bool
    roots: np.ndarray
    residuals: np.ndarray

    def __getitem__(self, name: str) -> np.ndarray:
        return self.point[self.average.places[name]]


def fit_twirled_rows(rows: TwirledRows, average: TwirlAverage, total_rate: float) -> TwirlFit:
    """Fit one block's rows, starting from a guess of a step's total rate."""
    settings, qubits, places = (
        rows.planes.snapshots.settings,
        average.model.block.qubits,
        average.places,
    )
    seen = rows.parities(qubits) * axis_signs(settings, rows.rows, qubits)
    states, axes = (settings._choices(name, qubits, rows.rows) for name in ("state", "axis"))
    walks = rows.walks(qubits, average.walking)
    by_depth = {int(depth): rows.depths == depth for depth in np.unique(rows.depths)}
    one_event = ONE_EVENT / (rows.depths @ rows.shots)
    point = np.zeros(average.size)
    point[places["rates"]] = total_rate / len(places["rates"])
    residuals, slopes = np.zeros_like(seen), np.zeros((*seen.shape, average.size))
    roots = np.zeros((*seen.shape, seen.shape[1]))
    of_total = np.isin(np.arange(average.size), [*places["rates"], *places["leakage"]]) * 1.0
    total_error = total_rate + _WIDEST_CHANGE
    for count in range(MAX_STEPS):
        for depth, chosen in by_depth.items():
            means, derivatives = average.predict(point, depth, states[chosen], axes[chosen])
            turns = average.turn_slopes(point, depth, states[chosen], axes[chosen], average.walking)
            derivatives[:, :, places["walking"]] = turns = turns * walks[chosen, None]
            misses = seen[chosen] - means - turns @ np.tan(point[places["walking"]])
            if count < _REWEIGHTINGS:
                flips = depth * point[places["rates"]].sum()
                roots[chosen] = _weights(means, misses, rows.shots[chosen], flips)
            slopes[chosen] = roots[chosen] @ derivatives
            residuals[chosen] = np.einsum("rab,rb->ra", roots[chosen], misses)
        if count < _REWEIGHTINGS:
            precision, centre = _prior(average, point, total_rate, total_error + one_event)
        flat = slopes.reshape(-1, average.size)
        information = flat.T @ flat + precision
        root = inverse_root(information.copy(), np.arange(average.size))
        covariance = root.T @ root
        step = covariance @ (residuals.ravel() @ flat + precision @ (centre - point))
        # No step changes a Pauli's mean at the shallowest depth by more than a factor of e.
        point = point + step / max(1, 2 * min(by_depth) * np.abs(step[places["rates"]]).sum())
        total_error = max(point @ of_total, 0) + 2 * np.sqrt(of_total @ covariance @ of_total)
        if converged := bool(count and step @ information @ step < _SETTLED):
            break

    residuals -= slopes @ step
    pulls = np.einsum("rs,rsp->rp", residuals, slopes)
    sums = np.zeros((NUM_GROUPS, average.size))
    np.add.at(sums, rows.groups, pulls - pulls.mean(axis=0))
    dof = max(len(np.unique(rows.groups)) - 1, 1)
    deviations = sums @ covariance * np.sqrt(1 + 1 / dof)
    uncertainty = Uncertainty.of(deviations, dof, root, covariance @ precision @ covariance)
    of_calibration = sum(
        np.tensordot(
            slopes[chosen],
            roots[chosen] @ average.calibration_slopes(point, depth, states[chosen], axes[chosen]),
            ((0, 1), (0, 1)),
        )
        for depth, chosen in by_depth.items()
    )
    total = np.isin(np.arange(average.size), places["rates"]) / len(places["rates"])
    test = _decay_test(
        [(slopes[chosen], pulls[chosen]) for chosen in by_depth.values()], covariance, total
    )
    fitted = point, uncertainty, -covariance @ of_calibration
    return TwirlFit(average, *fitted, *test, converged, roots, residuals)


def _weights(means: np.ndarray, misses: np.ndarray, shots: np.ndarray, flips: float) -> np.ndarray:
    """Return the roots of the weights of one depth's rows, in which some ``flips`` are expected.

    As in ``least_chance``, no outcome is taken to be very rare. Coherent errors make the settings
    scatter beyond their shot noise, and the weights are lowered by as much.
    """
    least = 2 / shots.sum() + np.clip(flips, 0, 1) / means.shape[1] / 8
    roots = outcome_weights(means, least)[0] * np.sqrt(shots)[:, None, None]
    return roots / np.sqrt(max(np.mean((roots @ misses[:, :, None]) ** 2), 1))


def _prior(
    average: TwirlAverage, point: np.ndarray, guess: float, total: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the precision matrix and the centre of a step's prior.

    No rate, and no leak, exceeds the ``total`` error of a step. Leaked population returns by
    relaxing and by the reverse of its leak, both of which cost about as much fidelity as their
    rate. So the return, which few leaks hardly measure, lies between none and the total. That prior
    has Cauchy's tails, and gives way to data that show a faster return.
    """
    places, count = average.places, len(average.places["rates"])
    centre, widths = np.zeros(average.size), np.full(average.size, np.inf)
    expected = max(point[places["rates"]].sum() + point[places["leakage"]].sum(), 0) / 2
    centre[places["rates"]], centre[places["return"]] = guess / count, expected
    widths[places["return"]] = np.hypot(total / 2, point[places["return"]] - expected)
    widths[places["leakage"]] = widths[places["partner"]] = total + _WIDEST_CHANGE
    widths[places["angles"]] = widths[places["walking"]] = 1.0
    precision = np.diag(widths**-2)
    within = (np.eye(count) - 1 / count) / total**2 + 1 / (guess + _WIDEST_CHANGE) ** 2
    precision[np.ix_(places["rates"], places["rates"])] = within
    return precision, centre


def _decay_test(
    depths: list[tuple[np.ndarray, np.ndarray]], covariance: np.ndarray, direction: np.ndarray
) -> tuple[float, float]:
    """Test whether one depth alone would move the total rate; see ``TwirlFit.decay_pvalue``.

    Each depth comes as its rows' whitened derivatives, and their parts in the gradient.
    """
    found = []
    for slopes, pulls in depths:
        response = np.tensordot(slopes @ direction, slopes, 2)
        whole = response @ direction
        variance = whole - response @ covariance @ response
        if variance > LEAST_FREEDOM * whole > 0:
            scatter = max(np.sum((pulls @ direction) ** 2) / whole, 1)
            gradient = pulls.sum(axis=0) @ direction
            found.append((abs(gradient) / np.sqrt(variance * scatter), gradient / variance))
    if not found:
        return np.nan, 0.0
    score, gap = max(found)
    return min(1.0, float(2 * max(len(depths) - 1, 1) * special.ndtr(-score))), float(abs(gap))
