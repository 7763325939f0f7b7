"""What a layer does in one use on simulated transmons, as each kind of run and each peer finds it.

As a program it takes the parts to run, and the kinds of run; see ``--help``.
"""

import argparse
import warnings
from dataclasses import dataclass, field

import numpy as np
from qiskit import QuantumCircuit

from benchmarks._measure import against, covered, fresh_seeds, header, rms, row, scientific
from benchmarks._on_transmons import measure
from benchmarks._transmons import SIZES, Device

SECONDS, DEVICES = 120, 12
INTERLEAVES = None, "twirl", "mixed"
#: The goals of a mixed run, for the RMS errors.
GOALS = {"CZ": 6e-5, "idle": 4e-5, "angles": 7e-4}
ANGLES = [("Z", (0,)), ("Z", (1,)), ("Z", (2,)), ("ZZ", (0, 1)), ("ZZ", (1, 2))]
# The peers' best settings: LayerFidelity's lengths and its circuits of each; and the depths of
# qiskit-noise-learning, in pairs of layers, and its twirls of each circuit.
BENCHMARKING, LEARNING = ((1, 128), 60), ((0, 32), 32)
#: An error of more than this many error bars is called wrong.
WRONG = 4


def _layer(gate: str, *qubits: int) -> QuantumCircuit:
    layer = QuantumCircuit(len(qubits) + 1)
    getattr(layer, gate)(*qubits)
    return layer


CZ = _layer("cz", 0, 1)
# A case has one awkward error, on a device that otherwise has only decay and random flips.
_PLAIN = "t1", "t2", "gate_depolarising", "pulse_depolarising", "preparation"
PLAIN = {"ideal": True} | {
    name: SIZES[name].typical for name in (*_PLAIN, "misread_0", "misread_1")
}


@dataclass
class Trouble:
    """Some errors, and the block whose infidelity they put at risk. 360 s are a million shots."""

    sizes: dict
    block: tuple[int, ...] = (0, 1)
    layer: QuantumCircuit = field(default_factory=CZ.copy)
    seconds: float = 360
    bare_depths: tuple[int, ...] | None = None


CASES = {
    "leakage of 4e-3 and a swap of 0.05": Trouble({"leakage": 4e-3, "swap": 0.05}, seconds=SECONDS),
    "frequency noise of 20 kHz with a memory of 10 µs": Trouble(
        PLAIN | {"memory_noise": 2e4, "memory_time": 1e-5}, (2,)
    ),
    "a drive that turns a detuned neighbour by 30 mrad": Trouble(
        PLAIN | {"spill": {(0, 1): 0.03}}, (1,), _layer("sx", 0)
    ),
    "1/f drift of 2.5 kHz": Trouble(PLAIN | {"drift": 2.5e3}),
    "1% readout crosstalk": Trouble(PLAIN | {"readout_crosstalk": 0.01}),
    "`sx` turns 1% too far (bare: depths 0 and 1)": Trouble(
        PLAIN | {"sx_over_rotation": 0.01}, bare_depths=(0, 1)
    ),
    "`x` turns 0.5% too far": Trouble(PLAIN | {"x_over_rotation": 0.005}),
    "2% of the resets between shots fail": Trouble(PLAIN | {"reset_failure": 0.02}),
}


