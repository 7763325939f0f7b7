"""Small layers with values for the model's parameters."""

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit

from qiskit_lowdeg import draw_settings
from qiskit_lowdeg._layer import split_layer
from qiskit_lowdeg._model.environment import Link
from qiskit_lowdeg._model.outcomes import OutcomeModel
from qiskit_lowdeg._model.parameters import BlockModel
from qiskit_lowdeg._row_kinds import ROW_KINDS

#: Each acts on the first one or two qubits.
GATES = {
    "idle": ("id", 0),
    "sx": ("sx", 0),
    "rx": ("rx", 0.9, 0),
    "cz": ("cz", 0, 1),
    "cx": ("cx", 1, 0),
    "ecr": ("ecr", 0, 1),
    "iswap": ("iswap", 0, 1),
    "rzz": ("rzz", 0.7, 0, 1),
    "rxx": ("rxx", 0.4, 0, 1),
}
#: Every gate without frames, and those that allow them in the other modes, at either site.
CASES = [
    ("idle", None, "after"),
    ("rx", None, "before"),
    ("cz", None, "after"),
    ("ecr", None, "before"),
    ("rxx", None, "after"),
    ("sx", "z", "after"),
    ("cx", "z", "before"),
    ("rzz", "z", "after"),
    ("sx", "twirl", "before"),
    ("cz", "twirl", "before"),
    ("iswap", "twirl", "after"),
]
#: The typical size of each kind of parameter, and whether it may be negative.
SIZES = {
    "angles": (0.01, True),
    "rates": (3e-4, False),
    "shifts": (1e-4, True),
    "coherences": (3e-5, True),
    "slow_noise": (1e-4, False),
    "leakage": (1e-3, False),
    "preparation": (0.01, False),
    "contrast": (0.02, True),
    "offset": (0.01, True),
    "tilt": (0.01, True),
    "joint": (0.01, True),
    "polarisation": (0.01, True),
}


def layer_of(gate, spectators=0):
    """Return the gate, followed by some idle qubits."""
    name, *arguments = GATES[gate]
    layer = QuantumCircuit(sum(isinstance(x, int) for x in arguments) + spectators)
    getattr(layer, name)(*arguments)
    return layer


def ideal_models(layer, site):
    return [BlockModel.ideal(block, site) for block in split_layer(layer)]


def add_random(model, kinds, rng, scale=1.0):
    """Return the model with random values added to some kinds of parameter."""
    values = model.values.copy()
    for kind in kinds:
        (size, signed), places = SIZES[kind], getattr(model.layout, kind).ravel()
        signs = rng.choice([-1, 1], len(places)) if signed else 1
        values[places] += scale * size * signs * rng.uniform(0.5, 1.5, len(places))
    return replace(model, values=values)


def link_to(neighbour, angles):
    """Return the link with ``{(label here, label there): angle}``; qubit 0 is on the right."""
    paulis = [
        [int(label.translate(str.maketrans("IXYZ", "0123")), 4) for label in labels]
        for labels in angles
    ]
    return Link(neighbour, np.array(paulis), np.array(list(angles.values())))


def settings_at(layer, depth, interleave, count=60):
    """Return random settings of one depth."""
    depths = sorted({0, 1, depth})
    drawn = draw_settings(
        layer,
        count * len(depths),
        repetitions=depths,
        design="uniform",
        interleave=interleave,
        seed=1,
    )
    return drawn._rows(drawn.repetitions == depth)


def predict(model, links, settings):
    """Return the model's mean parities, and their derivatives by its parameters."""
    outcomes = OutcomeModel(
        model, links, int(settings.repetitions[0]), ROW_KINDS[settings.interleave]
    )
    means, slopes = outcomes.predict(settings, np.arange(settings.num_settings))
    return means, slopes.along(np.eye(slopes.of_direct.shape[1]))
