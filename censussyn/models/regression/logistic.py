"""Logit, multinomial and proportional-odds regression.

Each is fitted on the subsample. One Newton step with every record's gradient and information then makes it as good as a
fit on them all. A weak normal prior keeps a separated fit finite. A posterior draw comes from the normal
approximation. A label too rare to be in the subsample has no regression, and is drawn by its share of all records.

No finite slope says "never", and under separation the normal approximation is far too wide. So where a predictor is
the column's twin, a pair of their labels that no record has is not drawn.
"""

from dataclasses import dataclass
from operator import add
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from censussyn.models.protocol import Rows, Target
from censussyn.models.regression.association import Twin, twins_of
from censussyn.models.regression.linear import Regressors
from censussyn.randomness import Stream

MAX_CLASSES = 50
_MAX_PARAMETERS = 1_000
_PRIOR_SD, _INTERCEPT_SD = 5.0, 50.0
_MIN_LEVEL = 3
_SUBSAMPLE_RECORDS = 30_000
_MAX_STEPS = 25
_TINY = 1e-12


class Likelihood(NamedTuple):
    information: np.ndarray
    gradient: np.ndarray
    log_likelihood: float
    counts: np.ndarray
    """The records that have each label."""
    pairs: np.ndarray
    """The same in a row for each level of each twin in turn."""


