"""Auditing a table with suppressed cells (Holan et al. 2010)."""
