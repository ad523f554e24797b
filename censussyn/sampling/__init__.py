"""Strata, allocation and the choice of records, for the agency's stages and for lazy samples."""
