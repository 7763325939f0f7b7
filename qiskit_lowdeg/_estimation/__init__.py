"""From snapshots to χ entries, marginals, error rates and their errors."""
