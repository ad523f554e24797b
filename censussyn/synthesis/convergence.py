"""A convergence diagnostic for the chained equations of step 1.

Each column's trace is a table of c chains by s sweeps, after a burn-in of the first quarter. A two-way analysis of
variance without replication tests its two main effects against the residual mean square, which has (c - 1)(s - 1)
degrees of freedom. A chain effect means that the chains stay apart, and a sweep effect that they drift together.
Comparing the variance between chains with that within them follows Gelman and Rubin (1992), but this is not their
R-hat. Sweeps are autocorrelated, so the p-values are only a guide.

Columns that repeat each other stay at their first draws, which are sound, and leave next to no residual. So an effect
must also be large. Traces are in standard errors of a mean of independent draws, which gives the yardstick.
"""

import numpy as np
from scipy.special import chdtrc, fdtrc

_SIGNIFICANCE_LEVEL = 0.001
_MIN_SWEEPS = 3
_LEAST_DRIFT = 0.25


def unmixed_columns(traces: dict[str, list[list[float]]], same_records: bool) -> list[str]:
    """The columns whose chains have not converged. `traces` has, for each column and chain, a value for each sweep.

    Unless the chains ran on the `same_records`, they may differ without fault, and only drift is tested.
    """
    return [name for name, chains in traces.items() if _has_not_mixed(np.array(chains), same_records)]


def _has_not_mixed(chains: np.ndarray, same_records: bool) -> bool:
    """Whether the chains stay apart, or all drift the same way."""
    chains = chains[:, chains.shape[1] // 4 :]
    count, sweeps = chains.shape
    if count < 2 or sweeps < _MIN_SWEEPS or not np.isfinite(chains).all():
        return False
    by_chain, by_sweep = chains.mean(axis=1, keepdims=True), chains.mean(axis=0)
    residual_df = (count - 1) * (sweeps - 1)
    mean_square = np.square(chains - by_chain - by_sweep + chains.mean()).sum() / residual_df
    if mean_square <= 1e-20 * np.square(chains).mean():
        return False
    # Neighbouring sweeps of a healthy chain are alike too, which can triple the spread between chains.
    p_apart = fdtrc(count - 1, residual_df, sweeps * by_chain.var(ddof=1) / mean_square / 3) if same_records else 1
    p_drifting = fdtrc(sweeps - 1, residual_df, count * by_sweep.var(ddof=1) / mean_square)
    p_by_chance = chdtrc(count - 1, (count - 1) * by_chain.var(ddof=1))
    are_apart = max(p_apart, p_by_chance) < _SIGNIFICANCE_LEVEL
    return bool(are_apart or (p_drifting < _SIGNIFICANCE_LEVEL and np.ptp(by_sweep) > _LEAST_DRIFT))
