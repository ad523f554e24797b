"""A run that keeps everything in memory, for studies that need thousands of small releases.

It goes through the same stages as a stored run, and gives the same values for the same seed. It publishes nothing, so
it looks for no proxies and assesses nothing.
"""

from itertools import takewhile

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import broadcast, compute_here
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.io.store import as_stored
from censussyn.pipeline.stages import STAGES, Fit, Run
from censussyn.planning.plan import Plan, make_plan
from censussyn.query.queryable import Queryable
from censussyn.query.source import Block, Design, Source
from censussyn.randomness import Stream
from censussyn.spec.model import Spec
from censussyn.synthesis.copies import draw_copies
from censussyn.synthesis.extent import Extents, extents_of, widen
from censussyn.synthesis.model_set import FittedModels, Traces
from censussyn.synthesis.step4_sample import Sample


def release_in_memory(spec: Spec, census: Census, seed: int | str) -> Queryable:
    return MemoryRun.fitted(spec, census, seed).release()


class MemoryRun(Run):
    def __init__(self, spec: Spec, census: Census, stream: Stream) -> None:
        self.stream, self.compute, self._spec, self._census = stream, compute_here, spec, census
        self.kept: dict[Fit, list[FittedModels]] = {}
        self._finished: set[str] = set()

    @classmethod
    def fitted(cls, spec: Spec, census: Census, seed: int | str) -> "MemoryRun":
        """A run that has stopped before its draws, so that a study can take several releases from its models."""
        run = cls(spec, census, Stream.from_seed(seed))
        for stage in takewhile(lambda stage: stage != "populations", STAGES):
            STAGES[stage](run)
            run._finished.add(stage)
        return run

    def release(self, spec: Spec | None = None, seed: int | str | None = None) -> Queryable:
        """Another `spec` may differ in its sample. Another `seed` gives other records and other draws."""
        run = MemoryRun(spec or self._spec, self._census, self.stream if seed is None else Stream.from_seed(seed))
        run.kept, run._plan = self.kept, self._plan
        finished = self._finished if run._spec is self._spec else self._finished - {"plan"}
        for stage in STAGES:
            if stage not in finished:
                STAGES[stage](run)
        return run._release

    @property
    def census(self) -> Census:
        return self._census

    @property
    def plan(self) -> Plan:
        return self._plan

    @property
    def spills(self) -> None:
        return None

    def settle_plan(self) -> None:
        self._plan = make_plan(self._spec, self._census, compute_here, findings := Findings())
        findings.raise_problems()

    def keep_models(self, fit: Fit, fitted: list[Delayed]) -> list[Traces]:
        self.kept[fit] = compute_here("", fitted)
        return [models.traces for models in self.kept[fit]]

    def models(self, fit: Fit) -> list[Delayed]:
        return [broadcast(models) for models in self.kept[fit]]

    def write_release(self, sample: Sample, fitted: list[Delayed]) -> None:
        plan, model_set, every_l = self.plan, self.model_set, compute_here("", fitted)
        blocks, extents = [], Extents()
        for block in compute_here("", sample.blocks):
            by_l = [draw_copies(block.records, models, model_set) for models in every_l]
            held = {
                name: as_stored(np.stack([drawn[name] for drawn in by_l]) if depth else by_l[0][name])
                for name, depth in plan.depths.items()
            }
            extents = widen(extents, extents_of(held, plan.logic.columns))
            blocks.append(broadcast(Block(held | block.design)))
        columns = {name: extents[name].ranged(plan.logic.columns[name]) for name in plan.depths}
        strata = plan.released_design(self.stream)
        design = broadcast(Design.of(strata.units, strata.population, strata.labels))
        self._release = Queryable(
            Source(columns, plan.depths, plan.copies, plan.rule, plan.sample_size, design, blocks, plan.clustered)
        )

    def read_input(self) -> None:
        """The census is given."""

    def note_chains(self, traces: dict[str, list[list[float]]], unmixed: list[str]) -> None:
        """A study's coverage shows what unmixed chains cost."""

    def check_tables(self, fitted: list[Delayed]) -> None:
        """A study measures coverage itself."""

    def write_populations(self, fitted: list[Delayed]) -> None:
        """A sample of everyone is the populations."""

    def assess(self) -> None:
        """Nothing is published."""

    def publish(self) -> None:
        """Nothing is published."""
