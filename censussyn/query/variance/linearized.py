"""Variance components by Taylor linearization (Woodruff 1971; Binder 1983).

An estimate is a smooth function of the weighted totals in `moments`. With its Jacobian `J`, its design variance is
`J V J'`, where `V` is the totals' covariance; the mean of that over the copies is Si and Reiter's (33). `J` times a
stratum's totals is that stratum's contribution to the estimate, whose mean squares are their (30)-(32).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from censussyn.inference.components import Components, MeanSquares, mean_squares
from censussyn.inference.table import Limits
from censussyn.query.domains import Domains
from censussyn.query.factors import joint_levels
from censussyn.query.source import Design
from censussyn.query.variance import single_clusters
from censussyn.query.variance.moments import Moments

EMPTY = "no sampled record is in this domain"
SOMETIMES_EMPTY = "the domain is empty in some copies"
TOO_FEW = "too few sampled units for a variance"
UNDEFINED = "records for which a transform has no value, such as log(0), were left out"

# Below this share of the sum of squares, a variance is the rounding error of its own subtraction.
_ROUNDING = 1e-12
_MANY_UNITS, _LEAST_DF_OF_CLUSTERS = 30, 3


@dataclass(frozen=True, repr=False)
class Linearized:
    """A query's estimates in every copy, with what is needed for their variances.

    A *row* is a row of the query's result: one term in one group.
    """

    domains: Domains
    design: Design
    moments: Moments
    estimates: np.ndarray
    """Copies by rows."""
    jacobian: sparse.csr_array
    """The derivatives of each copy's rows, copy after copy, with respect to the totals in the slots of `moments`."""
    groups: np.ndarray
    """The group of each row."""
    terms: np.ndarray
    notes: dict[str, np.ndarray] = field(default_factory=dict)
    """For each of the estimator's own cautions, the rows that it applies to."""
    levels: dict[str, np.ndarray] = field(default_factory=dict)
    """Columns that name each row, besides its group's."""
    limits: Callable[["Linearized", np.ndarray, np.ndarray, np.ndarray], Limits] | None = None
    """Makes the interval from the estimate, its variance and t, where a symmetric one won't do."""
    grouped: bool = True
    """False for contrasts, where a row's group only says whose degrees of freedom it takes."""
    df_spent: int = 0
    """The degrees of freedom that a regression's slopes take from the design's."""
    unsupported: np.ndarray | bool = False
    """Rows that rest on a single record, though their domain is large."""
    pooled: np.ndarray | None = None
    """The mean of the copies' estimates, where `estimates` holds only their linear approximations."""
    records_needed: int = 2
    """With fewer records than this a domain has no variance to show, and the formula would give zero."""
    design_effects: np.ndarray | None = None
    """For each row, if they were asked for."""
    sums_households: bool = False
    """True for a mean, total or ratio in a census's sample of households."""

    @property
    def by_copy(self) -> np.ndarray:
        """The estimates, with the shape (l, i, j, row)."""
        return self.estimates.reshape(*self.domains.shape, len(self.groups))

    def per_row(self, by_domain: np.ndarray) -> np.ndarray:
        """Copies by rows, from a count for each domain."""
        return by_domain.reshape(self.domains.copies, self.domains.groups)[:, self.groups]

    @cached_property
    def units(self) -> np.ndarray:
        """Copies by rows: the number of sampled units in the row's domain."""
        return self.per_row(self.moments.units.sum(axis=0))

    @cached_property
    def design_df(self) -> np.ndarray:
        """For each row, its domain's sampled units less its strata and `df_spent`, and at least 1."""
        strata = self.per_row((self.moments.units > 0).sum(axis=0))
        return np.maximum(1, (self.units - strata).mean(axis=0) - self.df_spent)

    @cached_property
    def effective_df(self) -> np.ndarray:
        """The design's df, lowered where a small domain's variance rests on its few units of large weight.

        With `w` the inverse sampling fractions, it is Satterthwaite's `sum(w^2)^2 / sum(w^4)`, less 1. A sum over
        households gets half of that, with `w` each household's whole weight in the domain: their totals are skewed,
        and a large one pulls the estimate towards itself and so hides its own deviation.
        """
        if self.domains.copies == 1 or not self.design.fractions.all():
            return self.design_df
        squares, fourths = (self.per_row(self.design.fractions**-p @ self.moments.units).mean(axis=0) for p in (2, 4))
        effective = np.maximum(1, squares**2 / np.maximum(fourths, 1) - 1 - self.df_spent)
        if self.sums_households:
            squares, fourths = (self.per_row(its).mean(axis=0) for its in np.asarray(self.moments.cluster_weights))
            halved = np.maximum(_LEAST_DF_OF_CLUSTERS, (squares**2 / np.maximum(fourths, 1) - 1) / 2)
            effective = np.where(self.unsampled > 0, np.minimum(effective, halved), effective)
        return np.where(effective < _MANY_UNITS, np.minimum(effective, self.design_df), self.design_df)

    @cached_property
    def unsampled(self) -> np.ndarray:
        """For each row, the finite-population correction 1 - f, averaged over its domain's units."""
        total = self.per_row((1 - self.design.fractions) @ self.moments.units).sum(axis=0)
        return total / np.maximum(1, self.units.sum(axis=0))

    @property
    def plain_size(self) -> np.ndarray:
        """For each row, n/(1 - f): the size of a simple random sample with replacement that would be as precise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.units.mean(axis=0) / self.unsampled

    @cached_property
    def lacks_variance(self) -> np.ndarray:
        """The rows with too few units to estimate a variance. A domain that was sampled whole needs none."""
        most = self.units.max(axis=0)
        lacking = self.unsupported | ((most < self.records_needed) & ((self.unsampled > 0) | (most == 0)))
        if self.design.single_cluster == "average":
            single, others = map(self.per_row, self._strata_by_kind)
            return lacking | ((single > 0) & (others == 0)).any(axis=0)
        return lacking

    @cached_property
    def _strata_by_kind(self) -> tuple[np.ndarray, np.ndarray]:
        """For each domain, how many of its strata have a single cluster, and how many do not."""
        single, present = single_clusters.single(self.design), self.moments.units > 0
        return single.astype(float) @ present, (~single).astype(float) @ present

    @cached_property
    def cautions(self) -> dict[str, np.ndarray]:
        """For each note that the result can carry, the rows that it applies to."""
        records = self.per_row(self.moments.records)
        distorted = {self.domains.caution: np.ones(len(self.groups), dtype=bool)} if self.domains.caution else {}
        treatment = single_clusters.NOTES[self.design.single_cluster]
        return {
            EMPTY: ~records.any(axis=0),
            SOMETIMES_EMPTY: records.any(axis=0) & ~records.all(axis=0),
            TOO_FEW: self.lacks_variance & records.all(axis=0),
            UNDEFINED: self.per_row(self.moments.undefined).any(axis=0),
            treatment: self.per_row(self._strata_by_kind[0]).any(axis=0),
            **self.notes,
            **distorted,
        }

    @property
    def keys(self) -> dict[str, np.ndarray]:
        """Every column that names a row, but `term`."""
        return joint_levels(self.domains.by if self.grouped else [], self.groups) | self.levels

    def covariance(self, *, corrected: bool) -> np.ndarray:
        """The rows' design covariance, averaged over the copies. It is dense, so keep the rows few.

        `corrected` applies the finite-population correction.
        """
        jacobian, rows = self.varying_jacobian(), len(self.groups)
        squares = self.moments.squares_corrected if corrected else self.moments.squares
        correction = 1 - self.design.fractions if corrected else 1
        factors = correction * single_clusters.centring(self.design)
        # No slot belongs to two copies, so the copies' Jacobians can be laid over one another.
        every = np.arange(jacobian.shape[0])
        overlaid = sparse.csr_array((np.ones(len(every)), (every % max(rows, 1), every)), (rows, len(every))) @ jacobian
        copies = self.domains.copies
        contributions = (
            sparse.coo_array(self.moments.totals @ jacobian.T).reshape((len(factors) * copies, rows)).tocsr()
        )
        total = overlaid @ squares @ overlaid.T - contributions.T @ (contributions * factors.repeat(copies)[:, None])
        return total.toarray() / copies

    def components(self) -> Components:
        """The input of a combining rule, with an entry for each row."""
        return self._components

    @cached_property
    def _components(self) -> Components:
        rows, fractions = len(self.groups), self.design.fractions
        contributions = (self.moments.totals @ self.jacobian.T).tocoo()
        copy, row = np.divmod(contributions.col, max(rows, 1))
        cells, which = np.unique(contributions.row * np.int64(rows) + row, return_inverse=True)
        by_cell = np.zeros((self.domains.copies, len(cells)))
        by_cell[copy, which] = contributions.data
        stratum, row = np.divmod(cells, max(rows, 1))
        squares = vars(mean_squares(by_cell.reshape(*self.domains.shape, len(cells)))).values()
        jacobian = self.varying_jacobian()
        squared_contributions = (self.moments.totals @ jacobian.T).power(2)
        return Components(
            self.domains.shape,
            mean_squares(self.by_copy),
            MeanSquares(*(np.bincount(row, square, rows) for square in squares)),
            MeanSquares(*(np.bincount(row, square * fractions[stratum], rows) for square in squares)),
            self._variances(jacobian, squared_contributions, self.moments.squares, np.ones_like(fractions)),
            self._variances(jacobian, squared_contributions, self.moments.squares_corrected, 1 - fractions),
            self.effective_df,
        )

    def varying_jacobian(self) -> sparse.csr_array:
        """The Jacobian without the totals that the design fixes, such as a stratum's size.

        Their variance is zero but for rounding error, which would swamp the rest. Where strata with a single cluster
        get the others' average variance, each domain's totals are scaled up to that.
        """
        raw = self.moments.squares.diagonal()
        centred = raw - single_clusters.centring(self.design) @ self.moments.totals.power(2)
        scale = (centred > _ROUNDING * raw).astype(float)
        if self.design.single_cluster == "average":
            single, others = self._strata_by_kind
            scale *= np.sqrt(1 + single / np.maximum(others, 1)).repeat(len(raw) // self.domains.count)
        return self.jacobian @ sparse.diags_array(scale)

    def _variances(
        self,
        jacobian: sparse.csr_array,
        contributions: sparse.csr_array,
        squares: sparse.csr_array,
        factors: np.ndarray,
    ) -> np.ndarray:
        """The diagonal of `J V J'`, averaged over the copies. `contributions` holds the strata's, squared."""
        raw = _quadratic_forms(jacobian, squares)
        centring = (factors * single_clusters.centring(self.design)) @ contributions
        by_copy = np.where(raw - centring > _ROUNDING * raw, raw - centring, 0)
        return by_copy.reshape(self.estimates.shape).mean(axis=0)


