"""The phase of a gate's swap, from the twirled rows of a mixed run.

The frames and the times of the gates are known. So to first order a row's outcomes move by

    Re(a exp(iφ₀) Σ_j m_j exp(iβ t_j)),

where m_j is the response to a swap in step j. The random frames give the m_j random signs, and a
Fourier transform of their products with the residuals has a peak at the beat β. There is none if
the drives' phases run on from shot to shot.

A device may also play virtual Z gates of its own with each gate. The phase then gains a step γ in
each use, which other gates would change unseen. Such a swap is found too, but is not placed.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft, special

from qiskit_lowdeg._fit.twirl_fit import TwirlFit
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._layer import SWAP_PAULIS
from qiskit_lowdeg._model import generator
from qiskit_lowdeg._model.swap import AXIS, SwapPhase
from qiskit_lowdeg._rows.twirled_rows import TwirledRows

# The chance of placing a swap that is not there, and that of doubting one whose γ is zero.
_FALSE_ALARM = 1e-3
_OVERSAMPLING, _STEPS = 3, 4
# A search of more takes over 200 MB. With a time unit of 4 ns, this allows a depth of about 700.
_MOST_FREQUENCIES = 2 * 10**6


class _Template(NamedTuple):
    """Rows whose gates start at the same times, in the device's unit. All is whitened."""

    starts: np.ndarray
    responses: np.ndarray  # (rows, parities, steps)
    residuals: np.ndarray  # (rows, parities)


class _Wave(NamedTuple):
    """Re and Im of a exp(iφ₀), then β and γ; their covariance; and by how much they lower χ²."""

    point: np.ndarray
    covariance: np.ndarray
    gain: float


def fit_swap(
    rows: TwirledRows, fit: TwirlFit, expected: float
) -> tuple[float | None, SwapPhase | None]:
    """Return ``Swap.unplaced`` and ``Swap.placed``, given a guess of the amplitude's square."""
    if not (templates := _templates(rows, fit)):
        return None, None
    scores = [np.einsum("rs,rsj->rj", x.residuals, x.responses) for x in templates]
    noise = sum(np.vdot(x, x).real for x in scores)
    information = sum(np.vdot(x.responses, x.responses).real for x in templates)
    if not noise:
        return None, None
    sums = np.concatenate([x.sum(axis=0) for x in scores]) / np.sqrt(noise)
    starts = np.concatenate([x.starts for x in templates])
    steps = np.concatenate([np.arange(len(x.starts)) for x in templates])
    shortest = min(np.diff(x.starts).min(initial=starts.max()) for x in templates)
    waited = starts - shortest * steps
    if max(np.ptp(starts), float(np.ptp(waited)) * steps.max()) > _MOST_FREQUENCIES:
        return None, None
    by_beat, by_wait_and_step = _powers(sums, starts), _powers(sums, waited, steps)

    # If all gates start on a coarser grid, the beat is not known for the times between.
    on_every_sample = np.gcd.reduce(starts - starts[0]) == 1
    if on_every_sample and _has_one_peak(by_beat):
        weights = np.concatenate([np.sum(np.abs(x.responses) ** 2, (0, 1)) for x in templates])
        centre = float(np.average(starts, weights=weights))
        clock = _wave(templates, centre, *_peak(by_beat))
        per_sample, per_step = _peak(by_wait_and_step)
        guesses = (clock.point[2], 0.0), (per_sample, per_step - per_sample * shortest)
        gain = max(_wave(templates, centre, *guess).gain for guess in guesses) - clock.gain
        if special.chdtrc(1, max(gain, 0) * information / noise) > _FALSE_ALARM:
            return 0.0, _placed(clock, centre, rows.unit_of_time)
    return _mean_square(by_wait_and_step, 4 * noise / information**2, expected), None


