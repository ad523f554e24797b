"""Whether the imputation chains have forgotten where they started."""

import numpy as np
from scipy.special import fdtrc

_FALSE_ALARMS = 0.001
_MIN_SWEEPS = 3


def unmixed_columns(traces: dict[str, list[list[float]]], same_records: bool) -> list[str]:
    """`traces` has a list of sweeps for each chain. Chains on different subsamples may differ without fault."""
    return [name for name, chains in traces.items() if _has_not_mixed(np.array(chains), same_records)]


def _has_not_mixed(chains: np.ndarray, same_records: bool) -> bool:
    """A two-way analysis of variance: chains that stay apart, or that all drift the same way."""
    chains = chains[:, chains.shape[1] // 4 :]
    count, sweeps = chains.shape
    if count < 2 or sweeps < _MIN_SWEEPS or not np.isfinite(chains).all():
        return False
    by_chain, by_sweep = chains.mean(axis=1, keepdims=True), chains.mean(axis=0)
    freedom = (count - 1) * (sweeps - 1)
    noise = np.square(chains - by_chain - by_sweep + chains.mean()).sum() / freedom
    if noise <= 1e-20 * np.square(chains).mean():
        return False
    # Neighbouring sweeps of a healthy chain are alike too, which can triple the spread between chains.
    apart = fdtrc(count - 1, freedom, sweeps * by_chain.var(ddof=1) / noise / 3) if same_records else 1
    drifting = fdtrc(sweeps - 1, freedom, count * by_sweep.var(ddof=1) / noise)
    return bool(min(apart, drifting) < _FALSE_ALARMS)
