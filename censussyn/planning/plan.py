"""Checking a specification against its census, and settling what the run will do."""

import math
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from censussyn.compute.graphs import Compute, checkpointed
from censussyn.errors import InputError, private
from censussyn.ingest.census import Census
from censussyn.ingest.findings import Findings
from censussyn.ingest.households import MEMBER, Households
from censussyn.ingest.ingestion import logic_for
from censussyn.io.store import Copies
from censussyn.models import choose_method
from censussyn.planning.aggregates import Aggregate
from censussyn.planning.crossed_margins import CrossedMargins, check_asked_margins, choose_crossed_margins
from censussyn.planning.household_predictors import choose_household_predictors
from censussyn.planning.sample_design import SampleDesign
from censussyn.planning.selection import Selection, make_selection
from censussyn.planning.tails import Ends, Pool, join_ends, tail_warnings
from censussyn.planning.tally import AFFECTED, ANY, NestedCodes, Tally, tally
from censussyn.randomness import Stream
from censussyn.sampling.strata import Strata
from censussyn.spec.columns import OTHER, Column
from censussyn.spec.expressions import TRUE, Condition
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec

_MIN_SELECTED = 5
_FEW_SELECTED = 50


@dataclass(frozen=True, repr=False)
class Plan:
    """What a run will do, settled from the specification and from counts of the census."""

    spec: Spec
    columns: dict[str, Column]
    """The census's own. `logic.columns` also has the derived ones."""
    logic: Logic
    records: int
    gaps: dict[str, int]
    usable: dict[str, int]
    selection: Selection
    counts: Tally
    sample_design: SampleDesign
    copies: Copies
    crossed: CrossedMargins
    blank_outside: frozenset[str]
    """The columns that the input leaves blank outside their universes."""
    household_predictors: dict[str, list[Aggregate]] = field(default_factory=dict)

    @property
    def reference(self) -> Condition | None:
        """Who is drawn first. If that rests on a replaced or hidden column, the order would give its values away."""
        reference = self.logic.reference
        sources = self.logic.dependencies.sources(reference.names) if reference else []
        return None if set(sources) & {*self.spec.replaced, *self.spec.hidden} else reference

    @property
    def role(self) -> str | None:
        """The column of labels that names the reference person."""
        names = self.logic.reference.names if self.logic.reference else []
        return next((name for name in names if name in self.columns and self.columns[name].categorical), None)

    def crossed_margins(self, name: str) -> list[tuple[str, ...]]:
        """The columns of each margin of this one that has several: the automatic ones, then those asked for."""
        automatic = (self.crossed.replacement if name in self.spec.replaced else self.crossed.imputation).get(name, [])
        asked = [tuple(other for other in names if other != name) for names in self.spec.calibration.margins]
        return [names for names in dict.fromkeys([*automatic, *asked]) if len(names) > 1]

    @property
    def rule(self) -> str:
        """The name of the combining rule that the release needs."""
        m1, _, m3 = self.copies
        if not self.spec.survey:
            return "census"
        if m3 == 1:
            return "missing"
        return "partial" if m1 == 1 else "two-stage"

    @property
    def hides_strata(self) -> bool:
        """Whether a stratifier is not released, so that the strata get numbers in place of their labels."""
        return not all(name in self.depths for name in self.spec.design.strata)

    def released_design(self, stream: Stream, renumber: bool = True) -> SampleDesign:
        """The design in the release's order. `stream` is the run's own."""
        design = self.sample_design
        if self.hides_strata and renumber:
            design = design.renumbered(stream.child("strata"))
        return design.shuffled(stream.child("clusters"))

    @property
    def clustered(self) -> bool:
        return self.sample_design.clustered or self.spec.households is not None

    @property
    def selected(self) -> int:
        """The number of records that have any value replaced."""
        return self.counts.selected[ANY]

    @property
    def affected(self) -> int:
        """The number of records that are selected, or share a household with one that is."""
        return self.counts.selected[AFFECTED]

    @property
    def records_per_unit(self) -> float:
        return self.records / self.sample_design.cells.population.sum()

    @property
    def sample_size(self) -> int:
        """In records. With households it is their expected number."""
        return round(self.sample_design.sizes.sum() * self.records_per_unit)

    @property
    def redrawn(self) -> list[str]:
        """Columns whose imputed values step 3 draws again, since step 2 drew them given a value that is replaced."""
        redraws = self.spec.synthesize and self.spec.synthesize.redraw_gaps
        return [name for name in self.columns if redraws and self.counts.exposed_gaps[name]]

    @property
    def skip_pattern_columns(self) -> list[str]:
        """Columns that a replacement can move into or out of their universes."""
        return [
            name for name in self.logic.dependencies.descendants(self.spec.replaced) if name in self.logic.universes
        ]

    def pools(self, name: str) -> dict[Pool, Ends]:
        """The ends of the column's observed values, if it is a number that is drawn."""
        pools = {pool: self.counts.ends[pool] for its in (False, True) if (pool := Pool(name, its)) in self.counts.ends}
        return pools if pools and (self.gaps[name] or name in (*self.spec.replaced, *self.skip_pattern_columns)) else {}

    def shows_tails(self, name: str) -> bool:
        """Whether this number's draws could show its tails.

        A plain normal regression has no donors and no range, and moving a tail would only inflate its variance.
        Households and rules bring in other models, which have them.
        """
        spec, pools = self.spec, self.pools(name)
        if not pools:
            return False
        methods = {spec.synthesis_method(name)} if name in spec.replaced else set()
        if self.gaps[name] or name in self.skip_pattern_columns:
            methods.add(spec.imputation_method(name))
        ruled = any(rule.binds_draws and name in rule.columns for rule in self.logic.rules)
        is_plain = methods <= {"normal", "parametric"} and not (
            spec.columns[name].transform or spec.households or ruled
        )
        return not is_plain or any(ends.is_dominated for ends in pools.values())

    @cached_property
    def depths(self) -> dict[str, int]:
        """For each released column, how many of the indices (l, i, j) its values vary with.

        0 is unchanged, 2 is imputed in step 2, and 3 is drawn in step 3.
        """
        by_step_3 = {*self.spec.replaced, *self.redrawn, *self.skip_pattern_columns}
        depths = {name: 2 if self.gaps[name] else 0 for name in self.columns} | dict.fromkeys(by_step_3, 3)
        released = [name for name, column in self.spec.columns.items() if column.release and name in self.logic.columns]
        return {name: max(map(depths.__getitem__, self.logic.dependencies.sources([name]))) for name in released}

    @cached_property
    def _widths(self) -> dict[str, int]:
        """Bytes for one value of each column."""
        return {name: 2 if column.categorical else 8 for name, column in self.logic.columns.items()}

    @property
    def census_bytes(self) -> int:
        return self.records * sum(self._widths.values())

    @property
    def disk_bytes(self) -> int:
        """An upper estimate, which takes no credit for compression."""
        all_copies = sum(self._widths[name] * math.prod(self.copies[:depth]) for name, depth in self.depths.items())
        populations = self.records * all_copies if self.spec.stores_populations else 0
        release = self.sample_size * (2 * all_copies + 16 * len(self._widths))
        return self.census_bytes + populations + release


