"""The Gibbs sampler's compiled loop, for the model of Holan et al. (2010), Section 3.1.

Each series follows the local level model, their equation (1), with the signal-to-noise ratio xi:

    y[t] = theta[t] + noise,  of variance sigma²
    theta[t] = theta[t-1] + step,  of variance xi sigma²

Given theta, the suppressed cells are normal, conditional on the published cells and sums: equations (2)-(4). Three
corrections to the text are needed to reproduce the paper's own Tables 3 and 4:

1. The sign in (3) is plus.
2. The first sum in the update of kappa, the scale of sigma²'s full conditional, has the factor 0.5.
3. The prior on the first level is flat. The paper's variance, R = 1e10, is not vague for figures in the millions.

The prior of sigma² is also scaled to each series and truncated above, and seasonal effects are optional.

The paper draws the cells by a pseudo-inverse. Here they move along one direction at a time that keeps every sum, which
lets them respect limits too. The cells and sigma² are drawn with theta integrated out, which has the same posterior and
mixes faster. Theta is then drawn by forward filtering and backward sampling, and xi given theta.
"""

import math

import numpy as np
from numba import njit
from numpy.random import Generator

XI_SHAPE, XI_SCALE = 3.0, 0.1
VAGUE = 0.01
"""The shape of sigma²'s prior, and its scale in units of the series' own spread."""
_FLAT = 1e-9


@njit(nogil=True, cache=True, error_model="numpy")
def truncated_normal(random: Generator, low: float, high: float) -> float:
    """A standard normal draw between `low` and `high`, by rejection (Robert 1995)."""
    sign = 1.0
    if high < -low:
        sign, low, high = -1.0, -high, -low
    if low < 0.25 and high - low > 2:
        while True:
            value = random.standard_normal()
            if low <= value <= high:
                return sign * value
    nearest = max(low, 0.0)
    if nearest * (high - low) > 1:
        rate = (low + math.sqrt(low * low + 4)) / 2
        while True:
            value = low + random.standard_exponential() / rate
            if value <= high and (value - rate) ** 2 <= 2 * random.standard_exponential():
                return sign * value
    while True:
        value = low + (high - low) * random.random()
        if (value - nearest) * (value + nearest) <= 2 * random.standard_exponential():
            return sign * value


@njit(nogil=True, cache=True, error_model="numpy")
def gamma_above(random: Generator, shape: float, least: float) -> float:
    """A draw from the gamma distribution of scale 1, truncated below at `least`, by rejection."""
    if least < shape + 1:
        while True:
            value = random.standard_gamma(shape)
            if value >= least:
                return value
    slope = max(0.0, shape - 1) / least
    while True:
        excess = random.standard_exponential() / (1 - slope)
        if slope * excess - (shape - 1) * math.log1p(excess / least) <= random.standard_exponential():
            return least + excess


@njit(nogil=True, cache=True, error_model="numpy", inline="always")
def _filter(seen: np.ndarray, gaps: np.ndarray, xi: float, variances: np.ndarray, gains: np.ndarray) -> None:
    """In units of sigma²: each level's variance given the past and the next level, and its gain from the next."""
    precision = 0.0
    for t in range(len(seen)):
        link = 1 / (xi * gaps[t])
        precision += seen[t]
        variances[t] = 1 / (precision + link)
        gains[t] = link * variances[t]
        precision *= gains[t]


@njit(nogil=True, cache=True, error_model="numpy", inline="always")
def _smooth(values: np.ndarray, variances: np.ndarray, gains: np.ndarray, levels: np.ndarray) -> None:
    """Fill `levels` with the posterior means of theta, by a forward pass and then a backward one."""
    carried = 0.0
    for t in range(len(values)):
        levels[t] = values[t] + carried
        carried = levels[t] * gains[t]
    later = 0.0
    for t in range(len(values) - 1, -1, -1):
        later = levels[t] = levels[t] * variances[t] + gains[t] * later


