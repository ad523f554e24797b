"""Synthetic census microdata by three-stage multiple imputation, with intervals that cover."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from censussyn.errors import InputError, LimitExceeded

if TYPE_CHECKING:
    from censussyn.drafting.draft import init
    from censussyn.models import register_model
    from censussyn.pipeline.assessing import assess
    from censussyn.pipeline.auditing import audit
    from censussyn.pipeline.checking import check
    from censussyn.pipeline.run import run
    from censussyn.query.plotting import plot
    from censussyn.query.pool import pool
    from censussyn.query.populations import open_populations
    from censussyn.query.release import Release, open_release
    from censussyn.studies.planning import plan
    from censussyn.studies.simulation import simulate

__all__ = [
    "InputError",
    "LimitExceeded",
    "Release",
    "assess",
    "audit",
    "check",
    "init",
    "open_populations",
    "open_release",
    "plan",
    "plot",
    "pool",
    "register_model",
    "run",
    "simulate",
]

# Imported on first use, so that the command starts at once and an analyst never loads the models.
_HOMES = {
    "Release": "query.release",
    "assess": "pipeline.assessing",
    "audit": "pipeline.auditing",
    "check": "pipeline.checking",
    "init": "drafting.draft",
    "register_model": "models",
    "open_populations": "query.populations",
    "open_release": "query.release",
    "plot": "query.plotting",
    "pool": "query.pool",
    "run": "pipeline.run",
    "plan": "studies.planning",
    "simulate": "studies.simulation",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("censussyn")
    if name not in _HOMES:
        raise AttributeError(f"module 'censussyn' has no attribute {name!r}")
    return getattr(import_module(f"censussyn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
