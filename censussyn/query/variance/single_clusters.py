"""The treatments of a stratum with one sampled unit, whose own variance can't be estimated.

With `z` that unit's weighted total of an estimate's linearized values, the stratum adds to the design variance:

- `adjust`: `(1 - f) z^2`, as if the stratum's mean were 0;
- `average`: the mean of what the domain's other strata add;
- `certainty`: nothing.

These are the options of the same names in R's survey 4.1. A stratum whose population is one unit needs none.
"""

import numpy as np

from censussyn.errors import InputError, suggest
from censussyn.query.source import Design

NOTES = {
    "adjust": "a stratum has one cluster, whose total is taken about zero, so the interval may be too wide",
    "average": "a stratum has one cluster, and is given the other strata's average variance",
    "certainty": "a stratum has one cluster, and adds no variance, so the interval may be too narrow",
}


def check_treatment(treatment: str) -> None:
    if treatment not in NOTES:
        raise InputError(f"There is no treatment {treatment!r} for a single cluster. {suggest(str(treatment), NOTES)}")


def single(design: Design) -> np.ndarray:
    """Whether each stratum has one sampled unit, out of more than one."""
    return (design.units == 1) & (design.fractions < 1)


def centring(design: Design) -> np.ndarray:
    """The multiple of each stratum's squared total that is taken from its sum of squares: `1/(n - 1)` as a rule."""
    return np.where(single(design) & (design.single_cluster == "adjust"), 0, design.inflation / design.units)
