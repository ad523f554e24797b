"""Checking a specification and its data, and describing the plan."""

import math
import tempfile
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from censussyn.assessment.settings import Settings
from censussyn.compute.executor import Executor
from censussyn.compute.graphs import Compute, broadcast, call
from censussyn.compute.reporting import Reporter
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.io.paths import format_bytes
from censussyn.io.readers.frames import DataFrame
from censussyn.models import choose_method
from censussyn.planning.hidden_columns import check_hidden_columns, derived_predictors
from censussyn.planning.identifier_columns import identifier_warnings
from censussyn.planning.plan import Plan, make_plan
from censussyn.planning.proxies.search import look_for_proxies
from censussyn.planning.satisfiability import check_satisfiable
from censussyn.planning.small_areas import check_small_areas
from censussyn.query.queryable import Queryable
from censussyn.query.requests import Request
from censussyn.query.source import Source
from censussyn.randomness import Stream
from censussyn.spec.load import SpecSource, load_spec
from censussyn.spec.model import Spec
from censussyn.synthesis.balance.tables import share_for_balancing

_STRONG_SEED_CHARACTERS = 24
_TABLES_THAT_MODELS_NEED = ("columns", "synthesize", "households")


@dataclass(frozen=True, repr=False)
class CheckedPlan(Plan):
    """A plan that has passed its checks, with what the search for proxies recovered of each replaced column."""

    recovered: dict[str, float | None] = field(default_factory=dict)


@dataclass(frozen=True)
class Summary:
    """What a run would do, as `check` returns it. Print it for a report.

    It describes the confidential census, so it is not for publication.

    Attributes
    ----------
    records : int
        The number of records in the input.
    gaps : dict of str to int
        Each input column's number of missing values, which are imputed.
    replaced : list of str
        The columns whose values are synthesized for the selected records.
    selected : int
        The number of records that have any value replaced.
    strata : dict of str to (int, int)
        For each stratum's label, its units in the input and in the released sample.
    copies : (int, int, int)
        `m1` draws of the parameters, `m2` imputations for each draw, and `m3` syntheses for each imputation.
        The release has their product of copies.
    disk_bytes : int
        An upper estimate of the disk space that the run needs.
    warnings : list of str
        What deserves a look, but does not stop a run.
    decisions : list of str
        Choices that were made without asking, such as a file's delimiter or a column's method.
    unit : {"records", "households"}
        What `strata` counts.
    margins : dict of str to list of list of str
        For each imputed or replaced column, the columns of each table of it that the default model is calibrated to.
    recovered : dict of str to float
        For each replaced column, the greatest share of its selected records that the search for proxies recovered,
        beyond a blind guess. None if they are too few to try.
    disclosures : list of str
        Those of the warnings that say how the release would give confidential values away.
    """

    records: int
    gaps: dict[str, int]
    replaced: list[str]
    selected: int
    strata: dict[str, tuple[int, int]]
    copies: tuple[int, int, int]
    disk_bytes: int
    warnings: list[str]
    decisions: list[str]
    unit: str = "records"
    margins: dict[str, list[list[str]]] = field(default_factory=dict)
    recovered: dict[str, float | None] = field(default_factory=dict)
    disclosures: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        def counted(name: str, part: int, whole: int) -> str:
            return f"  {name:<30} {part:>13,} of {whole:,} ({part / whole:.1%})"

        lines = [f"Records: {self.records:,} in {len(self.gaps)} columns"]
        lines.append("Gaps to fill:" if any(self.gaps.values()) else "Gaps to fill: none")
        lines += [counted(name, gaps, self.records) for name, gaps in self.gaps.items() if gaps]
        lines.append(f"Replaced: {', '.join(self.replaced) or 'nothing'}")
        if self.replaced:
            lines.append(counted("records selected", self.selected, self.records))
        lines.append("Calibrated margins:" if self.margins else "Calibrated margins: none")
        lines += [f"  {name} by {'; '.join(map(' x '.join, tables))}" for name, tables in self.margins.items()]
        lines.append(f"Sample: {sum(size for _, size in self.strata.values()):,} {self.unit}")
        lines += [counted(label, size, population) for label, (population, size) in self.strata.items()]
        lines.append("Copies: {} (m1 = {}, m2 = {}, m3 = {})".format(math.prod(self.copies), *self.copies))
        lines.append(f"Disk needed: up to {format_bytes(self.disk_bytes)}")
        return "\n".join([*lines, *self.decisions])


def summarize_plan(plan: CheckedPlan, findings: Findings) -> Summary:
    """The plan as `check` returns it, and as a run's manifest records it."""
    design = plan.sample_design
    population = np.bincount(design.stratum, design.cells.population).astype(int).tolist()
    sampled = np.bincount(design.stratum, design.sizes).astype(int).tolist()
    return Summary(
        records=plan.records,
        gaps={name: plan.gaps[name] for name in plan.spec.input_columns},
        replaced=plan.spec.replaced,
        selected=plan.selected,
        strata=dict(zip(design.labels, zip(population, sampled, strict=True), strict=True)),
        copies=plan.copies,
        disk_bytes=plan.disk_bytes,
        warnings=findings.warnings,
        decisions=findings.decisions,
        unit="households" if plan.spec.households else "records",
        margins={name: tables for name in plan.columns if (tables := _margins(plan, name))},
        recovered=plan.recovered,
        disclosures=findings.disclosures,
    )


