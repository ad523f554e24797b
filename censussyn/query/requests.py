"""A query written as data, for the command line and for deployments."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from censussyn.query.estimators import Queryable
from censussyn.query.results import Estimates
from censussyn.spec.model import Names

Estimator = Literal["mean", "total", "proportion", "ols"]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid")

    estimator: Estimator
    target: str
    """A column, an expression or a formula."""
    by: Names = []
    where: str | None = None
    rule: str | None = None
    level: float = 0.95
    details: bool = False

    def build(self, release: Queryable) -> Estimates:
        options = self.model_dump(include={"by", "where", "rule", "level", "details"})
        return getattr(release, self.estimator)(self.target, **options)
