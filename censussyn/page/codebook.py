"""The release's variables, and a search of their names, descriptions and labels."""

from dataclasses import dataclass

from censussyn.io.store import Store
from censussyn.io.writers.codebook import treatment_of, values_of
from censussyn.page import limits
from censussyn.page.filters import written_name
from censussyn.spec.columns import RESERVED, Column

LABELS_SHOWN = 12
LABELS_SHOWN_IN_SEARCH = 100


@dataclass(frozen=True)
class PageVariable:
    column: Column
    description: str
    treatment: str
    values: str

    @property
    def is_numeric(self) -> bool:
        return not self.column.categorical

    @property
    def groupings(self) -> list[str]:
        """What the lists of rows and columns offer for it."""
        column = self.column
        if column.type == "date":
            return [f"{part}({written_name(column.name)})" for part in ("year", "month")]
        few_values = column.decimals == 0 and 0 <= column.high - column.low < limits.MAX_CELLS
        return [column.name] if column.categorical or few_values else []


def variables_of(store: Store) -> list[PageVariable]:
    descriptions = store.details["descriptions"]
    return [
        PageVariable(column, descriptions.get(name, ""), treatment_of(column, store), values_of(column))
        for name, column in store.columns.items()
        if name not in RESERVED
    ]


def search(variables: list[PageVariable], text: str) -> list[tuple[PageVariable, list[str], int]]:
    """The variables that match every word, each with some of its matching labels and the number left out."""
    words = text.casefold().split()
    most = LABELS_SHOWN_IN_SEARCH if words else LABELS_SHOWN
    found = []
    for variable in variables:
        about = f"{variable.column.name} {variable.description}".casefold()
        rest = [word for word in words if word not in about]
        labels = [label for label in variable.column.labels if all(word in label.casefold() for word in rest)]
        if labels or not rest:
            found.append((variable, labels[:most], max(0, len(labels) - most)))
    return found
