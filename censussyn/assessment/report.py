"""The assessment in words and as a page, for a disclosure board."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from censussyn.assessment.identity_disclosure import ALL_KEYS, UNCHANGED_KEYS
from censussyn.assessment.linking import FILES
from censussyn.assessment.verdict import ACCEPTABLE_S_PMSE, HEADLINES, NOTABLE_GAIN, Findings, best_attack
from censussyn.io.writers.pages import render

_INTERVALS_DRAWN, _TABLES_LISTED, _HEAT_COLUMNS = 30, 10, 8


def shown(measure: str, value: float | None) -> str:
    return "not measurable" if value is None else HEADLINES[measure].form.format(value)


def lead(findings: Findings) -> str:
    broken, limits = [row for row in findings["limits"] if not row["met"]], findings["limits"]
    if broken:
        return f"Not fit to publish: it breaks {len(broken)} of the {len(limits)} limit(s) that were set."
    if findings["settings"]["other_intruder"]:
        return "The run's limits are for other keys or targets, so this report passes no judgement."
    return "Every limit that was set is met." if limits else "No limits were set, so this report passes no judgement."


def broken_limits(findings: Findings) -> Iterator[str]:
    for row in (row for row in findings["limits"] if not row["met"]):
        value, limit = (shown(row["measure"], row[key]) for key in ("value", "limit"))
        yield f"{HEADLINES[row['measure']].words}: {value}, against a limit of {limit} ({row['name']})."


def _in_words(share: float) -> str:
    return (
        "none"
        if not share
        else f"{100 * share:.0f} in 100"
        if share >= 0.095
        else f"1 in {float(f'{1 / share:.2g}'):,.0f}"
    )


def verdict(findings: Findings) -> Iterator[str]:
    yield from broken_limits(findings)
    risk, utility = findings["risk"], findings["utility"]
    ours, plain = (best_attack(findings, "knows_who_was_sampled", name) for name in FILES[:2])
    if ours["true_match_rate"] is not None:
        wrong = (
            f" Of the records they would pick, {ours['false_match_rate']:.0%} are the wrong person's."
            if ours["false_match_rate"]
            else ""
        )
        otherwise = f"With nothing replaced it would be {_in_words(plain['true_match_rate'])}."
        if findings["settings"]["unchanged_keys"] == findings["settings"]["keys"]:
            otherwise = "No key is replaced, so replacing doesn't make anyone harder to find."
        found = f"someone who knows they are in it could pick out {_in_words(ours['true_match_rate'])}"
        yield f"Of the people in the release, {found}. {otherwise}{wrong}"
    gains = {
        name: [column["gain_over_guess"], *(row["gain"] for row in column["through_gaps"])]
        for name, column in risk["replaced"].items()
    }
    leaking = [name for name, its in gains.items() if max(gain or 0 for gain in its) >= NOTABLE_GAIN]
    unknown = [name for name, its in gains.items() if None in its and name not in leaking]
    if leaking:
        yield f"Taken together, the copies reveal more of {', '.join(leaking)} than the unchanged columns do."
    if quiet := [name for name in gains if name not in (*leaking, *unknown)]:
        yield f"Taken together, the copies reveal little more of {', '.join(quiet)} than the unchanged columns do."
    if unknown:
        yield f"There are too few records to measure what the copies reveal of {', '.join(unknown)}."
    if scores := [table["replaced"] for table in utility["s_pmse"] if table["replaced"] is not None]:
        acceptable = sum(score < ACCEPTABLE_S_PMSE for score in scores)
        yield f"{acceptable} of {len(scores)} tables of the new values are acceptably like the true ones."
    if rows := [row for row in utility["analyses"] if row["covered"] is not None]:
        yield _coverage_in_words(rows)


def _coverage_in_words(rows: list[dict[str, Any]]) -> str:
    """An unlucky sample misses with nothing replaced too, and a board should not blame the synthesis for that."""
    text = f"{sum(row['covered'] for row in rows)} of {len(rows)} intervals contain the true value"
    plain = [(row["original_lower"], row["census"], row["original_upper"]) for row in rows]
    if all(None not in its and its[0] < its[2] for its in plain):
        text += f"; with nothing replaced, {sum(lower <= truth <= upper for lower, truth, upper in plain)} would"
    return f"{text}. About 19 in 20 should."


def _heat(findings: Findings) -> dict[str, Any] | None:
    scores = {frozenset(table["columns"]): table["replaced"] for table in findings["utility"]["s_pmse"]}
    names = findings["settings"]["tabulated"]
    drawn = [name for name in names if frozenset([name]) in scores]
    worst = {name: max(score or 0 for pair, score in scores.items() if name in pair) for name in drawn}
    columns = [name for name in drawn if name in sorted(drawn, key=lambda name: -worst[name])[:_HEAT_COLUMNS]]
    rows = [("by itself", [scores[frozenset([name])] for name in columns])]
    rows += [
        (f"by {row}", [None if row == name else scores[frozenset([row, name])] for name in columns]) for row in names
    ]
    return (
        {"columns": columns, "rows": [row for row in rows if any(cell is not None for cell in row[1])]}
        if columns
        else None
    )


def _placed(values: Any, low: float, high: float) -> np.ndarray:
    values = np.array(values, dtype=float)
    return np.round(
        low + (high - low) * ((values - values.min()) / np.ptp(values) if np.ptp(values) else 0.5 + 0 * values), 1
    )


def _intervals(findings: Findings) -> Iterator[dict[str, Any]]:
    names = "lower", "upper", "original_lower", "original_upper", "census"
    complete = [row for row in findings["utility"]["analyses"] if all(row[name] is not None for name in names)]
    for row in complete[:_INTERVALS_DRAWN]:
        places = _placed([row[name] for name in names], 8, 392)
        yield row | {"release": places[:2], "original": places[2:4], "census": places[4]}


def _chains(traces: list[list[float]]) -> list[str]:
    across = _placed(range(len(traces[0])), 4, 296)
    return [" ".join(f"{x},{y}" for x, y in zip(across, chain, strict=True)) for chain in _placed(traces, 46, 4)]


def page(findings: Findings) -> bytes:
    def within(name: str) -> str:
        tolerance = findings["settings"]["tolerances"].get(name)
        return f", within {tolerance:,g}" if tolerance else ""

    limits = [
        row
        | {"words": HEADLINES[row["measure"]].words}
        | {f"shown_{key}": shown(row["measure"], row[key]) for key in ("limit", "value")}
        for row in findings["limits"]
    ]
    matches = {
        (way == UNCHANGED_KEYS, situation): {
            measure: {name: files[name][measure] for name in FILES} for measure in files["release"]
        }
        for way in (ALL_KEYS, UNCHANGED_KEYS)
        for situation, files in findings["risk"].get(way, {}).items()
    }
    found = {
        situation: {name: best_attack(findings, situation, name)["true_match_rate"] for name in FILES}
        for situation in findings["risk"][ALL_KEYS]
    }
    return render(
        "assessment.html",
        **findings | {"limits": limits},
        file_names=dict(zip(FILES, ("This release", "Nothing replaced", "A guess"), strict=True)),
        lead=lead(findings),
        verdict=list(verdict(findings)),
        matches=matches,
        found=found,
        within=within,
        heat=_heat(findings),
        worst_tables=sorted(findings["utility"]["s_pmse"], key=lambda table: -(table["replaced"] or 0))[
            :_TABLES_LISTED
        ],
        intervals=list(_intervals(findings)),
        chains={name: _chains(traces) for name, traces in findings["utility"]["traces"].items() if len(traces[0]) > 1},
    )
