"""Looking for proxies: unchanged columns from which a replaced column's true values could be recovered.

Half of a subsample trains simple predictors, and the held-out half scores them against always guessing the mode. A
column that is all but determined is refused. One that can partly be guessed gets a warning.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from censussyn.compute.graphs import map_tasks
from censussyn.ingest.census import Census, Records
from censussyn.ingest.findings import Findings
from censussyn.ingest.households import MEMBER
from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.linear import Regressors, inverse_root
from censussyn.models.tree.kernels import FEATURE
from censussyn.models.tree.structure import Tree
from censussyn.planning.features import Features
from censussyn.planning.plan import Plan
from censussyn.planning.subsamples import EvenRates, SelectedRates, training_subsamples
from censussyn.planning.workspace import Workspace
from censussyn.randomness import Stream
from censussyn.spec.columns import MAX_LEVELS

_RECORDS = 50_000
# A column is determined when the others remove all but this share of a blind guess's errors.
_ERRORS_LEFT = 0.02
_MIN_ERRORS = 10
_RANK_CORRELATION = 0.9999
_VARIANCE_LEFT = 1e-6
_WORTH_A_WARNING = 0.1


@dataclass(frozen=True)
class _Score:
    """Of `tried` held-out records, how many were guessed exactly: by a predictor, and by the commonest value."""

    tried: int
    right: int
    blind: int

    @property
    def determined(self) -> bool:
        errors = self.tried - self.blind
        return errors >= _MIN_ERRORS and self.tried - self.right <= _ERRORS_LEFT * errors

    @property
    def gain(self) -> float:
        return (self.right - self.blind) / max(self.tried, 1)


def look_for_proxies(census: Census, plan: Plan, stream: Stream) -> list[Delayed]:
    """A task for each replaced column, whose result is its `Findings`."""
    if plan.spec.synthesize is None:
        return []
    (subsample,) = training_subsamples(census, SelectedRates(plan, _RECORDS), stream.child("proxies"), 1)
    # The release's unselected records can show a relation that a few selected ones are too few to.
    everyone = subsample
    if plan.selected < plan.records:
        (everyone,) = training_subsamples(census, EvenRates(plan), stream.child("proxies", "everyone"), 1)
    exempt = {*plan.spec.synthesize.allow_proxies, MEMBER}
    exempt |= {name for name, column in plan.columns.items() if len(column.labels) > MAX_LEVELS}
    unchanged = tuple(at for at, name in enumerate(plan.columns) if name not in exempt)
    columns, features = tuple(plan.columns.values()), Features.of(plan)
    conditions = plan.selection.conditions

    def stays_unchanged(other: str, replaced: str) -> bool:
        # A column that is replaced under another condition stays unchanged for some of these records.
        return other not in conditions or conditions[other] not in (None, conditions[replaced])

    targets = [
        Target(columns, features.positions[name], tuple(k for k in unchanged if stays_unchanged(columns[k].name, name)))
        for name in plan.spec.replaced
    ]
    return map_tasks(_examine, [(target,) for target in targets], subsample, everyone, features, stream)


def _examine(target: Target, subsample: Records, everyone: Records, features: Features, stream: Stream) -> Findings:
    """Try each kind of proxy for one replaced column: single columns, code lists, sums, then a tree of them all."""
    name, findings = target.column.name, Findings()
    work = Workspace.of(subsample, features)
    for at in work.chosen.keys() - {target.position}:
        work.put(at, work.chosen[at], np.nan)
    rows = work.training_rows(
        target.position, work.chosen[target.position] & np.isfinite(work.values[:, target.position])
    )
    target = replace(target, columns=features.columns)
    distinct = len(np.unique(rows.column(target.position)))
    if distinct < 2:
        findings.add_problem(
            f"the selected records have {'one' if distinct else 'no observed'} value of "
            f"{name!r}, so replacing it would hide nothing. Widen synthesize.where, or take the column off the list.",
            key="synthesize.columns",
        )
    units = subsample.numbers - (work.households.member if work.households else 0)
    is_held_out = stream.child("held out").uniforms(units[rows.index])[0] < 0.5
    training, tried = rows.take(~is_held_out), rows.take(is_held_out)
    if distinct < 2 or not len(training) or not len(tried):
        return findings

    singles = {at: _score_column(target, at, training, tried) for at in target.predictors}
    tree = Tree(target, training)
    leaves = tree.leaves(training), tree.leaves(tried)
    together, certain = _score(*leaves, training.column(target.position), tried.column(target.position))
    proxies = [at for at, score in singles.items() if score.determined or _ranks_agree(target, at, rows)]
    proxies = (
        proxies or _code_list_proxies(target, rows) or _code_list_proxies(target, _observed(everyone, target, features))
    )
    proxies = proxies or _linear_proxies(target, training, tried) or _household_totals(target, everyone, features)
    if together.determined and not proxies:
        split_on = Tree(target, training, guided=False).nodes[:, FEATURE]
        proxies = [at for at in target.predictors if at in split_on] or list(target.predictors)

    if proxies:
        others = ", ".join(repr(target.columns[at].name) for at in proxies)
        findings.add_problem(
            f"{name!r} is determined by {others}, which would be released unchanged and give "
            f"its true values away. Replace {others} too, drop it from [columns], or accept the disclosure by "
            "listing it under synthesize.allow_proxies.",
            key="synthesize.columns",
        )
    elif warning := _warning(target, singles, together, certain):
        findings.warnings.append(warning)
    return findings


def _warning(target: Target, singles: dict[int, _Score], together: _Score, certain: int) -> str | None:
    best = max(singles, key=lambda at: singles[at].gain, default=None)
    clauses = []
    if together.gain >= _WORTH_A_WARNING or together.blind > together.tried / 2:
        clauses.append(f"the unchanged columns give the exact value of {together.right:,}")
    if best is not None and singles[best].gain >= _WORTH_A_WARNING:
        clauses.append(f"{target.columns[best].name!r} alone gives that of {singles[best].right:,}")
    if certain >= _WORTH_A_WARNING / 10 * together.tried:
        clauses.append(f"{certain:,} fall in donor pools that hold only their own value")
    if not clauses:
        return None
    return (
        f"{target.column.name!r} can partly be guessed. Of {together.tried:,} held-out records, "
        f"{together.blind:,} have its commonest value; {'; '.join(clauses)}."
    )


def _score(
    training_keys: np.ndarray, tried_keys: np.ndarray, training: np.ndarray, truth: np.ndarray
) -> tuple[_Score, int]:
    """Score the guess that a held-out record has the modal value of the training records with the nearest key.

    Also returns the number of right guesses at keys whose training records all have one value.
    """
    keys, key_codes = np.unique(training_keys, return_inverse=True)
    values, value_codes = np.unique(training, return_inverse=True)
    cells, counts = np.unique(key_codes * len(values) + value_codes, return_counts=True)
    cell_keys = cells // len(values)
    best = np.lexsort((counts, cell_keys))[np.flatnonzero(np.diff(cell_keys, append=len(keys)))]
    nearest = np.searchsorted((keys[1:] + keys[:-1]) / 2, tried_keys)
    right = values[cells[best] % len(values)][nearest] == truth
    blind = truth == values[np.bincount(value_codes).argmax()]
    certain = right & (np.bincount(cell_keys) == 1)[nearest]
    return _Score(len(truth), int(right.sum()), int(blind.sum())), int(certain.sum())


def _score_column(target: Target, at: int, training: Rows, tried: Rows) -> _Score:
    training, tried = (rows.take(~np.isnan(rows.column(at))) for rows in (training, tried))
    if not len(training):
        return _Score(0, 0, 0)
    keys = np.maximum(training.column(at), -1e300), np.maximum(tried.column(at), -1e300)
    return _score(*keys, training.column(target.position), tried.column(target.position))[0]


def _observed(records: Records, target: Target, features: Features) -> Rows:
    work = Workspace.of(records, features)
    return work.training_rows(target.position, np.isfinite(work.values[:, target.position]))


def _code_list_proxies(target: Target, rows: Rows) -> list[int]:
    """Columns that act as a code list: each record is guessed from the previous one with the same value."""
    proxies, truth = [], rows.column(target.position)
    values, counts = np.unique(truth, return_counts=True)
    units = rows.records[rows.index] - next(
        (rows.column(at) for at, c in enumerate(target.columns) if c.name == MEMBER), 0
    )
    for at in target.predictors:
        order = np.argsort(rows.column(at), kind="stable")
        keys, found = rows.column(at)[order], truth[order]
        repeated = (keys[1:] == keys[:-1]) & (np.diff(units[order]) != 0)
        right, blind = (found[1:] == guess for guess in (found[:-1], values[counts.argmax()]))
        score = _Score(int(repeated.sum()), int(right[repeated].sum()), int(blind[repeated].sum()))
        if score.determined and 2 * score.tried >= np.isfinite(keys).sum():
            proxies.append(at)
    return proxies


def _household_totals(target: Target, records: Records, features: Features) -> list[int]:
    """Household columns that sum the members' values, and so equal a sole earner's."""
    work = Workspace.of(records, features)
    if work.households is None or target.column.categorical or target.position in features.shared:
        return []
    values = work.values[:, target.position]
    totals = work.households.total(np.where(values == target.column.absent, 0, values))
    proxies = []
    for at in features.shared.intersection(target.predictors):
        tried = (work.households.member == 0) & np.isfinite(totals) & (totals != 0) & np.isfinite(work.values[:, at])
        equal = np.isclose(totals[tried], work.values[tried, at])
        if not target.columns[at].categorical and _Score(len(equal), int(equal.sum()), 0).determined:
            proxies.append(at)
    return sorted(proxies)


def _ranks_agree(target: Target, at: int, rows: Rows) -> bool:
    """Whether one number is a rising or falling function of the other, such as its logarithm."""
    if target.column.categorical or target.columns[at].categorical:
        return False
    truth, other = rows.column(target.position), rows.column(at)
    values, counts = np.unique(truth, return_counts=True)
    usable = np.isfinite(other) & (truth != values[counts.argmax()])
    if usable.sum() < 2 * _MIN_ERRORS or not (np.ptp(truth[usable]) and np.ptp(other[usable])):
        return False
    return abs(pd.Series(truth[usable]).rank().corr(pd.Series(other[usable]).rank())) >= _RANK_CORRELATION


def _linear_proxies(target: Target, training: Rows, tried: Rows) -> list[int]:
    """The columns of an exact linear relation, such as a total and its parts."""
    if target.column.categorical:
        return []
    numeric = [at for at in target.predictors if not target.columns[at].categorical]
    proxies = _exact_relation(target, numeric, training, tried)
    complete = [at for at in numeric if not np.isnan(training.column(at)).any()]
    return proxies or (_exact_relation(target, complete, training, tried) if complete != numeric else [])


def _exact_relation(target: Target, numeric: list[int], training: Rows, tried: Rows) -> list[int]:
    """Those of `numeric` that take part in a least-squares fit which leaves no error on held-out records."""
    training, tried = (
        rows.take(~np.isnan(rows.values[rows.index][:, numeric]).any(axis=1)) for rows in (training, tried)
    )
    truth = tried.column(target.position)
    if not numeric or min(len(training), len(tried)) < len(numeric) + _MIN_ERRORS or not np.ptp(truth):
        return []
    regressors = Regressors(replace(target, predictors=tuple(numeric)), training, 1, 0)
    squares, products = regressors.cross_products(training, training.column(target.position)[:, None])
    root = inverse_root(squares)
    coefficients = root @ (root.T @ products)
    if np.mean((regressors.predict(tried, coefficients)[:, 0] - truth) ** 2) > _VARIANCE_LEFT * truth.var():
        return []
    matter = np.abs(coefficients[:, 0]) > 10 * np.sqrt(_VARIANCE_LEFT) * truth.std()
    return [at for at in numeric if matter[np.array(regressors.owners) == at].any()]
