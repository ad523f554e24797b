"""Split R-hat and effective sample size, on normal scores of ranks (Vehtari et al. 2021)."""

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

MIXED_R_HAT, MIXED_DRAWS = 1.05, 100


def mixing(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each cell of cells by chains by draws. R-hat is the worse of the values' and of their distances'."""
    cells, length = len(draws), draws.shape[2] // 2
    halves = draws[..., : 2 * length].reshape(cells, -1, length)
    scores = _scores(halves)
    distances = _scores(np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True)))
    (within, total), (far_within, far_total) = _variances(scores), _variances(distances)

    size = next_fast_len(2 * length)
    spectrum = rfft(scores - scores.mean(axis=2, keepdims=True), size)
    covariances = irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), size)[:, : length // 2 * 2] / length
    correlations = 1 - (within[:, None] - covariances) / total[:, None]
    correlations[:, 0] = 1
    # Geyer's initial monotone sequence.
    pairs = np.minimum.accumulate(correlations.reshape(cells, -1, 2).sum(axis=2), axis=1).clip(0)
    effective = halves[0].size / np.maximum(2 * pairs.sum(axis=1) - 1, 1 / np.log10(halves[0].size))
    return np.sqrt(np.maximum(total / within, far_total / far_within)), effective


def _scores(halves: np.ndarray) -> np.ndarray:
    flat = halves.reshape(len(halves), -1)
    scores, count = np.empty_like(flat), flat.shape[1]
    np.put_along_axis(scores, flat.argsort(axis=1), ndtri((np.arange(count) + 5 / 8) / (count + 1 / 4))[None], axis=1)
    return scores.reshape(halves.shape)


def _variances(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and with what lies between them."""
    within, length = scores.var(axis=2, ddof=1).mean(axis=1), scores.shape[2]
    return within, within * (length - 1) / length + scores.mean(axis=2).var(axis=1, ddof=1)
