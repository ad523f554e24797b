"""The bundle's README."""

import re
from collections.abc import Sequence
from importlib import resources

from censussyn.bundle.checks import example_columns
from censussyn.bundle.overview import CAUTION, DISTORTED, TITLE, Overview
from censussyn.io.store import Store
from censussyn.io.writers.codebook import as_text, has_single_unit_stratum, method_sections
from censussyn.query.export import Export

_R_WORDS = "if else repeat while function for in next break TRUE FALSE NULL Inf NaN NA"
_PROGRAMS = {"parquet": "Parquet", "dta": "Stata 14 and later", "sav": "SPSS"}
_CORRECTION = {
    True: "Leave the finite-population correction out of each copy's variance, since the rule makes it.",
    False: "Each copy's variance takes the finite-population correction, if the files give the strata's populations.",
}
_SINGLE_CLUSTER = """\
- A stratum here has one sampled unit. `read_release(".", single_cluster = "average")` gives it the other strata's
  average variance, and `"certainty"` gives it none. The default, `"adjust"`, is under [Design](#design).
"""


def r_name(name: str) -> str:
    """A column's name as R code that can only be that name."""
    if re.fullmatch(r"(?!NA_)[A-Za-z][A-Za-z0-9_.]*", name) and name not in _R_WORDS.split():
        return name
    # Between backticks R reads escapes of bytes, but not of characters.
    spelled = (
        letter
        if letter.isprintable() and letter not in "`\\"
        else "".join(f"\\x{byte:02x}" for byte in letter.encode())
        for letter in name
    )
    return f"`{''.join(spelled)}`"


def _examples(store: Store, record: str) -> tuple[str, list[str]]:
    """A first estimator and some more, in this release's own columns."""
    numbers, categories = ([r_name(column.name) for column in columns] for columns in example_columns(store))
    y = [*numbers, *categories, r_name(record)][0]
    more = [f"survey::svytotal(~{name}, design, ...)" for name in categories[:1]]
    for by in [name for name in categories if name != y][:1]:
        more.append(f"survey::svyby(~{y}, ~{by}, design, survey::svymean, na.rm = TRUE, ...)")
    for x in numbers[1:2]:
        more.append(f"survey::svymean(~{y}, subset(design, {x} > 0), na.rm = TRUE, ...)")
        more.append(f"survey::svyglm({y} ~ {x}, design, ...)")
    return f"survey::svymean(~{y}, design, na.rm = TRUE, ...)", more


def bundle_readme(forms: Sequence[Export], notices: Sequence[str]) -> bytes:
    """The first of `forms` is the CSV files'."""
    store, record = forms[0].store, forms[0].free_name("_record")
    overview = Overview.of(store)
    first, more = _examples(store, record)
    distorted = "".join(f"- {as_text(table)}\n" for table in overview.distorted)
    formats = (
        f"| `{form.to}/` | The same for {_PROGRAMS[form.to]}. `{form.to}/codebook.csv` has its names and codes |\n"
        for form in forms[1:]
    )
    template = (resources.files("censussyn.bundle") / "templates" / "README.md").read_text("utf-8")
    text = template.format(
        title=TITLE,
        contents=overview.contents,
        caution=CAUTION,
        first=first,
        distorted=distorted and f"\n**{DISTORTED}.** R warns when you use one.\n\n{distorted}",
        more="".join(f"pool_release(release, function(design, ...) {call})\n" for call in more or [first]),
        single_cluster=_SINGLE_CLUSTER if has_single_unit_stratum(store) else "",
        formats="".join(formats),
        record=record,
        notices="".join(f"\n{as_text(notice)}\n" for notice in notices),
        correction=_CORRECTION[store.details["design"] == "census"],
    )
    return (text + method_sections(store)).encode()
