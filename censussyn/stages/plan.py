"""Checking a specification against its census, and settling what the run will do."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np

from censussyn.errors import InputError
from censussyn.graphs import Compute, each
from censussyn.io.store import Copies
from censussyn.sampling.strata import Key, Strata, count_strata
from censussyn.spec.columns import CATEGORICAL, Column
from censussyn.spec.consistency import unfit_method
from censussyn.spec.expressions import FALSE, Condition, Lookup
from censussyn.spec.model import Spec
from censussyn.spec.syntax import names_in, parse
from censussyn.stages.census import Census, Span
from censussyn.stages.findings import Findings
from censussyn.stages.layout import Layout

_MIN_SELECTED = 5
_FEW_SELECTED = 50


@dataclass(frozen=True, repr=False)
class Selection:
    """Which records have values replaced. It is decided once, on the observed data."""

    anyone: bool
    condition: Condition | None = None

    def __call__(self, lookup: Lookup, records: int) -> np.ndarray:
        if self.condition is None:
            return np.full(records, self.anyone)
        return self.condition.truth(lookup) != FALSE  # a record that might qualify is protected too


@dataclass(frozen=True, repr=False)
class Plan:
    spec: Spec
    columns: dict[str, Column]
    records: int
    gaps: dict[str, int]
    selection: Selection
    selected: int
    selected_gaps: dict[str, int]
    layout: Layout
    copies: Copies

    @property
    def rule(self) -> str:
        m1, _, m3 = self.copies
        return "census" if not self.spec.survey else "missing" if m3 == 1 else "partial" if m1 == 1 else "two-stage"

    @property
    def clustered(self) -> bool:
        return self.layout.clustered

    @property
    def sample_size(self) -> int:
        return int(self.layout.sizes.sum())

    @property
    def redrawn(self) -> list[str]:
        """Columns that are not replaced, but whose gaps step 3 draws again."""
        if not (self.spec.synthesize and self.spec.synthesize.redraw_gaps):
            return []
        return [name for name, gaps in self.selected_gaps.items() if gaps and name not in self.spec.replaced]

    @property
    def depths(self) -> dict[str, int]:
        """For each released column."""
        by_step_3 = {*self.spec.replaced, *self.redrawn}
        released = (name for name in self.columns if self.spec.columns[name].release)
        return {name: 3 if name in by_step_3 else 2 if self.gaps[name] else 0 for name in released}

    @property
    def disk_bytes(self) -> int:
        """An upper estimate, which takes no credit for compression."""
        widths = {name: 2 if column.categorical else 8 for name, column in self.columns.items()}
        all_copies = sum(widths[name] * math.prod(self.copies[:depth]) for name, depth in self.depths.items())
        populations = self.records * all_copies * self.spec.stores_populations
        release = self.sample_size * (2 * all_copies + 16 * len(widths))
        return self.records * sum(widths.values()) + populations + release


@dataclass(frozen=True, repr=False)
class _Tally:
    strata: Counter[Key]
    selected: int
    selected_gaps: Counter[str]


def make_plan(spec: Spec, census: Census, compute: Compute, findings: Findings) -> Plan:
    """As much of a plan as the problems allow. It may be run only if `findings` has none."""
    selection = _selection(spec, census, findings)
    stratifiers = _stratifiers(spec, census, findings)
    spans = [(span,) for span in census.spans]
    tallies: list[_Tally] = compute("Counting records", each(_tally, spans, census, selection, stratifiers))
    selected = sum(tally.selected for tally in tallies)
    selected_gaps = sum((tally.selected_gaps for tally in tallies), Counter[str]())
    _check_selected(spec, selected, findings)

    keys = [census.columns[name] for name in stratifiers]
    try:
        cells = Strata.from_counts([tally.strata for tally in tallies], keys)
    except InputError as error:
        raise InputError(*findings.problems, *error.problems) from None
    layout = Layout.of_sample(None, cells)
    if stratifiers == spec.cell_columns:
        with findings.collecting():
            layout = Layout.of_survey(spec.survey, cells, keys) if spec.survey else Layout.of_sample(spec.sample, cells)
    _check_weights(spec, census, findings)
    copies = _copies(spec, census, findings)
    gaps_by_name = {name: selected_gaps[name] for name in census.columns}
    return Plan(spec, census.columns, census.records, census.gaps, selection, selected, gaps_by_name, layout, copies)


def _check_weights(spec: Spec, census: Census, findings: Findings) -> None:
    if spec.survey and (name := spec.survey.weight) in census.columns:
        weight = census.columns[str(name)]
        if census.gaps[weight.name] or weight.partial or weight.low < 0 or weight.high <= 0:
            findings.problems.append(f"survey.weight: every record needs a value of {name!r}, and none below 0.")


def _selection(spec: Spec, census: Census, findings: Findings) -> Selection:
    if spec.synthesize and spec.synthesize.where is not None:
        with findings.collecting("synthesize.where: "):
            if set(names_in(parse(spec.synthesize.where))) <= census.columns.keys():
                return Selection(True, Condition(spec.synthesize.where, census.columns))
    return Selection(spec.synthesize is not None)


def _stratifiers(spec: Spec, census: Census, findings: Findings) -> list[str]:
    usable = []
    for name in spec.cell_columns:
        if spec.survey and census.gaps.get(name):
            findings.problems.append(
                f"survey: {name!r} has {census.gaps[name]:,} gap(s), and the design must be complete."
            )
        elif census.gaps.get(name):
            findings.problems.append(
                f"sample.strata: {name!r} has {census.gaps[name]:,} gap(s), and strata must be complete. "
                "Stratify by another column, or let the missing code stand as a label."
            )
        elif name in census.columns and (spec.survey or census.columns[name].type != "number"):
            usable.append(name)
    return usable


def _tally(span: Span, census: Census, selection: Selection, stratifiers: list[str]) -> _Tally:
    strata, selected_gaps, selected = Counter[Key](), Counter[str](), 0
    for block in span:
        strata += count_strata(np.nan_to_num(census.matrix(stratifiers, block), neginf=-np.inf))
        chosen = selection(partial(census.column, block=block), len(block))
        selected += int(chosen.sum())
        for name in (name for name, gaps in census.gaps.items() if gaps and chosen.any()):
            selected_gaps[name] += int(np.isnan(census.column(name, block))[chosen].sum())
    return _Tally(strata, selected, selected_gaps)


def _check_selected(spec: Spec, selected: int, findings: Findings) -> None:
    if spec.synthesize is None:
        findings.warnings.append("There is no [synthesize] table, so every observed value is released as it is.")
    elif selected < _MIN_SELECTED:
        findings.problems.append(
            f"synthesize.where: {selected} record(s) are selected, and replacements are drawn from the selected "
            f"records alone. Widen the condition to at least {_MIN_SELECTED}, and better {_FEW_SELECTED}."
        )
    elif selected < _FEW_SELECTED:
        findings.warnings.append(
            f"synthesize.where: only {selected} records are selected, so their replacements will resemble "
            "their true values. A wider condition protects them better."
        )


def _copies(spec: Spec, census: Census, findings: Findings) -> Copies:
    incomplete = [name for name, gaps in census.gaps.items() if gaps]
    if not incomplete:
        findings.decisions.append("The census has no gaps, so m1 and m2 are 1.")
        return 1, 1, spec.m3
    for key, count in (("m1", spec.impute.m1), ("m2", spec.impute.m2)):
        if count < 2 and not (spec.survey and key == "m2"):
            findings.problems.append(
                f"impute.{key}: the census has gaps (in {incomplete[0]!r}, for one), and with {key} = 1 their "
                f"variance can't be estimated. Set {key} to 2 or more."
            )
    for name in incomplete:
        if spec.imputation_method(name) == "normal" and spec.columns[name].type in CATEGORICAL:
            findings.problems.append(unfit_method(name, "impute", "normal"))
    return spec.impute.m1, spec.m2, spec.m3
