"""The combining rules: from variance components to a total variance and its degrees of freedom.

- `si-reiter`: Si and Reiter's (25) or (26), with the df of their (47), or (48) with strata.
- `census`: their (25) and (47), extended to any sampling fraction.
- `missing`: Rubin (1987), with the df of Barnard and Rubin (1999).
- `partial`: Reiter's (2003) equation (4).
- `two-stage`: Reiter's (2004) equations (8) and (9), with a floor of m1 - 1 on the df.
- `full`: Raghunathan, Reiter and Rubin (2003).

The names `b`, `w1`, `w2` and `u` are Si and Reiter's. docs/rules.md has the formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import stdtrit

from censussyn.errors import InputError, suggest
from censussyn.inference.components import Components

NEGATIVE = "the rule's variance was negative, so a larger one stands in"
FLOORED = "the rule's degrees of freedom were raised to m1 - 1, so the interval may be too narrow"

# The 97.5% point of t against 1/df, for finding the df that gives a wanted point. The first is the normal's 1.96.
_INVERSE_DF = np.linspace(1e-12, 1, 1_001)
_T_VALUES = stdtrit(1 / _INVERSE_DF, 0.975)


@dataclass(frozen=True)
class Variance:
    """A total variance by its sources, with its degrees of freedom."""

    sampling: np.ndarray
    gaps: np.ndarray
    """Due to the missing values."""
    replacements: np.ndarray
    """Due to the synthesized values."""
    copies: np.ndarray
    """Due to the finite number of copies: the square of the Monte Carlo error."""
    df: np.ndarray = field(default_factory=lambda: np.array(np.inf))
    negative: np.ndarray = field(default_factory=lambda: np.array(False))
    """Where the rule's formula was negative, and its fallback was used."""
    floored: np.ndarray = field(default_factory=lambda: np.array(False))
    """Where the `two-stage` rule's floor raised the degrees of freedom."""

    @property
    def total(self) -> np.ndarray:
        return self.sampling + self.gaps + self.replacements + self.copies

    @property
    def missing_information(self) -> np.ndarray:
        """Rubin's (1987) fraction of missing information, `s + (1 - s) 2/(df + 3)`, or 0 where `s` is.

        `s` is the share of the variance that is not due to sampling.
        """
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.clip((self.gaps + self.replacements + self.copies) / self.total, 0, 1)
        return np.where((share == 0) | (self.total == 0), 0, share + (1 - share) * 2 / (self.df + 3))


def _satterthwaite(total: np.ndarray, *terms: tuple[np.ndarray, int]) -> np.ndarray:
    """Satterthwaite's (1946) df for `total`. Each term is a multiple of a mean square, with that mean square's df."""
    inverse = np.zeros(np.shape(total))
    for term, df in terms:
        if df:
            inverse = inverse + np.where(term == 0, 0, (term / total) ** 2 / df)
    return 1 / inverse


def _df_for_minimum_width(c: Components, total: np.ndarray, w2_weight: float) -> np.ndarray:
    """The largest df, not below 1, at which the 95% interval keeps a minimum width.

    The `census` rule subtracts an estimate of the imputation noise from `u`. By chance that can cancel `u`, and with a
    small sampling fraction the total variance `T` is then near zero. So the df is lowered until `t^2 T` reaches
    `1.96^2 s/2`, where `s` is the standard error of what was subtracted. It is infinite where `T` is at least `s/2`.
    """
    m1, m2, m3 = c.copies
    subtracted_w1 = c.strata.w1 - c.sampled.w1
    subtracted_w2 = w2_weight * (c.strata.w2 - c.sampled.w2)
    # Satterthwaite's df is 2 T^2/s^2, so the factor by which t must exceed 1.96 is sqrt(s/2T).
    widening = (2 * _satterthwaite(total, (subtracted_w1, m1 * (m2 - 1)), (subtracted_w2, m1 * m2 * (m3 - 1)))) ** -0.25
    return np.where(widening > 1, 1 / np.interp(_T_VALUES[0] * widening, _T_VALUES, _INVERSE_DF), np.inf)


def _census(c: Components) -> Variance:
    """The variance about the true value in the finite census.

    With one stratum, a negligible sampling fraction and no floor reached, it is Si and Reiter's (25) and (47).
    """
    m1, m2, m3 = c.copies
    b, w1 = c.whole.b, c.whole.w1
    w2_weight = 1 if m1 == 1 else 1 - 1 / m3
    # The variance that imputation and synthesis add to one copy's estimate, which `u` mistakes for sampling variance.
    noise = c.strata.w1 + w2_weight * c.strata.w2
    # The part of it that a sample of the whole census would still have, since the true values are not released.
    unknown = c.sampled.w1 + w2_weight * c.sampled.w2
    sampling = np.maximum(0, c.u_corrected - (noise - unknown))
    # The posterior variance due to the imputation model's parameters.
    parameter = np.maximum(0, b - w1 / m2)
    copies = c.whole.w2 / m3 if m1 == 1 else b / m1
    total = sampling + unknown + parameter + copies

    # The terms of the total that are multiples of w1 and of w2.
    c1 = 2 * c.sampled.w1 - c.strata.w1 - w1 / m2
    c2 = w2_weight * (2 * c.sampled.w2 - c.strata.w2)
    if m1 == 1:
        df_copies = np.maximum(m3 - 1, _satterthwaite(total, (c2 + copies, m3 - 1)))
    else:
        terms = ((1 + 1 / m1) * b, m1 - 1), (c1, m1 * (m2 - 1)), (c2, m1 * m2 * (m3 - 1))
        df_copies = np.maximum(m1 - 1, _satterthwaite(total, *terms))
    df_copies = np.minimum(df_copies, _df_for_minimum_width(c, total, w2_weight))
    df = np.where(np.isinf(df_copies), c.df_complete, 1 / (1 / df_copies + 1 / c.df_complete))
    replacements = np.minimum(unknown, c.sampled.w2)
    return Variance(sampling, unknown - replacements + parameter, replacements, copies, df)


