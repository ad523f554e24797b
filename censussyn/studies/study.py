"""What a simulation study is: a trial to repeat, and the figures that a paper printed for it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from censussyn.spec.model import Spec

Trial = Callable[[np.random.Generator], list[pd.DataFrame]]
"""Makes releases and returns tables whose rows have a `case` and an `estimand`.

An interval's row has `estimate`, `std_error`, `lower`, `upper`, `note` and `truth`. A test's has `p_value`.
"""

Printed = Mapping[tuple[str, str], Mapping[str, float]]
"""For a case and an estimand, the paper's value of some of the summary's columns."""


@dataclass(frozen=True)
class Study:
    trial: Trial
    repetitions: int
    """The number to run by default."""
    printed: Printed = field(default_factory=dict)
    printed_repetitions: int = 0
    """The number behind the paper's figures, which sets their Monte Carlo error."""
    per_trial: int = 1
    """The repetitions that one trial makes. They share its census and its fitted models."""
    remark: str = ""


def new_seed(random: np.random.Generator) -> str:
    return random.bytes(16).hex()


def specification(columns: Mapping[str, object], **tables: object) -> Spec:
    return Spec.model_validate({"columns": dict(columns)} | tables)


def with_sample(spec: Spec, **sample: object) -> Spec:
    return Spec.model_validate(spec.model_dump(exclude_unset=True) | {"sample": sample})


def least_squares(frame: pd.DataFrame, response: str, regressors: list[str]) -> np.ndarray:
    return np.linalg.lstsq(np.column_stack([np.ones(len(frame)), frame[regressors]]), frame[response])[0]
