"""A transpiler pass that undoes measured rotations."""
