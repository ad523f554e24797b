"""Convergence diagnostics: rank-normalized split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

MIXED_R_HAT, MIXED_DRAWS = 1.05, 100


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective sample size of each cell, from an array of cells by chains by draws.

    R-hat is the larger of that of the draws and that of the folded draws, their distances from the median.
    """
    cells, length = len(draws), draws.shape[2] // 2
    halves = draws[..., : 2 * length].reshape(cells, -1, length)
    scores = _normal_scores(halves)
    folded = _normal_scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    (within, total), (folded_within, folded_total) = _variances(scores), _variances(folded)

    size = next_fast_len(2 * length)
    spectrum = rfft(scores - scores.mean(axis=2, keepdims=True), size)
    covariances = irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, : length // 2 * 2] / length
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    # Geyer's initial monotone sequence.
    pairs = np.minimum.accumulate(correlations.reshape(cells, -1, 2).sum(axis=2), axis=1).clip(0)
    effective = halves[0].size / np.maximum(2 * pairs.sum(axis=1) - 1, 1 / np.log10(halves[0].size))
    return np.sqrt(np.maximum(total / within, folded_total / folded_within)), effective


def _normal_scores(halves: np.ndarray) -> np.ndarray:
    flat = halves.reshape(len(halves), -1)
    scores, count = np.empty_like(flat), flat.shape[1]
    np.put_along_axis(scores, flat.argsort(axis=1), ndtri((np.arange(count) + 5 / 8) / (count + 1 / 4))[None], axis=1)
    return scores.reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The within-chain variance, and the estimate of the posterior variance that adds the between-chain part."""
    within, length = scores.var(axis=2, ddof=1).mean(axis=1), scores.shape[2]
    return within, within * (length - 1) / length + scores.mean(axis=2).var(axis=1, ddof=1)