def make_plan(spec: Spec, census: Census, compute: Compute, findings: Findings) -> Plan:
    """As much of a plan as the problems allow. It may be run only if `findings` has none."""
    logic = logic_for(spec, census.columns, findings, census.reference)
    selection = Selection({name: None for name in spec.replaced if name in census.columns}, [])
    with findings.collecting("synthesize.where"):
        if not any(problem.is_at("synthesize.where") for problem in findings.problems):
            selection = make_selection(spec, census, logic, compute)
    stratifiers = _stratifiers(spec, census, findings)
    graphs = checkpointed(tally, [(span,) for span in census.spans], census, spec, logic, selection, stratifiers)
    tallies: list[Tally] = compute("Counting records", graphs)
    counts = Tally(
        selected=sum((each.selected for each in tallies), Counter()),
        donors=sum((each.donors for each in tallies), Counter()),
        exposed_gaps=sum((each.exposed_gaps for each in tallies), Counter()),
        ends=join_ends([each.ends for each in tallies]),
        lengths=[length for each in tallies for length in each.lengths],
    )
    logic = _with_nestings(logic, spec, sum((each.nestings for each in tallies), Counter()), findings)
    sample_design = _sample_design(spec, tallies, [census.columns[name] for name in stratifiers], findings)
    copies = _copies(spec, census, findings)
    sample = np.concatenate([part for each in tallies for part in each.sample])
    plan = Plan(
        spec=spec,
        columns=census.columns,
        logic=logic,
        records=census.records,
        gaps=census.gaps,
        usable=census.usable,
        selection=selection,
        counts=counts,
        sample_design=sample_design,
        copies=copies,
        blank_outside=census.blank_outside,
        crossed=choose_crossed_margins(
            spec,
            census.columns,
            sample,
            gaps=census.gaps,
            usable={name: census.usable.get(name, 0) for name in census.columns},
            replaced={name: counts.donors[name] for name in selection.conditions},
        ),
    )
    check_asked_margins(spec, census.columns, findings)
    for check in (_check_selected, _check_weights, _check_methods, _check_skip_patterns, _check_tails):
        check(plan, findings)
    return (
        _with_household_predictors(plan, sample) if spec.households and len(sample) and not findings.problems else plan
    )


