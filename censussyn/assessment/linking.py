"""Setting each released record beside its true values, and beside a guess from its unchanged columns.

Every measure is taken on three files: the release; the same records with nothing replaced; and the guess.
"""

from dataclasses import dataclass

import numpy as np

from censussyn.assessment.guessing import PARTS, Guesser
from censussyn.assessment.scales import Scale
from censussyn.assessment.settings import Settings
from censussyn.errors import InputError
from censussyn.ingest.census import Census, Records
from censussyn.io import scratch
from censussyn.io.paths import AnyPath
from censussyn.io.store import Store
from censussyn.planning.plan import Plan
from censussyn.planning.workspace import Workspace
from censussyn.spec.columns import NOT_APPLICABLE
from censussyn.synthesis.model_set import FittedModels, ModelSet
from censussyn.synthesis.step2_completion import complete
from censussyn.synthesis.step4_sample import SampledBlock

FILES = ("release", "nothing_replaced", "guess")
_SOME_COPIES = 5

Guessers = dict[str, Guesser]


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

    def rare(self, work: Workspace) -> np.ndarray:
        """1 for the records that a condition on `count` selects, and 0 for the others."""
        masks = [work.chosen[work.features.positions[name]] for name in self.settings.replaced_if_rare]
        return np.logical_or.reduce([np.zeros(len(work.numbers), dtype=bool), *masks]).astype(float)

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
    """Each part of the guess's prediction of the `Scale.scores`, side by side."""
    rare: np.ndarray
    """The records that are selected by a condition on `count`."""

    def truth(self, name: str) -> np.ndarray:
        return np.where(self.gaps[name], np.nan, self.original[name])

    @property
    def selected(self) -> np.ndarray:
        return np.logical_or.reduce([np.zeros(len(self.rows), dtype=bool), *self.chosen.values()])

    def in_files(self, case: Case, name: str, copies: np.ndarray | slice = slice(None)) -> np.ndarray:
        """A row for each of these copies, then one of the true values, and one of the guess."""
        baselines = [self.original[name], self.guess.get(name, self.original[name])]
        return np.concatenate([case.released(name, self.rows)[copies], baselines])


def _folds(records: Records, case: Case) -> np.ndarray:
    """Random numbers that split the census for cross-fitting, and keep households whole."""
    return case.model_set.stream.child("assess", "folds").uniforms(case.census.unit_numbers(records))[0]


def fit_guessers(name: str, selected: Records, case: Case) -> Guessers:
    work = Workspace.of(selected, case.model_set.features)
    return {name: Guesser(name, work, _folds(selected, case), case.plan, case.scales[name])}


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

    guessed, scores, folds = completed.copy(), {}, _folds(sampled.records, case)
    for name, guesser in guessers.items():
        at, stream = model_set.features.positions[name], model_set.stream.child("assess", "guess", name)
        wanted = observed.chosen[at] & ~case.outside_universe(name, completed.values[:, at])
        scores[name] = np.zeros((len(rows), PARTS * case.scales[name].width))
        guessed.values[wanted, at], scores[name][wanted] = guesser.guess(observed, wanted, folds, case.plan, stream)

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
        rare=case.rare(observed),
    )
    scratch.save(path, linked)
