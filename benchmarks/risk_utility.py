"""The default models beside synthpop-py, at one copy, by the product's own assessment.

Both replace the same columns of the same complete records. The peer's values are written into a copy of our release,
so that the two are measured alike.
"""

import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import zarr
from measuring import PEERS, peer_python
from parts import Part, run_parts
from public_data import DATA, example

import censussyn as cs
from censussyn.studies.real import ACS_EXCERPT

SEEDS = 3
SHOWN = ["true_match_rate", "rep_u", "disco", "own_value", "gain_over_guess", "s_pmse", "pmse_ratio", "k_marginal"]


def adult() -> pd.DataFrame:
    spec = example("adult")
    frame = pd.read_csv(spec["input"]["path"], names=spec["input"]["names"], skipinitialspace=True)
    return frame[list(spec["columns"])]


def keep_one_copy(out: Path, values: pd.DataFrame | None, replaced: list[str]) -> None:
    """Every copy becomes the first, or the peer's. Copies that are all alike measure as one."""
    for name in replaced:
        array = zarr.open_array(out / "release" / "sample.zarr" / name)
        labels = array.attrs.get("categories")
        if values is None:
            own = np.asarray(array[0, 0, 0])
        elif isinstance(labels, list):
            own = pd.Index(labels).get_indexer(pd.Index(values[name]))
        else:
            own = values[name].to_numpy()
        array[...] = np.broadcast_to(own, array.shape)


def compare(people: pd.DataFrame, replaced: list[str], keys: list[str], folder: Path, seed: int) -> pd.DataFrame:
    columns = {name: "integer" if dtype.kind == "i" else "category" for name, dtype in people.dtypes.items()}
    tables = {"columns": columns, "synthesize": {"columns": replaced, "m3": 2}, "sample": {"fraction": 1}}
    ours, theirs = folder / "ours", folder / "theirs"
    release = cs.run(
        tables | {"seed": f"{seed:030}", "output": {"populations": False}},
        ours,
        data=people,
        overwrite=True,
        progress=False,
    )
    # The peer gets the true records in the release's order: that of the same seed with nothing replaced.
    plain = {"columns": columns, "sample": {"fraction": 1}, "seed": f"{seed:030}"}
    ordered = (
        cs.run(plain, folder / "plain", data=people, overwrite=True, progress=False).frame().compute()[release.columns]
    )
    ordered.to_parquet(table := folder / "ordered.parquet")
    subprocess.run(
        [peer_python(folder), PEERS / "python_peers.py", table, folder, "0", "0", "1", *replaced],
        check=True,
        capture_output=True,
    )
    shutil.rmtree(theirs, ignore_errors=True)
    shutil.copytree(ours, theirs)
    keep_one_copy(ours, None, replaced)
    keep_one_copy(theirs, pd.read_parquet(folder / "0-0.parquet"), replaced)
    first, second = (cs.assess(out, keys=keys, progress=False) for out in (ours, theirs))
    means = [np.mean([table["replaced"] for table in one.findings["utility"]["s_pmse"]]) for one in (first, second)]
    return first.compare(second)[SHOWN].assign(mean_s_pmse=means).set_axis(["censussyn", "synthpop-py"])


def measure(part: Part) -> None:
    warnings.simplefilter("ignore")  # of guessable columns, and of the copy with nothing replaced
    cases = {
        "adult": (
            adult(),
            ["age", "marital_status", "hours_per_week"],
            ["age", "sex", "race", "marital_status", "occupation", "education"],
        ),
        "acs-excerpt": (
            ACS_EXCERPT.people(DATA),
            ACS_EXCERPT.replaced,
            ["age", "sex", "race", "marital", "area", "education"],
        ),
    }
    for name, (people, replaced, keys) in cases.items():
        case = people[: part.size("records", None)], replaced, keys, part.folder
        tables = [part.once(f"{name}, {seed}", compare, *case, seed) for seed in range(part.size("repetitions", SEEDS))]
        part.say(f"\n{name}\n{pd.concat(tables).groupby(level=0).mean().T.round(4).to_string()}")


if __name__ == "__main__":
    run_parts({"risk-utility": measure}, __doc__)
