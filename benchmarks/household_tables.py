"""Bias and coverage in tables that relate the members of a household.

By default the census is Popstan, with age and marital status replaced, and one fit gives many 10% samples. Given the
folder of a finished run of national.py, its stored populations and its one release are measured instead.
"""

import argparse
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from public_data import DATA

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import MemoryRun
from censussyn.query.queryable import Queryable
from censussyn.spec.model import Spec

FRACTION = 0.1
LEAST_HOUSEHOLDS = 100
"""In a cell of the census. With fewer in the sample, a plain sample's interval fails too."""
GAPS, HEAD_AGES, MOST = [-4, -1, 1, 3, 5, 7, 10, 15], [25, 30, 35, 40, 45, 50, 55, 60, 70], 3
POPSTAN = {
    "UR": "settlement",
    "P02_REL": "role",
    "P03_SEX": "sex",
    "P04_AGE": "age",
    "P05_MS": "marital",
    "P06_MOTHER": "mother_living",
    "P09_ATTEND": "at_school",
    "P10_HIGH_GR": "grade",
    "P12_WORKING": "employment",
    "P18_BORN": "children_born",
}
NUMBERS = ("grade", "children_born")
ROLES = {"1": "head", "2": "spouse", "3": "child", "4": "parent", "5": "relative", "6": "unrelated", "9": "unknown"}
USED = ["role", "age", "employment"]

Copy = tuple[int, ...]


def read_popstan() -> pd.DataFrame:
    """The persons' lines, cut where the dictionary says. A blank is a label of its own, or else not applicable."""
    places = {}
    for section in (DATA / "popstan/dictionary-7.dcf").read_text("utf-8-sig").split("[Item]")[1:]:
        item = dict(line.split("=", 1) for line in section.split("\n[")[0].splitlines() if "=" in line)
        places[item["Name"]] = int(item["Start"]) - 1, int(item["Start"]) - 1 + int(item["Len"])
    lines = pd.Series((DATA / "popstan/popstan.dat").read_text("utf-8-sig").splitlines())
    lines = lines[lines.str[0] == "1"].reset_index(drop=True)
    cut = {name: lines.str.slice(*places[item]).str.strip().replace("", "blank") for item, name in POPSTAN.items()}
    frame = pd.DataFrame(cut).assign(household=lines.str.slice(places["PROVINCE"][0], places["HH"][1]))
    frame["age"] = frame.age.astype(int)
    return frame.assign(role=frame.role.map(ROLES), employment=frame.employment.replace("1", "employed"))


def popstan_spec(fraction: float, copies: int) -> Spec:
    number = {"type": "integer", "not_applicable": ["blank"]}
    columns = dict.fromkeys(POPSTAN.values(), "category") | dict.fromkeys(NUMBERS, number) | {"age": "integer"}
    return Spec.model_validate(
        {
            "columns": columns,
            "households": {"key": "household", "reference": "role == 'head'", "columns": ["settlement"]},
            "synthesize": {"columns": ["age", "marital"], "m3": copies},
            "sample": {"fraction": fraction},
        }
    )


