"""The estimate as an Aer noise model, a Pauli-Lindblad map or a transpiler pass."""
