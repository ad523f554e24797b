"""Setting each released record beside its true values, and beside a guess from its unchanged columns.

Every measure is taken on three files: the release; the same records with nothing replaced; and the guess.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from censussyn.assessment.scales import Scale
from censussyn.assessment.settings import Settings
from censussyn.errors import InputError
from censussyn.ingest.census import Census, Records
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.models import default_trees
from censussyn.models.protocol import Rows, Sampler, Target
from censussyn.models.two_part import TwoPart
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.spec.columns import MAX_LEVELS, NOT_APPLICABLE
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import complete
from censussyn.synthesis.step4_sample import SampledBlock

FILES = ("release", "nothing_replaced", "guess")
_GUESSES, _MIN_LEAF, _SOME_COPIES = 25, 20, 5

Guessers = dict[tuple[str, int], Sampler]
"""For each replaced column and each half of the census, a model that was fitted on the other half."""


@dataclass(frozen=True, repr=False)
class Case:
    """What is being assessed: a release, with the census, plan and models that it came from."""

    census: Census
    plan: Plan
    model_set: ModelSet
    release: Store
    settings: Settings
    scales: dict[str, Scale]

    @property
    def copies(self) -> int:
        return int(np.prod(self.release.copies))

    @property
    def some_copies(self) -> np.ndarray:
        """A few evenly spaced copies. Measures of one copy at a time are averaged over these."""
        return np.unique(np.linspace(0, self.copies - 1, _SOME_COPIES).round().astype(int))

    def outside_universe(self, name: str, values: np.ndarray) -> np.ndarray:
        """Where a skip pattern leaves the column out. Other columns decide that, so it discloses nothing here."""
        return (values == self.plan.logic.columns[name].absent) & (name in self.plan.logic.universes)

    def released(self, name: str, rows: range) -> np.ndarray:
        """A released column with the shape (copy, record), coded as the census is."""
        values, column = self.release.read(name, rows), self.plan.logic.columns[name]
        if column.categorical:
            codes = {label: code for code, label in enumerate(column.labels)}
            values = np.array([codes[label] for label in self.release.columns[name].labels], dtype=float)[values]
        elif column.partial:
            values = np.where(np.isnan(values), NOT_APPLICABLE, values)
        values = np.broadcast_to(values.astype(float, copy=False), (*self.release.copies, len(rows)))
        return values.reshape(self.copies, len(rows))


@dataclass(frozen=True, repr=False)
class Linked:
    """The confidential side of one block of the release."""

    rows: range
    numbers: np.ndarray
    design: dict[str, np.ndarray]
    original: dict[str, np.ndarray]
    """The true values, with the gaps filled once."""
    gaps: dict[str, np.ndarray]
    chosen: dict[str, np.ndarray]
    """For each replaced column, the records that are selected for replacement."""
    guess: dict[str, np.ndarray]
    """Predictions of the replaced values from the unchanged columns alone."""
    guess_scores: dict[str, np.ndarray]
    """The mean `Scale.scores` of the draws behind each prediction."""

    def truth(self, name: str) -> np.ndarray:
        return np.where(self.gaps[name], np.nan, self.original[name])

    @property
    def selected(self) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(self.rows), dtype=bool), *self.chosen.values()])

    def in_files(self, case: Case, name: str, copies: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A row for each of these copies, then one of the true values, and one of the guess."""
        baselines = [self.original[name], self.guess.get(name, self.original[name])]
        return np.concatenate([case.released(name, self.rows)[copies], baselines])


def _halves(records: Records, case: Case) -> np.ndarray:
    """A random split of the census for cross-fitting, which keeps households whole."""
    return case.model_set.stream.child("assess", "halves").uniforms(case.census.unit_numbers(records))[0] < 0.5


def fit_guessers(name: str, selected: Records, case: Case) -> Guessers:
    """Trees that predict a replaced column from the unchanged ones, cross-fitted so that none sees its own record."""
    features, plan = case.model_set.features, case.plan
    work, at, halves = Workspace.of(selected, features), features.positions[name], _halves(selected, case)
    unchanged = tuple(
        position
        for other, position in features.positions.items()
        if other in plan.depths and other not in plan.spec.replaced and len(plan.columns[other].labels) <= MAX_LEVELS
    )
    usable, guessers = work.chosen[at] & ~np.isnan(work.values[:, at]), {}
    may_not_apply = plan.columns[name].partial and name not in plan.logic.universes
    method = partial(TwoPart, NOT_APPLICABLE, default_trees, default_trees) if may_not_apply else default_trees
    for half in (0, 1):
        rows = work.training_rows(at, usable & (halves != half))
        if not len(rows):
            rows = work.training_rows(at, usable)
        if len(rows):
            model = method(Target(features.columns, at, unchanged, _MIN_LEAF, replacing=True), rows)
            guessers[name, half] = model.finish(model.summarize(rows, np.ones(len(rows), dtype=bool)), None)
    return guessers


def link(
    rows: range, sampled: SampledBlock, path: AnyPath, case: Case, fitted: FittedModels, guessers: Guessers
) -> None:
    """Save at `path` the true values and the guesses of one block of the release."""
    model_set, names = case.model_set, list(case.plan.depths)
    observed = Workspace.of(sampled.records, model_set.features)
    complete(completed := observed.copy(), model_set, fitted, 0)
    for name in (name for name in names if not case.plan.depths[name]):
        if not np.array_equal(case.released(name, rows)[0], observed.lookup()(name)):
            raise InputError(f"{case.release.path} was not made from this census and seed: {name!r} differs.")

    guessed, scores, halves = completed.copy(), {}, _halves(sampled.records, case)
    for name in case.plan.spec.replaced:
        at, scale = model_set.features.positions[name], case.scales[name]
        draws = np.tile(completed.values[:, at], (_GUESSES, 1))
        for half in (half for half in (0, 1) if (name, half) in guessers):
            index = np.flatnonzero(observed.chosen[at] & (halves == half) & ~case.outside_universe(name, draws[0]))
            some, stream = Rows(observed.values, observed.numbers, index), model_set.stream.child("assess", "guess", at)
            draws[:, index] = [guessers[name, half].draw(some, stream.child(number)) for number in range(_GUESSES)]
        guessed.values[:, at], scores[name] = scale.typical(draws), scale.scores(draws)

    original = {name: np.array(completed.lookup()(name)) for name in names}
    linked = Linked(
        rows=rows,
        numbers=sampled.records.numbers,
        design=sampled.design,
        original=original,
        gaps={name: np.isnan(observed.lookup()(name)) for name in names},
        chosen={name: observed.chosen[model_set.features.positions[name]] for name in case.plan.spec.replaced},
        guess={name: np.array(guessed.lookup()(name)) for name in names if case.plan.depths[name] == 3},
        guess_scores=scores,
    )
    scratch.save(path, linked)
