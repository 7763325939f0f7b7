"""The error bars that a run will give, from the derivatives of the model that will be fitted."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import InitVar, dataclass
from functools import cached_property, partial
from itertools import islice

import numpy as np
from qiskit import QuantumCircuit
from scipy.cluster import hierarchy

from qiskit_lowdeg._checks import as_choice
from qiskit_lowdeg._duals.designs import DESIGNS, suited_choices
from qiskit_lowdeg._layer import Block, allows_z_frames, check_interleave
from qiskit_lowdeg._limits import LARGEST_PHASE_ERROR
from qiskit_lowdeg._model.environment import spoiled_by_neighbours
from qiskit_lowdeg._planning.block_information import BlockForecast, BlockInformation
from qiskit_lowdeg._planning.expected import ExpectedNoise
from qiskit_lowdeg._planning.twirled import with_expected_twirls
from qiskit_lowdeg._planning.variance import EntryVariance, Model
from qiskit_lowdeg._row_kinds import BARE, ROW_KINDS, Z_FRAMES
from qiskit_lowdeg._snapshots.drawing import draw
from qiskit_lowdeg._snapshots.mixed import Cycle
from qiskit_lowdeg._snapshots.settings import Settings
from qiskit_lowdeg._threads import small_matrices
from qiskit_lowdeg.simulation._clusters import Channel
from qiskit_lowdeg.simulation._noise import PlantedNoise

#: Blocks with the same gate and similar errors share one calculation. These are the most that are
#: worked out for a forecast, and for a comparison of designs, unless the gates differ more.
GROUPS, FEW_GROUPS = 16, 4
# The information is averaged over drawn settings: the fewest for a block, and how many all groups
# share. Those of depths 0 and 1 are cheap, and alone tell most parameters.
_SHALLOW_SAMPLE, _DEEP_SAMPLE = (512, 4096), (192, 768)
# A twirl adds up angles as a random walk, so a few settings hold most of what is learned of them.
_TWIRLED_SAMPLE = (640, 2048)
# A run's error bars differ from their forecast by up to this factor.
_ACCURACY = 1.3
# A block stands out if its error bar is this many times the median gate's.
_OUTLIER = 5
# The share of the blocks, or else one, that may lose the greatest depth for the sake of the others.
_LEFT_BEHIND = 0.1
_ZZ, _SINGLE_Z = 15, {3, 12}  # the latter on a block's first or second qubit


@dataclass(frozen=True)
class Precision:
    """The standard errors to expect from a run, if the noise is as guessed."""

    #: Of the layer's process fidelity.
    fidelity: float
    #: Of a gate's process infidelity: the median over the widest gates, or over idle qubits.
    gate: float
    #: Of a ZZ angle, in radians: the median over the couplers between gates or, without any, over
    #: the two-qubit gates themselves. None if there are neither.
    zz_angle: float | None
    # This is not a field, so that a Precision unpacks into its three errors.
    worst: InitVar[tuple[tuple[int, ...], float] | None] = None

    def __post_init__(self, worst: tuple[tuple[int, ...], float] | None) -> None:
        vars(self)["_worst"] = worst or ((), self.fidelity)

    @property
    def worst_qubits(self) -> tuple[int, ...]:
        """The physical qubits of any blocks that are measured far worse than the rest."""
        return vars(self)["_worst"][0]

    @property
    def without_worst(self) -> float:
        """The standard error of the fidelity of all other blocks."""
        return vars(self)["_worst"][1]

    def __str__(self) -> str:
        parts = [f"{self.fidelity:.2g} on the layer's fidelity"]
        parts.append(f"{self.gate:.2g} on a typical gate's infidelity")
        if self.zz_angle is not None:
            parts.append(f"{1000 * self.zz_angle:.2g} mrad on a typical ZZ angle")
        text = f"Expect standard errors of {', '.join(parts[:-1])} and {parts[-1]}."
        if not self.worst_qubits:
            return text
        return (
            f"{text} Qubits {list(self.worst_qubits)} are measured far worse than the rest, and "
            f"may miss this forecast; without them the fidelity has {self.without_worst:.2g}."
        )


class Forecaster:
    """Predicts the precision of runs of one layer, and keeps what their predictions share.

    Args:
        expected: The layer's blocks and their noise.
        design: As for ``draw_settings``.
        interleave: Likewise.
        slow_noise: As for ``estimate_noise``.
        z_frames: Whether the device can run the Z frames of a mixed run.
        qubits: The number by which to call each of the layer's qubits; by default its own.
    """

    def __init__(
        self,
        expected: ExpectedNoise,
        design: str,
        interleave: str | None,
        slow_noise: bool,
        z_frames: bool = True,
        qubits: Sequence[int] | None = None,
    ) -> None:
        check_interleave(expected.blocks, interleave)
        if not isinstance(slow_noise, (bool, np.bool_)):
            raise ValueError(f"slow_noise must be True or False, not {slow_noise!r}.")
        self.expected, self.interleave = expected, interleave
        self._qubits = qubits or range(expected.noise.num_qubits)
        of_mixed = Z_FRAMES if z_frames and allows_z_frames(expected.blocks) else BARE
        #: What stands between the repetitions; in a mixed run, those of the repeated rows.
        self.kind = of_mixed if interleave == "mixed" else ROW_KINDS[interleave]
        self.design = as_choice(design, "design", DESIGNS)
        self._blocks = {
            index: BlockInformation(model, expected.links(index), self.kind, slow_noise)
            for index, model in expected.models.items()
        }
        self._kinds = {index: self._link_kinds(index) for index in self._blocks}
        self._groups = {most: self._representatives(most) for most in (GROUPS, FEW_GROUPS)}
        self._samples: dict[tuple[int, bytes], Settings] = {}
        self._spoiled: dict[int, set[Block]] = {}
        self._wide: dict[tuple[int, bool], EntryVariance] = {}

    @small_matrices
    def precision(
        self, cycle: Cycle, num_settings: float, shots: int, groups: int = GROUPS
    ) -> Precision:
        """Return the standard errors of a run whose settings are shared among a cycle's rows."""
        expected, blocks = self.expected, self.expected.blocks
        settings = _shares(cycle.repetitions, cycle, num_settings)
        repeated, twirled = (_shares(depths, cycle, num_settings * shots) for depths in cycle)
        forecasts = self.block_forecasts(repeated, twirled, groups)
        fidelities = 1 - np.array([expected.infidelity(index) for index in range(len(blocks))])
        relative = np.array(
            [
                forecasts[index].fidelity_variance
                if index in forecasts
                else self._wide_variance(index, settings, shots)
                for index in range(len(blocks))
            ]
        )
        # A measured qubit is forecast as an idle one. A reset that no record follows is only known
        # to err between never and as often as preparation and readout do together.
        for index in (i for i, block in enumerate(blocks) if block.resets and not block.measures):
            relative[index] = ((1 - expected.models[index]["contrast"][0, 0]) / 4) ** 2
        gates = expected.widest_gates
        usual = relative <= _OUTLIER**2 * np.quantile(relative[gates], 0.5, method="lower")
        # They are worth a mention if the rest together hold less of the variance.
        named = np.flatnonzero(~usual & (relative[usual].sum() < relative[~usual].sum()))
        links = self._link_variances(forecasts, self._groups[groups])
        # Twirled rows fix each block's fidelity, but the layer's must count a shared angle's θ²/4
        # only once, and so takes on its error.
        shared = sum(
            expected.angles[a][b][p, q] ** 2 * variance / 4
            for (a, b, p, q), variance in links.items()
            if twirled
        )

        def without(left_out: Sequence[int] | np.ndarray) -> float:
            variance = np.delete(relative, left_out).sum() + shared
            return float(np.delete(fidelities, left_out).prod() * np.sqrt(variance))

        zz = [
            variance
            for (a, b, p, q), variance in links.items()
            if {p, q} <= _SINGLE_Z and _shows_zz(blocks[a], blocks[b])
        ] or [x.angle_variances[-1] for x in forecasts.values() if len(x.angle_variances) == _ZZ]
        return Precision(
            without([]),
            float(np.median((fidelities * np.sqrt(relative))[gates[usual[gates]]])),
            float(np.median(np.sqrt(zz))) if zz else None,
            (self.qubits_of(named), without(named)),
        )

    def qubits_of(self, indices: Iterable[int]) -> tuple[int, ...]:
        """Return the qubits of some blocks, as the user numbers them."""
        blocks = self.expected.blocks
        return tuple(sorted(self._qubits[q] for index in indices for q in blocks[index].qubits))

    @small_matrices
    def serves_nearly_all(self, cycle: Cycle, num_settings: float, shots: int) -> bool:
        """Whether the fit will use all depths for all blocks but a few, and for half the gates."""
        few, gates = max(int(_LEFT_BEHIND * len(self._blocks)), 1), self.expected.widest_gates
        lost = list(islice(self.too_deep_for(cycle, num_settings, shots), few + 1))
        return bool(len(lost) <= few and np.isin(gates, lost).mean() <= 0.5)

    def too_deep_for(self, cycle: Cycle, num_settings: float, shots: int) -> Iterator[int]:
        """Yield the blocks for which the fit may leave out the greatest depth, and flag that."""
        if (deepest := max(cycle.repetitions)) <= 1:
            return
        lost = {
            index
            for index, block in self._blocks.items()
            if self.deepest_followed(index, [deepest]) < deepest
            or block.outcomes(deepest).environment.truncated
        }
        yield from lost
        totals = _shares(cycle.repetitions, cycle, num_settings * shots)
        sample = partial(self._sample, deepest=deepest)
        for ranking in self._rankings if self.kind.periodic else ():  # a twirl has no phase
            for index in (index for index in ranking if index not in lost):
                error = self._blocks[index].last_phase_error(totals, sample)
                if _ACCURACY * error <= LARGEST_PHASE_ERROR:
                    break
                lost.add(index)
                yield index

    @cached_property
    def _rankings(self) -> tuple[list[int], list[int]]:
        """The blocks from the worst on: by how faint their signal is, and how soon it is gone."""
        contrast = {
            index: max(block.model.values[block.model.layout.contrast[:, 0]].min(), 1e-6)
            for index, block in self._blocks.items()
        }
        return (
            sorted(contrast, key=contrast.__getitem__),
            sorted(contrast, key=lambda index: -self.expected.infidelity(index) / contrast[index]),
        )

    def block_forecasts(
        self, shots: dict[int, float], twirled: dict[int, float], groups: int
    ) -> dict[int, BlockForecast]:
        """Return the errors of each block of at most two qubits.

        ``shots`` has those at each depth, and ``twirled`` those of a mixed run's twirled rows.
        """
        chosen, deepest = self._groups[groups], max(shots)
        samples = {depth: self._sample(depth, deepest) for depth in shots}
        twirls = partial(with_expected_twirls, pulses=self.expected.pulses, shots=twirled)
        worked_out = {
            index: self._blocks[index].forecast(
                shots,
                samples.__getitem__,
                self.deepest_followed(index, sorted(shots)),
                twirls if twirled else None,
            )
            for index in sorted(set(chosen.values()))
        }
        return {index: worked_out[representative] for index, representative in chosen.items()}

    def _sample(self, depth: int, deepest: int) -> Settings:
        """Return settings of one depth, drawn as those of a run with this greatest depth."""
        tables = {
            (depth, block.qubits): suited_choices(block.ptm, self.design, depth, deepest)
            for block in (information.model.block for information in self._blocks.values())
            if depth and self.design != "uniform"
        }
        key = depth, b"".join(table.tobytes() for table in tables.values())
        if key not in self._samples:
            deep = _DEEP_SAMPLE if self.kind.periodic else _TWIRLED_SAMPLE
            least, shared = _SHALLOW_SAMPLE if depth <= 1 else deep
            count = max(least, shared // max(len(set(self._groups[GROUPS].values())), 1))
            width = self.expected.noise.num_qubits
            self._samples[key] = draw(width, count, [depth], depth, tables, self.kind.interleave)
        return self._samples[key]

    def deepest_followed(self, index: int, depths: Sequence[int]) -> int:
        """Return the last depth before the neighbours' other links spoil a block's model."""
        usable = 1
        for depth in filter(lambda depth: depth > 1, depths):
            if depth not in self._spoiled:
                blocks = ((block.model, block.links) for block in self._blocks.values())
                self._spoiled[depth] = spoiled_by_neighbours(blocks, depth, self.kind)
            if self.expected.blocks[index] in self._spoiled[depth]:
                break
            usable = depth
        return usable

    def _link_kinds(self, index: int) -> dict[tuple[int, int, int], tuple[bool, bool]]:
        """Return, for each neighbour and pair of Paulis, whether either gate keeps its Pauli."""
        gates = [block.ptm for block in self.expected.blocks]
        return {
            (other, p, q): (gates[index][p, p] > 0.5, gates[other][q, q] > 0.5)
            for other, terms in self.expected.angles[index].items()
            for p, q in terms
        }

    def _representatives(self, most: int) -> dict[int, int]:
        """Return, for each block, the block that is worked out in its place."""
        alike: dict[tuple[bytes, frozenset], list[int]] = {}
        for index, block in self._blocks.items():
            gate = np.round(block.model.block.ptm, 6) + 0.0
            alike.setdefault((gate.tobytes(), frozenset(self._kinds[index].values())), []).append(
                index
            )
        chosen: dict[int, int] = {}
        for members in alike.values():
            features = np.array([self._features(index) for index in members])
            labels = np.zeros(len(members), int)
            if len(members) > 1:
                count = max(1, round(most * len(members) / len(self._blocks)))
                tree = hierarchy.linkage(np.round(features, 2), "ward")
                labels = hierarchy.fcluster(tree, count, "maxclust")
            for label in np.unique(labels):
                group = np.flatnonzero(labels == label)
                distances = np.linalg.norm(features[group] - features[group].mean(axis=0), axis=1)
                chosen |= {members[i]: members[group[distances.argmin()]] for i in group}
        # One very bad block can hold most of the fidelity's variance, so none stands in for it.
        return chosen | {index: index for ranking in self._rankings for index in ranking[:1]}

    def _features(self, index: int) -> list[float]:
        """Return the sizes that a block's variances follow, as logarithms.

        Each has a constant added, below which it no longer matters at the depths in use.
        """
        block = self._blocks[index]
        values, places = block.model.values, block.model.layout
        misread = np.sum(1 - values[places.contrast[:, 0]]) / 2
        shared = sum(np.sum(link.angles**2) for link in block.links)
        dephasing = np.sqrt(shared + values[places.slow_noise].sum())
        sizes = self.expected.infidelity(index) + 1e-3, misread + 0.01, dephasing + 0.02
        return (np.log(sizes) * [1, 0.5, 0.5]).tolist()

    def _link_variances(
        self, forecasts: dict[int, BlockForecast], chosen: dict[int, int]
    ) -> dict[tuple[int, int, int, int], float]:
        """Return the variance of each shared angle, by its two blocks and its Pauli on each."""

        def information(index: int, term: tuple[int, int, int]) -> float:
            kinds = self._kinds[chosen[index]]
            same = [kind == self._kinds[index][term] for kind in kinds.values()]
            if chosen[index] == index:
                same = [other == term for other in kinds]
            return float(forecasts[index].link_information[same].mean())

        return {
            (a, b, p, q): 1 / (information(a, (b, p, q)) + information(b, (a, q, p)))
            for a, kinds in self._kinds.items()
            for b, p, q in kinds
            if a < b
        }

    def _wide_variance(self, index: int, settings: dict[int, float], shots: int) -> float:
        """Return the relative variance of the fidelity of a block that is solved by its dual."""
        expected, block, calibrated = self.expected, self.expected.blocks[index], 0 in settings
        if (index, calibrated) not in self._wide:
            on, qubits = range(block.width), list(block.qubits)
            layer = QuantumCircuit(block.width)
            layer.unitary(block.unitary, on)
            noise = PlantedNoise(block.width)._add(Channel(tuple(on), expected.channels[index]))
            noise._polarisation = expected.noise._polarisation[qubits]
            mean, offset = (1 - expected.contrast[qubits]) / 2, expected.offset[qubits]
            noise.add_readout_error(*np.clip([mean - offset / 2, mean + offset / 2], 0, 1))
            model = partial(Model, design="uniform", dual="optimal", site="after")
            identity: tuple[str, list[int]] = "", []
            self._wide[index, calibrated] = model(layer, noise, calibrated=calibrated).entry(
                identity, identity
            )
        parts = self._wide[index, calibrated]
        variance = (parts.between + parts.within / shots) / settings[1]
        variance += parts.calibration / shots / settings.get(0, 1)
        return variance.real / (1 - expected.infidelity(index)) ** 2


def _shows_zz(*ends: Block) -> bool:
    """A ZZ beside a reset is not amplified, and one between two measured qubits cannot show."""
    return not (any(x.resets for x in ends) or all(x.measures for x in ends))


def _shares(depths: Sequence[int], cycle: Cycle, total: float) -> dict[int, float]:
    """Return the part of a total that goes to each of some depths in a cycle."""
    return {depth: count * total / len(cycle.depths) for depth, count in Counter(depths).items()}
