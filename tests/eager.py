"""The census rule written out from its formulas, on whole copies in memory. It shares no code with the product."""

import numpy as np


def mean_squares(x):
    by_i, by_l = x.mean(axis=2), x.mean(axis=(1, 2))
    return by_l.var(ddof=1), by_i.var(axis=1, ddof=1).mean(), x.var(axis=2, ddof=1).mean()


def regression(copies, shape, design):
    """Estimate, standard error and df of each coefficient. `design(copy)` gives y, X and who is in the domain."""
    fits = []
    for copy in copies:
        y, x, inside = (np.asarray(part, dtype=float) for part in design(copy))
        w = copy._weight.to_numpy() * inside
        bread = np.linalg.inv(x.T @ (x * w[:, None]))
        fits.append((bread @ x.T @ (w * y), bread, x, y, w, inside))
    pooled = np.mean([fit[0] for fit in fits], axis=0)
    influence = np.array([(x * (w * (y - x @ pooled))[:, None]) @ bread for _, bread, x, y, w, _ in fits])
    df = np.mean([inside.sum() - copies[0]._stratum[inside > 0].nunique() for *_, inside in fits])
    return [
        (pooled[k], *census_rule(np.array([fit[0][k] for fit in fits]), influence[..., k], copies[0], shape, df))
        for k in range(len(pooled))
    ]


def census_rule(estimates, influence, sample, shape, df_design):
    m1, m2, m3 = shape
    b, w1, _ = mean_squares(estimates.reshape(shape))
    sampling = unknown = c2 = 0
    c1 = -w1 / m2
    for rows in sample.reset_index().groupby("_stratum").indices.values():
        f, z = 1 / sample._weight.iloc[rows[0]], influence[:, rows]
        _, w1_h, w2_h = mean_squares(z.sum(axis=1).reshape(shape))
        noise = w1_h + (1 - 1 / m3) * w2_h
        sampling += (1 - f) * (len(rows) * z.var(axis=1, ddof=1).mean() - noise)
        unknown += f * noise
        c1 += (2 * f - 1) * w1_h
        c2 += (2 * f - 1) * (1 - 1 / m3) * w2_h
    total = max(0, sampling) + unknown + max(0, b - w1 / m2) + b / m1
    spread = ((1 + 1 / m1) * b) ** 2 / (m1 - 1) + c1**2 / (m1 * (m2 - 1)) + c2**2 / (m1 * m2 * (m3 - 1))
    return np.sqrt(total), 1 / (min(1 / (m1 - 1), spread / total**2) + 1 / df_design)
