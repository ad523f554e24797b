"""What the default model's parts do to bias and to disclosure, on the adults of Census-Income."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from public_data import DATA

from censussyn import models
from censussyn.ingest.in_memory import census_of
from censussyn.models.tree.cart import Cart
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.spec.model import Spec
from censussyn.studies.estimands import ask, columns_of
from censussyn.studies.real import CENSUS_INCOME

VARIANTS: dict[str, dict[str, object]] = {
    "plain trees": {},
    "the default": {},
    "min_leaf = 5, prune = false": {"min_leaf": 5, "prune": False},
}


@contextmanager
def plain_trees() -> Iterator[None]:
    with (
        mock.patch("censussyn.models.tree.cart.Margins", lambda *_: ()),
        mock.patch.dict(models.METHODS, cart=Cart),
    ):
        yield


def main(data: str | Path = DATA) -> None:
    people = CENSUS_INCOME.people(Path(data))
    truth, errors = CENSUS_INCOME.unchanged(people, 1.0).estimate, CENSUS_INCOME.unchanged(people, 0.1).std_error
    numbered, rows = people.assign(row=np.arange(len(people))), {}
    for label, settings in VARIANTS.items():
        tables = CENSUS_INCOME.specification(people, m3=10, **settings).model_dump(exclude_unset=True)
        for name in CENSUS_INCOME.replaced:
            tables["columns"][name]["predictors"] = list(people.columns.drop(name))
        tables["columns"]["row"], tables["sample"] = "integer", {"fraction": 1.0}
        spec = Spec.model_validate(tables)
        with plain_trees() if label == "plain trees" else nullcontext():
            release = release_in_memory(spec, census := census_of(numbered, spec), 1)
        bias = (ask(release, CENSUS_INCOME.estimands)[0].set_index("estimand").estimate - truth) / errors
        drawn = columns_of(release, ["row", *CENSUS_INCOME.replaced])
        own = dict(zip(census.columns, np.asarray(census.cells)[drawn["row"][0, 0, 0].astype(int)].T, strict=True))
        print(f"{label}\n{bias.sort_values(key=abs, ascending=False).head(3).round(2).to_string(header=False)}\n")
        rows[label] = {
            "rms bias": np.sqrt(np.mean(bias**2)),
            "worst bias": bias.abs().max(),
            "own age": (drawn["age"] == own["age"]).mean(),
            "own marital status": (drawn["marital"] == own["marital"]).mean(),
            "own wage, if any": (drawn["wage"] == own["wage"])[..., own["wage"] > 0].mean(),
            "R2 of age by its mean": np.corrcoef(drawn["age"].mean(axis=(0, 1, 2)), own["age"])[0, 1] ** 2,
        }
    print(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
