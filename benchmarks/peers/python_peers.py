"""Impute with miceforest and replace with synthpop-py. It runs in an environment of its own, without censussyn.

Usage: python_peers.py CENSUS.parquet FOLDER CHAIN SWEEPS DRAWS REPLACED...
Writes FOLDER/l-j.parquet for the chain l and each draw, and prints the seconds that each library took.
"""

import json
import sys
import time
from pathlib import Path

import miceforest
import pandas as pd
from synthpop.methods import CartMethod
from synthpop.reproducibility import RandomStateManager


def impute(census: pd.DataFrame, sweeps: int, seed: int) -> pd.DataFrame:
    if not sweeps:
        return census
    kernel = miceforest.ImputationKernel(census, save_all_iterations_data=False, random_state=seed)
    kernel.mice(sweeps)
    return kernel.complete_data()


def replace(completed: pd.DataFrame, replaced: list[str], draws: int, seed: int) -> list[pd.DataFrame]:
    RandomStateManager.set_root_seed(seed)
    kept = [name for name in completed if name not in replaced]
    predictors = {name: kept + replaced[:at] for at, name in enumerate(replaced)}
    models = {name: CartMethod().fit(completed[its], completed[name]) for name, its in predictors.items()}
    copies = [completed.copy() for _ in range(draws)]
    for j, copy in enumerate(copies):
        # A fitted method gives the same draws each time, unless this seed changes.
        with RandomStateManager(seed * draws + j):
            for name, model in models.items():
                copy[name] = model.transform(copy[predictors[name]]).array
    return copies


def main(path: str, folder: str, chain: str, sweeps: str, draws: str, *replaced: str) -> None:
    census = pd.read_parquet(path)
    census = census.astype({name: "category" for name in census if census[name].dtype.kind not in "if"})
    l, start = int(chain), time.monotonic()
    completed = impute(census, int(sweeps), l)
    middle = time.monotonic()
    copies = replace(completed, list(replaced), int(draws), l)
    seconds = {"miceforest": middle - start, "synthpop": time.monotonic() - middle}
    for j, copy in enumerate(copies):
        copy.to_parquet(Path(folder) / f"{l}-{j}.parquet")
    print(json.dumps(seconds))


if __name__ == "__main__":
    main(*sys.argv[1:])
