"""The demo: a census, its release, and queries beside the truth."""

import shlex
from argparse import Namespace
from pathlib import Path

import numpy as np

from censussyn.errors import InputError
from censussyn.io.tables import to_aligned
from censussyn.pipeline.reporting import Reporter, warn_on_terminal
from censussyn.pipeline.run import run_spec
from censussyn.query.release import open_release
from censussyn.spec.load import valid_spec
from censussyn.studies.demo import SPECIFICATION, simulate


def demo(options: Namespace) -> None:
    folder = Path(options.folder)
    spec, census = folder / "release.toml", folder / "census.csv"
    _check_free(folder, spec, census, options.overwrite)
    truth, collected = simulate()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
    spec.write_text(SPECIFICATION, encoding="utf-8")
    collected.to_csv(census, index=False)
    print(f"Simulated a census of {len(truth):,} people in {census}, and wrote {spec}.", flush=True)

    reporter = Reporter(warn=warn_on_terminal)
    run_spec(*valid_spec(spec), folder, workers=None, scheduler=None, overwrite=options.overwrite, reporter=reporter)
    release, command = open_release(folder), f"censussyn query {shlex.quote(str(folder / 'release'))}"
    older = truth[truth.age >= 60]
    regressors = np.column_stack([np.ones(len(truth)), truth.age, truth.employed == "yes"])
    examples = [
        ("mean income --by region", release.mean("income", by="region"), truth.groupby("region").income.mean()),
        (
            'proportion education --where "age >= 60"',
            release.proportion("education", where="age >= 60"),
            older.education.value_counts(normalize=True).sort_index(),
        ),
        (
            'ols "income ~ age + employed"',
            release.ols("income ~ age + employed"),
            np.linalg.lstsq(regressors, truth.income)[0],
        ),
    ]
    for arguments, query, true_values in examples:
        table = query.compute().assign(truth=np.asarray(true_values))
        print(f"\n$ {command} {arguments}\n{to_aligned(table)}", end="")
    print("\n`truth` is the value in the simulated census, before its gaps. About 19 intervals in 20 cover it.")
    print(f"The release, with its README, is in {folder / 'release'}.")
    print(f"Its report on risk and utility is {folder / 'confidential' / 'report.html'}: open it in a browser.")


def _check_free(folder: Path, spec: Path, census: Path, overwrite: bool) -> None:
    taken = [path for path in (spec, census, folder / "release", folder / "confidential") if path.exists()]
    is_demo = spec.is_file() and spec.read_bytes().startswith(SPECIFICATION.splitlines()[0].encode())
    if taken and not is_demo:
        raise InputError(f"{taken[0]} exists and is not the demo's. Choose another folder.")
    if taken and not overwrite:
        raise InputError(f"{folder} already holds a demo. Choose another folder, or pass --overwrite.")
