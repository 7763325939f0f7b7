"""Bytes and tables to arrays, and back. Nothing here knows the classes that hold the arrays."""
