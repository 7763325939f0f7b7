"""What a run will tell of one block: the information and the priors of the fit, without data."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.estimates import BlockSolution, fitted_block
from qiskit_lowdeg._fit.linearisation import (
    Linearisation,
    expected_linearisation,
    least_chance,
    outcome_weights,
)
from qiskit_lowdeg._fit.posterior import BlockProblem, solve_block
from qiskit_lowdeg._grouped import Grouped
from qiskit_lowdeg._limits import LARGEST_PHASE_ERROR, ONE_EVENT
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.fitted import FittedBlock
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._results.channels import block_fidelity
from qiskit_lowdeg._row_kinds import RowKind
from qiskit_lowdeg._snapshots.settings import Settings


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
        kind: What stands between the repetitions.
        slow_noise: Whether the fit allows for slow noise.
    """

    def __init__(
        self, model: BlockModel, links: Sequence[Link], kind: RowKind, slow_noise: bool
    ) -> None:
        self.model, self.links = model, links
        self.kind, self.slow_noise = kind, slow_noise
        self._outcomes: dict[int, OutcomeModel] = {}
        self._information: dict[tuple[int, int, float], np.ndarray] = {}

    def outcomes(self, deepest: int) -> OutcomeModel:
        """Return the model of the outcomes up to a depth."""
        if deepest not in self._outcomes:
            self._outcomes[deepest] = OutcomeModel(self.model, self.links, deepest, self.kind)
        return self._outcomes[deepest]

    def forecast(
        self,
        shots: Mapping[int, float],
        sample: Callable[[int], Settings],
        followed: int,
        with_twirls: Callable[[FittedBlock], FittedBlock] | None = None,
    ) -> BlockForecast:
        """Return the errors after a run.

        Args:
            shots: All the shots at each depth.
            sample: Gives settings of one depth, drawn as the run's will be; each time the same.
            followed: The greatest depth at which the neighbours' other links can be left out.
            with_twirls: Adds what the other rows of a mixed run tell.
        """
        depths = [depth for depth in sorted(shots) if depth <= max(followed, 1)]
        while depths[-1] > 1 and self.outcomes(depths[-1]).environment.truncated:
            depths.pop()
        outcomes = self.outcomes(depths[-1])
        parts = {k: self._likelihood(outcomes, sample(k), shots[k]) for k in depths}
        one_event = _one_event(shots)
        for count, depth in enumerate(depths):
            # After a mere doubling, the phase is lost only where the signal is too.
            if depth > 1 and depth > 2 * depths[count - 1] and self.kind.periodic:
                shallower = {k: parts[k] for k in depths[:count]}
                if self._phase_error(shallower, one_event, depth) > LARGEST_PHASE_ERROR:
                    parts = shallower
                    break
        solution = self._solve(parts, one_event)
        # A run's angles scatter about these, so nothing is taken from their squares here.
        block = replace(fitted_block(solution), model=self.model)
        block = with_twirls(block) if with_twirls else block
        fidelity, angles = (
            block_fidelity(block),
            block.uncertainty.covariance(self.model.layout.angles),
        )
        variance = (fidelity.stderr / fidelity.value) ** 2 + one_event**2
        return BlockForecast(
            variance, np.diag(angles), 1 / np.diag(solution.angle_covariance), max(parts)
        )

    def last_phase_error(
        self, shots: Mapping[int, float], sample: Callable[[int], Settings]
    ) -> float:
        """Return the error with which the other depths fix the angles that the greatest adds up."""
        *shallower, deepest = sorted(shots)
        outcomes = self.outcomes(deepest)
        parts = {k: self._likelihood(outcomes, sample(k), shots[k]) for k in shallower}
        return self._phase_error(parts, _one_event(shots), deepest)

    def _likelihood(
        self, outcomes: OutcomeModel, settings: Settings, shots: float
    ) -> Linearisation:
        """Return the likelihood of some shots, on average over settings of one depth."""
        depth = int(settings.repetitions[0])
        # The weights hardly depend on this floor, so runs of similar size share one calculation.
        least = 2.0 ** round(math.log2(least_chance(self.model, depth, shots)))
        if (key := (depth, id(settings), least)) not in self._information:
            examples, classes = outcomes.alike(settings, np.arange(settings.num_settings))
            means, slopes = outcomes.predict(settings, examples)
            roots = outcome_weights(means, least)[0]
            roots *= np.sqrt(np.bincount(classes) / len(classes))[:, None, None]
            self._information[key] = slopes.information(roots)
        return expected_linearisation(outcomes.point, shots * self._information[key])

    def _solve(self, parts: Mapping[int, Linearisation], one_event: float) -> BlockSolution:
        """Return what the fit makes of these likelihoods, if no neighbour tells of the links."""
        model, everywhere = self.model, [True] * self.model.width
        design = priors.Design(
            list(parts), self.kind, True, everywhere, everywhere, None, self.slow_noise, one_event
        )
        known = priors.BlockPriors.of(model.block, design)
        guessed = model.values[priors.bounded_parameters(model)]
        limits = priors.bounds(model, guessed, np.zeros((len(guessed),) * 2)) + one_event
        problem, solved = solve_block(BlockProblem(model, known, parts, limits, {}))
        angles = parts[1].point[model.layout.size :]
        covariance = np.linalg.inv(solved.information + np.eye(len(angles)) / priors.ANGLE_WIDTH**2)
        return BlockSolution(
            problem, solved, tuple(self.links), Grouped.of(angles, 0.0), covariance, self.kind
        )

    def _phase_error(
        self, parts: Mapping[int, Linearisation], one_event: float, depth: int
    ) -> float:
        """Return the error with which some depths fix the angles that add up over another."""
        solution = self._solve(parts, one_event)
        # The neighbour knows a shared angle about as well, which halves its variance.
        return replace(solution, angle_covariance=solution.angle_covariance / 2).phase_error(depth)


def _one_event(shots: Mapping[int, float]) -> float:
    return ONE_EVENT / sum(depth * count for depth, count in shots.items())
