"""A result's title, and what a reader must know to read its numbers."""

from censussyn.page.choices import STATISTICS, PageChoices

_SCALES = {
    "count": "Estimated numbers in the population.",
    "logit": "Coefficients are in log odds.",
    "poisson": "Coefficients are on the log scale.",
}


def title_of(choices: PageChoices) -> str:
    label = STATISTICS[choices.statistic].label
    subjects = {
        "count": label,
        "crosstab": "Percentages",
        "proportion": f"Percentages of {choices.of}",
        "ratio": f"Ratio of {choices.of} to {choices.per}",
    }
    subject = subjects.get(choices.statistic, f"{label} of {choices.formula or choices.of}")
    *outer, last = choices.groups or [""]
    by = f" by {', '.join(outer)} and {last}" if outer else f" by {last}" if last else ""
    return subject + by + (f", where {choices.where}" if choices.where else "")


def scale_of(choices: PageChoices) -> str:
    """The estimates' units or, for percentages, their base."""
    if not choices.is_share:
        return _SCALES.get(choices.statistic, "")
    within = choices.groups
    if choices.statistic == "crosstab":
        within = list(choices.rows[:-1])
        if choices.rows and choices.columns:
            within += {"cell": [], "row": [choices.rows[-1]], "column": [choices.columns]}[choices.share]
    if within:
        return f"Percentages are within each group of {' and '.join(within)}."
    return "Percentages are of everyone in the table."
