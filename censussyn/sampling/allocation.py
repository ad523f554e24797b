"""Allocating the sample to strata: the sizes n_h of Si and Reiter's section 4.2.

Proportional allocation has n_h = n N_h / N, and equal allocation n_h = n / H. Both are rounded by largest remainders,
so that they sum to n. A sampling fraction f gives n_h = f N_h, rounded to the nearest whole number.
"""

import numpy as np

from censussyn.errors import InputError, private
from censussyn.sampling.strata import Strata
from censussyn.spec.model import SampleSpec


def allocate(sample: SampleSpec, strata: Strata) -> np.ndarray:
    """The sample size of each stratum."""
    population = strata.population
    if sample.fraction is not None:
        sizes = np.floor(sample.fraction * population + 0.5).astype(np.int64)
    elif isinstance(sample.size, dict):
        sizes = listed_sizes(sample.size, strata.labels, "sample.size")
    else:
        assert sample.size is not None
        if sample.size > population.sum():
            raise InputError(
                f"sample.size: a sample of {sample.size:,} is larger than the census, "
                f"which has {population.sum():,} records."
            )
        shares = population if sample.allocation == "proportional" else np.ones_like(population)
        sizes = _largest_remainders(sample.size, shares)
    if sample.min_per_stratum:
        sizes = np.maximum(sizes, np.minimum(sample.min_per_stratum, population))
    _check(sizes, strata)
    return sizes


def _largest_remainders(total: int, shares: np.ndarray) -> np.ndarray:
    """Whole numbers that sum to `total`, in proportion to `shares`."""
    sizes, remainders = np.divmod(total * shares, shares.sum())
    sizes[np.argsort(-remainders, kind="stable")[: total - sizes.sum()]] += 1
    return sizes


def _first_few(items: list[str]) -> str:
    return private("; ".join(items[:5])) + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def listed_sizes(sizes: dict[str, int], labels: list[str], key: str) -> np.ndarray:
    """The sizes that the specification's `key` gives by label, in the order of `labels`."""
    problems = []
    if unknown := sorted(sizes.keys() - set(labels)):
        problems.append(f"{key}: there is no stratum {_first_few(unknown)}. The strata are {_first_few(labels)}.")
    if absent := [label for label in labels if label not in sizes]:
        problems.append(f"{key}: every stratum needs a size. Add {_first_few(absent)}.")
    if problems:
        raise InputError(*problems)
    return np.array([sizes[label] for label in labels], dtype=np.int64)


def _check(sizes: np.ndarray, strata: Strata) -> None:
    population = strata.population
    faults = {
        "the sample is larger than its stratum in {}. Ask for fewer records, or use a fraction.": (
            (sizes > population) & (population > 1)
        ),
        "a variance needs 2 sampled records in each stratum, and there are fewer in {}. "
        "Set min_per_stratum = 2, take a larger sample, or use fewer strata.": (sizes < 2) & (population > 1),
        "a stratum of one record is too small for a variance, and singles that record out: {}. "
        "Merge it with another, or use fewer strata.": population == 1,
    }
    problems = [
        "sample: "
        + text.format(
            _first_few([f"{strata.labels[h]}: {sizes[h]:,} of {population[h]:,}" for h in np.flatnonzero(faulty)])
        )
        for text, faulty in faults.items()
        if faulty.any()
    ]
    if problems:
        raise InputError(*problems)