def _quadratic_forms(jacobian: sparse.csr_array, squares: sparse.csr_array) -> np.ndarray:
    """The diagonal of `J V J'`. A share has two slots, but `J V` would have one for every label of its domain."""
    lengths = np.diff(jacobian.indptr)
    if lengths.max(initial=0) > 2:
        return (jacobian @ squares).multiply(jacobian).sum(axis=1)
    forms, first = jacobian.power(2) @ squares.diagonal(), jacobian.indptr[:-1][lengths == 2]
    if len(first):
        own, size = np.sort([jacobian.indices[first], jacobian.indices[first + 1]], axis=0)
        forms[lengths == 2] += 2 * jacobian.data[first] * jacobian.data[first + 1] * squares[own, size]
    return forms


def row_jacobian(
    domains: Domains, groups: np.ndarray, width: int, slots: np.ndarray, values: np.ndarray
) -> sparse.csr_array:
    """Row `r` of copy `c` has the derivatives `values[c, r]` for the `slots[r]` of its own domain."""
    domain = np.arange(domains.copies)[:, None] * domains.groups + groups
    columns = domain[:, :, None] * width + slots
    starts = np.arange(domain.size + 1) * columns.shape[2]
    entries = np.nan_to_num(np.broadcast_to(values, columns.shape), nan=0, posinf=0, neginf=0)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (domain.size, domains.count * width))


def occupied_groups(domains: Domains, moments: Moments) -> np.ndarray:
    """The groups with a record in some copy. A query with no groups has its one row regardless."""
    present = (moments.records + moments.undefined).reshape(domains.copies, domains.groups).any(axis=0)
    return np.flatnonzero(present) if domains.by else np.zeros(1, dtype=np.int64)


def evaluation_point(by_copy: np.ndarray, pooled: bool) -> np.ndarray:
    """The estimates at which to linearize: their mean over the copies if `pooled`, or else each copy's own.

    The census rules need the first. At a copy's own estimate the strata's contributions sum to zero, and so would not
    show how the estimate varies between copies.
    """
    return np.broadcast_to(by_copy.mean(axis=0), by_copy.shape) if pooled else by_copy
