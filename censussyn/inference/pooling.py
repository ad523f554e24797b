"""Pooling from each copy's estimates and variances alone, with no access to the records.

The sample is treated as one stratum. The estimate is Si and Reiter's (29), and its variance comes from `rules`.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from censussyn.errors import InputError
from censussyn.inference.components import Components, mean_over_copies, mean_squares
from censussyn.inference.contrasts import Expressions, by_name, differentiate
from censussyn.inference.multivariate import f_test, traces, whitener
from censussyn.inference.per_copy_results import Answers
from censussyn.inference.rules import combine
from censussyn.inference.table import interval_table

ABSENT = "missing or undefined in some copies, so not pooled"


@dataclass(frozen=True, repr=False)
class Pooling:
    """The results of all copies, with the rule and the settings under which they are pooled."""

    answers: Answers
    rule: str
    fraction: float | None
    """The sampling fraction, if known."""
    df: np.ndarray | float
    """The complete-data degrees of freedom, of all the terms or of each."""
    level: float
    details: bool
    caution: str | None = None
    """A note to put on every pooled row."""

    def components(self, estimates: np.ndarray, u: np.ndarray, *, mixed: bool = False) -> Components:
        """Of the terms or, with `mixed`, of functions of them all, which take the smallest df."""
        m1, m2, m3, _ = estimates.shape
        df = np.min(self.df) if mixed else self.df
        return Components.of_one_stratum((m1, m2, m3), mean_squares(estimates), u, self.fraction, df)

    def table(self) -> "Pooled":
        usable = (np.isfinite(self.answers.estimates) & np.isfinite(self.answers.variances)).all(axis=(0, 1, 2))
        estimates = np.where(usable, self.answers.estimates, np.nan)
        variance = combine(self.rule, self.components(estimates, self.answers.variances.mean(axis=(0, 1, 2))))
        notes = {ABSENT: ~usable, **self.answers.notes} | ({self.caution: usable} if self.caution else {})
        table = Pooled(interval_table(mean_over_copies(estimates), variance, self.level, notes, details=self.details))
        if self.details and self.rule == "full":  # its variance has no part that complete data would have had
            table["fmi"] = np.nan
        table.insert(0, "term", self.answers.terms)
        table._pooling = self
        return table

    def covariances(self) -> np.ndarray:
        if self.answers.covariances is None:
            raise InputError("This needs each copy's covariance matrix, and only variances were given.")
        return self.answers.covariances

    def wald(self) -> pd.DataFrame:
        """The test that every term is zero."""
        if not np.isfinite(self.answers.estimates).all():
            raise InputError(f"The test can't be made: a term is {ABSENT}.")
        estimates = self.answers.estimates @ whitener(self.covariances().mean(axis=(0, 1, 2))).T
        k, notes = estimates.shape[3], [text for text, applies in self.answers.notes.items() if applies.any()]
        notes += [self.caution] if self.caution else []
        average = traces(self.components(estimates, np.ones(k), mixed=True))
        return f_test("Wald", self.rule, float(np.square(mean_over_copies(estimates)).mean()), average, k, notes)

    def contrasted(self, expressions: Expressions) -> "Pooling":
        """The pooling of functions of the terms, with each copy's covariance by the delta method."""
        named, shape = by_name(expressions), self.answers.estimates.shape
        estimates = self.answers.estimates.reshape(-1, shape[3])
        errors = np.sqrt(self.answers.variances.mean(axis=(0, 1, 2)))
        values, gradients = np.empty((len(estimates), len(named))), np.zeros((len(estimates), len(named), shape[3]))
        uses = np.zeros((len(named), shape[3]), dtype=bool)
        for k, text in enumerate(named.values()):
            values[:, k], used, derivatives = differentiate(text, [[t] for t in self.answers.terms], estimates, errors)
            gradients[:, k, used], uses[k, used] = derivatives, True
        known = np.nan_to_num(self.covariances()).reshape(-1, shape[3], shape[3])
        covariances = (gradients @ known @ gradients.mT).reshape(*shape[:3], len(named), len(named))
        variances = np.diagonal(covariances, axis1=3, axis2=4)
        notes = {text: (uses & applies).any(axis=1) for text, applies in self.answers.notes.items()}
        answers = Answers(list(named), values.reshape(*shape[:3], -1), variances, covariances, None, notes)
        return replace(self, answers=answers, df=np.where(uses, self.df, np.inf).min(axis=1))


