"""The widths that `censussyn plan` predicts, beside the mean widths of real releases of the demo's census."""

import tempfile
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd
from parts import Part, run_parts

import censussyn as cs
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.requests import estimands_of
from censussyn.spec.model import Spec
from censussyn.studies import demo
from censussyn.studies.estimands import ask

RECORDS, BUDGET, RELEASES = 8_000, 24, 40
ESTIMANDS = [
    {"estimator": "mean", "target": "income", "by": "region"},
    {"estimator": "proportion", "target": "education"},
    {"estimator": "ols", "target": "income ~ age + employed"},
]


def predicted(collected: pd.DataFrame, spec: dict[str, Any]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        collected.to_csv(path := Path(folder, "census.csv"), index=False)
        return cs.plan(spec | {"input": {"path": str(path)}, "seed": "1"}, budget=BUDGET, progress=False)


def intervals(collected: pd.DataFrame, spec: Spec, seed: int) -> pd.DataFrame:
    return ask(release_in_memory(spec, census_of(collected, spec), seed), estimands_of(spec, {}))[0]


def measure(part: Part) -> None:
    collected, spec = demo.simulate(part.size("records", RECORDS))[1], tomllib.loads(demo.SPECIFICATION)
    spec["estimands"] = ESTIMANDS
    table = part.once("predicted", predicted, collected, spec)
    choices = [rows for _, rows in table[table.copies <= BUDGET].groupby(["m1", "m2", "m3"], sort=False)]
    for rows in (choices[0], choices[len(choices) // 2], choices[-1]):
        m1, m2, m3 = (int(rows[name].iloc[0]) for name in ("m1", "m2", "m3"))
        sizes = {"impute": {"m1": m1, "m2": m2}, "synthesize": spec["synthesize"] | {"m3": m3}}
        real = Spec.model_validate(spec | sizes)
        seeds = range(part.size("repetitions", RELEASES))
        found = pd.concat(part.once(f"{m1, m2, m3}, {seed}", intervals, collected, real, seed) for seed in seeds)
        widths = (found.upper - found.lower).groupby(found.estimand, sort=False).mean()
        ratios, least = rows.width / widths.to_numpy(), rows.width / rows.over_least
        part.say(
            f"m = {m1, m2, m3}: over the least width, predicted {rows.over_least.mean():.2f} and real "
            f"{(widths.to_numpy() / least).mean():.2f}; predicted over real {ratios.min():.2f} to {ratios.max():.2f}"
        )


if __name__ == "__main__":
    run_parts({"planning": measure}, __doc__)
