"""What a release shows of each record, besides its replaced values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from censussyn.ingest.households import Households
from censussyn.planning.workspace import Workspace
from censussyn.spec.columns import MAX_LEVELS, NOT_APPLICABLE, Column, as_number
from censussyn.spec.model import Spec

SIZE = "the household's size"
_COUNTED_LABELS = 6


@dataclass(frozen=True, repr=False, eq=False)
class Clue:
    """A value for each record that an intruder can read or compute. It is NaN where it is missing or replaced."""

    words: str
    sources: tuple[str, ...]
    """The columns behind it. Listing any under `allow_proxies` accepts it, and messages suggest the first."""
    column: Column
    values: np.ndarray
    of_household: bool = False
    """Whether it is computed from the household's members."""
    of_design: bool = False

    def numbers(self) -> np.ndarray | None:
        """The values as terms of a sum, in which "not applicable" is 0. None for labels that are not numbers."""
        if not self.column.categorical:
            return np.where(self.values == NOT_APPLICABLE, 0.0, self.values)
        numbers = [0.0 if at == self.column.absent else as_number(text) for at, text in enumerate(self.column.labels)]
        if None in numbers:
            return None
        return np.array([*numbers, np.nan])[np.nan_to_num(self.values, nan=-1).astype(int)]


def without_replaced(work: Workspace) -> Workspace:
    """The records with a gap in place of each value that is replaced."""
    seen = work.copy()
    for at, chosen in work.chosen.items():
        seen.put(at, chosen, np.nan)
    return seen


def released_clues(work: Workspace, spec: Spec, name: str) -> list[Clue]:
    """The clues to the replaced column `name`, with the plainest first."""
    seen = without_replaced(work)
    own = list(_columns(work, seen, spec))
    # A record's own value is no clue to itself, nor is what is derived from it. Its housemates' values are.
    sources = work.features.logic.dependencies.sources
    clues = [clue for clue in own if name not in sources(clue.sources)] + list(_design(seen, spec))
    if work.households:
        shared = name in spec.household_columns
        clues += _places(work.households, name, shared)
        for clue in own:
            if clue.sources[0] not in spec.household_columns and (clue in clues or clue.sources == (name,)):
                clues += (_over_members if shared else _over_housemates)(clue, work.households)
    return clues


def _columns(work: Workspace, seen: Workspace, spec: Spec) -> Iterator[Clue]:
    logic, design = work.features.logic, spec.design.strata if len(spec.design.strata) == 1 else []
    design = [*design, *([spec.survey.weight] if spec.survey and spec.survey.weight else [])]
    for name, settings in spec.columns.items():
        if not settings.release or name not in logic.columns or len(logic.columns[name].labels) > MAX_LEVELS:
            continue
        sources = logic.dependencies.sources([name])
        column, unchanged = logic.columns[name], [other for other in sources if other not in spec.replaced]
        behind = tuple(dict.fromkeys([name, *sources]))
        yield Clue(repr(name), behind, column, seen.lookup()(name), of_design=name in design)
        hidden = [other for other in unchanged if other in spec.columns and not spec.columns[other].release]
        if hidden and name in logic.formulas and len(unchanged) < len(sources):
            # It is computed from the released replacements, so an intruder can take their part out again.
            fixed = work.copy()
            for at in work.chosen:
                known = work.values[np.isfinite(work.values[:, at]) & (work.values[:, at] != 0), at]
                fixed.values[:, at] = known[0] if len(known) else 1
            yield Clue(f"{_listed(hidden)} (shown by {name!r})", tuple(unchanged), column, fixed.lookup()(name))


def _design(seen: Workspace, spec: Spec) -> Iterator[Clue]:
    """`_weight`, `_stratum` and `_cluster`, which are released whether or not the columns behind them are."""
    lookup, strata = seen.lookup(), spec.design.strata
    weight, clusters = (spec.survey.weight, spec.survey.clusters) if spec.survey else (None, [])
    if weight and not spec.columns[weight].release:
        column = seen.features.logic.columns[weight]
        yield Clue(f"{weight!r} (released as _weight)", (weight,), column, lookup(weight), of_design=True)
    for released, names, keys in (("_stratum", strata, strata), ("_cluster", clusters, [*strata, *clusters])):
        if not names or (len(keys) == 1 and released == "_stratum" and spec.columns[keys[0]].release):
            continue
        cells, codes = np.unique(np.column_stack([lookup(key) for key in keys]), axis=0, return_inverse=True)
        if len(cells) <= MAX_LEVELS:
            column = Column(released, "category", tuple(f"cell {number}" for number in range(len(cells))))
            words = f"{_listed(names)} (released as {released})"
            yield Clue(words, tuple(names), column, codes.ravel().astype(float), of_design=True)


def _places(households: Households, name: str, shared: bool) -> list[Clue]:
    """No column stands for these, so the replaced column's own name accepts them."""
    found = {SIZE: households.sizes[households.household]}
    if not shared:
        found["the order of members"] = households.member
    return [Clue(words, (name,), Column(words, "integer"), 1.0 * values, True) for words, values in found.items()]


def _over_members(clue: Clue, households: Households) -> Iterator[Clue]:
    """What a household's own column might sum up."""
    if clue.column.categorical:
        counts = np.bincount(clue.values[np.isfinite(clue.values)].astype(int))
        for code in np.argsort(-counts, kind="stable")[:_COUNTED_LABELS]:
            yield _aggregate(clue, "a count of members by", households.total(clue.values == code))
        return
    values = np.where(np.isfinite(clue.values), clue.values, np.nan)
    total = households.total(np.nan_to_num(values))
    yield _aggregate(clue, "the household's sum of", total)
    yield _aggregate(clue, "the household's mean of", total / np.maximum(households.total(np.isfinite(values)), 1))
    for words, extreme in (("the household's highest", np.fmax), ("the household's lowest", np.fmin)):
        yield _aggregate(clue, words, extreme.reduceat(values, households.firsts)[households.household])


def _over_housemates(clue: Clue, households: Households) -> Iterator[Clue]:
    """The value of the first other member who shows one, and the sum over the others."""
    rows = np.where(np.isfinite(clue.values), np.arange(len(clue.values)), np.nan)
    first = households.first_known(rows)
    second = households.first_known(np.where(rows == first, np.nan, rows))
    other = np.nan_to_num(np.where(rows == first, second, first), nan=-1).astype(int)
    values = np.append(clue.values, np.nan)[other]
    yield replace(clue, words=f"a housemate's {clue.words}", values=values, of_household=True, of_design=False)
    if not clue.column.categorical:
        terms = np.nan_to_num(clue.values, neginf=0)
        yield _aggregate(clue, "the housemates' sum of", households.total(terms) - terms)


def _aggregate(clue: Clue, words: str, values: np.ndarray) -> Clue:
    return Clue(f"{words} {clue.words}", clue.sources, Column(words, "number"), values, of_household=True)


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
