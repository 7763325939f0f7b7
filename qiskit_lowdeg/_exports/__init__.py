"""The estimate as an Aer noise model or a Pauli-Lindblad map."""
