"""Drawing a column so that universes, bounds and edit rules hold.

A model knows what the rules leave for each record, so few of its draws break one. Those are drawn again.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cache, partial

import numpy as np

from censussyn.errors import InputError
from censussyn.ingest.households import TURNS
from censussyn.models.protocol import Rows, Sampler
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import Column
from censussyn.spec.expressions import FALSE, Lookup
from censussyn.synthesis.context import Context
from censussyn.synthesis.model_set import Drawer

# Where the model has next to no mass within the rules, the draw falls back: to the column's overall distribution, and
# then to any value at all.
_MODEL_TRIES, _MARGINAL_TRIES, _UNIFORM_TRIES = 24, 12, 12
_TRIES_BEFORE_DOUBT = 3
"""Then a record for which the rules leave no value at all goes straight to a fresh start."""
_FRESH_STARTS = 25
# A household has more ways to fail: its last member may be left a role that the earlier ones' values rule out.
# The further starts draw the labels that such rules speak of without their models.
_FRESH_STARTS_OF_HOUSEHOLDS = 200


def draw_column(
    work: Workspace, drawer: Drawer, mask: np.ndarray, stream: Stream, yielding: Collection[str] = ()
) -> None:
    """Draw the column where it applies. The columns `yielding` will follow it, so their universes don't bind it."""
    if not len(index := np.flatnonzero(mask)):
        return
    at, logic = drawer.context.at, work.features.logic
    column = work.features.columns[at]
    if at in work.fallbacks:
        work.fallbacks[at][index] = -1
    if universe := logic.universes.get(column.name):
        outside = universe.truth(work.lookup(index)) == FALSE
        work.put(at, index[outside], column.absent)
        index = index[~outside]
    below = logic.dependencies.descendants([column.name])
    rules = [
        number
        for number, rule in enumerate(logic.rules)
        if rule.binds_draws
        and (column.name in rule.columns or (rule.is_universe and rule.subject in below))
        and not (rule.is_universe and rule.subject in (column.name, *yielding))
    ]
    if groups := turns(work, drawer.context, index):
        for rows in drawer.context.in_turn(work, drawer.context.rows(work, np.concatenate(groups)), groups):
            _draw_within_rules(work, drawer, rows, rules, stream.child(at))


def redraw_gaps(
    work: Workspace, drawer: Drawer, gaps: Mapping[int, np.ndarray], among: np.ndarray, stream: Stream
) -> None:
    """One column's turn in a sweep over `gaps`. What was filled in for its follow-ups goes, to be drawn after it."""
    mask = gaps[drawer.context.at] & among
    for follow_up in gaps.keys() & drawer.context.follow_ups:
        work.put(follow_up, gaps[follow_up] & (work.whole(mask) if follow_up in work.features.shared else mask), np.nan)
    draw_column(work, drawer, mask, stream)


def turns(work: Workspace, context: Context, index: np.ndarray) -> list[np.ndarray]:
    """The rows that are drawn together. Members who see each other's values go in turn, the reference person first."""
    name, groups = work.features.columns[context.at].name, [index]
    if work.households and context.at in work.features.shared:
        groups = [index[work.households.place[index] == 0]]
    elif work.households and (
        context.sees_housemates or any(r.between_members and name in r.columns for r in work.features.logic.rules)
    ):
        # A total that the members share must be settled one at a time to the end.
        turn = work.households.turns(index)
        turn = turn if context.ranges and context.ranges.partners(name) else np.minimum(turn, TURNS - 1)
        order = np.argsort(turn.astype(np.int16), kind="stable")
        groups = np.split(index[order], np.bincount(turn).cumsum()[:-1])
    return list(filter(len, groups))


def until_consistent(work: Workspace, records: np.ndarray, attempt: Callable[[np.ndarray, int], None]) -> None:
    """One column's draw can leave a later one no value within the rules. Such records start again."""
    failures: Counter[str] = Counter()
    given_up: dict[int, np.ndarray] = {}
    for number in range(_FRESH_STARTS_OF_HOUSEHOLDS if work.households else _FRESH_STARTS):
        if number >= _FRESH_STARTS:
            work.loosened.update(_labels_between_members(work))
        if records.any():
            attempt(records, number)
        work.loosened.clear()
        if not (broken := _broken_rules(work, records)):
            # Starting again favours values that are easy to meet, so the draw that failed still counts as a fallback.
            for at, rules in given_up.items():
                np.maximum(work.fallbacks[at], rules, out=work.fallbacks[at])
            return
        failures.update(broken.keys())
        records = work.whole(np.isin(np.arange(len(records)), np.concatenate(list(broken.values()))))
        for at, rules in work.fallbacks.items():
            given_up[at] = np.maximum(given_up.get(at, -1), np.where(records, rules, -1))
    raise InputError(
        f"No draw satisfies {failures.most_common(1)[0][0]} for some records, given their other values. Relax it, "
        "or, if it fixes one column exactly, make that a derived column."
    )


def _labels_between_members(work: Workspace) -> Iterator[int]:
    names = {name for rule in work.features.logic.rules if rule.between_members for name in rule.columns}
    return (at for at, column in enumerate(work.features.columns) if column.categorical and column.name in names)


