"""What a run will tell of one block: the information and the priors of the fit, without data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.elimination import inverse_root
from qiskit_lowdeg._fit.linearisation import least_chance, outcome_weights
from qiskit_lowdeg._limits import LARGEST_PHASE_ERROR, ONE_EVENT
from qiskit_lowdeg._model import averages, generator
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import BlockModel, generator_slopes, z_of
from qiskit_lowdeg._snapshots.settings import Settings

# The bounds that positivity gives depend on the covariance, and so both are found by iteration.
_BOUND_ROUNDS, _SETTLED = 6, 0.2


@dataclass(frozen=True, eq=False)
class BlockForecast:
    """The errors that the fit will report for one block.

    Attributes:
        fidelity_variance: That of its process fidelity, relative to the fidelity's square.
        angle_variances: Those of the angles of its Paulis other than I.
        link_information: For each angle that it shares, 1 / the variance from this block alone.
        deepest: The greatest depth that the fit uses.
    """

    fidelity_variance: float
    angle_variances: np.ndarray
    link_information: np.ndarray
    deepest: int


class BlockInformation:
    """The Fisher information of a block's outcomes at each depth, worked out when first needed.

    Args:
        model: The block, with the expected noise.
        links: Its rotations with other blocks.
        interleave: The mode of the Paulis between repetitions.
        slow_noise: Whether the fit allows for slow noise.
    """

    def __init__(
        self, model: BlockModel, links: Sequence[Link], interleave: str | None, slow_noise: bool
    ) -> None:
        self.model, self.links = model, links
        self.interleave, self.slow_noise = interleave, slow_noise
        self._outcomes: dict[int, OutcomeModel] = {}
        self._information: dict[tuple[int, int, float], np.ndarray] = {}

    def outcomes(self, deepest: int) -> OutcomeModel:
        """Return the model of the outcomes up to a depth."""
        if deepest not in self._outcomes:
            self._outcomes[deepest] = OutcomeModel(self.model, self.links, deepest, self.interleave)
        return self._outcomes[deepest]

    def forecast(
        self, shots: Mapping[int, float], sample: Callable[[int], Settings], untangled: int
    ) -> BlockForecast:
        """Return the errors after a run.

        Args:
            shots: All the shots at each depth.
            sample: Gives settings of one depth, drawn as the run's will be; each time the same.
            untangled: The greatest depth at which the neighbours' other links can be left out.
        """
        depths = [depth for depth in sorted(shots) if depth <= max(untangled, 1)]
        while depths[-1] > 1 and self.outcomes(depths[-1]).environment.truncated:
            depths.pop()
        outcomes = self.outcomes(depths[-1])
        parts = {k: shots[k] * self._per_shot(outcomes, sample(k), shots[k]) for k in depths}
        one_event = _one_event(shots)
        for count, depth in enumerate(depths):
            # After a mere doubling, the phase is lost only where the signal is too.
            if depth > 1 and depth > 2 * depths[count - 1] and self.interleave != "twirl":
                shallower = {k: parts[k] for k in depths[:count]}
                covariance = self._covariance(shallower, one_event)
                if self._phase_error(covariance, depth) > LARGEST_PHASE_ERROR:
                    parts = shallower
                    break
        covariance, places = self._covariance(parts, one_event), self.model.layout
        variances = np.diag(covariance)
        fidelity = self._fidelity_variance(parts, covariance) + one_event**2
        return BlockForecast(
            fidelity, variances[places.angles], 1 / variances[places.size :], max(parts)
        )

    def last_phase_error(
        self, shots: Mapping[int, float], sample: Callable[[int], Settings]
    ) -> float:
        """Return the error with which the other depths fix the angles that the greatest adds up."""
        *shallower, deepest = sorted(shots)
        outcomes = self.outcomes(deepest)
        parts = {k: shots[k] * self._per_shot(outcomes, sample(k), shots[k]) for k in shallower}
        return self._phase_error(self._covariance(parts, _one_event(shots)), deepest)

    def _per_shot(self, outcomes: OutcomeModel, settings: Settings, shots: float) -> np.ndarray:
        """Return the information in one shot, on average over settings of one depth."""
        depth = int(settings.repetitions[0])
        # The weights hardly depend on this floor, so runs of similar size share one calculation.
        least = 2.0 ** round(math.log2(least_chance(self.model, depth, shots)))
        if (key := (depth, id(settings), least)) not in self._information:
            examples, kind = outcomes.kinds(settings, np.arange(settings.num_settings))
            means, slopes = outcomes.predict(settings, examples)
            roots = outcome_weights(means, least)[0]
            roots *= np.sqrt(np.bincount(kind) / len(kind))[:, None, None]
            self._information[key] = slopes.information(roots)
        return self._information[key]

    def _covariance(self, parts: Mapping[int, np.ndarray], one_event: float) -> np.ndarray:
        """Return the covariance of the block's parameters and its links' angles."""
        model, size, everywhere = self.model, self.model.layout.size, [True] * self.model.width
        design = priors.Design(
            list(parts), self.interleave, True, everywhere, everywhere, None, self.slow_noise
        )
        information = np.sum(list(parts.values()), axis=0)
        shared = np.arange(size, len(information))
        information[:size, :size] += priors.wide_prior(model.block, design).toarray()
        information[shared, shared] += priors.ANGLE_WIDTH**-2
        free = np.append(np.flatnonzero(priors.free_parameters(model.block, design)), shared)
        bounded = priors.bounded_parameters(model)
        values, spread = model.values[bounded], np.zeros((len(bounded),) * 2)
        limits = priors.bounds(model, values, spread) + one_event
        for _ in range(_BOUND_ROUNDS):
            total = information.copy()
            total[:size, :size] += priors.positivity_prior(model, limits)[0].toarray()
            root = inverse_root(total, free)
            covariance = root.T @ root
            earlier, spread = limits, covariance[np.ix_(bounded, bounded)]
            limits = priors.bounds(model, values, spread) + one_event
            if np.all(np.abs(np.log(limits / earlier)) < _SETTLED):
                break
        return covariance

    def _phase_error(self, covariance: np.ndarray, depth: int) -> float:
        """Return the root mean square error of the angles that add up over a depth."""
        places, sums = self.model.layout, self.model.accumulation(depth, self.interleave)
        inside = covariance[np.ix_(places.angles, places.angles)]
        # The neighbour knows a shared angle about as well, which halves its variance.
        shared = depth**2 * np.diag(covariance)[places.size :].sum() / 2
        return float(np.sqrt(np.sum(sums @ inside * sums, axis=(1, 2)).max() + shared))

    def _fidelity_variance(self, parts: Mapping[int, np.ndarray], covariance: np.ndarray) -> float:
        """Return the variance of ln F.

        The infidelity holds Σθ²/4. Repetition does not sharpen the angles that the gate echoes
        away, so their errors show at second order, as far as the rates do not give way to them.
        """
        places = self.model.layout
        angles = np.append(places.angles, np.arange(places.size, len(covariance)))
        paulis = np.concatenate([places.angles, *(link.paulis[:, 0] for link in self.links)])
        unabsorbed = np.ones(len(angles))
        for depth, information in parts.items():
            if depth == 1 or (depth and self.interleave == "twirl"):
                absorbed = covariance[places.rates].sum(axis=0) @ information[:, places.rates]
                unabsorbed -= absorbed[paulis]
        weighted = unabsorbed[:, None] * covariance[np.ix_(angles, angles)]
        first = self._fidelity_slopes @ covariance @ self._fidelity_slopes
        return float(first + np.sum(weighted * weighted.T) / 8)

    @cached_property
    def _fidelity_slopes(self) -> np.ndarray:
        """The derivatives of ln F, where F is the trace of the reduced channel exp(L)."""
        model, width, places = self.model, self.model.width, self.model.layout
        flips, zs = generator.flips(width), [z_of(place) for place in range(width)]
        slopes = generator_slopes(width).copy()
        slopes[places.slow_noise] = flips[zs] / 4
        slopes[places.leakage] = generator.anticommutators(width)[zs] - np.eye(4**width)
        shared = [
            flips[link.paulis[:, 0]] * averages.rate_of_angle(link.angles)[1][:, None, None]
            for link in self.links
        ]
        channel = linalg.expm(averages.reduced(model, self.links).generator)
        return np.einsum("pij,ji->p", np.concatenate([slopes, *shared]), channel) / channel.trace()


def _one_event(shots: Mapping[int, float]) -> float:
    return ONE_EVENT / sum(depth * count for depth, count in shots.items())
