"""Holan et al.'s sampler in plain NumPy, step by step as the paper gives it, with its three corrections.

It shares no code with the product, so it serves both as the baseline for speed and as an independent answer.
"""

import numpy as np
import pandas as pd

ALPHA, BETA, TAU, KAPPA = 3.0, 0.1, 0.01, 0.01


def _levels(y: np.ndarray, sigma2: np.ndarray, xi: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Forward filtering and backward sampling, for all series at once."""
    means, variances, steps = np.empty_like(y), np.empty_like(y), xi * sigma2
    means[0], variances[0] = y[0], sigma2
    for t in range(1, len(y)):
        gain = (variances[t - 1] + steps) / (variances[t - 1] + steps + sigma2)
        means[t], variances[t] = means[t - 1] + gain * (y[t] - means[t - 1]), gain * sigma2
    theta, noise = np.empty_like(y), random.standard_normal(y.shape)
    theta[-1] = means[-1] + np.sqrt(variances[-1]) * noise[-1]
    for t in range(len(y) - 2, -1, -1):
        gain = variances[t] / (variances[t] + steps)
        theta[t] = means[t] + gain * (theta[t + 1] - means[t]) + np.sqrt(gain * steps) * noise[t]
    return theta


def sample(table: pd.DataFrame, iterations: int, seed: int) -> np.ndarray:
    """The second half of the draws of a wide table's suppressed quarters, in the table's order."""
    figures = table.drop(columns=["year", "quarter"]).apply(pd.to_numeric, errors="coerce").to_numpy(float)
    years, count, random = figures.reshape(-1, 5, figures.shape[1]), figures.shape[1] - 1, np.random.default_rng(seed)
    y = years[:, :4, 1:].reshape(-1, count).copy()
    hidden, length = np.isnan(y), len(y)
    y = np.where(hidden, np.nanmean(y, axis=0), y)
    h = np.vstack([np.eye(4 * count), np.kron(np.eye(4), np.ones(count)), np.kron(np.ones(4), np.eye(count))])
    published = [np.concatenate([year[:4, 1:].ravel(), year[:4, 0], year[4, 1:]]) for year in years]
    sigma2, xi, draws = y.var(axis=0), np.full(count, 0.05), []
    for _ in range(iterations):
        theta = _levels(y, sigma2, xi, random)
        steps = np.square(np.diff(theta, axis=0)).sum(axis=0)
        xi = (BETA + steps / sigma2 / 2) / random.standard_gamma(ALPHA + (length - 1) / 2, count)
        rate = KAPPA + np.square(y - theta).sum(axis=0) / 2 + steps / xi / 2
        sigma2 = rate / random.standard_gamma(TAU + (2 * length - 1) / 2, count)
        covariance = (h * np.tile(sigma2, 4)) @ h.T
        for year, z in enumerate(published):
            quarters, seen = slice(4 * year, 4 * year + 4), np.flatnonzero(~np.isnan(z))
            if len(missing := np.flatnonzero(hidden[quarters])):
                mean, across = h @ theta[quarters].ravel(), covariance[np.ix_(missing, seen)]
                gain = across @ np.linalg.pinv(covariance[np.ix_(seen, seen)], 1e-11, hermitian=True)
                values, vectors = np.linalg.eigh(covariance[np.ix_(missing, missing)] - gain @ across.T)
                noise = vectors @ (np.sqrt(values.clip(0)) * random.standard_normal(len(values)))
                y[quarters].flat[missing] = mean[missing] + gain @ (z[seen] - mean[seen]) + noise
        draws.append(y[hidden])
    return np.array(draws[iterations // 2 :])
