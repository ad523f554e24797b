"""From the page's choices to their result, which is kept for a while so that a download needn't compute it again."""

import asyncio
from dataclasses import dataclass

import pandas as pd

from censussyn.io.store import Store
from censussyn.page import limits
from censussyn.page.choices import PageChoices
from censussyn.page.tabulation import factors_of
from censussyn.page.worker_pool import PageWorkers
from censussyn.query.factors import Factor
from censussyn.query.requests import Request
from censussyn.spec.columns import RESERVED

_RESULTS_KEPT = 32


@dataclass(frozen=True)
class PageResult:
    request: Request
    factors: list[Factor]
    table: pd.DataFrame


class PageAnswers:
    def __init__(self, store: Store) -> None:
        self.columns = {name: column for name, column in store.columns.items() if name not in RESERVED}
        self.workers = PageWorkers(store)
        self._depths = store.depths
        self._kept: dict[PageChoices, PageResult] = {}

    async def result(self, choices: PageChoices) -> PageResult:
        """For choices that are settled."""
        if (result := self._kept.pop(choices, None)) is None:
            request, factors = await asyncio.to_thread(self._checked, choices)
            result = PageResult(request, factors, await self.workers.compute(request))
        self._kept[choices] = result
        if len(self._kept) > _RESULTS_KEPT:
            del self._kept[next(iter(self._kept))]
        return result

    def _checked(self, choices: PageChoices) -> tuple[Request, list[Factor]]:
        """What can be refused without waiting for a worker."""
        request, factors = choices.request(self.columns, self._depths), factors_of(choices, self.columns)
        limits.check_cells(request, self.columns)
        return request, factors
