"""How many records each stratum gives to the sample."""

import numpy as np

from censussyn.errors import InputError, private
from censussyn.sampling.strata import Strata
from censussyn.spec.model import SampleSpec


def allocate(sample: SampleSpec, strata: Strata) -> np.ndarray:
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
    sizes, remainders = np.divmod(total * shares, shares.sum())
    sizes[np.argsort(-remainders, kind="stable")[: total - sizes.sum()]] += 1
    return sizes


def _some(items: list[str]) -> str:
    return private("; ".join(items[:5])) + (f" and {len(items) - 5:,} more" if len(items) > 5 else "")


def listed_sizes(sizes: dict[str, int], labels: list[str], key: str) -> np.ndarray:
    problems = []
    if unknown := sorted(sizes.keys() - set(labels)):
        problems.append(f"{key}: there is no stratum {_some(unknown)}. The strata are {_some(labels)}.")
    if absent := [label for label in labels if label not in sizes]:
        problems.append(f"{key}: every stratum needs a size. Add {_some(absent)}.")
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
        + text.format(_some([f"{strata.labels[h]}: {sizes[h]:,} of {population[h]:,}" for h in np.flatnonzero(faulty)]))
        for text, faulty in faults.items()
        if faulty.any()
    ]
    if problems:
        raise InputError(*problems)
