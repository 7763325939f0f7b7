"""Benchmarks, run by ``python -m benchmarks``. Names with a leading underscore are shared code."""
