"""Survey-weighted least squares, logit and Poisson regression, in all copies and groups at once.

The coefficients solve the weighted score equations `sum(w x (y - mean)) = 0`, by Newton's method. Their variance is
Binder's (1983) sandwich: the design covariance of the scores' total between two inverse information matrices, the
"bread".
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import add

import numpy as np
from dask.delayed import Delayed

from censussyn.compute.graphs import call, map_tasks, tree_reduce
from censussyn.errors import InputError
from censussyn.inference.estimability import COLLINEAR
from censussyn.query.blas import one_blas_thread
from censussyn.query.domains import Domains, Slab
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.estimators.leverage import add_leverages, effective_records
from censussyn.query.factors import Factor
from censussyn.query.formula.basis import Basis, fix_basis
from censussyn.query.formula.parsing import Formula
from censussyn.query.source import Block, Design, Source
from censussyn.query.variance.linearized import Linearized, evaluation_point, occupied_groups, row_jacobian
from censussyn.query.variance.moments import Moments, ScoredSlab, block_moments

SEPARATED = "not estimable: the fit runs off to infinity in at least one copy, as with separation"
OTHERS_SEPARATED = "another term is separated, so the records that it predicts perfectly add nothing here"
FEW_RECORDS = "few sampled units bear on this coefficient, so the interval may be too narrow"

_RANK_TOLERANCE = 1e-12
_CONVERGED = 1e-8
_DIVERGING_STEP = 1e-4
_DIVERGING_VARIANCE_RATIO = 1e3


@dataclass(frozen=True, repr=False)
class Fit:
    """The state of Newton's method. Each array has a row for each domain of each copy."""

    basis: Basis
    family: str
    coefficients: np.ndarray
    """Of the shifted regressors. `basis.unshift` turns them into the formula's."""
    active: np.ndarray
    """Whether the domain has yet to converge."""
    step: np.ndarray
    """The last change in the coefficients."""
    first_information: np.ndarray | None = None
    """The information matrix of the first iteration, which decides what is collinear."""
    root: np.ndarray | None = None
    """Whitens the first information matrix. Its columns for collinear directions are zero."""
    first_bread: np.ndarray | None = None
    bread: np.ndarray | None = None
    """The generalized inverse of the latest information matrix, as `first_bread` is of the first."""

    @property
    def width(self) -> int:
        return len(self.basis.names)


def fit(blocks: list[Delayed], domains: Domains, basis: Delayed, family: str) -> Delayed:
    """The graph of the final `Fit`. It has every iteration that could be needed; those after convergence are idle."""
    state = call(_start, basis, domains, family)
    for _ in range(FAMILIES[family].max_iterations):
        state = call(
            _update, state, tree_reduce(add, map_tasks(_accumulate, [(block,) for block in blocks], domains, state))
        )
    return state


def regression(source: Source, domains: Domains, formula: Formula, family: str, *, pooled: bool) -> Delayed:
    """The graph of the coefficients, as a `Linearized`. For `pooled`, see `evaluation_point`."""
    blocks = source.blocks(domains.names)
    return linearize(source, blocks, domains, fit(blocks, domains, fix_basis(blocks, domains, formula), family), pooled)


def linearize(source: Source, blocks: list[Delayed], domains: Domains, fitted: Delayed, pooled: bool) -> Delayed:
    """The graph of a fitted model's `Linearized`, from one pass for the scores and the leverages."""
    point = call(at_evaluation_point, fitted, domains, pooled)
    sums = tree_reduce(add, map_tasks(_scan, [(block,) for block in blocks], domains, source.design, point))
    return call(_linearize, sums, domains, source.design, fitted, pooled)


@dataclass(frozen=True, repr=False)
class _FitSums:
    """The scores' moments and the leverages' sums of some records."""

    moments: Moments
    leverages: np.ndarray

    def __add__(self, other: "_FitSums") -> "_FitSums":
        return _FitSums(self.moments + other.moments, self.leverages + other.leverages)


@one_blas_thread()
def _scan(block: Block, domains: Domains, design: Design, state: Fit) -> _FitSums:
    leverages = np.zeros((2, domains.count, state.width))

    def scored() -> Iterator[ScoredSlab]:
        assert state.first_bread is not None
        for slab in domains.slabs(block, state.width):
            values = state.basis.matrix(slab)
            mean = FAMILIES[state.family].mean(predictors(slab, values, state.coefficients))
            values *= slab("_weight")[:, None]
            add_leverages(leverages, slab, values, state.basis.unshift, state.first_bread)
            values *= (state.basis.formula.response.numbers(slab) - mean)[:, None]
            yield ScoredSlab(slab, None, values)

    return _FitSums(block_moments(scored(), domains, design, state.width), leverages)


def _start(basis: Basis, domains: Domains, family: str) -> Fit:
    zeros = np.zeros((domains.count, len(basis.names)))
    return Fit(basis, family, zeros, np.ones(domains.count, dtype=bool), zeros)


@one_blas_thread()
def _accumulate(block: Block, domains: Domains, state: Fit) -> np.ndarray | float:
    """For each domain, the information matrix with the gradient as one more column."""
    if not state.active.any():
        return 0.0
    family = FAMILIES[state.family]
    sums = np.zeros((domains.count, state.width, state.width + 1))
    for slab in domains.slabs(block, state.width):
        regressors, response = state.basis.matrix(slab), state.basis.formula.response.numbers(slab)
        if not family.in_support(response).all():
            raise InputError(f"The response of a {state.family} regression must be {family.support}.")
        for domain, rows in slab.in_pieces():
            if state.active[domain]:
                x, y, weights = regressors[rows], response[rows], slab("_weight")[rows]
                fitted = x @ state.coefficients[domain]
                predictor = family.start(y) if state.root is None else fitted
                mean = family.mean(predictor)
                working = weights * family.variance(mean)
                sums[domain, :, :-1] += (x.T * working) @ x
                sums[domain, :, -1] += x.T @ (weights * (y - mean) + working * (predictor - fitted))
    return sums


