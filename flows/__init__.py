"""Prefect flows over the stages of censussyn."""
