"""The default models' bias on a simulated census of 10M records, in standard errors of a 10% sample.

Whole populations are compared with the census before its gaps, so no sampling error hides the bias. The noise of having
only 20 of them is shown beside it.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from measuring import workload_file
from parts import Part, run_parts
from quality import estimands, estimates

from censussyn.io.store import Store
from censussyn.studies import workload

RECORDS, FRACTION = 10_000_000, 0.1


def errors_by_l(out: Path, records: int) -> np.ndarray:
    census = pd.concat([frame for frame, _ in workload.row_groups(records)], ignore_index=True)
    truth, errors = estimates(census)
    store, found = Store.open(out / "confidential/populations.zarr", "populations"), []
    for l, i, j in np.ndindex(store.copies):
        drawn = {name: store.read(name, range(records), (l, i, j))[0, 0, 0] for name in workload.INCOMPLETE}
        found.append(estimates(census.assign(**drawn))[0])
    return (np.reshape(found, (store.copies[0], -1, len(truth))).mean(axis=1) - truth) / errors * np.sqrt(FRACTION)


def measure(part: Part) -> None:
    records = part.size("records", RECORDS)
    spec = workload.specification(workload_file(part.folder, records), populations=True, fraction=FRACTION)
    part.release("release", spec, keep=not part.has("errors"))
    by_l = part.once("errors", errors_by_l, part.out("release"), records)
    noise = by_l.std(axis=0, ddof=1) / np.sqrt(len(by_l))
    table = pd.DataFrame({"bias": np.abs(by_l.mean(axis=0)), "noise": noise}, index=estimands())

    def rms(values: pd.Series) -> float:
        return np.sqrt(np.mean(values**2))

    columns = {"count": ("bias", "size"), "rms": ("bias", rms), "worst": ("bias", "max"), "noise": ("noise", rms)}
    part.say(table.groupby("kind", sort=False).agg(**columns).round(2).to_string())
    part.say(f"{(table.bias > 0.5).sum()} of {len(table)} are over half a standard error. The worst are:")
    part.say(table.nlargest(10, "bias").round(2).to_string())


if __name__ == "__main__":
    run_parts({"bias": measure}, __doc__)
