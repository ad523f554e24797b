"""Design-based tests on the rows of a result."""

from dataclasses import replace

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference.components import mean_over_copies
from censussyn.inference.multivariate import f_test, traces, whitener
from censussyn.query.contrasts import linear_combinations
from censussyn.query.variance.linearized import Linearized

_MAX_CELLS = 2_500
_SMALL_EXPECTED = 5


def testable_notes(result: Linearized) -> list[str]:
    """The cautions on the rows. Raises if one of the rows has no estimate or no variance."""
    notes = [text for text, applies in result.cautions.items() if applies.any()]
    if np.isnan(result.estimates).any() or result.lacks_variance.any():
        raise InputError(f"The test can't be made: {'; '.join(notes)}.")
    return notes


def wald_test(result: Linearized, rule: str) -> pd.DataFrame:
    """That every row is zero."""
    notes, k = testable_notes(result), len(result.groups)
    whitened = linear_combinations(result, whitener(_shape_of_variance(result)))
    if len(whitened.groups) < k:
        if result.design_df.min() + result.df_spent < k:
            raise InputError(f"The design has too few degrees of freedom to test {k} estimates at once.")
        notes.append(f"only {len(whitened.groups)} of the {k} hypotheses are independent")
    distance = float(np.square(mean_over_copies(whitened.by_copy)).mean())
    return f_test("Wald", rule, distance, traces(whitened.components()), len(whitened.groups), notes)


def _shape_of_variance(result: Linearized) -> np.ndarray:
    """A stable matrix that the total variance is nearly a multiple of.

    With one sampling fraction it is the mean within-copy covariance. Where fractions differ, what each stratum
    has sampled counts only as far as its filled and replaced values leave the census unknown.
    """
    plain, corrected = result.covariance(corrected=False), result.covariance(corrected=True)
    if not result.design.fractions.any():
        return plain
    average = traces(linear_combinations(result, whitener(plain)).components())
    unknown = (average.sampled.w1 + average.sampled.w2) / max(float(average.u - average.u_corrected), 1e-12)
    return corrected + min(1, unknown) * (plain - corrected)


def independence_test(table: Linearized, rule: str) -> pd.DataFrame:
    """Rao and Scott's (1984) second-order correction, with the rule's variance in place of one copy's."""
    testable_notes(table)
    shares = mean_over_copies(table.by_copy)
    rows, columns = (pd.factorize(levels)[0] for levels in table.levels.values())
    occupied = (np.bincount(rows, shares)[rows] > 0) & (np.bincount(columns, shares)[columns] > 0)
    rows, columns, p = pd.factorize(rows[occupied])[0], pd.factorize(columns[occupied])[0], shares[occupied]
    if not rows.any() or not columns.any() or len(p) > _MAX_CELLS:
        raise InputError(
            f"A test of independence needs at least 2 rows and 2 columns, and at most {_MAX_CELLS:,} cells."
        )
    expected = np.bincount(rows, p)[rows] * np.bincount(columns, p)[columns]

    margins = np.column_stack([np.eye(rows.max() + 1)[rows], np.eye(columns.max() + 1)[columns][:, 1:]])
    interactions = np.linalg.svd(margins)[0][:, margins.shape[1] :]
    scaled = interactions.T * np.divide(1, p, out=np.zeros_like(p), where=p > 0)
    within_table = whitener(scaled @ interactions) @ scaled
    matrix = np.zeros((len(within_table), len(shares)))
    matrix[:, occupied] = within_table
    effects = linear_combinations(table, matrix)

    shape = _shape_of_variance(effects)
    if not shape.any():
        raise InputError("These estimates have no variance, so there is nothing to test.")
    k = np.trace(shape) ** 2 / np.square(shape).sum()
    average = traces(effects.components())
    sparse = (expected * table.per_row(table.moments.records).mean() < _SMALL_EXPECTED).mean() > 0.2
    return f_test(
        "independence",
        rule,
        (np.square(p - expected) / expected).sum() / len(matrix),
        replace(average, df_complete=k * average.df_complete),
        k,
        ["over a fifth of the cells expect fewer than 5 records, so the p-value is rough"] if sparse else [],
    )
