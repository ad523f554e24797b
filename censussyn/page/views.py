"""The page's HTML. Every value is escaped, so a label from the release stays text."""

import math
from collections.abc import Sequence

from censussyn.io.store import Store
from censussyn.io.writers.pages import templates_of
from censussyn.page import chart, codebook
from censussyn.page.answering import PageResult
from censussyn.page.captions import scale_of, title_of
from censussyn.page.choices import SHARES, STATISTICS, PageChoices
from censussyn.page.examples import examples_for
from censussyn.page.filters import COMPARISONS
from censussyn.page.repeating import as_command, as_python
from censussyn.page.tabulation import lay_out


class PageViews:
    def __init__(self, store: Store) -> None:
        self._variables = codebook.variables_of(store)
        # The full path, so that the command that is shown runs in any folder.
        is_in_its_folder = (store.path.parent.name, store.path.name) == ("release", "sample.zarr")
        self._location = str(store.path.parent if is_in_its_folder else store.path)
        self._templates = templates_of("censussyn.page")
        examples = examples_for(self._variables, store.details["renumbered"])
        self._templates.globals |= {
            "records": store.records,
            "copies": math.prod(store.copies),
            "rule": store.details["design"],
            "variables": self._variables,
            "examples": examples,
            "statistics": STATISTICS,
            "shares": SHARES,
            "comparisons": COMPARISONS,
            "chart_limit": chart.MAX_LINES,
            "title_of": title_of,
        }

    def page(self, choices: PageChoices, result: PageResult | None = None, problems: Sequence[str] = ()) -> str:
        shown = self._shown(choices, result) if result else None
        found = codebook.search(self._variables, "")
        return self._render("query.html", choices=choices, result=shown, problems=problems, search="", found=found)

    def codebook(self, search: str) -> str:
        return self._render("search.html", search=search, found=codebook.search(self._variables, search))

    def _shown(self, choices: PageChoices, result: PageResult) -> dict[str, object]:
        table = lay_out(result.table, choices, result.factors)
        return {
            "table": table,
            "chart": chart.chart_of(table, choices.is_regression),
            "scale": scale_of(choices),
            "level": f"{100 * result.request.level:.10g}%",
            "command": as_command(result.request, self._location),
            "python": as_python(result.request, self._location),
        }

    def _render(self, template: str, **values: object) -> str:
        return self._templates.get_template(template).render(values)
