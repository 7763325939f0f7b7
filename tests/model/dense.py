"""What the model's parameters mean, written out with density matrices of a few qubits.

Only the positions of the parameters come from the package. A superoperator acts on a density matrix
whose columns are stacked, as in Qiskit.
"""

from functools import cache, reduce
from itertools import product

import numpy as np
from qiskit.quantum_info import Kraus, Operator, Pauli, SuperOp, pauli_basis
from scipy.linalg import expm

X, Y, Z = SIGMA = np.array([Pauli(letter).to_matrix() for letter in "XYZ"])
ONE = np.eye(2)


@cache
def paulis(width):
    """Return the matrices of the Paulis other than the identity."""
    return pauli_basis(width).to_matrix(array=True)[1:]


def tensor(factors):
    """Return the tensor product in which the first factor is qubit 0."""
    return reduce(np.kron, list(factors)[::-1])


def commutator(hamiltonian):
    """Return ρ → -i [H, ρ]."""
    identity = np.eye(len(hamiltonian))
    return -1j * (np.kron(identity, hamiltonian) - np.kron(hamiltonian.T, identity))


def lindbladian(width, coordinates):
    """Return ρ → Σ θ_P (-i/2)[P, ρ] + Σ c_PQ (PρQ - {QP, ρ}/2)."""
    matrices, count = paulis(width), 4**width - 1
    angles, rates, rest = np.split(coordinates, [count, 2 * count])
    upper = np.zeros((count, count), complex)
    upper[np.triu_indices(count, 1)] = [1, 1j] @ rest.reshape(2, -1)
    right = np.tensordot(np.diag(rates) + upper + upper.conj().T, matrices, 1)
    jumps = np.einsum("pji,pkl->ikjl", right, matrices).reshape(4**width, -1)
    loss, identity = np.sum(right @ matrices, axis=0), np.eye(2**width)
    dissipator = jumps - (np.kron(identity, loss) + np.kron(loss.T, identity)) / 2
    return commutator(np.tensordot(angles, matrices, 1) / 2) + dissipator


def embed(channel, qubits, num_qubits):
    return SuperOp(np.eye(4**num_qubits)).compose(channel, qargs=list(qubits)).data


def block_noise(model, num_qubits, z_angles=(0, 0)):
    """Return one block's noise in a shot with these slow Z angles."""
    coordinates = model.values[model.layout.generator].copy()
    for place in range(model.width):
        coordinates[3 * 4**place - 1] += z_angles[place]
    noise = SuperOp(expm(lindbladian(model.width, coordinates)))
    return embed(noise, model.block.qubits, num_qubits)


def half_of_the_links(model, links, num_qubits):
    hamiltonian = np.zeros((2**num_qubits,) * 2, complex)
    for link in links:
        for (here, there), angle in zip(link.paulis, link.angles, strict=True):
            term = Operator(np.eye(2**num_qubits))
            for side, pauli in (model, here), (link.neighbour, there):
                term = term.compose(paulis(side.width)[pauli - 1], qargs=list(side.block.qubits))
            hamiltonian += angle / 2 * term.data
    return SuperOp(Operator(expm(-0.5j * hamiltonian))).data


def slow_angles(model, depth):
    """Yield the weights and the nodes of a Gauss-Hermite average over each qubit's slow angle."""
    spread = depth * model.values[model.layout.slow_noise].max() ** 0.5
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 if spread < 0.1 else 4)
    choices = [
        list(zip(weights / weights.sum(), nodes * variance**0.5, strict=True))
        if variance
        else [(1, 0)]
        for variance in model.values[model.layout.slow_noise]
    ]
    for choice in product(*choices):
        shares, angles = zip(*choice, strict=True)
        yield np.prod(shares), angles


def initial_states(model, links, settings):
    """Return a column for each setting. Only neighbours of one qubit may have a polarisation."""
    lengths = np.ones(settings.num_qubits)
    for side in model, *(link.neighbour for link in links):
        lengths[list(side.block.qubits)] = 1 - 2 * side.values[side.layout.preparation]
    for link, change in zip(links, model.values[model.layout.polarisation], strict=False):
        lengths[list(link.neighbour.block.qubits)] *= 1 + change
    vectors = (lengths * (1.0 - 2 * settings.prep_sign))[..., None, None]
    states = (ONE + vectors * SIGMA[settings.prep_basis]) / 2
    return np.array([tensor(state).ravel("F") for state in states]).T


def frame_operators(settings, depth, leaked):
    """Return the Pauli after each repetition in each setting. It does not act on leaked qubits."""
    letters = np.array([settings.frames(row) for row in range(settings.num_settings)])
    letters[:, :, list(leaked)] = 0
    matrices = np.concatenate([[np.eye(2**settings.num_qubits)], paulis(settings.num_qubits)])
    return matrices[letters @ 4 ** np.arange(settings.num_qubits)].swapaxes(0, 1)[:depth]