def _with_household_predictors(plan: Plan, sample: np.ndarray) -> Plan:
    lookup = plan.logic.lookup(dict(zip(plan.columns, sample.T, strict=True)).__getitem__)
    households = Households.of(lookup(MEMBER), plan.reference.truth(lookup) == TRUE if plan.reference else None)
    return replace(plan, household_predictors=choose_household_predictors(plan.spec, plan.columns, sample, households))


def _sample_design(spec: Spec, tallies: list[Tally], keys: list[Column], findings: Findings) -> SampleDesign:
    """The release's design. If that is at fault, the whole census stands in, so that the checks can go on."""
    try:
        cells = Strata.from_counts([each.strata for each in tallies], keys)
    except InputError as error:
        raise InputError(*findings.problems, *error.keyed_problems) from None
    if len(keys) == len(spec.cell_columns):
        with findings.collecting():
            return (
                SampleDesign.of_survey(spec.survey, cells, keys)
                if spec.survey
                else SampleDesign.of_sample(spec.sample, cells)
            )
    return SampleDesign.of_sample(None, cells)


def _with_nestings(logic: Logic, spec: Spec, seen: Counter[NestedCodes], findings: Findings) -> Logic:
    """`logic` with a rule for each nested column, from the pairs of codes that the census has."""
    for name in sorted({name for name, _, _ in seen}):
        broad, labels = str(spec.columns[name].nested_in), logic.columns[name].labels
        table = np.array(
            sorted((detail, its, count) for (column, detail, its), count in seen.items() if column == name)
        )
        # Pooled rare codes come from many broad ones.
        pooled = labels.index(OTHER) if spec.columns[name].pool_below and OTHER in labels else -1
        details, broads, _ = table[table[:, 0] != pooled].T
        for detail in details[1:][np.diff(details) == 0][:1]:
            findings.add_problem(
                f"the code {private(labels[detail])} is in several labels of {broad!r}.",
                key=f"columns.{name}.nested_in",
            )
        broad_of = np.full(len(labels) + 1, -1)
        broad_of[details] = broads
        logic = logic.with_nesting(name, broad, broad_of, table)
    return logic


def _stratifiers(spec: Spec, census: Census, findings: Findings) -> list[str]:
    usable = []
    for name in spec.cell_columns:
        if census.gaps.get(name):
            findings.add_problem(
                f"{name!r} has {census.gaps[name]:,} gap(s), and "
                "clusters and strata must be complete. Use another column, or let the missing code stand as a label.",
                key="survey" if spec.survey else "sample.strata",
            )
        elif name in census.columns and (spec.survey or census.columns[name].type != "number"):
            usable.append(name)
    return usable


