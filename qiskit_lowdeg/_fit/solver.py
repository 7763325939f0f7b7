"""The joint fit of all blocks and of the rotations between them, by Gauss-Newton steps.

Each block's outcomes depend on its own parameters and on a few angles that it shares with its
neighbours. So every step eliminates each block's parameters, solves for the shared angles, and
substitutes back. A depth is added only when the shallower ones predict it, so that accumulated
angles keep their branch.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from qiskit_lowdeg._fit import priors
from qiskit_lowdeg._fit.block_fit import BlockFit
from qiskit_lowdeg._fit.estimates import BlockSolution
from qiskit_lowdeg._fit.linearisation import Linearisation, linearise
from qiskit_lowdeg._fit.pilot import clear_angles
from qiskit_lowdeg._fit.record_fit import fit_measured_qubits
from qiskit_lowdeg._grouped import NUM_GROUPS, Grouped
from qiskit_lowdeg._layer import Block
from qiskit_lowdeg._limits import (
    CLOSE_PHASE,
    LARGEST_MISS_ANGLE,
    LARGEST_PHASE_ERROR,
    LINEAR_RANGE,
    MAX_STEPS,
)
from qiskit_lowdeg._model.classical_bit import ClassicalBit
from qiskit_lowdeg._model.environment import Link, polarised_places, spoiled_by_neighbours
from qiskit_lowdeg._model.fitted import Term
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._rows.dataset import Dataset
from qiskit_lowdeg._threads import in_threads

# No step moves a parameter, or an accumulated angle, further than this, nor the predictions by a
# χ² of more than one per shot.
_LARGEST_STEP = 0.5
_FULL_STEPS = 8  # later steps are halved, which ends oscillations


class Solver:
    """The blocks of at most two qubits, and the rotations between them.

    Attributes:
        fits: The state of each such block, by its index.
        measured: The qubits that the layer measures or resets, which are fitted first and alone.
        bits: The same as neighbours, by their indices.
        terms: The rotations between blocks.
        angles: Their angles.
        pilot: The angles about which the likelihoods are expanded.
        covariance: The model's covariance of the angles.
        estimates: The angles with their errors.
    """

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.fits: dict[int, BlockFit] = {}
        self.measured = fit_measured_qubits(data)
        self.bits = {
            index: ClassicalBit.of(qubit.block, data.options.site, qubit.chances)
            for index, qubit in enumerate(self.measured, len(data.blocks))
        }
        self.terms: list[Term] = []
        self.angles, self.pilot = np.zeros(0), np.zeros(0)
        self.covariance: np.ndarray = np.zeros((0, 0))
        self.estimates = Grouped.of(self.angles, 0.0)

    def fit(self, added: Mapping[Term, float]) -> None:
        """Add rotations with first guesses of their angles, and fit what is new or touched."""
        self.terms += added
        self.angles = np.append(self.angles, list(added.values()))
        self.pilot = np.append(self.pilot, list(added.values()))
        touched = {block for term in added for block in term.blocks}
        fresh = [
            self._start(index)
            for index, block in enumerate(self.data.blocks)
            if block.width <= 2 and (index in touched or index not in self.fits)
        ]
        self.fits |= {fit.index: fit for fit in fresh}
        self._converge()
        waiting, leaping = self.data.depths[1:], self.data.kind.periodic
        while waiting and (fresh := [fit for fit in fresh if not (fit.left_out or fit.given_up)]):
            count = self._closely_predicted(fresh, waiting) if leaping else 1
            if count > 1 and not self._leap(fresh, waiting[:count]):
                count, leaping = 1, False
            if count == 1:
                self._deepen(fresh, waiting[0])
            self._step()
            self._converge()
            waiting = waiting[count:]
        self._step()  # the last steps may have been halved
        self.estimates = self._angles_with_errors()

    def _angles_with_errors(self) -> Grouped:
        gradients = np.zeros((NUM_GROUPS, len(self.terms)))
        for fit in self.fits.values():
            if len(fit.terms):
                gradients[:, fit.terms] -= fit.problem.scores() @ fit.elimination.coupling
        deviations = gradients @ self.covariance
        missing = np.maximum(np.diag(self.covariance) - np.sum(deviations**2, axis=0), 0)
        dof = min(sample.dof for sample in self.data.samples.values())
        return Grouped(self.angles, deviations, dof).with_floor(np.sqrt(missing))

    def solutions(self) -> dict[int, BlockSolution]:
        """Return each block's share of the solution."""
        return {index: self._solution(fit, self.estimates) for index, fit in self.fits.items()}

    def _solution(self, fit: BlockFit, angles: Grouped) -> BlockSolution:
        problem, links = replace(fit.problem, model=fit.model), tuple(self.links(fit.index))
        shared = angles[fit.terms], self.covariance[np.ix_(fit.terms, fit.terms)]
        return BlockSolution(problem, fit.elimination, links, *shared, self.data.kind)

    def _start(self, index: int) -> BlockFit:
        shared, qubits = self._shared(index, range(len(self.terms))), []
        for neighbour, table in shared.items():
            block = self.data.every_block[neighbour]
            qubits += [block.qubits[place] for place in polarised_places(block, table[:, 1])]
        terms = [place for table in shared.values() for place in table[:, 2]]
        return BlockFit(self.data, index, np.array(terms, dtype=int), qubits)

    def _shared(self, index: int, places: Iterable[int]) -> dict[int, np.ndarray]:
        """Return, for each neighbour, each rotation's Pauli here, Pauli there and place."""
        shared: dict[int, list[tuple[int, int, int]]] = {}
        for place in places:
            _, (a, b), (p, q) = self.terms[place]
            if index in (a, b):
                neighbour, here, there = (b, p, q) if a == index else (a, q, p)
                shared.setdefault(neighbour, []).append((here, there, place))
        return {neighbour: np.array(rows) for neighbour, rows in shared.items()}

    def links(self, index: int) -> list[Link]:
        """Return a block's rotations with each neighbour, in the order of its ``terms``."""
        return [
            Link(
                self.bits.get(neighbour) or self.fits[neighbour].model,
                table[:, :2],
                self.pilot[table[:, 2]],
            )
            for neighbour, table in self._shared(index, self.fits[index].terms).items()
        ]

    def point(self, fit: BlockFit) -> np.ndarray:
        """Return a block's parameters, followed by its links' angles."""
        return np.append(fit.model.values, self.pilot[fit.terms])

    def _outcomes(self, fit: BlockFit, deepest: int) -> OutcomeModel:
        design = deepest, self.data.kind, 0 in self.data.samples
        return OutcomeModel(fit.model, self.links(fit.index), *design)

    def _stale_depths(self, fit: BlockFit) -> list[int]:
        """Return the depths whose likelihood was expanded too far from the present pilot.

        A move by a χ² of d leaves an error of second order, with a χ² of up to 64 d²/shots where
        errors are rare. One linear step is trusted while that is below one, and always over
        ``LINEAR_RANGE`` standard errors.
        """
        point = self.point(fit)
        return [
            depth
            for depth in fit.depths
            if depth not in fit.problem.likelihoods
            or fit.problem.weight(depth) * fit.problem.likelihoods[depth].distance(point)
            > LINEAR_RANGE**2 + np.sqrt(self.data.samples[depth].num_shots) / 8
            or (not self.data.kind.periodic and self._missed_squares(fit, depth) > 1)
        ]

    def _missed_squares(self, fit: BlockFit, depth: int) -> float:
        """Return the χ² of the flips δ²/4 that a linear step by the angles δ leaves out.

        Under a twirl these show far more clearly than the step itself.
        """
        likelihood, places = fit.problem.likelihoods[depth], fit.model.layout
        squares = (self.point(fit) - likelihood.point) ** 2 / 4
        paulis = [table[:, 0] for table in self._shared(fit.index, fit.terms).values()]
        moved = likelihood.point.copy()
        moved[places.rates] += squares[places.angles]
        np.add.at(
            moved, places.rate_of(np.concatenate([[], *paulis]).astype(int)), squares[places.size :]
        )
        return fit.problem.weight(depth) * likelihood.distance(moved)

    def _converge(self) -> None:
        def expand(task: tuple[BlockFit, list[int]]) -> None:
            fit, depths = task
            outcomes = self._outcomes(fit, depths[-1])
            fit.update({k: linearise(self.data, fit.index, k, outcomes) for k in depths})

        for count in range(MAX_STEPS + 1):
            stale = {fit: self._stale_depths(fit) for fit in self.fits.values()}
            tasks = [(fit, depths) for fit, depths in stale.items() if depths and not fit.given_up]
            if not tasks or count == MAX_STEPS:
                break
            in_threads(expand, tasks)
            self._step(1.0 if count < _FULL_STEPS else 0.5)
        for fit, _ in tasks:
            fit.given_up = True

    def _step(self, share: float = 1.0) -> None:
        """Solve for the shared angles, and move each block's pilot towards its solution."""
        parts = {index: fit.elimination for index, fit in self.fits.items()}
        information, target = np.eye(len(self.terms)) / priors.ANGLE_WIDTH**2, 0 * self.angles
        deepest = np.ones(len(self.terms))
        for index, fit in self.fits.items():
            information[np.ix_(fit.terms, fit.terms)] += parts[index].information
            target[fit.terms] += parts[index].target
            deepest[fit.terms] = np.maximum(deepest[fit.terms], fit.depths[-1])
        self.covariance = np.linalg.inv(information)
        solution = self.covariance @ target
        if self.data.kind.periodic:
            largest = _LARGEST_STEP / deepest
            self.pilot = self.pilot + share * np.clip(solution - self.pilot, -largest, largest)
            self.angles = self.pilot
        else:
            # Only the pilot's growth is held back. An estimate that lagged behind the solution
            # would look significant beside the solution's error, and then confirm itself.
            self.angles, limit = solution, np.abs(self.pilot) + _LARGEST_STEP / np.sqrt(deepest)
            clear = np.clip(clear_angles(solution, np.diag(self.covariance)), -limit, limit)
            self.pilot = self.pilot + share * (clear - self.pilot)

        for fit in self.fits.values():
            if fit.given_up or fit.settled:
                continue
            step = fit.pilot(self.angles[fit.terms]) - fit.model.values
            padded = np.append(step, np.zeros(len(fit.terms)))
            distances = [
                part.distance(part.point + padded) / self.data.samples[depth].num_shots
                for depth, part in fit.problem.likelihoods.items()
            ]
            reach = max(np.abs(step).max() / _LARGEST_STEP, np.sqrt(np.abs(distances)).max(), 1)
            fit.model = replace(fit.model, values=fit.model.values + share * step / reach)
            fit.settled = share == reach == 1 and not len(fit.terms)

    def _closely_predicted(self, fits: list[BlockFit], depths: list[int]) -> int:
        """Return how many of the depths the shallower ones predict closely in all blocks, or 1."""
        for count in range(len(depths), 1, -1):
            if all(self._phase_error(fit, depths[count - 1]) < CLOSE_PHASE for fit in fits):
                spoiled = self._spoiled(depths[count - 1])
                if spoiled.isdisjoint(fit.model.block for fit in fits):
                    return count
        return 1

    def _leap(self, fits: list[BlockFit], depths: list[int]) -> bool:
        """Add several depths at once, unless the outcomes of some block belie the prediction."""
        pilots, found = [fit.model for fit in fits], self._expand_at(fits, depths)
        misses = [likelihood.miss_angle for parts in found for likelihood in parts.values()]
        if all(found) and max(misses) < 2 * CLOSE_PHASE:
            in_threads(lambda task: task[0].update(task[1]), zip(fits, found, strict=True))
            return True
        for fit, pilot in zip(fits, pilots, strict=True):
            fit.model = pilot
        return False

    def _deepen(self, fits: list[BlockFit], depth: int) -> None:
        """Add a depth to each block for which the shallower ones predict it."""
        periodic, spoiled = self.data.kind.periodic, self._spoiled(depth)
        for fit in fits:
            if fit.model.block in spoiled:
                fit.left_out = "too much crosstalk"
            elif periodic and self._phase_error(fit, depth) > LARGEST_PHASE_ERROR:
                fit.left_out = "unpredictable"
        fits = [fit for fit in fits if not fit.left_out]
        found = list(zip(fits, self._expand_at(fits, [depth]), strict=True))
        for fit, parts in found:
            if not parts:
                fit.left_out = "too much crosstalk"
            elif periodic and parts[depth].miss_angle > LARGEST_MISS_ANGLE:
                fit.left_out = "contradicted"
        in_threads(lambda task: task[0].update(task[1]), [x for x in found if not x[0].left_out])

    def _expand_at(self, fits: list[BlockFit], depths: list[int]) -> list[dict[int, Linearisation]]:
        """Return each block's likelihoods at new depths; none if its neighbours are too many."""
        for fit in fits if self.data.kind.periodic else ():
            sums = fit.model.accumulation(depths[-1], self.data.kind)
            fit.model = replace(fit.model, values=fit.pilot(self.angles[fit.terms], sums))
            fit.settled = False

        def expand(fit: BlockFit) -> dict[int, Linearisation]:
            outcomes = self._outcomes(fit, depths[-1])
            if outcomes.environment.truncated:
                return {}
            return {depth: linearise(self.data, fit.index, depth, outcomes) for depth in depths}

        return in_threads(expand, fits)

    def _phase_error(self, fit: BlockFit, depth: int) -> float:
        return self._solution(fit, Grouped.of(self.angles, 0.0)).phase_error(depth)

    def _spoiled(self, depth: int) -> set[Block]:
        blocks = ((fit.model, self.links(index)) for index, fit in self.fits.items())
        return spoiled_by_neighbours(blocks, depth, self.data.kind)
