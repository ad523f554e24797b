"""The posterior of the suppressed cells: each part's Gibbs chains, run on Dask, and summaries of their draws.

This is the algorithm of Holan et al. (2010), Section 3.1. The draws are from equation (2), averaged over the posterior
of the parameters of model (1); `kernels` gives the corrections. A cell's estimate is its posterior mean, and its
interval runs between the 2.5% and 97.5% quantiles. The first half of each chain is burn-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from censussyn.compute.graphs import Compute, call, map_tasks
from censussyn.suppression import kernels, parts
from censussyn.suppression.bounds import Bounds, batches
from censussyn.suppression.diagnostics import mixing
from censussyn.suppression.parts import Part
from censussyn.suppression.table import Calendar, Table

LEVEL = 0.95
SUMMARIES = ["estimate", "lower", "upper", "r_hat", "ess"]
_KEPT_PER_CHAIN, _CELLS_PER_TASK, _CELLS_AT_ONCE = 1_250, 300, 200
# A part with only undetermined cells gets no intervals, so any tables that add up will do.
_SHORTER_IF_UNINFORMATIVE = 10


@dataclass(frozen=True)
class Sampling:
    """The settings of the Gibbs sampler."""

    chains: int = 4
    iterations: int = 10_000
    """In each chain. The first half is discarded."""
    imputations: int = 100
    seasonal: bool = False
    seed: int = 1


@dataclass(frozen=True, repr=False)
class Posterior:
    summaries: np.ndarray
    """Cells by `SUMMARIES`: the mean, the interval's limits, R-hat and the effective sample size."""
    draws: np.ndarray
    """Imputations by cells."""


def run_chain(part: Part, calendar: Calendar, sampling: Sampling, non_negative: bool, chain: int) -> np.ndarray:
    """One chain's draws after burn-in and thinning, as draws by the part's free cells."""
    least = -(-sampling.imputations // sampling.chains)
    iterations = max(sampling.iterations // (1 if part.is_informative else _SHORTER_IF_UNINFORMATIVE), 2 * least)
    kept = iterations - iterations // 2
    kept_at = np.arange(iterations - 1, iterations // 2 - 1, -max(1, kept // max(least, _KEPT_PER_CHAIN)))[::-1].copy()
    if not len(part.free):
        return np.empty((len(kept_at), 0))
    random, moves = np.random.default_rng([sampling.seed, chain, non_negative, *_signature(part)]), part.moves
    gaps = np.append(np.diff(calendar.times), np.inf)
    seasons = calendar.per_year if sampling.seasonal else 0
    lowest = np.maximum(part.limits[0], 0 if non_negative else -np.inf)
    return kernels.run_chain(
        random, np.ascontiguousarray(part.start), part.spreads, gaps, calendar.times % calendar.per_year, seasons,
        part.series, part.times, moves.indptr.astype(np.intp), moves.indices.astype(np.intp), moves.data,
        part.inside[: part.limits.shape[1]].copy(), lowest, part.limits[1], kept_at, part.free,
    )  # fmt: skip


def _signature(part: Part) -> list[int]:
    """Seed material from a part's content, so that neither the unit nor the order of the series changes a draw."""
    shares = part.spreads.ravel() / part.spreads.max()
    return [*part.start.shape, len(part.cells), *part.times[:50].tolist(), *(1e6 * shares[:50] + 0.37).astype(int)]


def _run_chains(
    batch: Sequence[Part], non_negative: bool, chain: int, calendar: Calendar, sampling: Sampling
) -> list[np.ndarray]:
    return [run_chain(part, calendar, sampling, non_negative, chain) for part in batch]


def _summarize(part: Part, chains: np.ndarray, imputations: int) -> Posterior:
    changes = (chains - part.inside[part.free]).reshape(chains.shape[0] * chains.shape[1], -1).T.copy()
    summaries = np.full((len(part.cells), len(SUMMARIES)), np.nan)
    wanted = np.flatnonzero(part.suppressed & ~part.undetermined)
    for start in range(0, len(wanted), _CELLS_AT_ONCE):
        cells = wanted[start : start + _CELLS_AT_ONCE]
        draws = part.inside[cells, None] + part.basis[cells] @ changes
        limits = np.quantile(draws, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=1)
        diagnostics = mixing(draws.reshape(len(cells), *chains.shape[:2]))
        summaries[cells] = np.column_stack([draws.mean(axis=1), *limits, *diagnostics])
    chosen = np.linspace(0, changes.shape[1] - 1, imputations).round().astype(int)
    return Posterior(summaries, part.inside + (part.basis @ changes[:, chosen]).T)


def _summarize_each(batch: Sequence[Part], imputations: int, *chains: list[np.ndarray]) -> list[Posterior]:
    return [_summarize(part, np.array(its), imputations) for part, *its in zip(batch, *chains, strict=True)]


def _prepare_each(cells: Sequence[np.ndarray], table: Table, bounds: Bounds) -> list[Part]:
    return [parts.prepare(its, table, bounds) for its in cells]


def sample(
    table: Table, bounds: Bounds, sampling: Sampling, constraints: Sequence[bool], compute: Compute
) -> tuple[np.ndarray, list[Posterior]]:
    """Whether each cell is undetermined, and one posterior for each of `constraints`, where True means non-negative."""
    split = parts.split(table, bounds)
    calls = [([split[at] for at in its],) for its in batches(list(map(len, split)), _CELLS_PER_TASK)]
    prepared = compute("Splitting the table", map_tasks(_prepare_each, calls, table, bounds))
    graphs = []
    for constrained in constraints:
        for batch in prepared:
            runs = [(batch, constrained, chain) for chain in range(sampling.chains)]
            chains = map_tasks(_run_chains, runs, table.calendar, sampling)
            graphs.append(call(_summarize_each, batch, sampling.imputations, *chains))
    results = (one for batch in compute("Sampling", graphs) for one in batch)

    undetermined, found = np.zeros(table.values.size, dtype=bool), []
    for _ in constraints:
        blank = np.full((table.values.size, len(SUMMARIES)), np.nan)
        whole = Posterior(blank, np.tile(bounds.inside, (sampling.imputations, 1)))
        for part in (part for batch in prepared for part in batch):
            own = next(results)
            whole.summaries[part.cells], whole.draws[:, part.cells] = own.summaries, own.draws
            undetermined[part.cells] = part.undetermined
        exact = bounds.lower == bounds.upper
        whole.summaries[exact, :3] = bounds.lower[exact, None]
        found.append(whole)
    return undetermined, found
