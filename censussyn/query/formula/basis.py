"""A formula's regressors, with levels and transforms fixed once for every copy, block and group."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.errors import InputError
from censussyn.query.domains import Domains, Slab
from censussyn.query.factors import Factor
from censussyn.query.formula.parsing import Formula, Variable
from censussyn.query.source import Block

MAX_REGRESSORS = 1_000


@dataclass(frozen=True)
class _Seen:
    """A factor's levels in use, or a number's weighted mean and spread."""

    levels: frozenset[int] = frozenset()
    weight: float = 0.0
    mean: float = 0.0
    squares: float = 0.0

    def __add__(self, other: "_Seen") -> "_Seen":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / (weight or 1)
        squares = self.squares + other.squares + gap**2 * self.weight * share
        return _Seen(self.levels | other.levels, weight, self.mean + gap * share, squares)


Regressor = tuple[tuple[str, int], ...]
"""A product of variables, each with its level or power."""


@dataclass(frozen=True, repr=False)
class Basis:
    formula: Formula
    seen: dict[str, _Seen]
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
        values, seen = variable.source.numbers(slab), self.seen[variable.text]
        spread = math.sqrt(seen.squares / (seen.weight or 1)) if variable.scaled else 1
        return (values - seen.mean * variable.centred) / (spread or 1) if variable.centred or spread != 1 else values


def _power(values: np.ndarray, power: int) -> np.ndarray:
    return values if power == 1 else values**power


def _is_factor(variable: Variable) -> bool:
    return isinstance(variable.source, Factor)


def fix_basis(blocks: list[Delayed], domains: Domains, formula: Formula) -> Delayed:
    seen = tree_reduce(_merge, map_tasks(_look, [(block,) for block in blocks], domains, formula))
    return call(make_basis, seen, domains, formula)


def _look(block: Block, domains: Domains, formula: Formula) -> dict[str, _Seen]:
    seen = dict.fromkeys(formula.variables, _Seen())
    for slab in filter(len, domains.slabs(block)):
        weights = slab("_weight")
        for text, variable in formula.variables.items():
            if isinstance(variable.source, Factor):
                seen[text] += _Seen(frozenset(np.flatnonzero(np.bincount(variable.source.codes(slab))).tolist()))
            elif total := weights.sum():
                values = variable.source.numbers(slab)
                mean = weights @ values / total
                seen[text] += _Seen(frozenset(), total, mean, weights @ np.square(values - mean))
    return seen


def _merge(first: dict[str, _Seen], second: dict[str, _Seen]) -> dict[str, _Seen]:
    return {text: first[text] + second[text] for text in first}


def make_basis(seen: dict[str, _Seen], domains: Domains, formula: Formula) -> Basis:
    regressors: list[Regressor] = []
    names: list[str] = []
    terms: list[tuple[str, ...]] = []
    spanned = {frozenset(term) for term in formula.terms if not term}
    for term in formula.terms:
        choices = []
        for text in term:
            # R's rule: a factor drops its reference level where the term without it is already in the model.
            contrasts = frozenset(term) - {text} in spanned
            choices.append(_choices(formula.variables[text], seen[text], contrasts))
            if len(term) == 1 and _is_factor(formula.variables[text]):
                spanned.add(frozenset())
        spanned.add(frozenset(term))
        if len(names) + math.prod(map(len, choices)) > MAX_REGRESSORS:
            raise InputError(f"The formula has more than {MAX_REGRESSORS:,} coefficients. Use coarser factors.")
        for reversed_parts in product(*reversed(choices)):
            parts = reversed_parts[::-1]
            regressors.append(tuple(zip(term, (number for number, _ in parts), strict=True)))
            names.append(":".join(name for _, name in parts) or "Intercept")
            terms.append(term)
    if not names:
        raise InputError("The formula has no coefficient to estimate in this domain.")
    domains.check_size(len(names) ** 2)
    shifts = [_shift(regressor, formula, seen) if () in formula.terms else 0.0 for regressor in regressors]
    return Basis(formula, seen, regressors, names, terms, np.array(shifts))


def _choices(variable: Variable, seen: _Seen, contrasts: bool) -> list[tuple[int, str]]:
    """A variable's levels or powers, each with its name."""
    if not isinstance(variable.source, Factor):
        powers = range(1, variable.degree + 1)
        return [(power, f"{variable.text}[{power}]" if variable.degree > 1 else variable.text) for power in powers]
    levels = sorted(seen.levels)
    if contrasts and levels:
        reference = levels[0] if variable.reference is None else variable.reference
        if reference not in levels:
            raise InputError(f"No record in the domain has the reference level of {variable.text}.")
        levels.remove(reference)
    return [(level, f"{variable.text}[{'T.' * contrasts}{variable.source.levels[level]}]") for level in levels]


def _shift(regressor: Regressor, formula: Formula, seen: dict[str, _Seen]) -> float:
    variables = [formula.variables[text] for text, _ in regressor]
    if not regressor or any(_is_factor(variable) or variable.centred for variable in variables):
        return 0.0
    return math.prod(seen[text].mean ** power for text, power in regressor)
