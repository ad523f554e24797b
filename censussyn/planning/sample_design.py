"""The release's design: its strata and clusters, and the rows that each takes."""

from dataclasses import dataclass, replace

import numpy as np

from censussyn.errors import InputError, private
from censussyn.randomness import Stream
from censussyn.sampling.allocation import allocate, listed_sizes
from censussyn.sampling.strata import Strata, stratum_label
from censussyn.spec.columns import Column
from censussyn.spec.model import SampleSpec, SurveySpec


@dataclass(frozen=True, repr=False)
class SampleDesign:
    """Records are shuffled within cells. A cell is a stratum or, in a clustered survey, a cluster."""

    cells: Strata
    sizes: np.ndarray
    """The units that each cell gives to the release."""
    stratum: np.ndarray
    """Each cell's stratum."""
    order: np.ndarray
    """The cells, as they follow one another in the release."""
    labels: list[str]
    """Of each stratum."""
    units: np.ndarray
    """Each stratum's number of sampled units n_h: records, households or clusters."""
    population: np.ndarray | None
    """Each stratum's population size N_h. A survey need not know it."""
    clustered: bool = False

    @classmethod
    def of_sample(cls, sample: SampleSpec | None, cells: Strata) -> "SampleDesign":
        sizes = cells.population if sample is None else allocate(sample, cells)
        each = np.arange(len(sizes))
        return cls(cells, sizes, each, each, cells.labels, sizes, cells.population)

    @classmethod
    def of_survey(cls, survey: SurveySpec, cells: Strata, columns: list[Column]) -> "SampleDesign":
        depth = len(survey.strata)
        keys = np.array(cells.keys).reshape(len(cells.keys), -1)
        stratum = np.append(0, (keys[1:, :depth] != keys[:-1, :depth]).any(axis=1).cumsum())
        first = np.unique(stratum, return_index=True)[1]
        labels = [stratum_label(columns[:depth], cells.keys[cell][:depth]) for cell in first]
        units = np.bincount(stratum, None if survey.clusters else cells.population).astype(np.int64)

        given = survey.population_sizes
        if isinstance(given, str):
            population = keys[first, -1]
            if (population[stratum] != keys[:, -1]).any():
                raise InputError(f"survey.population_sizes: {given!r} must be the same throughout a stratum.")
        elif isinstance(given, dict):
            population = listed_sizes(given, labels, "survey.population_sizes")
        else:
            population = None if given is None else np.array([given])
        sample_design = cls(
            cells, cells.population, stratum, np.arange(len(stratum)), labels, units, population, bool(survey.clusters)
        )
        sample_design._check_survey()
        return sample_design

    @property
    def single_unit(self) -> np.ndarray:
        """Whether each stratum has one sampled unit, and was not taken whole."""
        return (self.units == 1) & (self.population != 1)

    def _check_survey(self) -> None:
        unit, single_unit = "cluster" if self.clustered else "record", self.single_unit
        if self.population is not None:
            for h in np.flatnonzero(self.population < self.units)[:1]:
                raise InputError(
                    f"survey.population_sizes: the stratum {private(self.labels[h])} has more sampled {unit}s than "
                    f"its population size. Give the number of {unit}s in the population, not a fraction."
                )
        if single_unit.all():  # otherwise a query gives those strata one of its treatments
            example = private(self.labels[single_unit.argmax()])
            raise InputError(
                f"survey: {single_unit.sum()} stratum(s), such as {example}, have one {unit}, "
                "which gives no variance. Merge each with a like stratum or, if it was taken with certainty, "
                "give it a population size of 1."
            )

    def renumbered(self, stream: Stream) -> "SampleDesign":
        """With the strata in random order and labelled by number, so that neither says which stratum is which."""
        order = np.argsort(stream.uniforms(np.arange(len(self.labels)))[0])
        return replace(
            self,
            stratum=np.argsort(order)[self.stratum],
            labels=[str(number) for number in range(1, len(order) + 1)],
            units=self.units[order],
            population=None if self.population is None else self.population[order],
        )

    def shuffled(self, stream: Stream) -> "SampleDesign":
        """With each stratum's clusters in random order, so that their released numbers say nothing."""
        return replace(self, order=np.lexsort((stream.uniforms(np.arange(len(self.sizes)))[0], self.stratum)))

    @property
    def starts(self) -> np.ndarray:
        """Each cell's first place in the release."""
        starts = np.empty_like(self.sizes)
        starts[self.order] = self.sizes[self.order].cumsum() - self.sizes[self.order]
        return starts

    def block_starts(self, block_size: int) -> np.ndarray:
        """The places at which the release is cut into blocks, and its end. No cut splits a cluster."""
        total = self.sizes.sum()
        cuts = np.arange(0, total, block_size)
        if self.clustered:
            starts = np.sort(self.starts)
            cuts = np.unique(starts[np.searchsorted(starts, cuts, side="right") - 1])
        return np.append(cuts, total)

    def design_columns(self, places: np.ndarray, weights: np.ndarray | None) -> dict[str, np.ndarray]:
        """The stratum, weight and cluster at these places of the release. The default weight is N_h / n_h."""
        cell_rank = np.searchsorted(self.sizes[self.order].cumsum(), places, side="right")
        stratum = self.stratum[self.order[cell_rank]]
        if weights is None:
            weights = np.ones(len(places)) if self.population is None else (self.population / self.units)[stratum]
        return {"_stratum": stratum, "_weight": weights} | ({"_cluster": cell_rank} if self.clustered else {})

    def describe(self) -> dict[str, object]:
        """N_h and n_h, as the release stores them."""
        population = None
        if self.population is not None:
            population = [int(n) if n % 1 == 0 else n for n in self.population.tolist()]
        return {"stratum_population": population, "stratum_units": self.units.tolist()}
