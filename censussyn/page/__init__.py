"""The query page: tables and regressions from a release, in a browser."""
