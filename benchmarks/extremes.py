"""What hiding the sparse tails costs a total, and what it leaves an intruder. docs/risk.md has the results."""

from collections.abc import Callable

import numpy as np

from censussyn.models.grid import Grid
from censussyn.planning.tails import Ends, P
from censussyn.spec.columns import Column
from censussyn.synthesis.extremes import _moved

CENSUSES, SEEDS, FRACTION, FREE = 20, 25, 0.1, (-np.inf, np.inf)
SHAPES = {
    "Lognormal, sigma 0.7": lambda rng, count: rng.lognormal(10, 0.7, count),
    "Lognormal, sigma 1.5": lambda rng, count: rng.lognormal(10, 1.5, count),
    "Pareto, alpha 2.5": lambda rng, count: 1e4 * (1 + rng.pareto(2.5, count)),
    "Pareto, alpha 1.5": lambda rng, count: 1e4 * (1 + rng.pareto(1.5, count)),
}


def measure(shape: Callable[[np.random.Generator, int], np.ndarray], count: int) -> str:
    rng, errors, in_standard_errors, ratios, moved = np.random.default_rng(0), [], [], [], []
    for _ in range(CENSUSES):
        values = shape(rng, count).round()
        ends, grid = Ends.of(values), Grid.of(Column("x", "integer", decimals=0), values[:500])
        tails, total, standard_error = ends.tails(FREE), values.sum(), values.std() * np.sqrt(count / FRACTION - count)
        moved.append(sum(tail.counts.sum() for tail in tails))
        for _ in range(SEEDS):
            drawn = [(tail, _moved(tail, grid, rng)) for tail in tails]
            error = sum(tail.side * tail.counts @ (its - tail.values) for tail, its in drawn)
            errors.append(error / total)
            in_standard_errors.append(error / standard_error)
            ratios += [its[0] / tail.values[0] for tail, its in drawn if tail.side == 1]
    hits = max(np.mean(np.abs(factor * np.array(ratios) - 1) < P) for factor in np.geomspace(0.4, 2.5, 100))
    spread, scaled = (np.sqrt(np.mean(np.square(its))) for its in (errors, in_standard_errors))
    return f"{np.median(moved):.0f} | {np.mean(errors):+.3%} | {spread:.3%} | {scaled:.2f} | {hits:.0%}"


if __name__ == "__main__":
    for name, shape in SHAPES.items():
        for count in (10_000, 1_000_000):
            print(f"| {name} | {count:,} | {measure(shape, count)} |")
