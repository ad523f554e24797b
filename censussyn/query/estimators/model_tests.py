"""Tests of a regression against a smaller one nested in it.

The Wald test is Kinney and Reiter's (2010) equations (9)-(11). The likelihood ratio test is their (17), which extends
Meng and Rubin's (1992). `inference.multivariate` turns either into an F statistic under the release's rule.
"""

import ast
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.errors import InputError
from censussyn.inference.components import Components
from censussyn.inference.multivariate import f_test, likelihood_ratio_traces
from censussyn.inference.rules import CENSUS_RULES
from censussyn.query.contrasts import linear_combinations
from censussyn.query.domains import Domains
from censussyn.query.estimators import regression
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.estimators.regression import Fit
from censussyn.query.formula.basis import Basis, fix_basis, make_basis
from censussyn.query.formula.parsing import Formula
from censussyn.query.hypotheses import testable_notes, wald_test
from censussyn.query.source import Block, Source
from censussyn.query.variance.linearized import Linearized

# Proportional allocation leaves weights that differ by rounding alone.
_WEIGHT_SPREAD = 0.05
_NEEDS_WALD = "A likelihood ratio assumes equal weights and no clusters, and this sample has {}. Use the Wald test."


def compare(source: Source, domains: Domains, full: Formula, null: Formula, family: str, method: str) -> Delayed:
    """The graph of the test's table, which has one row."""
    if method not in ("wald", "lr"):
        raise InputError(f"There is no method {method!r}. Use 'wald' or 'lr'.")
    null_terms, full_terms = set(map(frozenset, null.terms)), set(map(frozenset, full.terms))
    if ast.dump(null.response.tree) != ast.dump(full.response.tree) or not null_terms < full_terms:
        raise InputError("The null formula must have the same response as the full one, and some of its terms.")
    if method == "lr" and source.clustered:
        raise InputError(_NEEDS_WALD.format("clusters"))

    blocks = source.blocks(domains.names)
    basis = fix_basis(blocks, domains, full)
    fitted = regression.fit(blocks, domains, basis, family)
    tested = call(
        _tested_coefficients,
        regression.linearize(source, blocks, domains, fitted, source.rule in CENSUS_RULES),
        basis,
        null,
    )
    if method == "wald":
        return call(wald_test, tested, source.rule)
    reduced = regression.fit(blocks, domains, call(_null_basis, basis, null_terms), family)
    sums = tree_reduce(
        _LikelihoodSums.__add__, map_tasks(_log_likelihoods, [(block,) for block in blocks], domains, fitted, reduced)
    )
    return call(_likelihood_ratio_test, sums, tested, fitted, null_terms, source.rule)


def _in_null(basis: Basis, null_terms: set[frozenset[str]]) -> np.ndarray:
    """Whether each regressor of the full model is also in the null model."""
    return np.array([frozenset(term) in null_terms for term in basis.terms])


def _tested_coefficients(result: Linearized, basis: Basis, null: Formula) -> Linearized:
    """The coefficients that the null model sets to zero."""
    null_terms = set(map(frozenset, null.terms))
    own = make_basis(basis.summaries, result.domains, null).regressors
    if set(map(frozenset, own)) != set(map(frozenset, _null_basis(basis, null_terms).regressors)):
        raise InputError(
            "The null formula codes its factors differently from the full one, so it is not that model with some "
            "coefficients set to zero. Give both an intercept, and drop an interaction before its main effects."
        )
    if _in_null(basis, null_terms).all():
        raise InputError("The terms to test have only one level in this domain.")
    return linear_combinations(result, np.eye(len(basis.names))[~_in_null(basis, null_terms)])


def _null_basis(basis: Basis, null_terms: set[frozenset[str]]) -> Basis:
    mask = _in_null(basis, null_terms)
    has_intercept = frozenset() in null_terms  # only an intercept can absorb the shifts
    return replace(
        basis,
        regressors=list(compress(basis.regressors, mask)),
        names=list(compress(basis.names, mask)),
        terms=list(compress(basis.terms, mask)),
        shifts=basis.shifts[mask] if has_intercept else np.zeros(mask.sum()),
    )


