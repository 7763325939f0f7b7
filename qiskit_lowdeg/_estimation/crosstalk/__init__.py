"""Errors that span blocks."""
