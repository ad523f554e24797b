"""The SHA-256 of every stored array of the demo and the examples, with one seed.

Run it before and after a change that should move no value, and compare the two outputs:

    python benchmarks/digests.py > before.txt

It uses public names only, so it runs against any version. CENSUSSYN_PUBLIC_DATA names the folder of the examples' data.
"""

import contextlib
import hashlib
import io
import sys
import tempfile
import tomllib
import warnings
from collections.abc import Mapping
from pathlib import Path

import xarray as xr
from public_data import EXAMPLES, example

import censussyn as cs
from censussyn.cli.main import main

SEED = "one seed for every version that is compared"


def print_digests(name: str, out: Path) -> None:
    for store in sorted(out.rglob("*.zarr")):
        for variable, array in sorted(xr.open_zarr(store, consolidated=False).data_vars.items()):
            digest = hashlib.sha256(array.values.tobytes()).hexdigest()
            print(name, store.name, variable, array.shape, digest, flush=True)


def release(name: str, spec: Mapping[str, object], out: Path) -> None:
    cs.run({**spec, "seed": SEED}, out, progress=False)
    print_digests(name, out)


def digest_all(folder: Path, wanted: list[str]) -> None:
    if not wanted or "demo" in wanted:
        with contextlib.redirect_stdout(io.StringIO()):
            main(["demo", str(folder / "demo")])
        with contextlib.chdir(folder / "demo"):
            release("demo", tomllib.loads(Path("release.toml").read_text()), folder / "seeded-demo")
    for file in sorted(EXAMPLES.iterdir()):
        if wanted and file.stem not in wanted:
            continue
        if file.suffix == ".toml":
            release(file.stem, example(file.stem), folder / file.stem)
        else:
            cs.audit(file, folder / file.stem, progress=False)
            print_digests(file.stem, folder / file.stem)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        digest_all(Path(scratch), sys.argv[1:])
