"""Checking a specification and its data, and describing the plan."""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from censussyn.assessment.settings import Settings
from censussyn.compute.executor import Executor
from censussyn.compute.graphs import Compute, broadcast
from censussyn.compute.reporting import Reporter
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.io.paths import format_bytes
from censussyn.planning.plan import Plan, make_plan
from censussyn.planning.proxies import look_for_proxies
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request
from censussyn.query.source import Source
from censussyn.randomness import Stream
from censussyn.spec.load import SpecSource, load_spec
from censussyn.spec.model import Spec

_STRONG_SEED_CHARACTERS = 24


@dataclass(frozen=True)
class Summary:
    """What a run would do. It describes the confidential census, so it is not for publication."""

    records: int
    gaps: dict[str, int]
    replaced: list[str]
    selected: int
    strata: dict[str, tuple[int, int]]
    """Each stratum's records in the census and in the sample."""
    copies: tuple[int, int, int]
    disk_bytes: int
    warnings: list[str]
    decisions: list[str]
    unit: str = "records"
    """What `strata` counts: records, or households."""

    @classmethod
    def of(cls, plan: Plan, findings: Findings) -> "Summary":
        sample_design = plan.sample_design
        population, sampled = (
            np.bincount(sample_design.stratum, n).astype(int).tolist()
            for n in (sample_design.cells.population, sample_design.sizes)
        )
        counts = zip(population, sampled, strict=True)
        return cls(
            plan.records,
            {name: plan.gaps[name] for name in plan.spec.input_columns},
            plan.spec.replaced,
            plan.selected,
            dict(zip(sample_design.labels, counts, strict=True)),
            plan.copies,
            plan.disk_bytes,
            findings.warnings,
            findings.decisions,
            "households" if plan.spec.households else "records",
        )

    def __str__(self) -> str:
        def counted(name: str, part: int, whole: int) -> str:
            return f"  {name:<30} {part:>13,} of {whole:,} ({part / whole:.1%})"

        lines = [f"Records: {self.records:,} in {len(self.gaps)} columns"]
        lines.append("Gaps to fill:" if any(self.gaps.values()) else "Gaps to fill: none")
        lines += [counted(name, gaps, self.records) for name, gaps in self.gaps.items() if gaps]
        lines.append(f"Replaced: {', '.join(self.replaced) or 'nothing'}")
        lines += [counted("records selected", self.selected, self.records)] if self.replaced else []
        lines.append(f"Sample: {sum(size for _, size in self.strata.values()):,} {self.unit}")
        lines += [counted(label, size, population) for label, (population, size) in self.strata.items()]
        lines.append("Copies: {} (m1 = {}, m2 = {}, m3 = {})".format(math.prod(self.copies), *self.copies))
        lines.append(f"Disk needed: up to {format_bytes(self.disk_bytes)}")
        return "\n".join([*lines, *self.decisions])


def check(spec: SpecSource, *, data: Any = None, progress: bool = True) -> Summary:
    """Read a specification and all its data, and return the plan. Raises `InputError` with the problems.

    The census passes through an owner-only folder under `TMPDIR`, which is removed afterwards.
    """
    draft = load_spec(spec)
    findings = Findings(problems=list(draft.problems))
    compute = Executor(None, Reporter() if progress else Reporter(say=None))
    if draft.spec is not None:
        with tempfile.TemporaryDirectory(prefix="censussyn-") as work, findings.collecting():
            census = ingest(
                draft.spec, draft.folder, Path(work, "census.zarr"), Path(work, "parsed"), compute, findings, data
            )
            plan = checked_plan(draft.spec, census, compute, findings)
    findings.raise_problems()
    return Summary.of(plan, findings)


def checked_plan(spec: Spec, census: Census, compute: Compute, findings: Findings) -> Plan:
    if spec.seed is not None and len(str(spec.seed)) < _STRONG_SEED_CHARACTERS:
        findings.warnings.append(
            "The seed is short enough to guess, and whoever guesses it learns which records were sampled. "
            "Use it for tests only; leave it out to get 128 secret bits."
        )
    if spec.synthesize and not spec.synthesize.prune:
        findings.warnings.append(
            "With synthesize.prune = false, trees fit noise and hand records values near their own. "
            "Use it for comparisons, and assess the release before you publish it."
        )
    plan = make_plan(spec, census, compute, findings)
    modelled = not any(problem.startswith(("columns.", "synthesize.", "households.")) for problem in findings.problems)
    if plan.selected and modelled and set(spec.input_columns) <= census.columns.keys():
        # A fixed stream, so that `check` and every run reach the same verdict.
        graphs = look_for_proxies(census, plan, Stream.from_seed("check"))
        for found in compute("Looking for proxies", graphs):
            findings.problems += found.problems
            findings.warnings += found.warnings
    if not findings.problems:
        _check_questions(plan, findings)
    findings.raise_problems()
    return plan


def _check_questions(plan: Plan, findings: Findings) -> None:
    """Building a query checks it, and reads nothing."""
    columns, nothing = {name: plan.logic.columns[name] for name in plan.depths}, broadcast(None)
    release = Queryable(Source(columns, plan.depths, plan.copies, plan.rule, 0, nothing, [nothing], plan.clustered))
    assess = plan.spec.assess
    if assess:
        with findings.collecting():
            Settings.of(assess, plan)
    for key, queries in (("estimands", plan.spec.estimands), ("assess.analyses", assess.analyses if assess else [])):
        for number, query in enumerate(queries, 1):
            with findings.collecting(f"{key}, number {number}: "):
                Request(**vars(query)).build(release)
