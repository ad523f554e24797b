"""A study of an agency's own census, specification and estimands.

A census with gaps has no true values, so it is completed once and then stands as the truth. Each trial gives it
new gaps, in the patterns that similar records really had.
"""

import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from censussyn.compute.graphs import Compute
from censussyn.errors import InputError
from censussyn.ingest.census import Census, Records, join
from censussyn.ingest.findings import Findings
from censussyn.ingest.households import MEMBER
from censussyn.ingest.in_memory import census_from_cells
from censussyn.ingest.ingestion import ingest
from censussyn.models.protocol import Rows, Sampler, Target
from censussyn.models.tree.cart import Cart
from censussyn.pipeline.checking import checked_plan
from censussyn.pipeline.in_memory import MemoryRun, release_in_memory
from censussyn.planning.workspace import Workspace
from censussyn.query.requests import Request, estimands_of
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS, Column
from censussyn.spec.load import SpecSource, valid_spec
from censussyn.spec.model import Spec
from censussyn.studies.estimands import ask
from censussyn.studies.study import Study, new_seed
from censussyn.synthesis.model_set import ModelSet
from censussyn.synthesis.step2_completion import complete

USUAL_RECORDS = 30_000
_MOST_PATTERNS = 1_000


@dataclass(frozen=True, repr=False)
class _OwnTrial:
    """One repetition: make new gaps in the completed census, release it, and estimate."""

    spec: Spec
    completed: Census
    patterns: np.ndarray
    """The sets of columns that records lacked, as rows of flags."""
    nonresponse: Sampler
    """Draws the index of a record's pattern."""
    queries: list[Request]
    truth: pd.Series

    def collected(self, random: np.random.Generator) -> Census:
        """The census as it might have been collected: with new gaps, and resampled if it is a survey."""
        values, columns = np.array(self.completed.cells), self.completed.columns
        if self.spec.survey:
            values = values[self._resample(values, random)]
        every = np.arange(len(values))
        rows = Rows(np.column_stack([values, every]), every, every)
        gaps = self.patterns[self.nonresponse.draw(rows, Stream.from_seed(new_seed(random))).astype(int)]
        for at, (name, column) in enumerate(columns.items()):
            if name in self.spec.household_columns:
                gaps[:, at] = gaps[every - values[:, list(columns).index(MEMBER)].astype(int), at]
            values[gaps[:, at] & (values[:, at] != column.absent), at] = np.nan
        return census_from_cells(dict(zip(columns, values.T, strict=True)), columns, self.spec)

    def __call__(self, random: np.random.Generator) -> list[pd.DataFrame]:
        (table,) = ask(release_in_memory(self.spec, self.collected(random), new_seed(random)), self.queries)
        table = table.drop_duplicates("estimand")
        return [
            table.set_index("estimand").reindex(self.truth.index).assign(case="own", truth=self.truth).reset_index()
        ]

    def _resample(self, values: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A survey is drawn again from itself, with replacement, within its strata."""
        keys = values[:, [list(self.completed.columns).index(name) for name in self.spec.design.strata]]
        stratum = np.unique(keys, axis=0, return_inverse=True)[1] if keys.size else np.zeros(len(values), dtype=int)
        order, sizes = np.argsort(stratum, kind="stable"), np.bincount(stratum)
        return order[(sizes.cumsum() - sizes)[stratum] + random.integers(sizes[stratum])]


def study(source: SpecSource, compute: Compute, records: int | None, seed: int) -> Study:
    spec, folder = valid_spec(source)
    if spec.survey and (spec.survey.clusters or spec.households):
        raise InputError("A survey of clusters or households can't be simulated: only records are drawn again.")
    findings, stream = Findings(), Stream.from_seed(seed)
    with tempfile.TemporaryDirectory(prefix="censussyn-") as work, findings.collecting():
        census = ingest(spec, folder, Path(work, "census.zarr"), Path(work, "parsed"), compute, findings)
        checked_plan(spec, census, compute, findings)
        share = min(1, (records or USUAL_RECORDS) / census.records)
        blocks = (block for span in census.spans for block in census.read(span))
        kept = join(*(block.take(stream.uniforms(census.unit_numbers(block))[0] < share) for block in blocks))
    findings.raise_problems()

    spec, columns = _scaled(spec, share), census.columns
    collected = census_from_cells(dict(zip(columns, kept.values.T, strict=True)), columns, spec)
    completed = _completed(collected, spec, stream)
    queries = estimands_of(spec, census.gaps)
    truth = _truth(spec, completed, queries)
    trial = _OwnTrial(spec, completed, *_nonresponse_model(collected), queries, truth)
    remark = f"The study uses {collected.records:,} of {census.records:,} records. With more, any bias counts for more."
    return Study(trial, 200, remark=remark if share < 1 else "")


def _with_tables(spec: Spec, **tables: object) -> Spec:
    changed = spec.model_dump(exclude_unset=True) | tables
    return Spec.model_validate({name: table for name, table in changed.items() if table is not None})


def _scaled(spec: Spec, share: float) -> Spec:
    """The specification for a share of the census, with the same sampling fractions. A survey's are left out."""
    if spec.survey:
        return _with_tables(spec, survey=spec.survey.model_dump(exclude_unset=True, exclude={"population_sizes"}))
    assert spec.sample is not None
    sample = spec.sample.model_dump(exclude_unset=True) | {"min_per_stratum": spec.sample.min_per_stratum or 2}
    if isinstance(size := spec.sample.size, dict):
        sample["size"] = {label: max(2, round(count * share)) for label, count in size.items()}
    elif size:
        sample["size"] = max(2, round(size * share))
    return _with_tables(spec, sample=sample) if share < 1 else spec


def _completed(census: Census, spec: Spec, stream: Stream) -> Census:
    """The census with its gaps imputed once."""
    unreplaced = _with_tables(spec, synthesize=None, impute=spec.impute.model_dump(exclude_unset=True) | {"m1": 2})
    fits = MemoryRun.fitted(unreplaced, census, stream.child("truth").generator().bytes(16).hex())
    model_set = ModelSet.of(fits.plan, stream)
    work = Workspace.of(Records(np.array(census.cells), np.arange(census.records)), model_set.features)
    complete(work, model_set, fits.kept["replacements"][0], 0)
    return census_from_cells(dict(zip(census.columns, work.values.T, strict=False)), census.columns, spec)


def _truth(spec: Spec, completed: Census, queries: list[Request]) -> pd.Series:
    """Each estimand's value in the whole completed census."""
    whole = _with_tables(spec, synthesize=None, sample=spec.sample and {"fraction": 1.0})
    (table,) = ask(release_in_memory(whole, completed, 0), queries)
    return table.dropna(subset="estimate").drop_duplicates("estimand").set_index("estimand").estimate


def _nonresponse_model(census: Census) -> tuple[np.ndarray, Sampler]:
    """The commonest patterns of gaps, and a tree that draws one from the columns that have none."""
    values, columns = np.array(census.cells), list(census.columns.values())
    patterns, which, counts = np.unique(np.isnan(values), axis=0, return_inverse=True, return_counts=True)
    common = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    codes = pd.Index(common).get_indexer(which)
    pattern = Column("pattern", "category", tuple(map(str, common)))
    known = tuple(at for at, c in enumerate(columns) if not census.gaps[c.name] and len(c.labels) <= MAX_LEVELS)
    rows = Rows(np.column_stack([values, codes]), np.arange(len(values)), np.flatnonzero(codes >= 0))
    model = Cart(Target((*columns, pattern), len(columns), known, min_leaf=100, rough=True), rows)
    return patterns[common], model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), None)
