"""The default models' bias on a simulated census of 10M records, in standard errors of a 10% sample.

Whole populations are compared with the census before its gaps, so no sampling error hides the bias.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from measuring import run_release, workload_file
from quality import KINDS, estimates

from censussyn.io.store import Store
from censussyn.studies import workload

RECORDS, FRACTION = 10_000_000, 0.1


def main(where: str = ".bench") -> None:
    (folder := Path(where)).mkdir(exist_ok=True)
    census = pd.concat([frame for frame, _ in workload.row_groups(RECORDS)], ignore_index=True)
    truth, errors = estimates(census)
    for order in (["c3", "x1"], ["x1", "c3"]):
        spec = workload.specification(workload_file(folder, RECORDS), populations=True, fraction=FRACTION)
        spec["synthesize"]["columns"], spec["impute"]["m1"] = order, 2
        run_release(spec, folder / "biased", keep=True)
        store, found = Store.open(folder / "biased/confidential/populations.zarr", "populations"), []
        for l, i, j in np.ndindex(store.copies):
            drawn = {name: store.read(name, range(RECORDS), (l, i, j))[0, 0, 0] for name in workload.INCOMPLETE}
            found.append(estimates(census.assign(**drawn))[0])
        bias = pd.Series(np.abs(np.mean(found, axis=0) - truth) / errors * np.sqrt(FRACTION))
        summary = bias.groupby(KINDS, sort=False).agg(count="size", rms=lambda v: np.sqrt(np.mean(v**2)), worst="max")
        print(f"Replacing {' and then '.join(order)}:\n{summary.round(2).to_string()}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
