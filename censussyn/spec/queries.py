"""A query written as data: in a specification, on the command line or for a deployment."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Estimator = Literal["mean", "total", "proportion", "ratio", "median", "quantile", "crosstab", "ols", "logit", "poisson"]


class Query(BaseModel):
    model_config = ConfigDict(extra="forbid")

    estimator: Estimator
    target: str | list[str]
    """A column, an expression or a formula; two of them for a ratio or a table."""
    by: list[str] | str = []
    where: str | None = None
    rule: str | None = None
    level: float = 0.95
    details: bool = False
    q: list[float] | float | None = None
    share: Literal["cell", "row", "column"] | None = None
    contrast: list[str] | str = []