def final_states(model, links, settings):
    """Return the states, by the set of qubits that have leaked."""
    n, depth = settings.num_qubits, settings.repetitions[0]
    sides = [model, *(link.neighbour for link in links)]
    gates = reduce(
        np.matmul, [embed(SuperOp(Operator(s.block.unitary)), s.block.qubits, n) for s in sides]
    )
    half = half_of_the_links(model, links, n)
    neighbours = reduce(np.matmul, [block_noise(side, n) for side in sides[1:]], np.eye(4**n))
    leaks = {}
    for qubit, loss in zip(model.block.qubits, model.values[model.layout.leakage], strict=True):
        if loss:
            stay, hold = Kraus([np.diag([1, np.exp(-loss)])]), [np.diag([0, 1]), (X - 1j * Y) / 2]
            leave = Kraus([np.diag([0, np.sqrt(1 - np.exp(-2 * loss))])])
            leaks[qubit] = [embed(channel, [qubit], n) for channel in (stay, leave, Kraus(hold))]
    sets = [
        frozenset(q for q in choice if q is not None)
        for choice in product(*[(None, q) for q in leaks])
    ]
    frames = {leaked: frame_operators(settings, depth, leaked) for leaked in sets}

    def leak(states):
        for qubit, (stay, leave, _) in leaks.items():
            states = {
                leaked: state + leave @ states[leaked - {qubit}]
                if qubit in leaked
                else stay @ state
                for leaked, state in states.items()
            }
        return states

    def hold(leaked, state):
        return reduce(lambda x, qubit: leaks[qubit][2] @ x, leaked, state)

    def conjugate(frame, state):
        matrices = state.T.reshape(-1, 2**n, 2**n).swapaxes(1, 2)
        return (frame @ matrices @ frame).swapaxes(1, 2).reshape(len(matrices), -1).T

    start, total = initial_states(model, links, settings), dict.fromkeys(sets, 0)
    for weight, angles in slow_angles(model, depth):
        noise = half @ block_noise(model, n, angles) @ neighbours @ half
        layer = noise @ gates if model.site == "after" else gates @ noise
        states = {leaked: start * (not leaked) for leaked in sets}
        for step in range(depth):
            states = leak(states) if model.site == "before" else states
            states = {leaked: hold(leaked, layer @ x) for leaked, x in states.items()}
            states = leak(states) if model.site == "after" else states
            states = {leaked: conjugate(frames[leaked][step], x) for leaked, x in states.items()}
        total = {leaked: total[leaked] + weight * states[leaked] for leaked in sets}
    return total


def detector_observables(model, place):
    """Return the operator whose mean a detector gives, by (has leaked, basis, is reversed)."""
    values, places = model.values, model.layout
    contrast, offset = (
        values[x[place][0]] + np.append(values[x[place][1:]], 0)
        for x in (places.contrast, places.offset)
    )
    contrast = contrast / (1 - 2 * values[places.preparation[place]])
    tilt = expm(-0.5j * np.tensordot(values[places.tilt[place]], SIGMA, 1))
    axes = tilt.conj().T @ SIGMA @ tilt
    ideal = np.array([[[axis, -axis] for axis in axes], [[-ONE, -ONE]] * 3])
    return contrast[:, None, None, None] * ideal + offset[:, None, None, None] * ONE


def parities(model, links, settings):
    """Return the mean product of the detectors' ±1, for each setting and each subset but none."""
    qubits = model.block.qubits
    observables = [detector_observables(model, place) for place in range(model.width)]
    means = np.zeros((settings.num_settings, 2**model.width - 1))
    for leaked, states in final_states(model, links, settings).items():
        for subset in range(1, 2**model.width):
            operators = np.ones((settings.num_settings, 1, 1))
            for qubit in range(settings.num_qubits):
                single = np.broadcast_to(ONE, (settings.num_settings, 2, 2))
                if qubit in qubits and subset >> qubits.index(qubit) & 1:
                    axis = settings.meas_basis[:, qubit], settings.meas_sign[:, qubit]
                    single = observables[qubits.index(qubit)][int(qubit in leaked)][axis]
                product_ = np.einsum("sab,scd->sacbd", single, operators)
                operators = product_.reshape(len(single), 2 << qubit, -1)
            means[:, subset - 1] += np.sum(operators.reshape(len(means), -1) * states.T, 1).real
    if model.width == 2:
        means[:, -1] *= 1 + model.values[model.layout.joint]
    return means
