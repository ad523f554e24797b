"""First queries to try, made from the release's own variables."""

from censussyn.page.choices import PageChoices
from censussyn.page.codebook import PageVariable
from censussyn.page.filters import written_name

_FEW_LABELS = 20


def examples_for(variables: list[PageVariable], identifiers: list[str]) -> list[PageChoices]:
    columns = [variable.column for variable in variables if variable.column.name not in identifiers]
    factors = [column.name for column in columns if 1 < len(column.labels) <= _FEW_LABELS][:2]
    numbers = [column.name for kind in ("number", "integer") for column in columns if column.type == kind][:2]
    rows = tuple(factors[:1])
    examples = [PageChoices("count", rows=rows)]
    if len(factors) == 2:
        examples.append(PageChoices("crosstab", rows=rows, columns=factors[1], share="row"))
    if numbers:
        examples.append(PageChoices("mean", of=numbers[0], rows=rows, columns="".join(factors[1:])))
        if terms := " + ".join(map(written_name, [*numbers[1:], *factors])):
            examples.append(PageChoices("ols", formula=f"{written_name(numbers[0])} ~ {terms}"))
    return examples
