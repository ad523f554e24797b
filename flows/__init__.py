"""Prefect flows over the stages of censussyn."""

from censussyn_flows.audit import table_audit
from censussyn_flows.query import release_query
from censussyn_flows.release import census_release

__all__ = ["census_release", "release_query", "table_audit"]
