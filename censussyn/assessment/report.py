"""The assessment in words and as a page, for a disclosure board."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from censussyn.assessment.areas import AreaMeans
from censussyn.assessment.identity_disclosure import ALL_KEYS, WAYS
from censussyn.assessment.linking import FILES
from censussyn.assessment.verdict import ACCEPTABLE_S_PMSE, HEADLINES, NOTABLE_GAIN, Findings, best_attack
from censussyn.io.writers.pages import render
from censussyn.spec.columns import table_name
from censussyn.synthesis.fallbacks import is_frequent

_INTERVALS_DRAWN, _TABLES_LISTED, _HEAT_COLUMNS = 30, 10, 8
NOTHING_JUDGED = (
    "No limits were set, so nothing was judged: even a release of true values would pass. "
    "Set them under [assess.limits]."
)


def shown(measure: str, value: float | None) -> str:
    return "not measurable" if value is None else HEADLINES[measure].form.format(value)


def lead(findings: Findings) -> str:
    """The report's first sentence: whether the limits are met."""
    broken, limits = [row for row in findings["limits"] if not row["met"]], findings["limits"]
    if broken:
        return f"Not fit to publish: it breaks {len(broken)} of the {len(limits)} limit(s) that were set."
    if findings["settings"]["other_intruder"]:
        return "The run's limits are for other keys or targets, so this report passes no judgement."
    return "Every limit that was set is met." if limits else NOTHING_JUDGED


def broken_limits(findings: Findings) -> Iterator[str]:
    for row in (row for row in findings["limits"] if not row["met"]):
        value, limit = (shown(row["measure"], row[key]) for key in ("value", "limit"))
        yield f"{HEADLINES[row['measure']].words}: {value}, against a limit of {limit} ({row['name']})."


def _in_words(share: float | None) -> str:
    if not share:
        return "none"
    if share >= 0.095:
        return f"{100 * share:.0f} in 100"
    rounded = float(f"{1 / share:.2g}")
    return f"1 in {rounded:,.0f}"


def verdict(findings: Findings) -> Iterator[str]:
    """The main findings, a sentence or two each."""
    yield from broken_limits(findings)
    risk, utility = findings["risk"], findings["utility"]
    ours, plain = (best_attack(findings, "knows_who_was_sampled", name) for name in FILES[:2])
    if ours["true_match_rate"] is not None:
        wrong = ""
        if ours["false_match_rate"]:
            wrong = f" Of the records they would pick, {ours['false_match_rate']:.0%} are the wrong person's."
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
    if close := [f"the {row['end']} {row['column']}" for row in risk.get("extremes", ()) if row["close"]]:
        yield f"The release comes within 15% of a true value that few records come near: {', '.join(close)}."
    scores = [table["replaced"] for table in utility["s_pmse"] if table["replaced"] is not None]
    # S_pMSE passes biases that spoil intervals, so it must not reassure where the self-check has found one.
    if scores and not findings["headlines"]["distorted_tables"]:
        acceptable = sum(score < ACCEPTABLE_S_PMSE for score in scores)
        yield f"{acceptable} of {len(scores)} tables of the new values are acceptably like the true ones."
    if (check := utility["self_check"]) and check["checked"]:
        names = [table_name(table["columns"]) for table in check["distorted"]]
        worst = f" The worst is {names[0]}: its intervals will miss too often." if names else ""
        yield f"The self-check found {len(names) or 'none'} of its {check['checked']:,} tables distorted.{worst}"
    if forced := [row for row in utility.get("fallbacks") or () if is_frequent(row)]:
        worst_row = max(forced, key=lambda row: row["count"] / row["draws"])
        yield (
            f"To meet {worst_row['rule']}, {worst_row['count'] / worst_row['draws']:.1%} of the draws of "
            f"{worst_row['column']} fell back from its model, which may bend its distribution."
        )
    if rows := [row for row in utility["analyses"] if row["covered"] is not None]:
        yield _coverage_in_words(rows)