@njit(nogil=True, cache=True, error_model="numpy")
def _draw_effects(
    random: Generator, y: np.ndarray, centre: float, present: np.ndarray, levels: np.ndarray, season_of: np.ndarray,
    sigma2: float, ratio: float, effects: np.ndarray, sums: np.ndarray,
) -> float:  # fmt: skip
    """Draws the seasons' effects in place, and returns a new ratio of their variance to sigma²."""
    seasons, mean, squares = len(effects), 0.0, 0.0
    for season in range(seasons):
        sums[0, season] = sums[1, season] = 0.0
    for t in range(len(y)):
        sums[0, season_of[t]] += present[t]
        sums[1, season_of[t]] += present[t] * (y[t] - centre - levels[t])
    for season in range(seasons):
        weight = 1 / (sums[0, season] + 1 / ratio)
        effects[season] = weight * sums[1, season] + math.sqrt(sigma2 * weight) * random.standard_normal()
        mean += effects[season] / seasons
    # The level's flat prior takes up their mean, which is so left with its own prior.
    shift = math.sqrt(sigma2 * ratio / seasons) * random.standard_normal() - mean
    for season in range(seasons):
        effects[season] += shift
        squares += effects[season] ** 2
    return (1 + squares / sigma2) / (2 * random.standard_gamma((1 + seasons) / 2))


