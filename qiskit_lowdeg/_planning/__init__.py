"""Variances, shots and depths, worked out before any shot is spent."""
