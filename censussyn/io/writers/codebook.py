"""The README that goes out with a release. It is made from the released store alone."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

from censussyn.io.store import Store
from censussyn.spec.columns import RESERVED, Column, label_of, table_name
from censussyn.spec.days import UNITS, date_text

_INTRODUCTION = """\
# Synthetic microdata release

`sample.zarr` holds {copies} of the same {records:,} records. {origin}

**One copy is not the data.** Analyse every copy and combine the results by the rule below. Intervals from a
single copy, or from the copies stacked, are wrong. Filled and replaced values are draws from models, not facts
about anyone, and a relationship that the models missed is weaker here than it really is.

| Index | Copies | What differs |
|---|---|---|
| `l` | m1 = {m[0]} | the parameters of the models that filled the gaps |
| `i` | m2 = {m[1]} | the filled values, given those parameters |
| `j` | m3 = {m[2]} | the replaced values |

## Querying it

With censussyn, which applies the design and the rule:

```python
import censussyn as cs

release = cs.open_release("path/to/this/folder")
release.mean("some_number", by="some_category").compute()
release.frame(l=0, i=0, j=0).compute()  # one copy, with labels
```

Without it, `xarray.open_zarr("sample.zarr", consolidated=False).sel(l=0, i=0, j=0)` is one copy. A category is
stored as codes, which count from 0 along its `categories` attribute. NaN means not applicable.
`_weight` is each record's weight, and `_stratum` its stratum.
"""

_NOTATION = """
## Combining rule: `{rule}`

In each copy compute an estimate `q` and its design-based variance `u`. The estimate is the mean of `q`, and
`ubar` is the mean of `u`. `b` is the variance between the means for each `l`; `w1` is the average variance
between the means for each `i` within `l`; `w2` is the average variance between `j` within `(l, i)`.
An index with one copy contributes nothing. The interval is the estimate ± t(df) √T.
"""

_RULES = {
    "census": """
The target is the true value in the census. Write the estimate, by linearization at the pooled estimate if need
be, as a sum of one share for each stratum `h`, whose sampling fraction is `f_h`. `u_h` is the share's mean
with-replacement variance, and `w1_h` and `w2_h` are its mean squares.

    W_h = w1_h + (1 - 1/m3) w2_h
    T   = max(0, sum_h (1 - f_h)(u_h - W_h)) + sum_h f_h W_h + max(0, b - w1/m2) + b/m1

    c1 = sum_h (2 f_h - 1) w1_h - w1/m2
    c2 = sum_h (2 f_h - 1)(1 - 1/m3) w2_h
    df_copies = max(m1 - 1, T^2 / (((1 + 1/m1) b)^2/(m1 - 1) + c1^2/(m1 (m2 - 1)) + c2^2/(m1 m2 (m3 - 1))))
    1/df = 1/df_copies + 1/df_design        df_design: the domain's sampled units less its strata, at least 1

Where the weights differ, and sum(w^2)^2 / sum(w^4) - 1 over the domain is under both df_design and 30, it stands in for
df_design. In a sample of households, a mean, total or ratio also has half of that figure, but at least 3, with w the
sum of the weights of each household's members in the domain. It stands in likewise, unless the domain is sampled whole.

Where m1 = m2 = 1:

    T = max(0, sum_h (1 - f_h)(u_h - w2_h)) + sum_h f_h w2_h + w2/m3
    df_copies = (m3 - 1) max(1, T^2 / (sum_h (2 f_h - 1) w2_h + w2/m3)^2)

Either way, where T is small beside the standard error s of sum_h (1 - f_h) W_h, lower df_copies until its 97.5% point t
has t^2 T >= 1.96^2 s/2, but not below 1. A mean square x with d degrees of freedom adds 2 x^2/d to s^2: w1 has
m1 (m2 - 1), and w2 has m1 m2 (m3 - 1).

The rule adapts that of Si and Reiter, "A New Approach to Protect Confidentiality for Census Microdata with
Missing Values".
""",
    "missing": """
Rubin (1987), with Barnard and Rubin's (1999) adjustment of `df` where the design has few degrees of freedom:

    T = ubar + (1 + 1/m1) b        df = (m1 - 1) (T / ((1 + 1/m1) b))^2
""",
    "partial": """
Reiter (2003), with `df` at most the design's:

    T = ubar + w2/m3        df = (m3 - 1) (1 + m3 ubar/w2)^2
""",
    "two-stage": """
Reiter (2004), with `df` raised to m1 - 1 if it is less, and then at most the design's. If `T` is negative, drop the
terms in `w2`.

    T = ubar + (1 + 1/m1) b - w2/m3
    df = T^2 / (((1 + 1/m1) b)^2/(m1 - 1) + (w2/m3)^2/(m1 (m3 - 1)))
