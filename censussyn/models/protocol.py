"""What every conditional model provides. A fit is a reduction, so no task needs the whole census."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from censussyn.models.blocks import Blocks, ColumnBlock, side_by_side
from censussyn.randomness import Stream
from censussyn.spec.columns import Column

Statistics = Any
"""What a model keeps of some records. Each model has a type of its own, which only its `merge` and `finish` read."""


@dataclass(frozen=True, repr=False)
class Rows:
    """Some rows of a block. Categories are held as their codes."""

    values: np.ndarray
    """The whole block: a float row for each record. It is held by columns, since every loop goes down one."""
    records: np.ndarray
    """The census record number of each row of the block."""
    index: np.ndarray
    """The rows that are meant."""
    substitutes: dict[int, np.ndarray] = field(default_factory=dict)
    """Values that `column` gives in place of the block's own."""
    share: float = 1.0
    """The records that this fit sees in all its blocks, as a share of those that the model's last fit will see."""
    added: Blocks = ()
    """The rest of `Target.columns`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "values", np.asfortranarray(self.values, float))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def blocks(self) -> Blocks:
        return side_by_side(ColumnBlock(self.values.T, self.index), *self.added)

    def column(self, position: int) -> np.ndarray:
        if position in self.substitutes:
            return self.substitutes[position]
        for columns, index in (ColumnBlock(self.values.T, self.index), *self.added):
            if position < len(columns):
                return columns[position].take(index)
            position -= len(columns)
        raise IndexError("The rows have no such column.")

    def widened(self, columns: np.ndarray) -> "Rows":
        """With more columns, each given as a row."""
        return replace(self, added=(*self.added, ColumnBlock(columns, np.arange(len(self)))))

    def with_column(self, position: int, values: np.ndarray) -> "Rows":
        return replace(self, substitutes=self.substitutes | {position: values})

    def take(self, which: np.ndarray | slice) -> "Rows":
        if isinstance(which, np.ndarray) and which.dtype == bool:
            which = np.flatnonzero(which)  # a mask is several times slower, for each array
        substitutes = {at: values[which] for at, values in self.substitutes.items()}
        added = tuple(ColumnBlock(columns, index[which]) for columns, index in self.added)
        return Rows(self.values, self.records, self.index[which], substitutes, self.share, added)

    def uniforms(self, stream: Stream) -> np.ndarray:
        return stream.uniforms(self.records[self.index])

    def at_most(self, count: int, stream: Stream) -> "Rows":
        """A random subset of about `count` rows."""
        return self if len(self) <= count else self.take(self.uniforms(stream)[0] < count / len(self))


@dataclass(frozen=True)
class WantedMargins:
    """The tables of a column that its model should keep. Columns are given by their positions."""

    automatic: bool = True
    """Whether to keep its table by each predictor, and by each pair in `crossed`."""
    crossed: tuple[tuple[int, int], ...] = ()
    asked: tuple[tuple[int, ...], ...] = ()


@dataclass(frozen=True)
class Target:
    """The column to model, and what may be used to predict it."""

    columns: tuple[Column, ...]
    position: int
    predictors: tuple[int, ...]
    min_leaf: int = 10
    smooth: bool = False
    """Whether a draw must be kept from being another record's exact value."""
    low: float = -math.inf
    high: float = math.inf
    """The declared bounds. Cutting a regression's draws at the observed range would bias them."""
    rough: bool = False
    """Whether the draws are only a chain's early guesses, so that speed matters more than faint effects."""
    thorough: bool = False
    """Whether the release has so many of the column's gaps that a faint error in their model would show."""
    prune: bool = True
    """Whether a tree's split must beat chance."""
    replacing: bool = False
    """Whether the model is step 3's."""
    later: tuple[int, ...] = ()
    """The categories that are replaced after this column. Their true values may shape a model, but never a draw."""
    margins: WantedMargins = WantedMargins()
    limits: tuple[int, int] | None = None
    """The columns that hold the least and the greatest value that the rules leave for each record."""
    reference: int | None = None
    """The column that holds the reference person's value, which is unknown for that person."""
    role: int | None = None
    """The column of labels that tells the members of a household apart."""
    points: tuple[float, ...] | None = None
    """The values of a number that is calibrated value by value."""
    census_scale: float = 1.0
    """The records that the model will be fitted on, for each one in its subsample."""

    @property
    def column(self) -> Column:
        return self.columns[self.position]

    def with_column(self, column: Column) -> "Target":
        return replace(self, columns=(*self.columns[: self.position], column, *self.columns[self.position + 1 :]))


class Sampler(Protocol):
    """A model with its parameters fixed."""

    def draw(self, rows: Rows, stream: Stream) -> np.ndarray:
        """A value for each row, which depends on that row and its `rows.uniforms(stream)` alone."""


class Model(Protocol):
    """A model whose shape is settled, ready to learn its parameters block by block."""

    def summarize(self, rows: Rows, keep: np.ndarray) -> Statistics:
        """`keep` marks a random subset of the rows, bounded over the census, whose values may be stored."""

    def merge(self, first: Statistics, second: Statistics) -> Statistics: ...

    def finish(self, summary: Statistics, posterior: np.random.Generator | None) -> Sampler:
        """Draw the parameters from their posterior or, given no generator, take point estimates."""


def refined(model: Model, summary: Statistics) -> Model:
    """The model that a first pass leaves for a second. Most need only one, and have no method `refined`."""
    return model.refined(summary) if hasattr(model, "refined") else model


def prepared(sampler: Sampler, rows: Rows) -> Sampler:
    """A sampler for these rows alone, as they are now. A tree's has then done all that needs no random number."""
    return sampler.prepared(rows) if hasattr(sampler, "prepared") and len(rows) else sampler


Method = Callable[[Target, Rows], Model]
"""Settles a model's shape from a bounded random sample of the records that it will be fitted on."""
