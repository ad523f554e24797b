"""A release from top to bottom: its stages, in their one order.

The command, the Prefect flow and the simulation studies all go through `STAGES`. They differ only in where a `Run`
keeps what each stage makes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Literal

from dask.delayed import Delayed

from censussyn.compute.graphs import Compute
from censussyn.ingest.census import Census
from censussyn.io.paths import AnyPath
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import subsample_size
from censussyn.randomness import Stream
from censussyn.synthesis import step1_parameters, step3_replacement, step4_sample
from censussyn.synthesis.balance.fitting import balanced
from censussyn.synthesis.convergence import unmixed_columns
from censussyn.synthesis.model_set import ModelSet, Traces

Fit = Literal["imputations", "replacements"]


class Run(ABC):
    """Where a release's stages find what earlier ones made. No stage passes anything to the next directly."""

    stream: Stream
    compute: Compute

    @property
    @abstractmethod
    def census(self) -> Census: ...

    @property
    @abstractmethod
    def plan(self) -> Plan: ...

    @cached_property
    def model_set(self) -> ModelSet:
        return ModelSet.of(self.plan, self.stream)

    @property
    @abstractmethod
    def spills(self) -> "AnyPath | None":
        """A folder through which the sampled records may pass."""

    @abstractmethod
    def read_input(self) -> None:
        """Make `census`."""

    @abstractmethod
    def settle_plan(self) -> None:
        """Make `plan`, or refuse the specification."""

    @abstractmethod
    def keep_models(self, fit: Fit, fitted: list[Delayed]) -> list[Traces]:
        """Compute each `l`'s models and keep them. Returns the traces of their chains."""

    @abstractmethod
    def models(self, fit: Fit) -> list[Delayed]: ...

    @abstractmethod
    def note_chains(self, traces: dict[str, list[list[float]]], unmixed: list[str]) -> None: ...

    @abstractmethod
    def check_tables(self, fitted: list[Delayed]) -> None:
        """Compare what the models draw with the census, and warn of the tables that they distort."""

    @abstractmethod
    def write_populations(self, fitted: list[Delayed]) -> None: ...

    @abstractmethod
    def write_release(self, sample: step4_sample.Sample, fitted: list[Delayed]) -> None: ...

    @abstractmethod
    def assess(self) -> None: ...

    @abstractmethod
    def publish(self) -> None: ...


def _fit_imputations(run: Run) -> None:
    """Step 1."""
    chains = run.keep_models("imputations", step1_parameters.draw_parameters(run.census, run.plan, run.model_set))
    traces = {name: [chain[name] for chain in chains] for name in chains[0]}
    run.note_chains(traces, unmixed_columns(traces, same_records=subsample_size(run.plan) >= run.plan.records))


def _fit_replacements(run: Run) -> None:
    """The models of step 3, each on a census that step 2 has completed."""
    fitted = step3_replacement.fit_replacements(run.census, run.plan, run.model_set, run.models("imputations"))
    run.keep_models("replacements", balanced(run.census, run.plan, run.model_set, fitted))


def _draw_populations(run: Run) -> None:
    """The draws of steps 2 and 3, for everyone."""
    if run.plan.spec.stores_populations:
        run.write_populations(run.models("replacements"))


def _draw_release(run: Run) -> None:
    """Step 4, and the draws of steps 2 and 3 for the sampled records."""
    sample = step4_sample.draw_sample(run.census, run.plan, run.stream, run.compute, run.spills)
    run.write_release(sample, run.models("replacements"))


# The manifest stores these names.
STAGES: dict[str, Callable[[Run], None]] = {
    "ingest": lambda run: run.read_input(),
    "plan": lambda run: run.settle_plan(),
    "fit-imputations": _fit_imputations,
    "fit-replacements": _fit_replacements,
    "self-check": lambda run: run.check_tables(run.models("replacements")),
    "populations": _draw_populations,
    "sample": _draw_release,
    "assess": lambda run: run.assess(),
    "publish": lambda run: run.publish(),
}