def _coverage_in_words(rows: list[dict[str, Any]]) -> str:
    """An unlucky sample misses with nothing replaced too, and a board should not blame the synthesis for that."""
    text = f"{sum(row['covered'] for row in rows)} of {len(rows)} intervals contain the true value"
    plain = [(row["original_lower"], row["census"], row["original_upper"]) for row in rows]
    if all(None not in its and its[0] < its[2] for its in plain):
        text += f"; with nothing replaced, {sum(lower <= truth <= upper for lower, truth, upper in plain)} would"
    return f"{text}. About 19 in 20 should."


def _heat_map(findings: Findings) -> dict[str, object] | None:
    """The grid of S_pMSE by pairs of columns, for the columns with the worst tables."""
    scores = {frozenset(table["columns"]): table["replaced"] for table in findings["utility"]["s_pmse"]}
    names = findings["settings"]["tabulated"]
    drawn = [name for name in names if frozenset([name]) in scores]
    worst = {name: max(score or 0 for pair, score in scores.items() if name in pair) for name in drawn}
    columns = [name for name in drawn if name in sorted(drawn, key=lambda name: -worst[name])[:_HEAT_COLUMNS]]
    rows = [("by itself", [scores[frozenset([name])] for name in columns])]
    rows += [
        (f"by {row}", [None if row == name else scores[frozenset([row, name])] for name in columns]) for row in names
    ]
    if not columns:
        return None
    return {"columns": columns, "rows": [row for row in rows if any(cell is not None for cell in row[1])]}


def _coordinates(values: ArrayLike, low: float, high: float) -> np.ndarray:
    """Coordinates in a drawing: the least value is at `low`, and the greatest at `high`."""
    numbers = np.array(values, dtype=float)
    shares = (numbers - numbers.min()) / np.ptp(numbers) if np.ptp(numbers) else np.full(numbers.shape, 0.5)
    return np.round(low + (high - low) * shares, 1)


def _intervals(findings: Findings) -> Iterator[dict[str, object]]:
    names = "lower", "upper", "original_lower", "original_upper", "census"
    complete = [row for row in findings["utility"]["analyses"] if all(row[name] is not None for name in names)]
    for row in complete[:_INTERVALS_DRAWN]:
        places = _coordinates([row[name] for name in names], 8, 392)
        yield row | {"release": places[:2], "original": places[2:4], "census": places[4]}


def _area_plot(areas: AreaMeans) -> dict[str, object]:
    """Both axes have one scale, so that faithful means lie along the diagonal."""
    values = np.array([areas["true"], areas["released"]])
    across, up = _coordinates(values, 70, 390)[0], _coordinates(values, 330, 10)[1]
    # The misses come last, so that they are drawn on top.
    points = sorted(zip(across, up, areas["covered"], strict=True), key=lambda point: not point[2])
    return {**areas, "points": points, "low": values.min(), "high": values.max(), "held": sum(areas["covered"])}


def _trace_lines(traces: list[list[float]]) -> list[str]:
    """The trace plot of the chained equations: the points of an SVG line for each chain."""
    across = _coordinates(range(len(traces[0])), 4, 296)
    return [" ".join(f"{x},{y}" for x, y in zip(across, chain, strict=True)) for chain in _coordinates(traces, 46, 4)]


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
        (words, situation): {measure: {name: files[name][measure] for name in FILES} for measure in files["release"]}
        for way, words in WAYS.items()
        for situation, files in findings["risk"].get(way, {}).items()
    }
    found = {
        situation: {name: best_attack(findings, situation, name)["true_match_rate"] for name in FILES}
        for situation in findings["risk"][ALL_KEYS]
    }
    worst_first = sorted(findings["utility"]["s_pmse"], key=lambda table: -(table["replaced"] or 0))
    return render(
        "assessment.html",
        **findings | {"limits": limits},
        file_names=dict(zip(FILES, ("This release", "Nothing replaced", "A guess"), strict=True)),
        lead=lead(findings),
        verdict=list(verdict(findings)),
        matches=matches,
        found=found,
        within=within,
        heat=_heat_map(findings),
        areas=findings["utility"]["areas"] and _area_plot(findings["utility"]["areas"]),
        table_name=table_name,
        worst_tables=worst_first[:_TABLES_LISTED],
        intervals=list(_intervals(findings)),
        chains={
            name: _trace_lines(traces) for name, traces in findings["utility"]["traces"].items() if len(traces[0]) > 1
        },
    )
