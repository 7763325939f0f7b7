"""``estimate_noise`` and its result, which join the fit, the results and the exports."""
