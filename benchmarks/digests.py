"""The SHA-256 of every stored array of the demo and the examples, with one seed.

Run it before and after a change that should move no value, and compare the two outputs:

    python benchmarks/digests.py > before.txt

It uses public names only, so it runs against any version.
"""

import contextlib
import hashlib
import io
import sys
import tempfile
import tomllib
import warnings
from pathlib import Path

import xarray as xr

import censussyn as cs
from censussyn.cli.main import main

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
SEED = "one seed for every version that is compared"


def print_digests(name: str, out: Path) -> None:
    for store in sorted(out.rglob("*.zarr")):
        for variable, array in sorted(xr.open_zarr(store, consolidated=False).data_vars.items()):
            digest = hashlib.sha256(array.values.tobytes()).hexdigest()
            print(name, store.name, variable, array.shape, digest, flush=True)


def release(name: str, specification: Path, out: Path) -> None:
    with contextlib.chdir(specification.parent):
        cs.run(tomllib.loads(specification.read_text()) | {"seed": SEED}, out, progress=False)
    print_digests(name, out)


def digest_all(folder: Path, wanted: list[str]) -> None:
    if not wanted or "demo" in wanted:
        with contextlib.redirect_stdout(io.StringIO()):
            main(["demo", str(folder / "demo")])
        release("demo", folder / "demo" / "release.toml", folder / "seeded-demo")
    for example in sorted(EXAMPLES.iterdir()):
        if wanted and example.stem not in wanted:
            continue
        if example.suffix == ".toml":
            release(example.stem, example, folder / example.stem)
        else:
            cs.audit(example, folder / example.stem, progress=False)
            print_digests(example.stem, folder / example.stem)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        digest_all(Path(scratch), sys.argv[1:])
