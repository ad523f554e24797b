"""The propensity score mean squared error (pMSE) of Snoke et al. (2018).

A logistic regression predicts which of N stacked records are synthetic, a share c of them. With fitted probabilities
p and k coefficients, pMSE = mean((p - c)²). If the synthesis model is correct it has the mean (k - 1)(1 - c)² c / N.
"""

from itertools import combinations

import numpy as np
from scipy.special import expit

from censussyn.assessment.linking import Case, Linked

_RECORDS, _MOST_TERMS, _LABELS, _NEWTON_STEPS = 10_000, 300, 3, 12

Stacked = dict[str, np.ndarray]
"""For each column, a row of true values and a row of one copy's."""


def sample_pairs(linked: Linked, case: Case) -> Stacked:
    """True and synthetic values of a sample of the selected records. The others are the same in both files."""
    share = _RECORDS / max(1, case.release.records * case.plan.selected / case.plan.records)
    kept = linked.selected & (case.model_set.stream.child("assess", "propensity").uniforms(linked.numbers)[0] < share)
    return {
        name: np.array([linked.original[name][kept], case.released(name, linked.rows)[0, kept]])
        for name in case.settings.tabulated
    }


def join_pairs(first: Stacked, second: Stacked) -> Stacked:
    return {name: np.concatenate([values, second[name]], axis=1) for name, values in first.items()}


def pmse(regressors: np.ndarray, synthetic: np.ndarray) -> dict[str, float]:
    """The pMSE, and its ratio to the null mean. Newton's method runs on an orthonormal basis of the regressors."""
    eigenvalues, vectors = np.linalg.eigh(regressors.T @ regressors)
    kept = eigenvalues > 1e-10 * eigenvalues[-1]
    basis = regressors @ (vectors[:, kept] / np.sqrt(eigenvalues[kept]))
    slopes, c = np.zeros(basis.shape[1]), synthetic.mean()
    for _ in range(_NEWTON_STEPS):
        p = expit(basis @ slopes)
        step = np.linalg.solve(
            (basis.T * (p * (1 - p))) @ basis + 1e-9 * np.eye(len(slopes)), basis.T @ (synthetic - p)
        )
        slopes += step
        if np.abs(step).max() < 1e-6:
            break
    value = float(np.square(expit(basis @ slopes) - c).mean())
    return {"pmse": value, "ratio": value / (max(1, len(slopes) - 1) * (1 - c) ** 2 * c / len(synthetic))}


def findings(stacked: Stacked, case: Case) -> dict[str, float] | None:
    """The pMSE of a model with main effects, and as many interactions of replaced columns as the records allow."""
    records = next(iter(stacked.values())).shape[1]
    if records < 2:
        return None
    scores = {name: case.scales[name].scores(values.reshape(1, -1))[:, :_LABELS].T for name, values in stacked.items()}
    terms = [np.ones(2 * records), *(row for rows in scores.values() for row in rows)]
    most_terms = min(_MOST_TERMS, records // 5)
    for a, b in combinations(scores, 2):
        if a in case.plan.spec.replaced and len(terms) < most_terms:
            terms += [first * second for first in scores[a] for second in scores[b]]
    return pmse(np.array(terms).T, np.repeat([0.0, 1.0], records)) | {"records": records, "terms": len(terms)}
