"""Microdata, codebooks, tables and pages, as files for people and for other programs."""
