"""What is reported: tables, fidelities, marginals and warnings."""
