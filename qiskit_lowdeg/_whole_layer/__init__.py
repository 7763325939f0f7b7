"""Products of duals: the paper's estimators of the whole layer's χ."""
