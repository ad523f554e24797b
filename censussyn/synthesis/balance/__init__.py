"""Balancing: a choice between two draws of each household, by which whole copies keep the census's two-way tables."""