class Pooled(pd.DataFrame):
    """A DataFrame of pooled estimates, as `pool` and `Release.apply` give.

    It has a row for each term, and the columns `term`, `estimate`, `std_error`, `df`, `lower`, `upper` and `note`.
    Its methods `contrast`, `test` and `covariance` need each copy's covariance matrix, not only its variances.
    """

    _metadata = ["_pooling"]  # noqa: RUF012
    _pooling: Pooling

    def contrast(self, expressions: Expressions) -> "Pooled":
        """Estimate smooth functions of the terms, by the delta method in each copy.

        Parameters
        ----------
        expressions : str, sequence of str, or mapping of str to str
            Expressions in the terms' names, such as `"a - b"`. A name that is not an identifier goes in backticks.
            A mapping's keys name the rows of the result.

        Returns
        -------
        Pooled
            A row for each expression, pooled under the same rule.

        Examples
        --------
        >>> estimates = [{"a": 3.0, "b": 1.0}, {"a": 3.2, "b": 0.8}, {"a": 2.8, "b": 1.2}]
        >>> pooled = cs.pool(estimates, [0.1 * np.eye(2)] * 3, rule="missing")
        >>> pooled.contrast({"difference": "a - b"})[["term", "estimate"]]
                 term  estimate
        0  difference       2.0
        """
        return self._pooling.contrasted(expressions).table()

    def test(self, expressions: Expressions) -> pd.DataFrame:
        """Test that some terms, or functions of them, are all zero, by the Wald test.

        Parameters
        ----------
        expressions : str, sequence of str, or mapping of str to str
            Terms or expressions in them, as for `contrast`.

        Returns
        -------
        pandas.DataFrame
            One row, with the columns `test`, `statistic` (an F), `df1`, `df2`, `p_value` and `note`.

        Examples
        --------
        >>> estimates = [{"a": 3.0, "b": 1.0}, {"a": 3.2, "b": 0.8}, {"a": 2.8, "b": 1.2}]
        >>> pooled = cs.pool(estimates, [0.1 * np.eye(2)] * 3, rule="missing")
        >>> pooled.test(["a", "b"])[["test", "df1"]]
           test  df1
        0  Wald  2.0
        """
        return self._pooling.contrasted(expressions).wald()

    def covariance(self) -> pd.DataFrame:
        """Estimate the covariance matrix of the pooled estimates.

        Each entry is a quarter of the rule's variance of two terms' sum less that of their difference, on the scale of
        their standard errors. Correlations are kept from -1 to 1, but the matrix need not be positive definite.

        Returns
        -------
        pandas.DataFrame
            Terms by terms. Its diagonal is the square of `std_error`.
        """
        pooling = self._pooling
        errors, terms = pooling.table().std_error.to_numpy(), pooling.answers.terms
        scale = np.divide(1, errors, out=np.zeros_like(errors), where=errors > 0)
        estimates = pooling.answers.estimates * scale
        within = pooling.covariances().mean(axis=(0, 1, 2)) * scale * scale[:, None]
        totals = []
        for sign in (1, -1):
            pairs = (estimates[..., None] + sign * estimates[..., None, :]).reshape(*estimates.shape[:3], -1)
            u = np.diag(within) + np.diag(within)[:, None] + 2 * sign * within
            totals.append(
                combine(pooling.rule, pooling.components(pairs, u.ravel(), mixed=True)).total.reshape(u.shape)
            )
        correlations = np.clip((totals[0] - totals[1]) / 4, -1, 1)
        return pd.DataFrame(correlations * errors * errors[:, None], terms, terms)
