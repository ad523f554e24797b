"""Simulated censuses and repeated releases."""
