"""Drawing a column so that universes, bounds and edit rules hold."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator

import numpy as np

from censussyn.errors import InputError
from censussyn.ingest.households import TURNS
from censussyn.models.protocol import Rows, Sampler
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import Column
from censussyn.spec.expressions import FALSE
from censussyn.spec.logic import Rule, applicable_only

# A draw that breaks a rule is rejected, which leaves the model's constrained distribution. Where the model has next to
# no mass within the rules, the column's overall distribution is tried, and then any value at all.
_MODEL_TRIES, _MARGINAL_TRIES, _UNIFORM_TRIES = 24, 12, 12
_FRESH_STARTS = 25


def draw_column(
    work: Workspace, at: int, sampler: Sampler, mask: np.ndarray, stream: Stream, yielding: Collection[str] = ()
) -> None:
    """Draw the column where it applies. The columns `yielding` will follow it, so their universes don't bind it."""
    if not len(index := np.flatnonzero(mask)):
        return
    column, logic = work.features.columns[at], work.features.logic
    if universe := logic.universes.get(column.name):
        outside = universe.truth(work.lookup(index)) == FALSE
        work.put(at, index[outside], column.absent)
        index = index[~outside]
    rules = [rule for rule in logic.rules if rule.binds_draws and column.name in rule.columns]
    rules = [rule for rule in rules if not (rule.is_universe and rule.subject in (column.name, *yielding))]
    for rows in filter(len, _turns(work, at, index)):
        _draw_within_rules(work, at, sampler, rows, rules, stream.child(at))
        work.summarize(at)


def until_consistent(work: Workspace, records: np.ndarray, attempt: Callable[[np.ndarray, int], None]) -> None:
    """One column's draw can leave a later one no value within the rules. Such records start again."""
    failures: Counter[str] = Counter()
    for number in range(_FRESH_STARTS):
        if records.any():
            attempt(records, number)
        if not (broken := _broken_rules(work, records)):
            return
        failures.update(broken.keys())
        records = work.whole(np.isin(np.arange(len(records)), np.concatenate(list(broken.values()))))
    raise InputError(
        f"No draw satisfies {failures.most_common(1)[0][0]} for some records, given their other values. Relax it, "
        "or, if it fixes one column exactly, make that a derived column."
    )


def _broken_rules(work: Workspace, among: np.ndarray) -> dict[str, np.ndarray]:
    """For each rule that some of these records break, their rows."""
    index = np.flatnonzero(among)
    found = {
        rule.name: index[rule.broken(work.lookup(index))] for rule in work.features.logic.rules if rule.binds_draws
    }
    return {name: rows for name, rows in found.items() if len(rows)}


def _turns(work: Workspace, at: int, index: np.ndarray) -> Iterator[np.ndarray]:
    """The rows that are drawn together. Members who see each other's values are drawn one after another."""
    if work.households and at in work.features.shared:
        yield index[work.households.member[index] == 0]
    elif work.households and at in work.features.summaries:
        turn = work.households.turn[index]
        yield from (index[turn == now] for now in range(TURNS))
    else:
        yield index


def _draw_within_rules(
    work: Workspace, at: int, sampler: Sampler, index: np.ndarray, rules: list[Rule], stream: Stream
) -> None:
    """A record that no try can mend is left broken, for the caller to start afresh."""
    levels = len(work.features.columns[at].labels)
    for attempt in range(_MODEL_TRIES + _MARGINAL_TRIES + (levels or _UNIFORM_TRIES)):
        drawn = _propose(work, at, sampler, Rows(work.values, work.numbers, index), attempt, stream)
        rows, owner = index, None
        if work.households and at in work.features.shared:
            rows, owner = work.households.members_of(index)
        work.values[:, at][rows] = drawn if owner is None else drawn[owner]
        if not rules:
            return
        broken = np.logical_or.reduce([rule.broken(work.lookup(rows)) for rule in rules])
        if not len(index := index[broken if owner is None else np.unique(owner[broken])]):
            return


def _propose(work: Workspace, at: int, sampler: Sampler, rows: Rows, attempt: int, stream: Stream) -> np.ndarray:
    column, logic = work.features.columns[at], work.features.logic
    own = stream.child(attempt) if attempt else stream
    if attempt < _MODEL_TRIES + _MARGINAL_TRIES:
        drawn = (sampler if attempt < _MODEL_TRIES else getattr(sampler, "marginal", sampler)).draw(rows, own)
        return _checked(drawn, column, len(rows))
    if column.categorical:
        codes = np.arange(len(column.labels), dtype=float)
        codes = codes[codes != column.absent] if column.name in logic.universes else codes
        return codes[((rows.uniforms(stream.child("any"))[0] * len(codes)).astype(int) + attempt) % len(codes)]
    limits = logic.bounds.get(column.name, [None, None])
    low, high = (
        np.nan if limit is None else limit.numbers(applicable_only(work.lookup(rows.index))) for limit in limits
    )
    low, high = np.fmax(low, column.low), np.fmin(high, column.high)
    return column.tidy(low + (high - low) * rows.uniforms(own)[0])


def _checked(drawn: np.ndarray, column: Column, count: int) -> np.ndarray:
    """Models can be the user's own, so nothing is taken on trust."""
    drawn = np.asarray(drawn, dtype=float)
    if drawn.shape != (count,) or np.isnan(drawn).any():
        raise InputError(f"columns.{column.name}: its model left gaps unfilled. Choose another method.")
    if column.categorical and not 0 <= drawn.min() <= drawn.max() < len(column.labels):
        raise InputError(f"columns.{column.name}: its model drew codes that are not among the column's labels.")
    return drawn
