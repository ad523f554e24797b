"""Fitting one model on plain arrays."""

import numpy as np

from censussyn.models import METHODS
from censussyn.models.protocol import Rows, Target
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

STREAM = Stream.from_seed(0)
NUMBER = Column("number", "number")


def category(levels):
    return Column("category", "category", tuple(map(str, range(levels))))


def problem(columns, *values, **settings):
    """The first column is the target."""
    rows = Rows(np.column_stack(values).astype(float), np.arange(len(values[0])), np.arange(len(values[0])))
    return Target(tuple(columns), 0, tuple(range(1, len(columns))), **settings), rows


def fit(method, target, rows, posterior=None):
    model = METHODS[method](target, rows)
    return model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), posterior)
