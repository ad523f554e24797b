"""From the measures to a few headline figures, the limits that they break, and what would help."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, TypedDict

from censussyn.assessment.identity_disclosure import WAYS
from censussyn.spec.model import LimitsSpec

Findings = dict[str, Any]
"""The parsed content of `assessment.json`."""

NOTABLE_MATCHES, NOTABLE_GAIN, ACCEPTABLE_S_PMSE, GOOD_S_PMSE = 0.01, 0.05, 10, 3
_REDRAW, _PRUNE = "Set synthesize.redraw_gaps = true", "Set synthesize.prune = true"


@dataclass(frozen=True)
class Headline:
    words: str
    form: str = "{:.1%}"


class LimitCheck(TypedDict):
    name: str
    measure: str
    limit: float
    value: float | None
    met: bool


HEADLINES = {
    "true_match_rate": Headline("Released people found by someone who knows they were sampled"),
    "expected_match_rate": Headline("The same, if that intruder also guesses among ties"),
    "rep_u": Headline("People unique on the keys in both the census and the release (repU)"),
    "disco": Headline("People whose keys point to their true value, at worst (DiSCO)"),
    "own_value": Headline("Replaced values that equal the true one, at worst"),
    "gain_over_guess": Headline("Variance that the copies explain beyond a guess, at worst"),
    "gain_through_gaps": Headline("Variance that filled gaps explain beyond a guess, at worst"),
    "recovered": Headline("Replaced values that the rest of the release gives away, at worst"),
    "disclosure_warnings": Headline("Warnings that the release gives confidential values away", "{:,.0f}"),
    "s_pmse": Headline("The worst table of replaced records (S_pMSE)", "{:.1f}"),
    "pmse_ratio": Headline("How well a model tells the files apart (pMSE ratio)", "{:.1f}"),
    "violations": Headline("Broken edit rules", "{:,.0f}"),
    "distorted_tables": Headline("Tables that the self-check found distorted", "{:,.0f}"),
    "k_marginal": Headline("Likeness of two-way tables, out of 1,000 (k-marginal)", "{:.0f}"),
    "overlap": Headline("Mean overlap of the analyses' intervals"),
}


def _worst(values: Iterable[float | None], otherwise: float | None = None) -> float | None:
    return max((value for value in values if value is not None), default=otherwise)


def _worst_of_all(values: Iterable[float | None], otherwise: float | None = None) -> float | None:
    """The greatest value, or None if any could not be measured, since that one may be the worst."""
    values = list(values)
    return None if None in values else _worst(values, otherwise)


def best_attack(
    findings: Findings, situation: str, file: str, measure: str = "true_match_rate"
) -> dict[str, float | None]:
    """The figures of whichever intruder does best, among the ways of matching."""
    ways = [findings["risk"][way][situation][file] for way in WAYS if way in findings["risk"]]
    return max(ways, key=lambda figures: figures[measure] or 0)


def headlines(findings: Findings) -> dict[str, float | None]:
    risk, utility = findings["risk"], findings["utility"]
    replaced = risk["replaced"].values()
    overlaps = [row["overlap"] for row in utility["analyses"] if row["overlap"] is not None]
    return {
        **{
            measure: best_attack(findings, "knows_who_was_sampled", "release", measure)[measure]
            for measure in ("true_match_rate", "expected_match_rate")
        },
        "rep_u": risk["rep_u"]["release"],
        "disco": _worst(files["release"] for files in risk["disco"].values()),
        "own_value": _worst(column["own_value"]["release"] for column in replaced),
        "gain_over_guess": _worst_of_all(column["gain_over_guess"] for column in replaced),
        "gain_through_gaps": _worst_of_all((row["gain"] for column in replaced for row in column["through_gaps"]), 0.0),
        "recovered": None if risk.get("recovered") is None else _worst_of_all(risk["recovered"].values(), 0.0),
        "disclosure_warnings": None if findings["disclosures"] is None else len(findings["disclosures"]),
        "s_pmse": _worst((table["replaced"] for table in utility["s_pmse"]), 0.0),
        "pmse_ratio": utility["propensity"]["ratio"] if utility["propensity"] else 0.0,
        "violations": sum(row["count"] for row in utility["violations"]),
        "distorted_tables": len(utility["self_check"]["distorted"]) if utility["self_check"] else None,
        "k_marginal": utility["k_marginal"]["release"],
        "overlap": sum(overlaps) / len(overlaps) if overlaps else None,
    }


def check_limits(figures: dict[str, float | None], limits: LimitsSpec) -> list[LimitCheck]:
    """A limit on something that could not be measured is not met."""
    rows: list[LimitCheck] = []
    for name, limit in limits.model_dump(exclude_none=True).items():
        side, _, measure = name.partition("_")
        value = figures[measure]
        met = value is not None and (value <= limit if side == "max" else value >= limit)
        rows.append({"name": name, "measure": measure, "limit": limit, "value": value, "met": bool(met)})
    return rows


def advice(findings: Findings) -> Iterator[str]:
    """Changes to the specification that would lower a notable risk, or mend a distorted table."""
    settings, risk, figures = findings["settings"], findings["risk"], findings["headlines"]
    yield from findings["disclosures"] or ()
    if (figures["true_match_rate"] or 0) >= NOTABLE_MATCHES:
        keys = settings["keys"]
        unchanged = sorted(settings["unchanged_keys"], key=lambda name: (-(settings["levels"][name] or 100), name))
        if len(unchanged) < len(keys) and findings["sizes"]["selected"] < findings["sizes"]["census"]:
            yield f"Select the rare records too: add “or count({', '.join(keys)}) < 5” to synthesize.where."
        if unchanged:
            coarsen = (
                "pool its rare labels with pool_below" if settings["levels"][unchanged[0]] else "derive bands from it"
            )
            yield f"The key {unchanged[0]} goes out unchanged. Add it to synthesize.columns, or {coarsen}."
    for name, column in risk["replaced"].items():
        leaking = [row["column"] for row in column["through_gaps"] if (row["gain"] or 0) >= NOTABLE_GAIN]
        for other in leaking:
            remedy = f"Leave {name} out of its predictors" if settings["redraw_gaps"] else _REDRAW
            yield f"The filled gaps of {other} give {name} away. {remedy}."
        if (column["gain_over_guess"] or 0) >= NOTABLE_GAIN and not leaking:
            remedy = "Raise synthesize.min_leaf, or make fewer copies" if settings["prune"] else _PRUNE
            yield f"The copies of {name} follow the truth too closely. {remedy}."
        if (column["explained"]["guess"] or 0) >= 0.8:
            yield f"The unchanged columns all but give {name} away. Replace or drop those that are closest to it."
    for name, files in risk["disco"].items():
        if name not in settings["replaced"] and (files["release"] or 0) >= NOTABLE_GAIN:
            yield f"The keys often point to the true {name}, which goes out unchanged. Add it to synthesize.columns."
    if (figures["s_pmse"] or 0) > ACCEPTABLE_S_PMSE:
        worst = max(findings["utility"]["s_pmse"], key=lambda table: table["replaced"] or 0)["columns"]
        yield (
            f"The table of {' by '.join(worst)} is distorted. Check that each is among the other's predictors, "
            "or fit the replaced one within groups of the other."
        )