def _templates(rows: TwirledRows, fit: TwirlFit) -> list[_Template]:
    block, settings = fit.average.model.block, rows.planes.snapshots.settings
    gate, templates = block.ptm[np.ix_(SWAP_PAULIS, SWAP_PAULIS)], []
    for chosen, starts in rows.templates:
        depth, numbers = len(starts), rows.rows[chosen]
        states, read = (settings._choices(x, block.qubits, numbers) for x in ("state", "axis"))
        slopes = fit.average.turn_slopes(fit.point, depth, states, read, SWAP_PAULIS)
        frames, virtual = rows.frames_before(chosen, block)
        axes = generator.signs(2)[:, SWAP_PAULIS] * AXIS
        # The gates that follow a step carry its swap to the end.
        carried = np.array([np.linalg.matrix_power(gate, depth - 1 - j) for j in range(depth)])
        final = np.einsum("jpq,fq->jfp", carried, axes)[np.arange(depth), frames]
        final *= (1j ** ((virtual[..., 0] - virtual[..., 1]) % 4))[..., None]
        # A gate that allows only some frames leaves a part that all steps share. It is left out.
        final = (final - final.mean(axis=1, keepdims=True)).round(9)
        responses = fit.roots[chosen] @ slopes @ final.mT
        templates.append(_Template(starts, responses, fit.residuals[chosen]))
    return templates


def _powers(scores: np.ndarray, *places: np.ndarray) -> np.ndarray:
    """Return |Σ scores exp(i Σ frequency × place)|² on a grid of the frequencies."""
    sizes = [fft.next_fast_len(_OVERSAMPLING * (np.ptp(x) + 1)) for x in places]
    grid = np.zeros(sizes, np.complex64)
    np.add.at(grid, tuple(x - x.min() for x in places), scores)
    return np.abs(fft.ifftn(grid, norm="forward", overwrite_x=True)) ** 2


def _has_one_peak(powers: np.ndarray) -> bool:
    """Whether the highest peak stands out from the noise, and from all other peaks."""
    peaks = powers[(powers > np.roll(powers, 1)) & (powers >= np.roll(powers, -1))]
    rival = np.sort(peaks)[:-1].max(initial=np.log(powers.size))
    return bool(powers.max() - rival > -np.log(_FALSE_ALARM))


def _peak(powers: np.ndarray) -> np.ndarray:
    return 2 * np.pi * np.divide(np.unravel_index(powers.argmax(), powers.shape), powers.shape)


def _wave(templates: list[_Template], centre: float, *frequencies: float) -> _Wave:
    """Fit the wave by least squares, from a guess of β, or of β and γ."""
    point, count = np.array([0.0, 0.0, *frequencies]), len(frequencies)
    seen = np.concatenate([x.residuals for x in templates])
    for _ in range(_STEPS):
        amplitude, parts = complex(*point[:2]), []
        for starts, responses, _ in templates:
            levers = np.array([starts - centre, np.arange(len(starts))])[:count]
            factors = np.vstack([np.tile([[1], [1j]], len(starts)), 1j * amplitude * levers])
            parts.append((responses @ (factors * np.exp(1j * point[2:] @ levers)).T).real)
        slopes = np.concatenate(parts)
        residuals = seen - slopes[..., :2] @ point[:2]
        inverse = np.linalg.pinv(np.tensordot(slopes, slopes, ((0, 1), (0, 1))), 1e-20, True)
        pulls = np.einsum("rs,rsp->rp", residuals, slopes) @ inverse
        point = point + pulls.sum(axis=0)
    return _Wave(point, pulls.T @ pulls, float(np.sum(seen**2) - np.sum(residuals**2)))


def _placed(wave: _Wave, centre: float, unit: float) -> SwapPhase:
    amplitude = complex(*wave.point[:2])
    size, error = abs(amplitude), np.sqrt(np.trace(wave.covariance[:2, :2]) / 2)
    beat = Grouped.of(wave.point[2] / unit, np.sqrt(wave.covariance[2, 2]) / unit)
    phase = Grouped.of(np.angle(amplitude), error / size)
    return SwapPhase(Grouped.of(size, error), phase, beat, centre * unit)


def _mean_square(powers: np.ndarray, variance: float, expected: float) -> float:
    """Return the mean of a² given the powers; ``variance`` is that of a exp(iφ₀) at one frequency.

    Beforehand, a swap at first order is as likely as none. Its amplitude is normal, with the
    ``expected`` square, and all frequencies are equally likely.
    """
    share = expected / (expected + variance)
    logarithms = share * powers.ravel() + np.log((1 - share) / powers.size)
    weights = special.softmax(np.append(logarithms, 0))[:-1]
    return float(weights @ (share * variance * (1 + share * powers.ravel())))
