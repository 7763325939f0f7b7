from qiskit import QuantumCircuit


def layer_of(n, gate=None, *arguments):
    """No gate, T or U on every qubit, or a two-qubit gate on (0, 1), (2, 3), ..."""
    layer = QuantumCircuit(n)
    if gate in ("t", "u"):
        getattr(layer, gate)(*arguments, range(n))
    elif gate:
        getattr(layer, gate)(*arguments, range(0, n - 1, 2), range(1, n, 2))
    return layer