def run_chain(
    random: Generator, start: np.ndarray, spreads: np.ndarray, gaps: np.ndarray, season_of: np.ndarray, seasons: int,
    series: np.ndarray, times: np.ndarray, starts: np.ndarray, moved: np.ndarray, weights: np.ndarray,
    cells: np.ndarray, lowest: np.ndarray, highest: np.ndarray, kept_at: np.ndarray, free: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """The free cells at the iterations `kept_at`. `gaps` has the time to each next period, and ends in infinity.

    `starts`, `moved` and `weights` hold the moves as sparse columns over `cells`. The first of those are modelled,
    with their `series` and `times`, and the rest only have limits.
    """
    # Array expressions stay out of the compiled loop, where they would take most of the time to compile.
    count, seen = len(start), 1.0 - np.isnan(start)
    firsts = np.searchsorted(series, np.arange(count + 1))
    sizes = np.diff(firsts)[series]
    rows = np.cumsum(sizes) - sizes - firsts[series]
    xi = XI_SCALE / random.standard_gamma(XI_SHAPE, count)
    return _iterate(
        random, np.nan_to_num(start), seen, seen.sum(axis=1), xi, spreads, gaps, season_of, np.zeros((count, seasons)),
        np.ones(count), series, times, firsts, rows, np.empty(sizes.sum()), starts, moved, weights, cells, lowest,
        highest, kept_at, free,
    )  # fmt: skip


@njit(nogil=True, cache=True, error_model="numpy")
def _iterate(
    random: Generator, y: np.ndarray, seen: np.ndarray, observations: np.ndarray, xi: np.ndarray, spreads: np.ndarray,
    gaps: np.ndarray, season_of: np.ndarray, effects: np.ndarray, effect_ratio: np.ndarray, series: np.ndarray,
    times: np.ndarray, firsts: np.ndarray, rows: np.ndarray, precision: np.ndarray, starts: np.ndarray,
    moved: np.ndarray, weights: np.ndarray, cells: np.ndarray, lowest: np.ndarray, highest: np.ndarray,
    kept_at: np.ndarray, free: np.ndarray,
) -> np.ndarray:  # fmt: skip
    """Among a series' hidden cells, `precision` is the precision matrix, and `pull` its product with the series."""
    (count, length), seasons = y.shape, effects.shape[1]
    pull, noise_precision, sums = np.empty(len(series)), np.empty(count), np.empty((2, seasons))
    variances, gains, levels = np.empty(length), np.empty(length), np.empty(length)
    values, present = np.empty(length), np.empty(length)
    draws, kept = np.empty((len(kept_at), len(free))), 0

    for iteration in range(kept_at[-1] + 1):
        for j in range(count):
            centre, shape, squares = 0.0, VAGUE + (observations[j] - 1 + seasons) / 2, 0.0
            for t in range(length):
                present[t] = seen[j, t]
                centre += y[j, t] / observations[j]
            for t in range(length):
                values[t] = present[t] * (y[j, t] - centre - (effects[j, season_of[t]] if seasons else 0.0))
            _filter(present, gaps, xi[j], variances, gains)
            _smooth(values, variances, gains, levels)
            for t in range(length):
                squares += values[t] * (values[t] - levels[t])
            for season in range(seasons):
                squares += effects[j, season] ** 2 / effect_ratio[j]
            rate, sigma2 = VAGUE * spreads[j, 0] ** 2 + max(squares, 0.0) / 2, spreads[j, 1] ** 2
            if iteration == 0:  # so that the chains start far apart
                sigma2 = min(sigma2, spreads[j, 0] ** 2 * math.exp(3 * random.standard_normal()))
            elif observations[j] + seasons > 1:
                sigma2 = rate / gamma_above(random, shape, rate / sigma2)

            error, steps = 0.0, 0.0
            for t in range(length - 1, -1, -1):
                error = gains[t] * error + math.sqrt(sigma2 * variances[t]) * random.standard_normal()
                levels[t] += error
                steps += (levels[t + 1] - levels[t]) ** 2 / gaps[t] if t + 1 < length else 0.0
            xi[j] = (XI_SCALE + steps / sigma2 / 2) / random.standard_gamma(XI_SHAPE + (length - 1) / 2)

            if seasons:
                effect_ratio[j] = _draw_effects(
                    random, y[j], centre, present, levels, season_of, sigma2, effect_ratio[j], effects[j], sums
                )
                for t in range(length):
                    values[t] = present[t] * (y[j, t] - centre - effects[j, season_of[t]])

            noise_precision[j] = 1 / sigma2
            _filter(present, gaps, xi[j], variances, gains)
            _smooth(values, variances, gains, levels)
            for a in range(firsts[j], firsts[j + 1]):
                pull[a] = (values[times[a]] - levels[times[a]]) / sigma2
            for t in range(length):
                values[t] = 0.0
            for a in range(firsts[j], firsts[j + 1]):
                values[times[a]] = 1
                _smooth(values, variances, gains, levels)
                for b in range(firsts[j], firsts[j + 1]):
                    precision[rows[a] + b] = (values[times[b]] - levels[times[b]]) * noise_precision[j]
                values[times[a]] = 0

        for move in range(len(starts) - 1):
            curvature, scale, slope, low, high, end = 0.0, 0.0, 0.0, -np.inf, np.inf, starts[move + 1]
            for k in range(starts[move], end):
                a, weight = moved[k], weights[k]
                down, up = min(lowest[a] - cells[a], 0.0) / weight, max(highest[a] - cells[a], 0.0) / weight
                low, high = max(low, min(down, up)), min(high, max(down, up))
                if a >= len(series):
                    continue
                scale += weight * weight * noise_precision[series[a]]
                curvature += weight * weight * precision[rows[a] + a]
                slope += weight * pull[a]
                for other in range(k + 1, end):
                    if moved[other] >= firsts[series[a] + 1]:
                        break
                    curvature += 2 * weight * weights[other] * precision[rows[a] + moved[other]]
            if curvature > _FLAT * scale:
                mean, spread = -slope / curvature, 1 / math.sqrt(curvature)
                step = mean + spread * truncated_normal(random, (low - mean) / spread, (high - mean) / spread)
                step = min(max(step, low), high)
            elif high - low < np.inf:
                step = low + (high - low) * random.random()
            else:
                continue
            for k in range(starts[move], end):
                a, change = moved[k], weights[k] * step
                cells[a] += change
                if a < len(series):
                    y[series[a], times[a]] = cells[a]
                    for b in range(firsts[series[a]], firsts[series[a] + 1]):
                        pull[b] += change * precision[rows[a] + b]

        if iteration == kept_at[kept]:
            for k in range(len(free)):
                draws[kept, k] = cells[free[k]]
            kept += 1
    return draws