def _broken_rules(work: Workspace, among: np.ndarray) -> dict[str, np.ndarray]:
    """For each rule that some of these records break, their rows."""
    index = np.flatnonzero(among)
    lookup = cache(work.lookup(index))
    found = {rule.name: index[rule.broken(lookup)] for rule in work.features.logic.rules if rule.binds_draws}
    return {name: rows for name, rows in found.items() if len(rows)}


def _draw_within_rules(work: Workspace, drawer: Drawer, rows: Rows, rules: list[int], stream: Stream) -> None:
    """A record that no try can mend is left broken, for the caller to start afresh."""
    at, households = drawer.context.at, work.households
    column, index = work.features.columns[at], rows.index
    for attempt in range(_MODEL_TRIES + _MARGINAL_TRIES + (len(column.labels) or _UNIFORM_TRIES)):
        own = stream.child(attempt) if attempt else stream
        if attempt < _MODEL_TRIES + _MARGINAL_TRIES:
            by_model = attempt < _MODEL_TRIES and at not in work.loosened
            sampler: Sampler = drawer.sampler if by_model else getattr(drawer.sampler, "marginal", drawer.sampler)
            drawn = _checked(sampler.draw(rows, own), column, len(rows))
        else:
            drawn = _any_value(work, drawer.context, index, attempt, stream)
        if households and at in work.features.shared:
            members, owner = households.members_of(households.firsts[households.household[index]])
            work.put(at, members, drawn[owner])
        else:
            work.put(at, index, drawn)
        if not rules:
            return
        broken = _rule_broken(work, at, index, rules)
        # A value beyond its limits may break no rule yet, but would leave a later draw nothing that fits.
        broken[(broken < 0) & drawer.context.beyond_limits(rows, drawn)] = rules[-1]
        if not (failed := broken >= 0).any():
            return
        given_up = failed & (attempt + 1 == _MODEL_TRIES)
        if attempt + 1 == _TRIES_BEFORE_DOUBT:
            failed &= ~(given_up := failed & drawer.context.has_no_room(work, index))
        if given_up.any():
            work.fallbacks.setdefault(at, np.full(len(work.values), -1, np.int32))[index[given_up]] = broken[given_up]
        if not failed.any():
            return
        index, rows = index[failed], rows.take(failed)


def _rule_broken(work: Workspace, at: int, index: np.ndarray, numbers: list[int]) -> np.ndarray:
    """For each record just drawn, the number of a rule that its value breaks, or else -1."""
    rules, households = work.features.logic.rules, work.households
    rows = index
    if households and (at in work.features.shared or any(rules[number].between_members for number in numbers)):
        rows = households.with_housemates(index)
    broken, lookup = np.full(len(rows), -1), cache(partial(_as_skipped, work, at, cache(work.lookup(rows))))
    for number in numbers:
        broken[rules[number].broken(lookup)] = number
    if rows is index or households is None:
        return broken
    # A housemate's broken rule is laid to whoever was drawn, unless one of those breaks a rule too.
    own, of_household, of_drawn = broken[np.searchsorted(rows, index)], *np.full((2, len(households.firsts)), -1)
    np.maximum.at(of_household, households.household[rows], broken)
    np.maximum.at(of_drawn, which := households.household[index], own)
    return np.where(of_drawn[which] >= 0, own, of_household[which])


def _as_skipped(work: Workspace, at: int, lookup: Lookup, name: str) -> np.ndarray:
    """A follow-up that is yet to be drawn is known not to apply once its filter says so, and so are its own."""
    logic, values = work.features.logic, lookup(name)
    if name not in logic.universes or work.features.columns[at].name not in logic.dependencies.ancestors(name):
        return values
    outside = logic.universes[name].truth(partial(_as_skipped, work, at, lookup)) == FALSE
    return np.where(np.isnan(values) & outside, logic.columns[name].absent, values)


def _any_value(work: Workspace, context: Context, index: np.ndarray, attempt: int, stream: Stream) -> np.ndarray:
    column = work.features.columns[context.at]
    if column.categorical:
        codes = np.arange(len(column.labels), dtype=float)
        codes = codes[codes != column.absent] if column.name in work.features.logic.universes else codes
        first = (stream.child("any").uniforms(work.numbers[index])[0] * len(codes)).astype(int)
        return codes[(first + attempt) % len(codes)]
    least, greatest = context.limits(work, index)
    low = np.where(np.isnan(least), np.fmin(column.low, greatest), least)
    high = np.where(np.isnan(greatest), np.fmax(column.high, low), greatest)
    drawn = low + (high - low) * stream.child(attempt).uniforms(work.numbers[index])[0]
    return drawn if column.decimals is None else np.round(drawn, column.decimals) + 0.0


def _checked(drawn: np.ndarray, column: Column, count: int) -> np.ndarray:
    """Models can be the user's own, so nothing is taken on trust."""
    drawn = np.asarray(drawn, dtype=float)
    if drawn.shape != (count,) or np.isnan(drawn).any():
        raise InputError(f"columns.{column.name}: its model left gaps unfilled. Choose another method.")
    if column.categorical and not 0 <= drawn.min() <= drawn.max() < len(column.labels):
        raise InputError(f"columns.{column.name}: its model drew codes that are not among the column's labels.")
    return drawn