def household_cells(people: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """The households in the numerator and the denominator of every cell, which is a share."""
    home, homes = pd.factorize(people.household)
    age, count = people.age.to_numpy(float), len(homes)

    def first_age(role: str) -> np.ndarray:
        found, rows = np.full(count, np.nan), np.flatnonzero(people.role == role)[::-1]
        found[home[rows]] = age[rows]
        return found

    def members(mask: pd.Series) -> np.ndarray:
        return np.bincount(home, mask.to_numpy(bool), count)

    head = first_age("head")
    gap, band = head - first_age("spouse"), np.where(np.isnan(head), -1, np.digitize(head, HEAD_AGES))
    children, workers = members((people.role == "child") & (age < 18)), members(people.employment == "employed")
    earners = members((people.employment == "employed") & (age >= 25) & (age < 55))
    tables = {
        "couples by age gap": (np.digitize(gap, GAPS), np.where(np.isnan(gap), -1, 0)),
        "children by the head's age": (np.minimum(children, MOST), band),
        "workers by the head's age": (np.minimum(workers, MOST), band),
        "workers aged 25-54": (np.minimum(earners, MOST), np.zeros(count, int)),
    }
    cells = {
        (name, group, label): (((labels == label) & (groups == group)).sum(), (groups == group).sum())
        for name, (labels, groups) in tables.items()
        for group in range(len(HEAD_AGES) + 1 if "head's" in name else 1)
        for label in range(len(GAPS) + 1 if "gap" in name else MOST + 1)
    }
    above, below = (pd.Series({cell: pair[k] for cell, pair in cells.items()}) for k in range(2))
    return above, below


def shares(people: pd.DataFrame) -> pd.DataFrame:
    """Each cell's share, its variance without a finite population correction, and its smaller side's households."""
    above, below = household_cells(people)
    share = above / below
    return pd.DataFrame(
        {"share": share, "variance": share * (1 - share) / (below - 1), "least": np.minimum(above, below - above)}
    )


def young_parents(people: pd.DataFrame) -> float:
    """The share of the heads' parents who are under 13 years older."""
    heads = people[people.role == "head"].drop_duplicates("household").set_index("household").age.astype(float)
    parents = people[people.role == "parent"]
    return float(((parents.age - parents.household.map(heads)).dropna() < 13).mean())


def copies_of(release: Queryable) -> Iterable[tuple[Copy, pd.DataFrame]]:
    for copy in np.ndindex(*release.copies):
        people = release.frame(*copy, columns=USED).compute(scheduler="synchronous")
        yield copy, people.assign(household=people["_cluster"])


def bias(truth: pd.DataFrame, found: Mapping[Copy, pd.Series]) -> pd.DataFrame:
    """In standard errors of the sample. With gaps, only the means of different `l` are independent."""
    errors = pd.DataFrame(found).loc[truth.index].sub(truth.share, axis=0)
    errors = errors.div(np.sqrt(truth.variance * (1 / FRACTION - 1)), axis=0)
    means = errors.T.groupby(level=0).mean() if errors.columns.levshape[0] > 1 else errors.T
    squares = pd.DataFrame({"raw": means.mean() ** 2, "noise": means.var() / len(means)})
    tables = squares.groupby(level=0, sort=False).mean()
    tables.loc["all"] = squares.mean()
    return np.sqrt(tables.assign(net=(tables.raw - tables.noise).clip(lower=0)))


def covered(truth: pd.DataFrame, release: Queryable) -> pd.Series:
    found = [shares(people).loc[truth.index] for _, people in copies_of(release)]
    estimates, variances = ([its[name].to_numpy() for its in found] for name in ("share", "variance"))
    pooled = cs.pool(estimates, variances, rule="census", fraction=FRACTION, copies=release.copies)
    return (pooled.lower.to_numpy() <= truth.share) & (truth.share <= pooled.upper.to_numpy())


def report(census: pd.DataFrame, populations: Queryable, releases: Iterable[Queryable]) -> None:
    truth = shares(census).query("least >= @LEAST_HOUSEHOLDS")
    found, parents = {}, []
    for copy, people in copies_of(populations):
        found[copy] = shares(people).share
        parents.append(young_parents(people))
    table = bias(truth, found)
    table.insert(0, "cells", truth.groupby(level=0).size().reindex(table.index, fill_value=len(truth)))
    if hits := [covered(truth, release) for release in releases]:
        rates = pd.concat(hits, axis=1).mean(axis=1)
        table["coverage"] = rates.groupby(level=0).mean().reindex(table.index, fill_value=rates.mean())
    print(table.to_string(float_format="{:.3f}".format))
    print(f"Parents under 13 years older: {young_parents(census):.1%} in the census, {np.mean(parents):.1%} in copies")


def measure_popstan(seed: int, samples: int, copies: int) -> None:
    census, everyone, sample = read_popstan(), popstan_spec(1.0, copies), popstan_spec(FRACTION, copies)
    fitted = MemoryRun.fitted(sample, census_of(census, sample), seed)
    releases = (fitted.release(seed=f"{seed} {number}") for number in range(samples))
    report(census, fitted.release(everyone), releases)


def measure_national(run: Path) -> None:
    populations = cs.open_populations(run / "out")
    census = pd.read_parquet(run.parent / "truth.parquet", columns=["household", *USED])
    report(census, populations.sample(1.0), [cs.open_release(run / "out")])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--national", type=Path, metavar="RUN", help="such as .bench/national-500000-1/run-2-2-2")
    parser.add_argument("--seed", type=int, default=1, metavar="S")
    parser.add_argument("--samples", type=int, default=40, metavar="N")
    parser.add_argument("--copies", type=int, default=10, metavar="M3")
    options = parser.parse_args()
    if options.national:
        measure_national(options.national)
    else:
        measure_popstan(options.seed, options.samples, options.copies)


if __name__ == "__main__":
    main()
