"""Design-based tests of several rows of a result at once.

The Wald test is Kinney and Reiter's (2010) statistic S, with the variance ratios of their (9) and (10). It takes the
total covariance matrix to be proportional to the within-copy one. Here the factor comes from the release's own
combining rule. The reference distributions are in `censussyn.inference.multivariate`.

The test of independence is Pearson's, with the second-order correction of Rao and Scott (1984). The combining rule's
variance stands in place of a single sample's.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference.components import mean_over_copies
from censussyn.inference.multivariate import f_test, traces, whitener
from censussyn.query.contrasts import linear_combinations
from censussyn.query.variance import single_clusters
from censussyn.query.variance.linearized import Linearized

_MAX_CELLS = 2_500
_SMALL_EXPECTED = 5


def testable_notes(result: Linearized) -> list[str]:
    """The notes on the rows. Raises if one of the rows has no estimate or no variance."""
    notes = [text for text, applies in result.cautions.items() if applies.any()]
    if np.isnan(result.estimates).any() or result.lacks_variance.any():
        raise InputError(f"The test can't be made: {'; '.join(notes)}.")
    return notes


def wald_test(result: Linearized, rule: str) -> pd.DataFrame:
    """Test that every row of the result is zero."""
    notes, k = testable_notes(result), len(result.groups)
    whitened = linear_combinations(result, whitener(_working_covariance(result)))
    if len(whitened.groups) < k:
        if result.design_df.min() + result.df_spent < k:
            raise InputError(f"The design has too few degrees of freedom to test {k} estimates at once.")
        notes.append(f"only {len(whitened.groups)} of the {k} hypotheses are independent")
    distance = float(np.square(mean_over_copies(whitened.by_copy)).mean())
    return f_test("Wald", rule, distance, traces(whitened.components()), len(whitened.groups), notes)


def _working_covariance(result: Linearized) -> np.ndarray:
    """A stable estimate of the total covariance matrix, up to a factor.

    With few copies the between-copy covariances are too noisy to invert, so the tests take the total to be proportional
    to this. With one sampling fraction it is proportional to the mean within-copy covariance. Where fractions differ,
    it lies between that matrix with and without the finite-population correction: the more variance imputation and
    synthesis add to the sampled records, the less of the correction is left.
    """
    uncorrected, corrected = result.covariance(corrected=False), result.covariance(corrected=True)
    if not result.design.fractions.any():
        return uncorrected
    average = traces(linear_combinations(result, whitener(uncorrected)).components())
    uncertain_share = (average.sampled.w1 + average.sampled.w2) / max(float(average.u - average.u_corrected), 1e-12)
    return corrected + min(1, uncertain_share) * (uncorrected - corrected)


def independence_test(table: Linearized, rule: str) -> pd.DataFrame:
    """Test that the rows and columns of a table of cell shares are independent."""
    treated = [note for note in testable_notes(table) if note in single_clusters.NOTES.values()]
    shares = mean_over_copies(table.by_copy)
    rows, columns = (pd.factorize(levels)[0] for levels in table.levels.values())
    occupied = (np.bincount(rows, shares)[rows] > 0) & (np.bincount(columns, shares)[columns] > 0)
    rows, columns, p = pd.factorize(rows[occupied])[0], pd.factorize(columns[occupied])[0], shares[occupied]
    if not rows.any() or not columns.any() or len(p) > _MAX_CELLS:
        raise InputError(
            f"A test of independence needs at least 2 rows and 2 columns, and at most {_MAX_CELLS:,} cells."
        )
    expected = np.bincount(rows, p)[rows] * np.bincount(columns, p)[columns]

    # The interactions of the log-linear model, scaled to unit variance under multinomial sampling.
    margins = np.column_stack([np.eye(rows.max() + 1)[rows], np.eye(columns.max() + 1)[columns][:, 1:]])
    interactions = np.linalg.svd(margins)[0][:, margins.shape[1] :]
    scaled = interactions.T * np.divide(1, p, out=np.zeros_like(p), where=p > 0)
    within_table = whitener(scaled @ interactions) @ scaled
    matrix = np.zeros((len(within_table), len(shares)))
    matrix[:, occupied] = within_table
    effects = linear_combinations(table, matrix)

    design_effects = _working_covariance(effects)
    if not design_effects.any():
        raise InputError("These estimates have no variance, so there is nothing to test.")
    # Satterthwaite's degrees of freedom, from the eigenvalues of the matrix of generalized design effects.
    k = np.trace(design_effects) ** 2 / np.square(design_effects).sum()
    average = traces(effects.components())
    sparse = (expected * table.per_row(table.moments.records).mean() < _SMALL_EXPECTED).mean() > 0.2
    rough = "over a fifth of the cells expect fewer than 5 records, so the p-value is rough" if sparse else ""
    return f_test(
        "independence",
        rule,
        (np.square(p - expected) / expected).sum() / len(matrix),
        replace(average, df_complete=k * average.df_complete),
        k,
        list(filter(None, [rough, *treated, table.domains.caution])),
    )