def _copies(spec: Spec, census: Census, findings: Findings) -> Copies:
    """(m1, m2, m3), with m1 = m2 = 1 if no value is missing."""
    incomplete = [name for name, gaps in census.gaps.items() if gaps]
    if not incomplete:
        findings.decisions.append("The input has no gaps, so m1 and m2 are 1.")
        return 1, 1, spec.m3
    for key, count in (("m1", spec.impute.m1), ("m2", spec.impute.m2)):
        if count < 2 and not (spec.survey and key == "m2"):
            findings.add_problem(
                f"the input has gaps (in {incomplete[0]!r}, for one), and with {key} = 1 their "
                f"variance can't be estimated. Set {key} to 2 or more.",
                key=f"impute.{key}",
            )
    return spec.impute.m1, spec.m2, spec.m3


def _check_selected(plan: Plan, findings: Findings) -> None:
    if plan.spec.synthesize is None:
        findings.add_disclosure("There is no [synthesize] table, so every observed value is released as it is.")
    for name in plan.selection.conditions:
        if (count := plan.counts.donors[name]) < _MIN_SELECTED:
            findings.add_problem(
                f"{count} record(s) are selected that have {name!r}, and replacements are drawn "
                f"from those alone. Widen the condition to at least {_MIN_SELECTED}, and better {_FEW_SELECTED}.",
                key="synthesize.where",
            )
        elif count < _FEW_SELECTED:
            findings.add_disclosure(
                f"synthesize.where: only {count} records are selected that have {name!r}, so their replacements will "
                "resemble their true values. A wider condition protects them better."
            )


def _check_weights(plan: Plan, findings: Findings) -> None:
    if plan.spec.survey and (weight := plan.columns.get(plan.spec.survey.weight or "")):
        if plan.gaps[weight.name] or weight.partial or weight.low < 0 or weight.high <= 0:
            findings.add_problem(
                f"every record needs a value of {weight.name!r}, and none below 0.", key="survey.weight"
            )
        elif weight.low == 0:
            findings.decisions.append("Records of weight 0 are released, and take no part in estimates.")


def _check_methods(plan: Plan, findings: Findings) -> None:
    spec = plan.spec
    wanted = [
        (name, "impute", spec.imputation_method(name))
        for name in plan.columns
        if plan.gaps[name] or name in plan.skip_pattern_columns
    ]
    wanted += [(name, "synthesize", spec.synthesis_method(name)) for name in plan.selection.conditions]
    for name, step, method in wanted:
        with findings.collecting(f"columns.{name}.{step}"):
            if (chosen := choose_method(method, plan.columns[name])) != method:
                findings.decisions.append(f"Chose the method {chosen!r} to {step} {name!r}.")
        if spec.columns[name].transform == "log" and plan.columns[name].low < 0:
            findings.add_problem(
                'it has negative values, so use "rank" in place of "log".', key=f"columns.{name}.transform"
            )


def _check_tails(plan: Plan, findings: Findings) -> None:
    fraction, copies = min(1, max(1, plan.sample_size) / plan.records), math.prod(plan.copies)
    for name in plan.columns:
        if plan.shows_tails(name) and plan.spec.columns[name].release:
            findings.warnings += tail_warnings(plan.spec, name, plan.pools(name), plan.gaps[name], fraction, copies)


def _check_skip_patterns(plan: Plan, findings: Findings) -> None:
    """Warn where a column's being applicable discloses something of a replaced column's true value."""
    spec = plan.spec
    for parent in spec.replaced:
        dependents = plan.logic.dependencies.descendants([parent])
        hidden = [name for name in spec.replaced if spec.selection_of(name) in (None, spec.selection_of(parent))]
        if unchanged := [
            name
            for name in dependents
            if name in plan.depths and name in plan.skip_pattern_columns and name not in hidden
        ]:
            findings.add_disclosure(
                f"{parent!r} is replaced, but whether {', '.join(map(repr, unchanged))} applies gives away which "
                "side of that universe its true value lies on. To hide that, replace those for the same records."
            )
