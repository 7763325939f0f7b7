"""Simulated devices with a little of every error everywhere, and the truth about each.

Angles are θ of exp(-iθP/2) per layer. Sizes are spread log-normally about the medians below, and
the signs of angles are random. Within a layer the errors act in this order: the gates'
depolarising noise, Z, ZZ, slow noise, decay, dephasing, leakage.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import CZGate
from qiskit.quantum_info import PTM, Kraus

from qiskit_lowdeg.simulation import PlantedNoise

Pair = tuple[int, int]


@dataclass(frozen=True)
class Sizes:
    """The median size of each error. Any field can be overridden in `device`."""

    num_qubits: int = 28
    zz: float = 1.5e-3
    #: The angles of a few bad couplers between blocks, which are not spread.
    zz_outliers: tuple[float, ...] = ()
    z: float = 5e-3
    #: The standard deviation σ of the slow angle.
    slow_noise: float = 0.0
    #: The chance that |1⟩ leaks, on one qubit of each gate.
    leakage: float = 0.0
    preparation_error: float = 0.0
    #: Each gate's process infidelity from depolarising noise.
    depolarising: float = 2.5e-3
    #: The chance that |1⟩ decays.
    decay: float = 5e-4
    #: The chance of a Z error.
    dephasing: float = 2e-4
    #: The chances of reading 0 as 1 and 1 as 0, or one number for both.
    readout_error: float | tuple[float, float] = (0.005, 0.011)
    #: One standard deviation of the sizes, as a factor.
    spread: float = 1.6


SIZES = {
    "quiet": Sizes(),
    "heron": Sizes(
        156, 1.3e-3, (0.02, 0.07), slow_noise=3e-3, leakage=2e-4, preparation_error=2e-3
    ),
    "strong": Sizes(zz=0.1, z=0.03, slow_noise=0.015),
}


@dataclass(frozen=True, eq=False)
class Device:
    """A layer, its noise, and the planted values as an estimate reports them.

    The arrays have an entry for each qubit. ``slow_noise`` is σ², ``leakage`` is half the chance
    that |1⟩ leaks, and ``readout_error`` is the mean of the two chances. Pairs ascend.
    """

    layer: QuantumCircuit
    noise: PlantedNoise
    couplers: list[Pair]
    zz: dict[Pair, float]
    depolarising: dict[Pair, float]
    z: np.ndarray
    decay: np.ndarray
    dephasing: np.ndarray
    slow_noise: np.ndarray
    leakage: np.ndarray
    preparation_error: np.ndarray
    readout_error: np.ndarray


def device(
    name: str,
    seed: Any,
    num_qubits: int | None = None,
    *,
    lattice: str = "heavy-hex",
    gate: Gate | None = None,
    **overrides: Any,
) -> Device:
    """Return a test device, with gates on a random maximal matching of its couplers.

    Args:
        name: ``"quiet"``, ``"heron"`` or ``"strong"``.
        seed: Fixes the matching and the sizes. Overriding one error leaves the others as they were.
        num_qubits: By default 156 for ``"heron"``, and 28 otherwise.
        lattice: ``"heavy-hex"``, ``"square"`` or ``"triangles"``; see `lattice_couplers`.
        gate: The two-qubit gate; by default CZ.
        **overrides: Fields of `Sizes`. An array, with an entry for each qubit, coupler or gate, is
            planted as it is. Overriding ``zz`` removes the outliers, unless they are given too.

    Returns:
        The device.

    Raises:
        ValueError: If the name or the lattice is unknown.
    """
    if name not in SIZES:
        raise ValueError(f"name must be one of {list(SIZES)}, not {name!r}.")
    if "zz" in overrides:
        overrides.setdefault("zz_outliers", ())
    sizes = replace(SIZES[name], **overrides)
    n = sizes.num_qubits if num_qubits is None else num_qubits
    couplers, rng = lattice_couplers(lattice, n), np.random.default_rng(seed)

    def draw(median: Any, count: int, signed: bool = False) -> np.ndarray:
        factors = sizes.spread ** rng.standard_normal(count)
        factors *= rng.choice([-1, 1], count) if signed else 1
        return np.array(median, dtype=float) if np.ndim(median) else median * factors

    gates = _matching(couplers, rng)
    zz = dict(zip(couplers, draw(sizes.zz, len(couplers), True).tolist(), strict=True))
    between = [couplers[i] for i in rng.permutation(len(couplers)) if couplers[i] not in gates]
    for pair, angle in zip(between, sizes.zz_outliers, strict=False):
        zz[pair] = math.copysign(angle, zz[pair])
    depolarising = dict(zip(gates, draw(sizes.depolarising, len(gates)).tolist(), strict=True))
    z, sigma = draw(sizes.z, n, True), draw(sizes.slow_noise, n)
    decay, dephasing = draw(sizes.decay, n), draw(sizes.dephasing, n)
    leaky = np.isin(np.arange(n), [pair[rng.integers(2)] for pair in gates])
    leak = draw(sizes.leakage, n) * (1 if np.ndim(sizes.leakage) else leaky)
    preparation = draw(sizes.preparation_error, n)
    both = sizes.readout_error
    up, down = (draw(median, n) for median in (both if isinstance(both, tuple) else (both, both)))

    layer, noise = QuantumCircuit(n), PlantedNoise(n)
    for pair, infidelity in depolarising.items():
        layer.append(CZGate() if gate is None else gate, pair)
        if infidelity:
            noise.add_channel(PTM(np.diag([1] + [1 - infidelity * 16 / 15] * 15)), pair)
    for qubit in np.flatnonzero(z):
        noise.add_rotation("Z", [qubit], z[qubit])
    for pair, angle in zz.items():
        if angle:
            noise.add_rotation("ZZ", pair, angle)
    noise.add_slow_noise(sigma)
    for qubit in np.flatnonzero(decay):
        jump = np.array([[0, np.sqrt(decay[qubit])], [0, 0]])
        noise.add_channel(Kraus([np.diag([1, np.sqrt(1 - decay[qubit])]), jump]), [qubit])
    for qubit in np.flatnonzero(dephasing):
        coherence = 1 - 2 * dephasing[qubit]
        noise.add_channel(PTM(np.diag([1, coherence, coherence, 1])), [qubit])
    noise.add_leakage(leak).add_preparation_error(preparation).add_readout_error(up, down)
    per_qubit = z, decay, dephasing, sigma**2, leak / 2, preparation, (up + down) / 2
    return Device(layer, noise, couplers, zz, depolarising, *per_qubit)


def lattice_couplers(lattice: str, num_qubits: int) -> list[Pair]:
    """Return the ascending pairs of a connected lattice with at most four neighbours a qubit.

    ``"heavy-hex"`` is a patch of FakeFez, and all of it at 156 qubits. ``"square"`` is a grid
    filled row by row, and ``"triangles"`` is a patch of the kagome lattice.
    """
    if lattice == "heavy-hex":
        if num_qubits > 156:
            raise ValueError(f"FakeFez has 156 qubits, not {num_qubits}.")
        return _patch(_fez_couplers(), 43, num_qubits)
    if lattice == "square":
        side = math.isqrt(num_qubits)
        across = [(q, q + 1) for q in range(num_qubits - 1) if (q + 1) % side]
        return sorted(across + [(q, q + side) for q in range(num_qubits - side)])
    if lattice == "triangles":
        # The kagome lattice is the triangular one without the sites whose coordinates are both odd.
        reach = range(-num_qubits // 8 - 4, num_qubits // 8 + 5)
        sites = {(x, y) for x in reach for y in reach if not x & y & 1}
        steps = (1, 0), (0, 1), (1, -1)
        edges = [((x, y), (x + i, y + j)) for x, y in sites for i, j in steps]
        return _patch([edge for edge in edges if edge[1] in sites], (0, 0), num_qubits)
    raise ValueError(f"lattice must be 'heavy-hex', 'square' or 'triangles', not {lattice!r}.")


@cache
def _fez_couplers() -> list[Pair]:
    """Read FakeFez's configuration, which is far quicker than importing its package."""
    package = Path(find_spec("qiskit_ibm_runtime").origin).parent
    text = (package / "fake_provider/backends/fez/conf_fez.json").read_text(encoding="utf-8")
    return [(a, b) for a, b in json.loads(text)["coupling_map"] if a < b]


def _patch(edges: list[tuple[Any, Any]], centre: Any, count: int) -> list[Pair]:
    """Return the edges among the sites nearest to the centre, renumbered in ascending order."""
    near: dict[Any, list[Any]] = {}
    for a, b in sorted(edges):
        near.setdefault(a, []).append(b)
        near.setdefault(b, []).append(a)
    found = [centre]
    for site in found:
        if len(found) < count:
            found += [other for other in near[site] if other not in found]
    number = {site: index for index, site in enumerate(sorted(found[:count]))}
    return sorted((number[a], number[b]) for a, b in edges if a in number and b in number)


def _matching(couplers: list[Pair], rng: np.random.Generator) -> list[Pair]:
    gates, busy = [], set()
    for index in rng.permutation(len(couplers)):
        if busy.isdisjoint(couplers[index]):
            gates.append(couplers[index])
            busy.update(couplers[index])
    return sorted(gates)
