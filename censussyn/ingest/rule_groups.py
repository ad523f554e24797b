"""Rules that share columns, and whether a record's gaps can be filled so that all of them hold."""

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from censussyn.ingest.households import MEMBER, Households
from censussyn.spec.columns import NOT_APPLICABLE
from censussyn.spec.expressions import Condition, Lookup
from censussyn.spec.logic import Logic, Rule
from censussyn.spec.ranges import OTHERS_LACKING, OTHERS_SUM, Ranges, Reach
from censussyn.spec.syntax import names_in

Cells = dict[str, np.ndarray]
_MAX_LABEL_TRIES = 400


def take(cells: Cells, rows: np.ndarray) -> Cells:
    return {name: values[rows] for name, values in cells.items()}


def speaks_of_gaps(rule: Rule) -> bool:
    """Whether the rule uses `missing()`, so that filling a gap could mend or break it."""
    nodes = ast.walk(rule.condition.tree) if rule.condition else ()
    return any(isinstance(node, ast.Call) and ast.unparse(node.func) == "missing" for node in nodes)


def rule_groups(logic: Logic, fixed: Collection[str] = ()) -> list["RuleGroup"]:
    """The rules that bind draws, split so that no two groups share a column that is not `fixed`."""
    groups: list[list[Rule]] = []
    for rule in (rule for rule in logic.rules if rule.binds_draws and not speaks_of_gaps(rule)):
        own = set(rule.columns) - set(fixed)
        joined = [group for group in groups if any(own.intersection(other.columns) for other in group)]
        groups = [group for group in groups if all(group is not other for other in joined)]
        groups.append([*(other for group in joined for other in group), rule])
    place = {rule.name: at for at, rule in enumerate(logic.rules)}
    return [RuleGroup(logic, sorted(group, key=lambda rule: place[rule.name])) for group in groups]