def _at_each_level(values: np.ndarray, shape: tuple[int, int, int]) -> np.ndarray:
    """Each copy's own values, then their means over `j`, over `(i, j)` and over all, repeated for each copy."""
    nested = values.reshape(*shape, -1)
    means = [nested.mean(axis=axes, keepdims=True) for axes in ((), (2,), (1, 2), (0, 1, 2))]
    return np.stack([np.broadcast_to(mean, nested.shape).reshape(values.shape) for mean in means])


@dataclass(frozen=True, repr=False)
class _LikelihoodSums:
    fit: np.ndarray
    """Models by levels by copies: the log-likelihood or, for least squares, the residual sum of squares."""
    weights: np.ndarray
    """The sums of the weights' powers 0, 1 and 2, in each copy."""

    def __add__(self, other: "_LikelihoodSums") -> "_LikelihoodSums":
        return _LikelihoodSums(self.fit + other.fit, self.weights + other.weights)


def _log_likelihoods(block: Block, domains: Domains, *models: Fit) -> _LikelihoodSums:
    """One block's sums for the full and the null model, with the coefficients at each level of averaging."""
    fit, weights = np.zeros((2, 4, domains.copies)), np.zeros((3, domains.copies))
    for slab in domains.slabs(block, models[0].width):
        weight, response = slab("_weight"), models[0].basis.formula.response.numbers(slab)
        weights += [np.bincount(slab.domain, weight**power, domains.copies) for power in range(3)]
        for sums, model in zip(fit, models, strict=True):
            regressors = model.basis.matrix(slab)
            for level, coefficients in enumerate(_at_each_level(model.coefficients, domains.shape)):
                predictor = np.einsum("rk,rk->r", regressors, coefficients[slab.domain])
                if model.family == "ols":
                    terms = np.square(response - predictor)
                else:
                    terms = response * predictor - FAMILIES[model.family].cumulant(predictor)
                sums[level] += np.bincount(slab.domain, weight * terms, domains.copies)
    return _LikelihoodSums(fit, weights)


def _likelihood_ratio_test(
    sums: _LikelihoodSums, tested: Linearized, full: Fit, null_terms: set[frozenset[str]], rule: str
) -> pd.DataFrame:
    notes, shape, k = testable_notes(tested), tested.domains.shape, len(tested.groups)
    records, total, squares = sums.weights
    if (records * squares / total**2 - 1).max() > _WEIGHT_SPREAD**2:
        raise InputError(_NEEDS_WALD.format("unequal weights"))
    fit = sums.fit * records / total
    if full.family == "ols":
        variances = np.array([_at_each_level(own / records, shape) for own in fit[:, 0]])
        fit = -(records * np.log(variances) + fit / variances) / 2
    statistics = 2 * (fit[0] - fit[1]).mean(axis=1)
    if full.family == "poisson" and full.bread is not None:
        # Counts are usually overdispersed, and the uncorrected ratio would then reject far too often.
        tested_rows = full.basis.unshift[~_in_null(full.basis, null_terms)]
        by_model = tested_rows @ (full.bread * (total / records)[:, None, None]).mean(axis=0) @ tested_rows.T
        dispersion = np.trace(np.linalg.solve(by_model, tested.covariance(corrected=False))) / k
        statistics = statistics / dispersion
        notes.append(f"divided by Rao and Scott's correction of {dispersion:.3g} for the counts' dispersion")

    squares_by_level = likelihood_ratio_traces(statistics, shape, k)
    fraction = 1 - float(tested.unsampled[0])
    df = tested.design_df[0] if rule in CENSUS_RULES else np.inf
    average = Components.of_one_stratum(shape, squares_by_level, np.array(1.0), fraction, df)
    return f_test("likelihood ratio", rule, statistics[-1] / k, average, k, notes)
