"""What the default model's parts do to bias and to disclosure, on the adults of Census-Income."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import pandas as pd
from parts import Part, run_parts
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


def variant(label: str, records: int | None) -> tuple[pd.Series, dict[str, float]]:
    """Each estimand's bias, and the variant's row of the table."""
    people = CENSUS_INCOME.people(DATA)[:records]
    truth, errors = CENSUS_INCOME.unchanged(people, 1.0).estimate, CENSUS_INCOME.unchanged(people, 0.1).std_error
    tables = CENSUS_INCOME.specification(people, m3=10, **VARIANTS[label]).model_dump(exclude_unset=True)
    for name in CENSUS_INCOME.replaced:
        tables["columns"][name]["predictors"] = list(people.columns.drop(name))
    tables["columns"]["row"], tables["sample"] = "integer", {"fraction": 1.0}
    spec = Spec.model_validate(tables)
    with plain_trees() if label == "plain trees" else nullcontext():
        release = release_in_memory(spec, census := census_of(people.assign(row=np.arange(len(people))), spec), 1)
    bias = (ask(release, CENSUS_INCOME.estimands)[0].set_index("estimand").estimate - truth) / errors
    drawn = columns_of(release, ["row", *CENSUS_INCOME.replaced])
    own = dict(zip(census.columns, np.asarray(census.cells)[drawn["row"][0, 0, 0].astype(int)].T, strict=True))
    return bias, {
        "rms bias": np.sqrt(np.mean(bias**2)),
        "worst bias": bias.abs().max(),
        "own age": (drawn["age"] == own["age"]).mean(),
        "own marital status": (drawn["marital"] == own["marital"]).mean(),
        "own wage, if any": (drawn["wage"] == own["wage"])[..., own["wage"] > 0].mean(),
        "R2 of age by its mean": np.corrcoef(drawn["age"].mean(axis=(0, 1, 2)), own["age"])[0, 1] ** 2,
    }


def measure(part: Part) -> None:
    rows = {}
    for label in VARIANTS:
        bias, rows[label] = part.once(label, variant, label, part.size("records", None))
        part.say(f"{label}\n{bias.sort_values(key=abs, ascending=False).head(3).round(2).to_string(header=False)}\n")
    part.say(pd.DataFrame(rows).T.round(4).to_string())


if __name__ == "__main__":
    run_parts({"leaves": measure}, __doc__)
