"""A working copy of some records, into which models draw under the specification's logic."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from censussyn.errors import InputError
from censussyn.models.protocol import Rows, Sampler
from censussyn.randomness import Stream
from censussyn.spec.columns import Column
from censussyn.spec.expressions import FALSE, Lookup
from censussyn.spec.logic import Rule, applicable_only
from censussyn.stages.census import Records
from censussyn.stages.homes import MEMBER, TURNS, Homes
from censussyn.stages.recipe import Recipe

# A draw that breaks a rule is rejected, which leaves the model's constrained distribution. Where the model has next to
# no mass within the rules, the column's overall distribution is tried, and then any value at all.
_MODEL_TRIES, _MARGINAL_TRIES, _UNIFORM_TRIES = 24, 12, 12


@dataclass(frozen=True, repr=False)
class Workspace:
    recipe: Recipe
    values: np.ndarray
    numbers: np.ndarray
    homes: Homes | None
    gaps: dict[int, np.ndarray]
    chosen: dict[int, np.ndarray]
    """For each replaced column, its selected records."""
    affected: np.ndarray
    """The selected records, and the others in their households."""

    @classmethod
    def of(cls, records: Records, recipe: Recipe) -> "Workspace":
        features, count = recipe.features, len(records.numbers)
        values = np.empty((count, len(features.columns)))
        values[:, : records.values.shape[1]] = records.values
        homes = Homes.of(values[:, features.positions[MEMBER]]) if MEMBER in features.positions else None
        gaps = {at: np.isnan(values[:, at]) for at in recipe.imputations}
        for at, flag in features.flags.items():
            values[:, flag] = gaps[at]
        work = cls(recipe, values, records.numbers, homes, gaps, {}, np.zeros(count, dtype=bool))
        if homes:
            values[:, -1] = homes.sizes[homes.home]
            for at in features.summaries:
                work.summarize(at)
        chosen = {
            features.positions[name]: mask for name, mask in recipe.selection(work.lookup(), count, homes).items()
        }
        return replace(
            work, chosen=chosen, affected=work.whole(np.logical_or.reduce([work.affected, *chosen.values()]))
        )

    def copy(self) -> "Workspace":
        return replace(self, values=self.values.copy())

    def lookup(self, index: np.ndarray | slice = slice(None)) -> Lookup:
        return self.recipe.logic.lookup(lambda name: self.values[index, self.recipe.features.positions[name]])

    def whole(self, mask: np.ndarray) -> np.ndarray:
        """With the rest of each household."""
        return self.homes.any(mask) if self.homes else mask

    def count(self, masks: Iterable[np.ndarray]) -> np.ndarray:
        """For each record, the marked cells in its household."""
        counts = sum(masks, np.zeros(len(self.values), dtype=int))
        return self.homes.total(counts) if self.homes else counts

    def training_rows(self, at: int, mask: np.ndarray) -> Rows:
        """Those to which the column applies; for a household's own column, one member of each."""
        column = self.recipe.features.columns[at]
        if column.name in self.recipe.logic.universes:
            mask = mask & (self.values[:, at] != column.absent)
        if self.homes and at in self.recipe.features.shared:
            mask = mask & (self.homes.member == 0)
        return Rows(self.values, self.numbers, np.flatnonzero(mask))

    def replacement_rows(self, at: int) -> Rows:
        """The selected records of completed data, as they will look when this column is drawn for them."""
        if self.recipe.selection.is_uniform and not self.homes:
            return self.training_rows(at, self.chosen[at])
        seen, order = self.copy(), list(self.recipe.replacements)
        for later in order[order.index(at) + 1 :]:
            seen.put(later, self.chosen[later], np.nan)
        if self.homes and at in self.recipe.features.summaries:
            turn, column = self.homes.turn, self.recipe.features.columns[at]
            for now in range(TURNS):
                so_far = np.where(self.chosen[at] & (turn >= now), np.nan, self.values[:, at])
                summary = self.homes.of_others(so_far, column.categorical)
                seen.values[turn == now, self.recipe.features.summaries[at]] = summary[turn == now]
        return seen.training_rows(at, self.chosen[at])

    def put(self, at: int, rows: np.ndarray, values: np.ndarray | float) -> None:
        self.values[:, at][np.flatnonzero(rows) if rows.dtype == bool else rows] = values
        self.summarize(at)

    def summarize(self, at: int) -> None:
        features = self.recipe.features
        if self.homes and at in features.summaries:
            summary = self.homes.of_others(self.values[:, at], features.columns[at].categorical)
            self.values[:, features.summaries[at]] = summary

    def broken_rules(self, among: np.ndarray) -> dict[str, np.ndarray]:
        """For each rule that some of these records break, their rows."""
        index = np.flatnonzero(among)
        found = {
            rule.name: index[rule.broken(self.lookup(index))] for rule in self.recipe.logic.rules if rule.binds_draws
        }
        return {name: rows for name, rows in found.items() if len(rows)}

    def draw(self, at: int, sampler: Sampler, mask: np.ndarray, stream: Stream, yielding: Collection[str] = ()) -> None:
        """Draw the column where it applies. The columns `yielding` will follow it, so their universes don't bind it."""
        if not len(index := np.flatnonzero(mask)):
            return
        column, logic = self.recipe.features.columns[at], self.recipe.logic
        if universe := logic.universes.get(column.name):
            outside = universe.truth(self.lookup(index)) == FALSE
            self.put(at, index[outside], column.absent)
            index = index[~outside]
        rules = [rule for rule in logic.rules if rule.binds_draws and column.name in rule.columns]
        rules = [rule for rule in rules if not (rule.is_universe and rule.subject in (column.name, *yielding))]
        for rows in filter(len, self._turns(at, index)):
            self._draw_within_rules(at, sampler, rows, rules, stream.child(at))
            self.summarize(at)

    def _turns(self, at: int, index: np.ndarray) -> Iterator[np.ndarray]:
        if self.homes and at in self.recipe.features.shared:
            yield index[self.homes.member[index] == 0]
        elif self.homes and at in self.recipe.features.summaries:
            turn = self.homes.turn[index]
            yield from (index[turn == now] for now in range(TURNS))
        else:
            yield index

    def _draw_within_rules(
        self, at: int, sampler: Sampler, index: np.ndarray, rules: list[Rule], stream: Stream
    ) -> None:
        """A record that no try can mend is left broken, for the caller to start afresh."""
        levels = len(self.recipe.features.columns[at].labels)
        for attempt in range(_MODEL_TRIES + _MARGINAL_TRIES + (levels or _UNIFORM_TRIES)):
            drawn = self._propose(at, sampler, Rows(self.values, self.numbers, index), attempt, stream)
            rows, owner = index, None
            if self.homes and at in self.recipe.features.shared:
                rows, owner = self.homes.members_of(index)
            self.values[:, at][rows] = drawn if owner is None else drawn[owner]
            if not rules:
                return
            broken = np.logical_or.reduce([rule.broken(self.lookup(rows)) for rule in rules])
            if not len(index := index[broken if owner is None else np.unique(owner[broken])]):
                return

    def _propose(self, at: int, sampler: Sampler, rows: Rows, attempt: int, stream: Stream) -> np.ndarray:
        column, own = self.recipe.features.columns[at], stream.child(attempt) if attempt else stream
        if attempt < _MODEL_TRIES + _MARGINAL_TRIES:
            drawn = (sampler if attempt < _MODEL_TRIES else getattr(sampler, "marginal", sampler)).draw(rows, own)
            return _checked(drawn, column, len(rows))
        if column.categorical:
            codes = np.arange(len(column.labels), dtype=float)
            codes = codes[codes != column.absent] if column.name in self.recipe.logic.universes else codes
            return codes[((rows.uniforms(stream.child("any"))[0] * len(codes)).astype(int) + attempt) % len(codes)]
        limits = self.recipe.logic.bounds.get(column.name, [None, None])
        low, high = (
            np.nan if limit is None else limit.numbers(applicable_only(self.lookup(rows.index))) for limit in limits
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