""",
}


def as_text(words: str) -> str:
    """Escape text so that Markdown shows it literally, even in a table."""
    words = re.sub(r"[\x00-\x1f\x7f\x85\u2028\u2029]+", " ", words)
    words = re.sub(r"([\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//))", r"\\\1", words)
    return words.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [[as_text(str(cell)) for cell in row] for row in (header, *rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in [lines[0], ["---"] * len(header), *lines[1:]])


def release_readme(store: Store) -> str:
    rule, count = store.details["design"], math.prod(store.copies)
    origin = (
        "They are a random sample, without replacement, from a census." if rule == "census" else "They are a survey."
    )
    copies = f"{count} copies" if count > 1 else "one copy"
    introduction = _INTRODUCTION.format(copies=copies, records=store.records, origin=origin, m=store.copies)
    return introduction + method_sections(store) + _codebook(store)


def method_sections(store: Store) -> str:
    """The combining rule, the design and the self-check."""
    rule = store.details["design"]
    return _NOTATION.format(rule=rule) + _RULES[rule] + _design(store) + _self_check(store)


def _self_check(store: Store) -> str:
    if not (lists := store.details.get("self_check")) or not lists["checked"]:
        return ""
    text = "\n## Self-check\n\nThe tables below were compared with the confidential data. Others were not. "
    if lists["distorted"]:
        text += "**These are distorted**, so their estimates are biased and their intervals miss too often:\n\n"
        text += "".join(f"- {as_text(table_name(table))}\n" for table in lists["distorted"])
    else:
        text += "None was found distorted.\n"
    rows = [(name, _checked_by(name, groupings, store)) for name, groupings in lists["checked"].items()]
    return f"{text}\n" + markdown_table(["Column", "Checked by"], rows)


def _checked_by(name: str, groupings: list[list[str]], store: Store) -> str:
    single = [by[0] for by in groupings if len(by) == 1]
    keys = {name, *single, *RESERVED, *store.details["renumbered"]}
    if len(unchecked := [other for other in store.columns if other not in keys]) < len(single):
        single = ["every other column" + (f" but {', '.join(unchecked)}" if unchecked else "")]
    crossed = [" and ".join(by) for by in groupings if len(by) > 1]
    itself = ["itself"] if [] in groupings else []
    return "; ".join([*itself, *single, *crossed])


def stratum_sizes(store: Store) -> list[tuple[str, int, float | None]]:
    """Each stratum's label, its sampled units, and its population's units if the release gives them."""
    details, labels = store.details, store.columns["_stratum"].labels
    population = details["stratum_population"] or [None] * len(labels)
    return list(zip(labels, details["stratum_units"], population, strict=True))


def _design(store: Store) -> str:
    rows = [
        (label, f"{size:,}" if size else "not given", f"{units:,}", f"{units / size:.4g}" if size else "0")
        for label, units, size in stratum_sizes(store)
    ]
    text = stratification(store, as_text)
    if "_cluster" in store.columns:
        text += " The sampled units, which the table counts, are the clusters of records numbered by `_cluster`."
    if has_single_unit_stratum(store):
        text += " By default, a stratum with one sampled unit adds `(1 - f) z^2` to `u`, where `z` is that unit's"
        text += " weighted total of linearized values."
    return f"\n## Design\n\n{text}\n\n" + markdown_table(["Stratum", "Population", "Sampled", "Fraction"], rows)


def has_single_unit_stratum(store: Store) -> bool:
    """Whether some stratum has one sampled unit, and was not taken whole."""
    return any(units == 1 and size != 1 for _, units, size in stratum_sizes(store))


def stratification(store: Store, escape: Callable[[str], str] = str) -> str:
    strata = store.details["strata"]
    if store.details.get("numbered_strata", False):
        names = escape(", ".join([*strata, "one or more columns that are not released"]))
        return f"Stratified by {names}. The strata are numbered in random order."
    return f"Stratified by {escape(', '.join(strata))}." if strata else "Not stratified."


def _codebook(store: Store) -> str:
    columns = [column for name, column in store.columns.items() if name not in RESERVED]
    rows = [
        (column.name, column.type, treatment_of(column, store), values_of(column), _remarks(column, store))
        for column in columns
    ]
    sections = ["\n## Codebook\n\n", markdown_table(["Column", "Type", "Treatment", "Values", "Remarks"], rows)]
    for column in columns:
        if column.categorical:
            sections += [
                f"\n### {as_text(column.name)}\n\n",
                markdown_table(["Code", "Label"], enumerate(column.labels)),
            ]
    return "".join(sections)


def treatment_of(column: Column, store: Store) -> str:
    steps = {"imputed": "gaps filled", "replaced": "replaced for some or all records"}
    steps |= {"derived": "computed from other columns", "follows": "its universe depends on a replaced column"}
    steps |= {"renumbered": "new household numbers"}
    return "; ".join(text for step, text in steps.items() if column.name in store.details.get(step, ())) or "unchanged"


def values_of(column: Column) -> str:
    if column.categorical:
        return f"{len(column.labels):,} labels"
    shown = date_text if column.type == "date" else label_of
    return f"{shown(column.low)} to {shown(column.high)}" if column.low <= column.high else "none"


def _remarks(column: Column, store: Store) -> str:
    variable = store.variables[column.name]
    stored_as = "" if variable == column.name else f" Stored as {variable}."
    if column.type == "date":
        stored_as += f" Stored in {UNITS}."
    return (store.details["descriptions"].get(column.name, "") + stored_as).strip()
