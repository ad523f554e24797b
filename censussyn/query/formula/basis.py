"""A formula's model matrix, with its factors' levels and its transforms fixed once for every copy, block and group.

A coefficient can be pooled only if it means the same in every copy. Factors get treatment contrasts, as in R.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.errors import InputError
from censussyn.query.blas import one_blas_thread
from censussyn.query.domains import Domains, Slab
from censussyn.query.factors import Factor
from censussyn.query.formula.parsing import Formula, Variable
from censussyn.query.source import Block

MAX_REGRESSORS = 1_000


@dataclass(frozen=True)
class _VariableSummary:
    """A factor's levels that occur, or a number's total weight, weighted mean and sum of squared deviations."""

    levels: frozenset[int] = frozenset()
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    def __add__(self, other: "_VariableSummary") -> "_VariableSummary":
        weight, difference = self.weight + other.weight, other.mean - self.mean
        share = other.weight / (weight or 1)
        squares = self.squares + other.squares + difference**2 * self.weight * share
        return _VariableSummary(self.levels | other.levels, weight, self.mean + difference * share, squares)


Regressor = tuple[tuple[str, int], ...]
"""A product of variables, each with its level or power."""


@dataclass(frozen=True, repr=False)
class Basis:
    """The columns of a model matrix."""

    formula: Formula
    summaries: dict[str, _VariableSummary]
    regressors: list[Regressor]
    names: list[str]
    terms: list[tuple[str, ...]]
    """The term that each regressor belongs to."""
    shifts: np.ndarray
    """Taken off each regressor, to keep the normal equations well conditioned."""

    @property
    def unshift(self) -> np.ndarray:
        """Turns coefficients of the shifted regressors into those of the formula."""
        matrix = np.eye(len(self.names))
        matrix[0] -= self.shifts
        return matrix

    def matrix(self, slab: Slab) -> np.ndarray:
        """Records by regressors, each less its shift."""
        values = {text: self._values(variable, slab) for text, variable in self.formula.variables.items()}
        rows = np.empty((len(self.regressors), len(slab)))
        for row, regressor, shift in zip(rows, self.regressors, self.shifts, strict=True):
            parts = [
                values[text] == number if _is_factor(self.formula.variables[text]) else _power(values[text], number)
                for text, number in regressor
            ]
            np.subtract(reduce(np.multiply, parts) if parts else 1.0, shift, out=row)
        return rows.T

    def _values(self, variable: Variable, slab: Slab) -> np.ndarray:
        if isinstance(variable.source, Factor):
            return variable.source.codes(slab)
        values, summary = variable.source.numbers(slab), self.summaries[variable.text]
        if not variable.centred:
            return values
        deviation = math.sqrt(summary.squares / (summary.weight or 1)) if variable.scaled else 1
        return (values - summary.mean) / (deviation or 1)


def _power(values: np.ndarray, power: int) -> np.ndarray:
    return values if power == 1 else values**power


def _is_factor(variable: Variable) -> bool:
    return isinstance(variable.source, Factor)


def fix_basis(blocks: list[Delayed], domains: Domains, formula: Formula) -> Delayed:
    """The graph of the formula's `Basis`, from at most one pass over the records of all copies."""
    pilot = call(_summarize_pilot, blocks[0], domains, formula)
    summaries = tree_reduce(_merge, map_tasks(_summarize, [(block,) for block in blocks], domains, formula, pilot))
    return call(make_basis, summaries, domains, formula)


def _summarize_pilot(block: Block, domains: Domains, formula: Formula) -> dict[str, _VariableSummary] | None:
    """One copy of one block can stand for all if it has every level and nothing is centred: a shift may be rough."""
    found = _summarize_slabs(domains.slabs(block, only_first=True), formula)
    return found if all(_is_enough(found[text], variable) for text, variable in formula.variables.items()) else None


def _summarize(
    block: Block, domains: Domains, formula: Formula, pilot: dict[str, _VariableSummary] | None
) -> dict[str, _VariableSummary]:
    return pilot or _summarize_slabs(domains.slabs(block), formula)


