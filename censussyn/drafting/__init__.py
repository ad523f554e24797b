"""Drafting a specification from a file."""
