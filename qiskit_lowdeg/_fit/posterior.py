"""One block's parameters, from its likelihoods and its priors. The planner solves it too."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.elimination import Elimination, NormalEquations
from qiskit_lowdeg._fit.linearisation import Linearisation
from qiskit_lowdeg._model.parameters import BlockModel

_BOUND_ROUNDS, _SETTLED = 10, 0.2  # the priors and weights are updated until they change by less
_LARGEST_RATE = 0.5  # of one that is open; a linear step says nothing of stronger noise


@dataclass(frozen=True, eq=False)
class BlockProblem:
    """All that decides a block's solution.

    Attributes:
        model: The pilot, whose values the parameters that are not fitted keep.
        priors: What the design lets the fit tell.
        likelihoods: Those of the depths in use, calibration included.
        limits: The upper limits on sums of errors; see ``priors.bounds``.
        dispersions: For some depths, the factor by which excess scatter lowers their weight.
    """

    model: BlockModel
    priors: priors.BlockPriors
    likelihoods: Mapping[int, Linearisation]
    limits: np.ndarray
    dispersions: Mapping[int, float]

    def weight(self, depth: int) -> float:
        """Return the factor on a depth's log-likelihood."""
        return 1 / self.dispersions.get(depth, 1)

    def scores(self) -> np.ndarray:
        """Return each group of settings' part in the error of the gradient."""
        parts = [self.weight(depth) * part.deviations for depth, part in self.likelihoods.items()]
        return sum(parts[1:], parts[0].astype(float))

    def equations(self) -> NormalEquations:
        """Return the normal equations."""
        model, count = self.model, len(next(iter(self.likelihoods.values())).point)
        start = np.append(model.values, np.zeros(count - len(model.values)))
        information, gradient = np.zeros((count, count)), np.zeros(count)
        for depth, likelihood in self.likelihoods.items():
            weight, part = self.weight(depth), likelihood.information
            information[likelihood.seen, likelihood.seen] += part if weight == 1 else weight * part
            gradient += weight * likelihood.gradient_at(start)
        positivity, centre = priors.positivity_prior(model, self.priors, self.limits)
        ideal = BlockModel.ideal(model.block, model.site).values
        gradient[: len(ideal)] += positivity @ (centre - model.values)
        gradient[: len(ideal)] += self.priors.wide @ (ideal - model.values)
        precision = priors.joined(positivity, self.priors.wide, count)
        links = count - len(ideal)
        return NormalEquations(start, gradient, information, precision, self.priors.free, links)


def with_free_rates(problem: BlockProblem) -> tuple[BlockProblem, Elimination]:
    """Solve a block that is short of tomography again, without tying its rates to each other."""
    seen = problem.priors.seen_noise or float(problem.limits[0])
    return _settled(replace(problem, priors=replace(problem.priors, tied=False, seen_noise=seen)))


def solve_block(problem: BlockProblem) -> tuple[BlockProblem, Elimination]:
    """Return the problem with limits and weights that agree with its solution, and the solution."""
    known = replace(problem.priors, seen_noise=None)
    problem, solution = _settled(replace(problem, priors=known))
    if not known.tied or known.unfinished:
        return problem, solution
    return _settled(replace(problem, priors=replace(known, seen_noise=float(problem.limits[0]))))


def _settled(problem: BlockProblem) -> tuple[BlockProblem, Elimination]:
    model, likelihoods = problem.model, problem.likelihoods
    bounded, size = priors.bounded_parameters(model), model.layout.size
    angles = likelihoods[max(likelihoods)].point[size:]
    for _ in range(_BOUND_ROUNDS):
        equations = problem.equations()
        values = (equations.solution - equations.coupling @ angles)[:size]
        covariance = equations.covariance(bounded)
        if problem.priors.tied:  # what is open would raise the limits without end
            solved = equations.eliminate()
            gains = solved.covariance[:, bounded]
            covariance = covariance - gains.T @ (solved.precision @ gains)
        limits = priors.bounds(model, values[bounded], covariance)
        limits += problem.priors.one_event
        if problem.priors.unseen is not None:
            limits = np.minimum(limits, _LARGEST_RATE)
        dispersions = {
            depth: likelihood.dispersion_at(np.append(values, likelihood.point[size:]))
            for depth, likelihood in likelihoods.items()
        }
        ratios = [dispersion * problem.weight(depth) for depth, dispersion in dispersions.items()]
        if np.all(np.abs(np.log([*(limits / problem.limits), *ratios])) < _SETTLED):
            break
        problem = replace(problem, limits=limits, dispersions=dispersions)
    return problem, equations.eliminate()