class Multinomial:
    """The first class is the reference, and each other has a linear predictor."""

    def __init__(self, target: Target, subsample: Rows) -> None:
        self._at, self._labels = target.position, len(target.column.labels)
        self.classes, counts = np.unique(subsample.column(self._at), return_counts=True)
        self._links = len(self.classes) - 1
        self.regressors = Regressors(target, subsample, _MIN_LEVEL, self._room() // 2)
        self._parameters = self._start(counts)
        self._precision = np.where(self._is_intercept(), _INTERCEPT_SD**-2, _PRIOR_SD**-2)
        step = max(1, len(subsample) // _SUBSAMPLE_RECORDS)
        some = subsample.take(np.arange(0, len(subsample), step))
        self._twins = twins_of(target, some)
        self._fit(some)

    def _room(self) -> int:
        return _MAX_PARAMETERS // max(1, self._links)

    def _is_intercept(self) -> np.ndarray:
        return np.arange(self._links * self.regressors.width) % self.regressors.width == 0

    def _start(self, counts: np.ndarray) -> np.ndarray:
        parameters = np.zeros(len(self._is_intercept()))
        parameters[self._is_intercept()] = np.log(counts[1:] / counts[0])
        return parameters

    def probabilities(self, rows: Rows, parameters: np.ndarray) -> np.ndarray:
        scores = self.regressors.predict(rows, parameters.reshape(self._links, self.regressors.width).T)
        return softmax(np.column_stack([np.zeros(len(rows)), scores]), axis=1)

    def _derivatives(self, rows: Rows, observed: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width, residuals = self.regressors.width, (observed - p)[:, 1:]
        information, nothing = np.zeros((self._links, width, self._links, width)), residuals[:, :0]
        for a, b in zip(*np.triu_indices(self._links), strict=True):
            weights = p[:, a + 1] * ((a == b) - p[:, b + 1])
            information[a, :, b] = information[b, :, a] = self.regressors.cross_products(rows, nothing, weights)[0]
        gradient = self.regressors.cross_products(rows, residuals)[1].T.ravel()
        return information.reshape(len(gradient), len(gradient)), gradient

    def _fit(self, rows: Rows) -> None:
        keep, best, step = np.ones(len(rows), dtype=bool), -np.inf, 0 * self._parameters
        for _ in range(_MAX_STEPS):
            information, gradient, log_likelihood, *_ = self.summarize(rows, keep)
            reached = log_likelihood - self._precision @ self._parameters**2 / 2
            if reached < best:
                step = step / 2
                self._parameters = self._parameters - step
                continue
            gain, best = reached - best, reached
            if gain < 1e-2:
                return
            step = self._newton_step(information, gradient)
            self._parameters = self._parameters + step

    def _newton_step(self, information: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return np.linalg.solve(information + np.diag(self._precision), gradient - self._precision * self._parameters)

    def summarize(self, rows: Rows, keep: np.ndarray) -> Likelihood:
        labels, tables = rows.column(self._at).astype(np.intp), [np.zeros(0, dtype=np.intp)]
        for twin in self._twins:
            tables.append(np.bincount(twin.codes(rows) * self._labels + labels, minlength=twin.levels * self._labels))
        counts, pairs = np.bincount(labels, minlength=self._labels), np.concatenate(tables).reshape(-1, self._labels)
        rows = rows.take(np.isin(rows.column(self._at), self.classes))
        observed, p = rows.column(self._at)[:, None] == self.classes, self.probabilities(rows, self._parameters)
        log_likelihood = float(np.log(np.maximum(p[observed], _TINY)).sum())
        return Likelihood(*self._derivatives(rows, observed, p), log_likelihood, counts, pairs)

    def merge(self, first: Likelihood, second: Likelihood) -> Likelihood:
        return Likelihood(*map(add, first, second))

    def finish(self, summary: Likelihood, posterior: np.random.Generator | None) -> "ClassSampler":
        information, gradient, _, counts, pairs = summary
        parameters = self._parameters + self._newton_step(information, gradient)
        if posterior is not None:
            root = np.linalg.cholesky(information + np.diag(self._precision))
            parameters = parameters + np.linalg.solve(root.T, posterior.standard_normal(len(parameters)))
        rare = np.setdiff1d(np.flatnonzero(counts), self.classes).astype(np.intp)
        weights = counts[rare] if posterior is None else posterior.standard_gamma(counts[rare])
        tables = np.split(pairs, np.cumsum([twin.levels for twin in self._twins], dtype=int))[:-1]
        twins = dict(zip(self._twins, tables, strict=True))
        return ClassSampler(self, parameters, rare, weights.cumsum() / max(1, counts.sum()), twins)


class ProportionalOdds(Multinomial):
    """The parameters are the thresholds, then the slopes: P(class <= k) = expit(threshold_k - x'slopes)."""

    def _room(self) -> int:
        return _MAX_PARAMETERS

    def _is_intercept(self) -> np.ndarray:
        return np.arange(self._links + self.regressors.width - 1) < self._links

    def _start(self, counts: np.ndarray) -> np.ndarray:
        return np.append(logit(counts.cumsum()[:-1] / counts.sum()), np.zeros(self.regressors.width - 1))

    def probabilities(self, rows: Rows, parameters: np.ndarray) -> np.ndarray:
        score = self.regressors.predict(rows, np.append(0, parameters[self._links :])[:, None])
        return np.diff(expit(np.sort(parameters[: self._links]) - score), prepend=0, append=1, axis=1)

    def _derivatives(self, rows: Rows, observed: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        below = p.cumsum(axis=1)[:, :-1]
        density, inverse = below * (1 - below), 1 / np.maximum(p, _TINY)
        scores = -density * np.diff(observed * inverse, axis=1)
        # Each record's information on the thresholds is tridiagonal. A slope moves them all, the other way.
        diagonal = density**2 * (inverse[:, :-1] + inverse[:, 1:])
        beside = -density[:, :-1] * density[:, 1:] * inverse[:, 1:-1]
        sums = diagonal.copy()
        sums[:, 1:] += beside
        sums[:, :-1] += beside
        squares, products = self.regressors.cross_products(
            rows, np.column_stack([sums, scores.sum(axis=1)]), sums.sum(axis=1)
        )
        thresholds = np.diag(diagonal.sum(axis=0))
        at = np.arange(self._links - 1)
        thresholds[at, at + 1] = thresholds[at + 1, at] = beside.sum(axis=0)
        information = np.block([[thresholds, -products[1:, :-1].T], [-products[1:, :-1], squares[1:, 1:]]])
        return information, np.append(scores.sum(axis=0), -products[1:, -1])


@dataclass(frozen=True, repr=False)
class ClassSampler:
    model: Multinomial
    parameters: np.ndarray
    rare: np.ndarray
    """The labels that the subsample lacked."""
    rare_shares: np.ndarray
    """Cumulative."""
    twins: dict[Twin, np.ndarray]
    """The records that have each level and label."""

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        chances, rare_shares = self.model.probabilities(rows, self.parameters), self.rare_shares
        for twin, table in self.twins.items():
            counts = table[twin.codes(rows)]
            totals = counts.sum(axis=1, keepdims=True)
            is_known = totals >= _MIN_LEVEL
            allowed = (counts[:, self.model.classes.astype(np.intp)] > 0) | ~is_known
            possible = allowed * (chances + _TINY)
            chances = np.where(allowed.any(axis=1, keepdims=True), possible, chances)
            chances /= chances.sum(axis=1, keepdims=True)
            rare_shares = np.where(is_known, counts[:, self.rare].cumsum(axis=1) / np.maximum(totals, 1), rare_shares)
        cumulative = chances.cumsum(axis=1)[:, :-1]
        for_class, for_rare = rows.uniforms(stream)
        drawn = self.model.classes[(cumulative < for_class[:, None]).sum(axis=1)]
        which = (rare_shares < for_rare[:, None]).sum(axis=1)
        is_rare = which < len(self.rare)
        drawn[is_rare] = self.rare[which[is_rare]]
        return drawn
