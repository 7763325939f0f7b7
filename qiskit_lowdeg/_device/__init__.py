"""Several layers with one preparation and readout, on the qubits of a device."""
