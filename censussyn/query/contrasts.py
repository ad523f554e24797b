"""Smooth functions of a result's rows, by the delta method.

In each copy, g(q) is linearized as G q, where G is the gradient of g at that copy's estimates q. Its design variance
is then G U G', which keeps the covariances between domains. The combining rule is applied afterwards.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from censussyn.inference.contrasts import differentiate
from censussyn.query.estimators.skewness import SKEWED, WIDENED
from censussyn.query.variance import single_clusters
from censussyn.query.variance.linearized import Linearized


def contrasted(result: Linearized, expressions: dict[str, str]) -> Linearized:
    """A row for each expression, named by its key."""
    names, errors = _row_names(result), np.sqrt(result.components().u)
    found = [differentiate(text, names, result.estimates, errors) for text in expressions.values()]
    gradients = np.zeros((result.domains.copies, len(found), len(result.groups)))
    for new, (_, used, derivatives) in enumerate(found):
        gradients[:, new, used] = derivatives
    values = np.column_stack([value for value, _, _ in found])
    return _delta_method(result, values, gradients, [used for _, used, _ in found], list(expressions))


def linear_combinations(result: Linearized, matrix: np.ndarray) -> Linearized:
    """A row for each row of `matrix`, which holds the coefficients of the result's rows."""
    used = np.flatnonzero(matrix.any(axis=0)).tolist()
    gradients = np.broadcast_to(matrix, (result.domains.copies, *matrix.shape))
    values = result.estimates[:, used] @ matrix[:, used].T
    return _delta_method(result, values, gradients, [used] * len(matrix), [""] * len(matrix))


def _delta_method(
    result: Linearized, values: np.ndarray, gradients: np.ndarray, used: list[list[int]], terms: list[str]
) -> Linearized:
    """New rows with these `values` (copy, new row) and `gradients` (copy, new row, old row).

    `used` lists the old rows on which each new one depends. It takes the degrees of freedom of the smallest of their
    domains, and the notes of all.
    """
    df = np.where(result.lacks_variance, -1, result.design_df)
    smallest = [rows[df[rows].argmin()] for rows in used]
    blocks = [sparse.csr_array(np.nan_to_num(gradient, nan=0, posinf=0, neginf=0)) for gradient in gradients]
    notes = {text: np.array([applies[rows].any() for rows in used]) for text, applies in result.cautions.items()}
    notes.pop(result.domains.caution, None)  # it explains no missing value, and the new rows get it anyway
    if WIDENED in notes:  # a contrast has a t interval
        notes[SKEWED] |= notes.pop(WIDENED)
    explained = [applies for text, applies in notes.items() if text not in (SKEWED, *single_clusters.NOTES.values())]
    undefined = np.isnan(values).any(axis=0) & ~np.any(explained, axis=0)
    return replace(
        result,
        estimates=values,
        jacobian=sparse.block_diag(blocks, format="csr") @ result.jacobian,
        groups=result.groups[smallest],
        terms=np.array(terms, dtype=object),
        notes=notes | {"the expression has no value in some copies": undefined},
        levels={},
        limits=None,
        pooled=None,
        design_effects=None,
        unsupported=result.lacks_variance[smallest],
        grouped=False,
    )


def _row_names(result: Linearized) -> list[list[str]]:
    """Each row's two names: without the parts that all rows share, and in full."""
    columns = [values.astype(str) for values in (*result.keys.values(), result.terms)]
    varying = [values for values in columns if len(set(values)) > 1] or columns[-1:]
    return [
        [", ".join(values[row] for values in parts) for parts in (varying, columns)] for row in range(len(result.terms))
    ]
