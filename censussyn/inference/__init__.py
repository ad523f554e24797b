"""Combining rules and tests, on plain arrays."""
