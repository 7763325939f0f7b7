"""``estimate_noise`` and its result, which join the estimators, the results and the exports.

Stored JSON names each class by its module, so the module paths in this package must stay.
"""