def _update(state: Fit, sums: np.ndarray) -> Fit:
    """One Newton step in each domain that has yet to converge."""
    if not state.active.any():
        return state
    information, gradient, active = sums[..., :-1], sums[..., -1:], state.active
    if state.root is None or state.bread is None:
        root = _whitening(information)
        bread = root @ root.mT
        state = replace(state, first_information=information, root=root, first_bread=bread)
    else:
        root, bread = state.root[active], state.bread.copy()
        whitened = root.mT @ information[active] @ root
        bread[active] = root @ np.linalg.pinv(whitened, rtol=1e-15, hermitian=True) @ root.mT
    step = np.where(active[:, None], (bread @ gradient)[..., 0], 0)
    state = replace(state, coefficients=state.coefficients + step, step=step, bread=bread)
    return replace(state, active=(_step_sizes(state).max(axis=1) > _CONVERGED) & (state.family != "ols"))


def _scales(information: np.ndarray) -> np.ndarray:
    scales = np.sqrt(np.diagonal(information, axis1=1, axis2=2))
    return np.where(scales > 0, scales, 1)


def _whitening(information: np.ndarray) -> np.ndarray:
    """For each domain, `R` such that `R R'` is a generalized inverse of its information matrix."""
    scales = _scales(information)
    eigenvalues, vectors = np.linalg.eigh(information / scales[:, :, None] / scales[:, None, :])
    kept = eigenvalues > _RANK_TOLERANCE * np.maximum(eigenvalues[:, -1:], 1)
    return vectors * (kept / np.sqrt(np.where(kept, eigenvalues, 1)))[:, None, :] / scales[:, :, None]


def _step_sizes(state: Fit) -> np.ndarray:
    """Each coefficient's last step, as a change in the linear predictor of a typical record."""
    assert state.first_information is not None
    scales = _scales(state.first_information)
    relative = scales / scales[:, :1] if () in state.basis.terms else np.ones_like(scales)
    indicator = [
        all(isinstance(state.basis.formula.variables[text].source, Factor) for text in term)
        for term in state.basis.terms
    ]
    return np.abs(state.step @ state.basis.unshift.T) * np.where(indicator, 1, relative)


def at_evaluation_point(state: Fit, domains: Domains, pooled: bool) -> Fit:
    by_copy = state.coefficients.reshape(domains.copies, domains.groups, state.width)
    return replace(state, coefficients=evaluation_point(by_copy, pooled).reshape(-1, state.width))


def predictors(slab: Slab, regressors: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The linear predictor of each record, by its domain's coefficients."""
    found = np.empty(len(slab))
    for domain, rows in slab.by_domain:
        found[rows] = regressors[rows] @ coefficients[domain]
    return found


def _estimable(state: Fit) -> np.ndarray:
    """Whether the data determine each coefficient: it must lie in the row space of the regressors."""
    assert state.first_information is not None and state.root is not None
    contrasts, scales = state.basis.unshift, _scales(state.first_information)[:, None, :]
    residual = (contrasts - contrasts @ state.root @ state.root.mT @ state.first_information) / scales
    return np.linalg.norm(residual, axis=2) < 1e-4 * np.linalg.norm(contrasts / scales, axis=2)


def _linearize(found: _FitSums, domains: Domains, design: Design, state: Fit, pooled: bool) -> Linearized:
    sums, leverages = found.moments, found.leverages
    occupied, width, unshift = occupied_groups(domains, sums), state.width, state.basis.unshift

    def by_row(values: np.ndarray) -> np.ndarray:
        values = values.reshape(domains.copies, domains.groups, *values.shape[1:])[:, occupied]
        return values.reshape(domains.copies, len(occupied) * width, *values.shape[3:])

    estimable = by_row(_estimable(state))
    unconverged = by_row(np.repeat(state.active[:, None], width, axis=1))
    assert state.first_bread is not None and state.bread is not None
    first, last = (np.einsum("ka,dab,kb->dk", unshift, bread, unshift) for bread in (state.first_bread, state.bread))
    # Under separation a coefficient keeps growing, and its information vanishes.
    separated = unconverged & by_row(
        (_step_sizes(state) > _DIVERGING_STEP) | (last > _DIVERGING_VARIANCE_RATIO * first)
    )
    effective = by_row(effective_records(leverages)).mean(axis=0)
    estimates = np.where(estimable & ~separated, by_row(state.coefficients @ unshift.T), np.nan)
    groups = np.repeat(occupied, width)
    jacobian = row_jacobian(domains, groups, width, np.arange(width), by_row(unshift @ state.bread))
    terms = np.tile(np.array(state.basis.names, dtype=object), len(occupied))
    result = Linearized(domains, design, sums, estimates, jacobian, groups, terms, records_needed=width + 1)
    units = result.units.min(axis=0)
    single_record = (effective < 1.5) & (result.unsampled > 0)
    notes = {
        COLLINEAR: ~estimable.all(axis=0) & (units > 0),
        SEPARATED: separated.any(axis=0),
        OTHERS_SEPARATED: unconverged.any(axis=0) & ~separated.any(axis=0),
        FEW_RECORDS: ((units < 10 * width) | (effective < 10))
        & (units > width)
        & ~single_record
        & (result.unsampled > 0),
    }
    # From a survey the df is that of R's svyglm, which takes off one for each slope. The census rules take off none.
    return replace(result, notes=notes, unsupported=single_record, df_spent=0 if pooled else width - 1)