class RuleGroup:
    """Its methods take cells as `detached` gives them, so any records may be picked out or repeated."""

    def __init__(self, logic: Logic, rules: list[Rule]) -> None:
        self.logic, self.rules, self.ranges = logic, rules, Ranges(logic, rules)
        self.columns = list(dict.fromkeys(name for rule in rules for name in rule.columns))
        # A gap can always follow its own universe.
        used = {name for rule in rules for name in rule.columns if not (rule.is_universe and rule.subject == name)}
        self._constrained = [name for name in logic.dependencies.in_order(self.columns) if name in used]
        self._labels = {name: self._distinct_labels(name) for name in self._constrained if logic.columns[name].labels}
        named = [name for rule in rules if rule.condition for name in rule.condition.names]
        self.calls = _calls_in(named, logic)
        """The household calls that the rules use."""

    def detached(self, cells: Cells) -> Cells:
        """The group's columns of whole households, with what the rules need to know of the other members."""
        # A numeric gap's universe tells whether it will apply, even if that rule is not in the group.
        above = [other for name in self.columns for other in self.logic.dependencies.ancestors(name)]
        found = {name: cells[name] for name in [*self.columns, *self.logic.dependencies.sources(above)]}
        universes = [self.logic.universes[name] for name in self.columns if name in self.logic.universes]
        if self.calls or any(self.logic.spans_members(universe.names) for universe in universes):
            lookup, households = self.logic.lookup(cells.__getitem__), Households.of(cells[MEMBER])
            found |= {name: lookup(name) for name in self.logic.between_members}
            for name in self.ranges.summed.values():
                lacking = np.isnan(cells[name])
                own = np.where(lacking | (cells[name] == NOT_APPLICABLE), 0, cells[name])
                found[OTHERS_SUM.format(name)] = households.total(own) - own
                found[OTHERS_LACKING.format(name)] = households.total(lacking) - lacking
        return found

    def broken(self, cells: Cells) -> np.ndarray:
        """Whether each record (row) breaks each rule (column)."""
        return np.column_stack([rule.broken(self._lookup(cells)) for rule in self.rules])

    def unfillable(self, cells: Cells, reach: Reach = "floored") -> np.ndarray:
        """The records that break a rule or are sure to, whatever fills their gaps. In doubt, a record passes."""
        failing = np.asarray(self.broken(cells).any(axis=1))
        gaps = np.logical_or.reduce(
            [np.zeros_like(failing), *(np.isnan(cells[name]) for name in [*self._constrained, *self.calls])]
        )
        if len(rows := np.flatnonzero(gaps & ~failing)):
            failing[rows] = ~self._search(take(cells, rows), list(self._labels), reach, iter(range(_MAX_LABEL_TRIES)))
        return failing

    def with_deduced(self, cells: Cells) -> Cells:
        """The cells with each gap that an equality fixes filled in, as a draw would fill it: even below 0."""
        cells = dict(cells)
        for name in filter(self.ranges.bounded.__contains__, self.columns):
            low, high = self.ranges.of(name, self._lookup(cells))
            applies = (
                self.logic.universes[name].numbers(self._lookup(cells)) == 1 if name in self.logic.universes else True
            )
            cells[name] = np.where(np.isnan(cells[name]) & (low == high) & applies, low, cells[name])
        return cells

    def blamed(self, cells: Cells, reach: Reach = "floored") -> np.ndarray:
        """For records that are unfillable, the rules (columns) that they break, or else that can't hold together."""
        blamed = self.broken(cells)
        if not len(rows := np.flatnonzero(~blamed.any(axis=1))):
            return blamed
        cells = take(cells, rows)
        others = ([other for other in self.rules if other is not rule] for rule in self.rules)
        needed = np.ones((len(rows), len(self.rules)), bool)
        for at, rest in enumerate(others if len(self.rules) > 1 else ()):
            needed[:, at] = ~RuleGroup(self.logic, rest).unfillable(cells, reach)
        # With several conflicts, no one rule is needed. Then those with a gap share the blame.
        gaps = np.column_stack([np.isnan([cells[name] for name in rule.columns]).any(axis=0) for rule in self.rules])
        blamed[rows] = np.where(needed.any(axis=1, keepdims=True), needed, gaps | ~gaps.any(axis=1, keepdims=True))
        return blamed

    def _search(self, cells: Cells, names: list[str], reach: Reach, tries: Iterator[int]) -> np.ndarray:
        """Try labels for the gaps of these columns, depth first. Numbers are judged by their intervals."""
        records = len(cells[self.columns[0]])
        if next(tries, None) is None:
            return np.ones(records, bool)
        fits = ~self.broken(cells).any(axis=1) & self.ranges.fillable(self._lookup(cells), records, reach)
        for at, name in enumerate(names):
            # Each record goes on from its own first gap.
            earlier = np.logical_or.reduce([np.zeros(records, bool), *(np.isnan(cells[other]) for other in names[:at])])
            rows = np.flatnonzero(fits & np.isnan(cells[name]) & ~earlier)
            fits[rows] = False
            for code in self._labels[name]:
                if not len(rows):
                    break
                found = self._search(
                    take(cells, rows) | {name: np.full(len(rows), code)}, names[at + 1 :], reach, tries
                )
                fits[rows[found]], rows = True, rows[~found]
        return fits

    def _distinct_labels(self, name: str) -> list[float]:
        """One code for each set of labels that the rules treat alike."""
        column = self.logic.columns[name]
        codes = np.arange(len(column.labels), dtype=float)
        answers = [codes == column.absent]
        for rule in (rule for rule in self.rules if name in rule.columns):
            if rule.condition is None:
                return codes.tolist()
            if name in self.logic.dependencies.sources(set(rule.condition.names) & self.logic.derived.keys()):
                return codes.tolist()
            for node in (node for node in ast.walk(rule.condition.tree) if isinstance(node, ast.Compare)):
                for operator, (left, right) in zip(node.ops, pairwise([node.left, *node.comparators]), strict=True):
                    if (named := names_in(link := ast.Compare(left, [operator], [right]))) == [name]:
                        answers.append(Condition(link, self.logic.columns).truth(lambda _: codes))
                    elif name in named:
                        return codes.tolist()
        return sorted(codes[np.unique(np.column_stack(answers), axis=0, return_index=True)[1]].tolist())

    def _lookup(self, cells: Cells) -> Lookup:
        return partial(_find, self.logic, cells)


def _find(logic: Logic, cells: Mapping[str, np.ndarray], name: str) -> np.ndarray:
    return cells[name] if name in cells else logic.derived[name](partial(_find, logic, cells))


def _calls_in(names: Iterable[str], logic: Logic) -> list[str]:
    """The household calls among these columns, and those that derived ones among them use."""
    found = []
    for name in names:
        if name in logic.between_members:
            found.append(name)
        elif name in logic.derived:
            found += _calls_in(logic.dependencies.parents[name], logic)
    return list(dict.fromkeys(found))