def _margins(plan: Plan, name: str) -> list[list[str]]:
    spec, replaced = plan.spec, name in plan.spec.replaced
    if not (replaced or plan.gaps[name]):
        return []
    if (
        choose_method((spec.synthesis_method if replaced else spec.imputation_method)(name), plan.columns[name])
        != "cart"
    ):
        return []
    later = spec.replaced[spec.replaced.index(name) :] if replaced else []
    seen = [other for other in spec.predictors_of(name, replaced) if other not in later]
    sources = plan.logic.dependencies.sources
    seen += [other for other in derived_predictors(name, plan, replaced) if set(later).isdisjoint(sources([other]))]
    alone = [(other,) for other in seen] if spec.calibration.automatic else []
    wanted = [*alone, *plan.crossed_margins(name), *spec.calibration.margins]
    is_seen = set(seen).__contains__
    tables = dict.fromkeys(tuple(filter(is_seen, names)) for names in wanted)
    return [list(names) for names in tables if names]


def check(spec: SpecSource, *, data: "DataFrame | None" = None, progress: bool = True) -> Summary:
    """Check a specification against all its data, and return what a run would do.

    No release is made. The census passes through an owner-only folder under `TMPDIR`, which is removed afterwards.

    Parameters
    ----------
    spec : str, path or mapping
        A specification's TOML file, or its tables as a dictionary.
    data : DataFrame, optional
        The census, in place of the files that `input.path` names.
    progress : bool, default True
        Whether to show progress on standard error.

    Returns
    -------
    Summary
        The counts of missing values, selected records and sampled units, with any warnings.

    Raises
    ------
    InputError
        If the specification or the data has problems. Its `problems` lists them.

    See Also
    --------
    run : Make the release.

    Examples
    --------
    >>> summary = cs.check("release.toml", progress=False)
    >>> summary.records, summary.replaced, summary.copies
    (3000, ['income'], (3, 2, 2))
    >>> {label: sampled for label, (population, sampled) in summary.strata.items()}
    {'east': 200, 'north': 300, 'south': 250}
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
    return summarize_plan(plan, findings)


def checked_plan(spec: Spec, census: Census, compute: Compute, findings: Findings) -> CheckedPlan:
    """The plan, once it has passed every check. Otherwise raises `InputError` with all the problems found."""
    if spec.seed is not None and len(str(spec.seed)) < _STRONG_SEED_CHARACTERS:
        findings.warnings.append(
            "The seed is short enough to guess, and whoever guesses it learns which records were sampled. "
            "Use it for tests only; leave it out to get 128 secret bits."
        )
    if spec.synthesize and not spec.synthesize.prune:
        findings.add_disclosure(
            "With synthesize.prune = false, trees fit noise and hand records values near their own. "
            "Use it for comparisons, and assess the release before you publish it."
        )
    plan = make_plan(spec, census, compute, findings)
    if not findings.problems and (single := plan.sample_design.single_unit.sum()):
        findings.warnings.append(
            f"survey: {single} stratum(s) have one sampled unit, so their variance can only be approximated. Merge "
            "each with a like stratum or, if it was taken with certainty, give it a population size of 1."
        )
    check_satisfiable(plan, census, compute, findings)
    faulty = any(problem.is_within(table) for problem in findings.problems for table in _TABLES_THAT_MODELS_NEED)
    recovered = {}
    if plan.selected and not faulty and set(spec.input_columns) <= census.columns.keys():
        # A fixed stream, so that `check` and every run reach the same verdict.
        graphs = look_for_proxies(census, plan, Stream.from_seed("check"))
        for name, found in zip(spec.replaced, compute("Looking for proxies", graphs), strict=True):
            findings.problems += found.findings.problems
            findings.warnings += found.findings.warnings
            findings.disclosures += found.findings.disclosures
            recovered[name] = found.recovered
    if not findings.problems:
        check_hidden_columns(plan, findings)
        for warning in compute("Looking for identifiers", [call(identifier_warnings, census, plan)])[0]:
            findings.add_disclosure(warning)
        check_small_areas(plan, census, compute, findings)
        _check_queries(plan, findings)
        if share_for_balancing(plan):
            findings.decisions.append(
                "The copies will be balanced, since the release is large enough to show the models' small errors. "
                "With calibration.balance = false the run is faster, and its national tables are less exact."
            )
    findings.raise_problems()
    return CheckedPlan(**{each.name: getattr(plan, each.name) for each in fields(plan)}, recovered=recovered)


def _check_queries(plan: Plan, findings: Findings) -> None:
    """Check the specification's queries by building them on an empty release, which reads no data."""
    columns, nothing = {name: plan.logic.columns[name] for name in plan.depths}, broadcast(None)
    release = Queryable(Source(columns, plan.depths, plan.copies, plan.rule, 0, nothing, [nothing], plan.clustered))
    assess = plan.spec.assess
    if assess:
        with findings.collecting():
            Settings.of(assess, plan)
    for key, queries in (("estimands", plan.spec.estimands), ("assess.analyses", assess.analyses if assess else [])):
        for number, query in enumerate(queries, 1):
            with findings.collecting(f"{key}, number {number}"):
                Request(**vars(query)).build(release)
