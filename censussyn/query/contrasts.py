"""New rows as functions of a result's rows. They keep the covariances between its domains."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from censussyn.inference.contrasts import differentiate
from censussyn.query.variance.linearized import Linearized


def contrasted(result: Linearized, expressions: dict[str, str]) -> Linearized:
    names, errors = _row_names(result), np.sqrt(result.components().u)
    found = [differentiate(text, names, result.estimates, errors) for text in expressions.values()]
    gradients = np.zeros((result.domains.copies, len(found), len(result.groups)))
    for new, (_, used, derivatives) in enumerate(found):
        gradients[:, new, used] = derivatives
    values = np.column_stack([value for value, _, _ in found])
    return derived(result, values, gradients, [used for _, used, _ in found], list(expressions))


def linear_combinations(result: Linearized, matrix: np.ndarray) -> Linearized:
    used = np.flatnonzero(matrix.any(axis=0)).tolist()
    gradients = np.broadcast_to(matrix, (result.domains.copies, *matrix.shape))
    values = result.estimates[:, used] @ matrix[:, used].T
    return derived(result, values, gradients, [used] * len(matrix), [""] * len(matrix))


def derived(
    result: Linearized, values: np.ndarray, gradients: np.ndarray, used: list[list[int]], terms: list[str]
) -> Linearized:
    """Each new row takes the degrees of freedom of the smallest domain that it uses, and the cautions of all."""
    weakness = np.where(result.lacks_variance, -1, result.design_df)
    weakest = [rows[weakness[rows].argmin()] for rows in used]
    blocks = [sparse.csr_array(np.nan_to_num(gradient, nan=0, posinf=0, neginf=0)) for gradient in gradients]
    notes = {text: np.array([applies[rows].any() for rows in used]) for text, applies in result.cautions.items()}
    undefined = np.isnan(values).any(axis=0) & ~np.any(list(notes.values()), axis=0)
    return replace(
        result,
        estimates=values,
        jacobian=sparse.block_diag(blocks, format="csr") @ result.jacobian,
        groups=result.groups[weakest],
        terms=np.array(terms, dtype=object),
        notes=notes | {"the expression has no value in some copies": undefined},
        levels={},
        limits=None,
        pooled=None,
        unsupported=result.lacks_variance[weakest],
        grouped=False,
    )


def _row_names(result: Linearized) -> list[list[str]]:
    columns = [values.astype(str) for values in (*result.keys.values(), result.terms)]
    telling = [values for values in columns if len(set(values)) > 1] or columns[-1:]
    return [
        [", ".join(values[row] for values in parts) for parts in (telling, columns)] for row in range(len(result.terms))
    ]