def _is_enough(summary: _VariableSummary, variable: Variable) -> bool:
    if isinstance(variable.source, Factor):
        return len(summary.levels) == len(variable.source.levels)
    return summary.weight > 0 and not variable.centred


@one_blas_thread()
def _summarize_slabs(slabs: Iterable[Slab], formula: Formula) -> dict[str, _VariableSummary]:
    summaries = dict.fromkeys(formula.variables, _VariableSummary())
    for slab in filter(len, slabs):
        weights = slab("_weight")
        for text, variable in formula.variables.items():
            if isinstance(variable.source, Factor):
                summaries[text] += _VariableSummary(
                    frozenset(np.flatnonzero(np.bincount(variable.source.codes(slab))).tolist())
                )
            elif total := weights.sum():
                values = variable.source.numbers(slab)
                mean = weights @ values / total
                summaries[text] += _VariableSummary(frozenset(), total, mean, weights @ np.square(values - mean))
    return summaries


def _merge(first: dict[str, _VariableSummary], second: dict[str, _VariableSummary]) -> dict[str, _VariableSummary]:
    return {text: first[text] + second[text] for text in first}


def make_basis(summaries: dict[str, _VariableSummary], domains: Domains, formula: Formula) -> Basis:
    """Expand each term into its regressors, in R's order and with formulaic's names."""
    regressors: list[Regressor] = []
    names: list[str] = []
    terms: list[tuple[str, ...]] = []
    spanned = {frozenset(term) for term in formula.terms if not term}
    for term in formula.terms:
        codings = []
        for text in term:
            # R's rule: a factor drops its reference level where the term without it is already in the model.
            contrasts = frozenset(term) - {text} in spanned
            codings.append(_codings(formula.variables[text], summaries[text], contrasts))
            if len(term) == 1 and _is_factor(formula.variables[text]):
                spanned.add(frozenset())
        spanned.add(frozenset(term))
        if len(names) + math.prod(map(len, codings)) > MAX_REGRESSORS:
            raise InputError(f"The formula has more than {MAX_REGRESSORS:,} coefficients. Use coarser factors.")
        for reversed_parts in product(*reversed(codings)):
            parts = reversed_parts[::-1]
            regressors.append(tuple(zip(term, (number for number, _ in parts), strict=True)))
            names.append(":".join(name for _, name in parts) or "Intercept")
            terms.append(term)
    if not names:
        raise InputError("The formula has no coefficient to estimate in this domain.")
    domains.check_size(len(names) ** 2)
    shifts = [_shift(regressor, formula, summaries) if () in formula.terms else 0.0 for regressor in regressors]
    return Basis(formula, summaries, regressors, names, terms, np.array(shifts))


def _codings(variable: Variable, summary: _VariableSummary, contrasts: bool) -> list[tuple[int, str]]:
    """A variable's levels or powers, each with its name."""
    if not isinstance(variable.source, Factor):
        powers = range(1, variable.degree + 1)
        return [(power, f"{variable.text}[{power}]" if variable.degree > 1 else variable.text) for power in powers]
    levels = sorted(summary.levels)
    if contrasts and levels:
        reference = levels[0] if variable.reference is None else variable.reference
        if reference not in levels:
            raise InputError(f"No record in the domain has the reference level of {variable.text}.")
        levels.remove(reference)
    prefix = "T." if contrasts else ""
    return [(level, f"{variable.text}[{prefix}{variable.source.levels[level]}]") for level in levels]


def _shift(regressor: Regressor, formula: Formula, summaries: dict[str, _VariableSummary]) -> float:
    """A rough mean of a numeric regressor, or 0 for one that needs no centring."""
    variables = [formula.variables[text] for text, _ in regressor]
    if not regressor or any(_is_factor(variable) or variable.centred for variable in variables):
        return 0.0
    return math.prod(summaries[text].mean ** power for text, power in regressor)
