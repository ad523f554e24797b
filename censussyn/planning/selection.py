"""Which records have which values replaced: Si and Reiter's indicator Z, decided once, on the observed data.

A condition may use two facts about the whole census: `count(a, b, ...)`, the records that share this record's
values of those columns, and `quantile(a, p)`.
"""

import ast
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from censussyn.compute.graphs import Compute, checkpointed, tree_reduce
from censussyn.errors import InputError
from censussyn.ingest.census import Census, Span
from censussyn.ingest.households import Households
from censussyn.spec.columns import Column
from censussyn.spec.expressions import FALSE, Condition, Lookup, constant_in, find_column
from censussyn.spec.logic import Logic
from censussyn.spec.model import Spec
from censussyn.spec.syntax import parse, with_calls_named

MAX_COMBINATIONS = 20_000_000
_QUANTILE_POINTS = 1 << 20


@dataclass(frozen=True, repr=False)
class _Counts:
    """Sorted distinct values, each with its number of records."""

    values: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None = None) -> "_Counts":
        distinct, which = np.unique(values, return_inverse=True)
        if len(distinct) > MAX_COMBINATIONS:
            raise InputError(
                f"The keys of count() have over {MAX_COMBINATIONS:,} combinations. Use fewer or coarser keys."
            )
        found = cls(distinct, np.bincount(which, counts))
        if distinct.dtype.kind == "f" and len(distinct) > _QUANTILE_POINTS:
            step = -(-len(distinct) // _QUANTILE_POINTS)
            return cls(distinct[::step], np.add.reduceat(found.counts, np.arange(0, len(distinct), step)))
        return found

    def __add__(self, other: "_Counts") -> "_Counts":
        return _Counts.of(np.concatenate([self.values, other.values]), np.concatenate([self.counts, other.counts]))


def _combinations(names: tuple[str, ...], lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
    """A hash of each record's values, and whether it has them all."""
    frame = pd.DataFrame({name: lookup(name).astype(float) + 0.0 for name in names})
    return pd.util.hash_pandas_object(frame, index=False).to_numpy(), frame.notna().all(axis=1).to_numpy()


@dataclass(frozen=True, repr=False)
class Selection:
    """Called with some records, it gives for each replaced column a mask of those that are selected."""

    conditions: dict[str, Condition | None]
    """For each replaced column. None selects everyone."""
    shared: list[str]
    """The household's own columns, which are replaced if any member is selected."""
    tables: dict[str, tuple[tuple[str, ...], _Counts]] = field(default_factory=dict)

    def __call__(self, lookup: Lookup, records: int, households: Households | None) -> dict[str, np.ndarray]:
        def with_counts(name: str) -> np.ndarray:
            if name not in self.tables:
                return lookup(name)
            keys, table = self.tables[name]
            hashes, known = _combinations(keys, lookup)
            return np.where(known, np.append(table.counts, 0)[np.searchsorted(table.values, hashes)], np.nan)

        # A record that might qualify is protected too.
        decided = {
            c: c.truth(with_counts) != FALSE if c else np.ones(records, dtype=bool)
            for c in set(self.conditions.values())
        }
        chosen = {name: decided[condition] for name, condition in self.conditions.items()}
        return {
            name: households.any(mask) if households and name in self.shared else mask for name, mask in chosen.items()
        }

    @property
    def is_uniform(self) -> bool:
        """Whether every replaced column is replaced for the same condition."""
        return len(set(self.conditions.values())) <= 1


class _CensusFacts(ast.NodeTransformer):
    """Computes each `count` and `quantile`, and puts a column or a number in its place."""

    def __init__(self, census: Census, logic: Logic, compute: Compute) -> None:
        self.tables: dict[str, tuple[tuple[str, ...], _Counts]] = {}
        self._census, self._logic, self._compute = census, logic, compute

    def visit_Call(self, node: ast.Call) -> ast.AST:
        names = tuple(
            find_column(item.id, self._logic.columns).name for item in node.args if isinstance(item, ast.Name)
        )
        function = ast.unparse(node.func)
        if function == "count":
            if not names or len(names) < len(node.args):
                raise InputError("count takes columns, as in count(age, sex, region) < 3.")
            self.tables[ast.unparse(node)] = names, self._tally(names, as_keys=True)
            return ast.Name(ast.unparse(node))
        if function == "quantile":
            share = constant_in(node.args[-1]) if len(node.args) == 2 else None
            if (
                len(names) != 1
                or not isinstance(share, float)
                or not 0 < share < 1
                or self._logic.columns[names[0]].categorical
            ):
                raise InputError("quantile takes a numeric column and a share, as in income > quantile(income, 0.99).")
            table = self._tally(names, as_keys=False)
            return ast.Constant(
                float(table.values[np.searchsorted(table.counts.cumsum(), share * table.counts.sum() - 1e-9)])
            )
        return self.generic_visit(node)

    def _tally(self, names: tuple[str, ...], as_keys: bool) -> _Counts:
        parts = checkpointed(
            _count_span, [(span,) for span in self._census.spans], self._census, self._logic, names, as_keys
        )
        return self._compute("Finding records at risk", [tree_reduce(_Counts.__add__, parts)])[0]


def _count_span(span: Span, census: Census, logic: Logic, names: tuple[str, ...], as_keys: bool) -> _Counts:
    found = []
    for records in census.read(span):
        lookup = logic.lookup(census.lookup(records))
        values, usable = _combinations(names, lookup) if as_keys else (lookup(names[0]), np.isfinite(lookup(names[0])))
        found.append(_Counts.of(values[usable]))
    return sum(found[1:], found[0])


def make_selection(spec: Spec, census: Census, logic: Logic, compute: Compute) -> Selection:
    """Compile the conditions, with a pass over the census for each `count` and `quantile` in them."""
    facts = _CensusFacts(census, logic, compute)
    texts = {name: spec.selection_of(name) for name in spec.replaced if name in census.columns}
    trees = {text: facts.visit(with_calls_named(parse(text))) for text in texts.values() if text is not None}
    columns = logic.columns | {name: Column(name, "integer") for name in facts.tables}
    conditions = {text: Condition(tree, columns) for text, tree in trees.items()}
    by_column = {name: None if text is None else conditions[text] for name, text in texts.items()}
    return Selection(by_column, spec.household_columns, facts.tables)
