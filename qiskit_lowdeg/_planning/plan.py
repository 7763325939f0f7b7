"""How many settings a wanted precision takes, and how often to repeat the layer."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from scipy import special

from qiskit_lowdeg._checks import as_choice, as_fraction, as_int
from qiskit_lowdeg._data.settings import MAX_SETTING_ENTRIES, as_repetitions
from qiskit_lowdeg._layer import MAX_REPEATED_BLOCK_QUBITS, check_repeatable, split_layer
from qiskit_lowdeg._planning.fidelity import fidelity_variance
from qiskit_lowdeg._planning.guess import as_noise
from qiskit_lowdeg._planning.hopeless import HOPELESS, REMEDY
from qiskit_lowdeg._planning.variance import Model
from qiskit_lowdeg._statistics import MEDIAN_GROUPS
from qiskit_lowdeg.simulation._exact import marginal_ptm

# With fewer settings at a depth, the error bars are themselves uncertain.
_LEAST_SETTINGS = 256
_MOST_SETTINGS = 1e300
_ACCUMULATED_INFIDELITY = 0.25
_DEEPEST = 64


@dataclass(frozen=True)
class Plan:
    """The size of an experiment that reaches a precision, if the noise is as guessed."""

    #: The total over all depths, as the experiment takes it.
    num_settings: int
    #: Per setting.
    shots: int
    repetitions: tuple[int, ...]
    #: The predicted standard error of the mean; of the noisier part, if the entry is complex.
    stderr: float
    #: What was planned for, and how.
    method: str
    #: Why the plan should not be run, if so.
    warning: str | None = None

    def __str__(self) -> str:
        total = self.num_settings * self.shots
        size = (
            f"{self.num_settings:,} settings × {self.shots} shots"
            if total < 10**12
            else f"About 10^{math.log10(total):.0f} shots"
        )
        text = (
            f"{size} at repetitions {self.repetitions} give a standard error of "
            f"{self.stderr:.2g} on {self.method}."
        )
        return f"{text}\nWarning: {self.warning}" if self.warning else text


def plan_experiment(
    layer: QuantumCircuit,
    noise: Any,
    precision: float,
    *,
    confidence: float = 0.95,
    entry: Any = None,
    marginal: Any = None,
    shots: int = 64,
    repetitions: Any = (0, 1),
    average: str = "mean",
    design: str = "balanced",
    dual: str = "optimal",
    site: str = "after",
    readout_error: Any = None,
    physical_qubits: Any = None,
) -> Plan:
    """Return the settings that put an estimate within ``precision`` of its mean.

    Args:
        layer: The layer of gates.
        noise: The guess: each gate's process infidelity (taken as depolarising), a
            :class:`~qiskit_lowdeg.simulation.PlantedNoise`, or a backend.
        precision: The wanted half-width, for the real and for the imaginary part.
        confidence: The chance that a part lies so close.
        entry: A pair (left, right) as for :func:`entry_variance`; only the settings of depth 0
            and 1 count towards it. By default the plan is for ``process_fidelity``, from all
            depths.
        marginal: The qubits to keep, if ``entry`` belongs to a marginal.
        shots: Per setting.
        repetitions: The depths; see :func:`recommend_repetitions`.
        average: With ``"mean"`` the error is taken to be normal. ``"median_of_means"`` needs an
            ``entry``, and gives a guarantee that rests on the variance alone.
        design: As for :func:`draw_settings`.
        dual: As for :func:`estimate_noise`; ``"shadow"`` needs an ``entry``.
        site: As for :func:`estimate_noise`.
        readout_error: One probability, or one per qubit, in place of the guess's own.
        physical_qubits: The layer's qubits on the backend.

    Warns:
        UserWarning: If the variance is hopeless, or the plan is too large to run. The plan's
            ``warning`` says the same.

    >>> layer = QuantumCircuit(20)
    >>> _ = layer.cz(range(0, 20, 2), range(1, 20, 2))
    >>> plan = plan_experiment(layer, 0.005, 0.005, readout_error=0.01)
    >>> round(plan.num_settings, -3), round(plan.stderr, 4)
    (7000, 0.0026)
    """
    as_fraction(precision, "precision")
    multiple = _multiple(as_fraction(confidence, "confidence"), average)
    shots, depths = as_int(shots, "shots", 1), as_repetitions(repetitions)
    check_repeatable(split_layer(layer), depths)
    guess = as_noise(layer, noise, readout_error, physical_qubits)
    model = Model(layer, guess, design=design, dual=dual, site=site, calibrated=0 in depths)
    warning = None
    if entry is None:
        if marginal is not None or (average, dual) != ("mean", "optimal") or site == "gate":
            raise ValueError(
                "marginal, average, dual and site='gate' apply to one entry: give "
                "entry=(left, right) too."
            )
        variance, second = fidelity_variance(model, depths, shots).tolist()
        method = "process_fidelity, from each block's Cramér–Rao bound"
    else:
        if not isinstance(entry, (tuple, list)) or len(entry) != 2:
            raise ValueError(f"entry must be a pair (left, right), not {entry!r}.")
        parts = model.entry(entry[0], entry[1], marginal)
        error = parts.stderr(depths.count(1), shots, depths.count(0))
        variance, second = len(depths) * max(error.real, error.imag) ** 2, 0.0
        method = f"the {'whole-layer' if marginal is None else 'marginal'} entry"
        method += ", from the exact variance of its dual"
        single = parts.between + parts.within
        if marginal is None and (worst := max(single.real, single.imag)) > HOPELESS:
            warning = (
                f"This whole-layer entry is hopeless: its variance is {worst:.2g} per shot, and "
                f"grows exponentially with the layer's width. {REMEDY}"
            )
    # S settings give variance / S + second / S².
    wanted = (precision / multiple) ** 2
    root = (variance + math.hypot(variance, 2 * math.sqrt(second * wanted))) / (2 * wanted)
    needed = min(root, _MOST_SETTINGS) / len(depths)
    count = len(depths) * max(math.ceil(needed), _LEAST_SETTINGS)
    if warning is None and count * layer.num_qubits > MAX_SETTING_ENTRIES:
        warning = (
            f"{count:.3g} settings are more than one experiment can hold. Ask for less precision, "
            "take more shots per setting, or repeat the layer."
        )
    if warning:
        warnings.warn(warning, stacklevel=2)
    stderr = math.sqrt((variance + second / count) / count)
    return Plan(count, shots, depths, stderr, method, warning)


def _multiple(confidence: float, average: str) -> float:
    """Return how many standard errors of the mean must fit into the precision."""
    if as_choice(average, "average", ("mean", "median_of_means")) == "mean":
        return float(special.ndtri((1 + confidence) / 2))
    # The median misses only if half of the groups do, and Chebyshev's inequality bounds the chance
    # of each: groups × stderr² / precision².
    half = (MEDIAN_GROUPS + 1) // 2
    each = special.betaincinv(half, MEDIAN_GROUPS - half + 1, 1 - confidence)
    return math.sqrt(MEDIAN_GROUPS / each)


def recommend_repetitions(
    layer: QuantumCircuit, noise: Any, *, physical_qubits: Any = None
) -> tuple[int, ...]:
    """Return depths 0, 1, 2, 4, ... that suit the expected errors.

    The depths double, up to 64, while nine gates in ten accumulate an infidelity below 1/4. A layer
    with a block of more than two qubits cannot be repeated, and gets ``(0, 1)``.

    Args:
        layer: The layer of gates.
        noise: A backend, each gate's process infidelity, or a
            :class:`~qiskit_lowdeg.simulation.PlantedNoise`.
        physical_qubits: The layer's qubits on the backend.

    >>> layer = QuantumCircuit(2)
    >>> _ = layer.cz(0, 1)
    >>> recommend_repetitions(layer, 0.005)
    (0, 1, 2, 4, 8, 16, 32)
    """
    blocks, guess = split_layer(layer), as_noise(layer, noise, None, physical_qubits)
    widest = max(block.width for block in blocks)
    depths = [0, 1]
    if widest <= MAX_REPEATED_BLOCK_QUBITS:
        gates = [block for block in blocks if block.name != "idle" and block.width == widest]
        ptms = [marginal_ptm(guess._clusters(), block.qubits, False) for block in gates or blocks]
        infidelity = np.quantile([1 - np.trace(ptm) / len(ptm) for ptm in ptms], 0.9)
        while depths[-1] < _DEEPEST and 2 * depths[-1] * infidelity <= _ACCUMULATED_INFIDELITY:
            depths.append(2 * depths[-1])
    return tuple(depths)