def _si_reiter(c: Components) -> Variance:
    """Si and Reiter's rule as printed. A negative variance is replaced by their `u + (1 + 1/m1) b`."""
    m1, m2, m3 = c.copies
    b, w1, w2 = c.strata.b, c.strata.w1, c.strata.w2
    if c.has_fraction:  # (26)
        sampling = c.u_corrected - (w1 - c.sampled.w1) - (w2 - c.sampled.w2)
        gaps, copies = b, b / m1 + w1 / (m1 * m2) + w2 / (m1 * m2 * m3)
    else:  # (25)
        sampling, gaps, copies = c.u - w1 - (1 - 1 / m3) * w2, b - w1 / m2, b / m1
    negative = sampling + gaps + copies < 0
    sampling, gaps, copies = np.where(negative, [c.u, b, b / m1], [sampling, gaps, copies])
    df = _satterthwaite(
        sampling + gaps + copies,
        ((1 + 1 / m1) * b, m1 - 1),
        ((1 + 1 / m2) * w1, m1 * (m2 - 1)),
        ((1 - 1 / m3) * w2, m1 * m2 * (m3 - 1)),
    )
    return Variance(sampling, gaps, 0 * b, copies, df, negative)


def _missing(c: Components) -> Variance:
    """Rubin (1987), with Barnard and Rubin's (1999) degrees of freedom where the complete-data ones are known."""
    m1, b, u = c.copies[0], c.whole.b, c.u_corrected
    between = (1 + 1 / m1) * b
    observed = np.where(between == 0, 1, u / (u + between)) * c.df_complete * (1 - 2 / (c.df_complete + 3))
    observed = np.where(np.isinf(c.df_complete) | (u == 0), np.inf, observed)
    df = 1 / (1 / _satterthwaite(u + between, (between, m1 - 1)) + 1 / observed)
    return Variance(u, b, 0 * b, b / m1, c.df_complete if m1 == 1 else df)


def _partial(c: Components) -> Variance:
    """Reiter's (2003) equation (4), for partially synthetic data."""
    m3, u = c.copies[2], c.u_corrected
    copies = c.whole.w2 / m3
    df = np.minimum(c.df_complete, _satterthwaite(u + copies, (copies, m3 - 1)))
    return Variance(u, 0 * u, 0 * u, copies, df)


def _two_stage(c: Components) -> Variance:
    """Reiter's (2004) equations (8) and (9), for missing values imputed first and others then synthesized.

    Where the subtraction all but cancels the variance, (9) is near zero and the interval has no bounds. So the df is
    at least m1 - 1, which is the least that Rubin's rule can give.
    """
    m1, _, m3 = c.copies
    if m1 == 1 or m3 == 1:
        return _missing(c) if m3 == 1 else _partial(c)
    b, u = c.whole.b, c.u_corrected
    negative = u + (1 + 1 / m1) * b - c.whole.w2 / m3 < 0
    within = np.where(negative, 0, c.whole.w2 / m3)
    df = _satterthwaite(u + (1 + 1 / m1) * b - within, ((1 + 1 / m1) * b, m1 - 1), (within, m1 * (m3 - 1)))
    floored = (df < np.minimum(m1 - 1, c.df_complete)) & (within > 0)
    df = np.minimum(c.df_complete, np.maximum(m1 - 1, df))
    return Variance(u, b - within, 0 * b, b / m1, df, negative, floored)


def _full(c: Components) -> Variance:
    """Raghunathan, Reiter and Rubin (2003). A negative variance is replaced by the mean within-copy one."""
    m1, b, u = c.copies[0], c.whole.b, c.u_corrected
    total = (1 + 1 / m1) * b - u
    negative = total <= 0
    df = np.where(negative, m1 - 1, _satterthwaite(total, ((1 + 1 / m1) * b, m1 - 1)))
    return Variance(np.where(negative, u, b - u), 0 * b, 0 * b, np.where(negative, 0, b / m1), df, negative)


RULES: dict[str, Callable[[Components], Variance]] = {
    "census": _census,
    "si-reiter": _si_reiter,
    "missing": _missing,
    "partial": _partial,
    "two-stage": _two_stage,
    "full": _full,
}
CENSUS_RULES = ("census", "si-reiter")


def check_rule(rule: str) -> None:
    if rule not in RULES:
        raise InputError(f"There is no rule {rule!r}. {suggest(rule, RULES)}")


def combine(rule: str, components: Components) -> Variance:
    """The total variance and its degrees of freedom under the named rule."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return RULES[rule](components)