def _run(layer, device, seconds, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the estimate keeps them
        return measure(layer, device, seconds, **options), device.truth(layer)


def _rotations(noise):
    return noise.errors().query("kind == 'coherent'")


def compared(noise, truth) -> dict[str, np.ndarray]:
    """Return, for each kind of quantity, rows of the value, its error bar and the truth."""
    gates = [
        (each.infidelity, each.infidelity_stderr, truth.infidelity(each.qubits))
        for each in noise.gates().itertuples()
    ]
    angles = [
        (each.value, each.stderr, truth.angle(each.pauli, each.qubits))
        for each in _rotations(noise).itertuples()
        if (each.pauli, each.qubits) in ANGLES
    ]
    leaky = noise.qubits().iloc[1]
    leakage = [(leaky.leakage, leaky.leakage_stderr, truth.leakage[1])]
    found = {"CZ": gates[:1], "idle": gates[1:], "leakage": leakage, "angles": angles}
    return {name: np.array(rows) for name, rows in found.items()}


def _figures(rows, goal=None, bias=True) -> list[str]:
    """Return the cells for the bias, the RMS error and the coverage."""
    value, stderr, true = np.transpose(rows)
    shift = f"{value.mean() / true.mean() - 1:+.1%}" if bias else ""
    return [shift, against(rms(value - true), goal), covered((value - true) / stderr)]


def devices(interleaves, count, seconds) -> None:
    header(
        f"A CZ and an idle qubit on {count} good devices, for {seconds} s each. The infidelities "
        "are those of one use of the bare layer, and the angles are each Z and each coupler's ZZ.",
        ["interleave", "quantity", "bias", "RMS error", "covered", "blocks flagged"],
    )
    for interleave in interleaves:
        runs, flags = [], []
        for seed in fresh_seeds(count):
            noise, truth = _run(CZ, Device(3, seed), seconds, interleave=interleave, seed=seed)
            runs.append(compared(noise, truth))
            flags += list(noise.gates().flag)
        flagged = f"{sum(map(bool, flags))} of {len(flags)} {_names(flags)}"
        for name in runs[0]:
            goal = GOALS.get(name) if interleave == "mixed" else None
            rows = np.concatenate([run[name] for run in runs])
            row(interleave, name, *_figures(rows, goal, name != "angles"), flagged * (name == "CZ"))


def _names(flags) -> str:
    names = sorted({name.strip() for flag in flags for name in flag.split(",")} - {""})
    return f"({', '.join(names)})" if names else ""


def false_rotations(noise, truth) -> list[str]:
    """Name the significant rotations that are wrong, the clearest first."""
    return [
        f"{each.pauli} on {list(each.qubits)}, {1e3 * each.value:.1f} mrad"
        for each in _rotations(noise).query("significant").itertuples()
        if abs(each.value - truth.angle(each.pauli, each.qubits)) > WRONG * each.stderr
    ]


def cases(interleaves, count, seconds) -> None:
    header(
        f"One run of each case. A rotation is false if it is significant, and {WRONG} error bars "
        "from the truth.",
        ["case", "interleave", "infidelity", "found", "false rotations", "flags", "warnings"],
    )
    for seed, (name, case) in zip(fresh_seeds(count), CASES.items(), strict=False):
        for interleave in interleaves:
            device = Device(case.layer.num_qubits, seed, **case.sizes)
            options = {"interleave": interleave, "seed": seed}
            options["repetitions"] = None if interleave else case.bare_depths
            noise, truth = _run(case.layer, device, case.seconds * seconds / SECONDS, **options)
            gates, false = noise.gates(), false_rotations(noise, truth)
            [block] = [each for each in gates.itertuples() if each.qubits == case.block]
            true = truth.infidelity(case.block)
            row(
                name,
                interleave,
                scientific(true),
                f"{block.infidelity / true:.0%} ± {block.infidelity_stderr / true:.0%}",
                f"{len(false)}: {false[0]}" if false else "",
                _names(gates.flag).strip("()"),
                " ".join(noise.warnings),
            )


def peers(interleaves, count, seconds) -> None:
    from benchmarks._peers import on_transmons as peer

    shots = int((seconds - 2) / 350e-6)  # IBM's rule, by which our runs are sized too
    columns = [
        f"{block}: {what}" for block in ("CZ", "idle") for what in ("bias", "RMS", "covered")
    ]
    header(
        f"The peers on the same {count} devices, with {shots:,} shots. Half of those measure a "
        "reference without the CZ. Neither peer gives leakage or angles.",
        ["method", *columns],
    )
    for name, method, settings in (
        ("`LayerFidelity`", peer.layer_fidelity, BENCHMARKING),
        ("`qiskit-noise-learning`", peer.noise_learning, LEARNING),
    ):
        plain, divided = [], []
        for seed in fresh_seeds(count):
            device = Device(3, seed)
            layer, reference = method(device, shots, *settings)
            true = [device.truth(CZ).infidelity(block) for block in peer.BLOCKS]
            plain.append([1 - layer[:, 0], layer[:, 1], true])
            error = np.hypot(layer[:, 1], reference[:, 1])
            divided.append([1 - layer[:, 0] / reference[:, 0], error, true])
        for label, runs in (name, plain), (f"{name}, over its reference", divided):
            row(label, *(cell for rows in np.moveaxis(runs, 2, 0) for cell in _figures(rows)))


PARTS = {"devices": devices, "cases": cases, "peers": peers}


def main(quick: bool = False, parts=PARTS, interleaves=INTERLEAVES, count=DEVICES) -> None:
    for part in parts:
        PARTS[part](interleaves, *((1, 20) if quick else (count, SECONDS)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=PARTS)
    parser.add_argument("--interleave", nargs="+", choices=["none", "z", "twirl", "mixed"])
    parser.add_argument("--count", type=int, default=DEVICES, help="the most devices, or cases")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that all runs")
    given = parser.parse_args()
    kinds = [None if kind == "none" else kind for kind in given.interleave or INTERLEAVES]
    main(given.quick, given.parts, kinds, given.count)
