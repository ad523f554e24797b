"""Partially synthetic census microdata by three-stage multiple imputation, with intervals that cover.

An agency makes a release with `init`, `check`, `run` and `assess`. An analyst opens it with `open_release`, or combines
estimates made elsewhere with `pool`. docs/api.md lists every public name.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from censussyn.errors import InputError, LimitExceeded

if TYPE_CHECKING:
    from censussyn.assessment.result import Assessment
    from censussyn.drafting.draft import init
    from censussyn.inference.pooling import Pooled
    from censussyn.models import register_model
    from censussyn.pipeline.assessing import assess
    from censussyn.pipeline.auditing import audit
    from censussyn.pipeline.checking import Summary, check
    from censussyn.pipeline.run import run
    from censussyn.query.plotting import plot
    from censussyn.query.pool import pool
    from censussyn.query.populations import Populations, PopulationSample, open_populations
    from censussyn.query.release import Release, open_release
    from censussyn.query.results import Estimates, LazyTable
    from censussyn.studies.planning import plan
    from censussyn.studies.simulation import simulate
    from censussyn.suppression.result import Audit

    __version__: str

__all__ = [
    "Assessment",
    "Audit",
    "Estimates",
    "InputError",
    "LazyTable",
    "LimitExceeded",
    "Pooled",
    "PopulationSample",
    "Populations",
    "Release",
    "Summary",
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
_MODULES = {
    "Assessment": "assessment.result",
    "Audit": "suppression.result",
    "Estimates": "query.results",
    "LazyTable": "query.results",
    "Pooled": "inference.pooling",
    "PopulationSample": "query.populations",
    "Populations": "query.populations",
    "Release": "query.release",
    "Summary": "pipeline.checking",
    "assess": "pipeline.assessing",
    "audit": "pipeline.auditing",
    "check": "pipeline.checking",
    "init": "drafting.draft",
    "open_populations": "query.populations",
    "open_release": "query.release",
    "plan": "studies.planning",
    "plot": "query.plotting",
    "pool": "query.pool",
    "register_model": "models",
    "run": "pipeline.run",
    "simulate": "studies.simulation",
}


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version("censussyn")
    if name not in _MODULES:
        raise AttributeError(f"module 'censussyn' has no attribute {name!r}")
    return getattr(import_module(f"censussyn.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
