"""Speed, memory and quality, beside version 0.3.0 and the peers. The figures are kept in figures.json."""

import json
import shutil
import subprocess
import sys
import tomllib
from collections.abc import Callable, Iterable
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import projection
import queries
from measuring import (
    CPU,
    PEERS,
    WALL,
    made_once,
    measured_command,
    peer_python,
    ratios,
    release_command,
    run_release,
    scaled,
    workload_file,
)
from parts import Part, run_parts, source_digest
from public_data import ROOT, example
from quality import closeness
from wide_censuses import census_income, many_columns

import censussyn as cs
from censussyn.studies import workload
from censussyn.studies.national.writing import CENSUS, SPEC, write_census

MILLION = 1_000_000
OLD_VERSION, OLD_COMMIT = "0.3.0", "d4c994b"
CHAINS = 5
NATION, NATIONAL_FRACTION = 330 * MILLION, 0.1
_REWRITE = """
import sys, pyarrow.parquet as pq
source = pq.ParquetFile(sys.argv[1])
with pq.ParquetWriter(sys.argv[2], source.schema_arrow) as writer:
    for group in range(source.num_row_groups):
        writer.write_table(source.read_row_group(group))
"""
_AT_ONCE = """
import json, subprocess, sys
sys.exit(any([run.wait() for run in [subprocess.Popen(command) for command in json.loads(sys.argv[1])]]))
"""


def old_source(folder: Path) -> Path:
    """It runs on the same interpreter and libraries as the present version."""

    def extract(draft: Path) -> None:
        draft.mkdir()
        archive = subprocess.run(["git", "archive", OLD_COMMIT, "censussyn"], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x"], cwd=draft, input=archive.stdout, check=True)

    return made_once(folder / OLD_VERSION, extract)


def compile_kernels(part: Part, small: dict[str, Any], source: Path = ROOT) -> None:
    """A small run of the same kind, so that no measured one spends time on compiling."""
    label = f"compiling {source} {source_digest() if source == ROOT else ''}"
    part.once(label, lambda: run_release(small, part.folder / "compiling", source=source))


def flat(part: Part, records: int, *, populations: bool = False, fraction: float = 0.01) -> dict[str, Any]:
    compile_kernels(part, workload.specification(workload_file(part.folder, 5_000), populations=True, fraction=0.1))
    return workload.specification(workload_file(part.folder, records), populations=populations, fraction=fraction)


def both_versions(part: Part, label: str, spec: dict[str, Any], small: dict[str, Any]) -> list[dict[str, float]]:
    runs = []
    for version, source in ((OLD_VERSION, old_source(part.folder)), ("now", ROOT)):
        compile_kernels(part, small, source)
        runs.append(part.release(f"{label}, {version}", spec, source=source))
    part.add(f"{label}, {OLD_VERSION} over now", **ratios(*runs))
    return runs


def beside_pyarrow(part: Part, ours: dict[str, float], source: Path) -> None:
    copy = part.folder / "copy.parquet"
    theirs = part.once("pyarrow", measured_command, [sys.executable, "-c", _REWRITE, source, copy])[0]
    copy.unlink(missing_ok=True)
    part.add("pyarrow reads and rewrites", **theirs)
    part.add("ours over pyarrow", **ratios(ours, theirs))


def wide(part: Part) -> None:
    """The cost of a further million is the slope from one size to the next, among the three that are balanced."""
    records, small = part.size("records", MILLION), census_income(part.folder, 5_000)
    specs = {records * times: census_income(part.folder, records * times) for times in (1, 3, 9, 27)}
    runs = {size: both_versions(part, f"{size:,}", spec, small) for size, spec in specs.items()}
    part.release(f"{3 * records:,}, not balanced", specs[3 * records] | {"calibration": {"balance": False}})
    for fewer, more in pairwise(list(runs)[1:]):
        slopes = [
            scaled({name: larger[name] - smaller[name] for name in (WALL, CPU)}, MILLION / (more - fewer))
            for smaller, larger in zip(runs[fewer], runs[more], strict=True)
        ]
        for version, slope in zip((OLD_VERSION, "now"), slopes, strict=True):
            part.add(f"each further million up to {more:,}, {version}", **slope)
        part.add(f"each further million up to {more:,}, {OLD_VERSION} over now", **ratios(*slopes))


def national_census(folder: Path, records: int, fraction: float = NATIONAL_FRACTION) -> dict[str, Any]:
    made = made_once(folder / f"nation-{records}", lambda draft: write_census(draft, records, 1, False))
    spec = tomllib.loads((made / SPEC).read_text(encoding="utf-8"))
    return spec | {
        "input": spec["input"] | {"path": str(made / CENSUS)},
        "sample": spec["sample"] | {"fraction": fraction},
    }


def projected(runs: dict[int, dict[str, float]], records: int, fraction: float) -> float:
    """Seconds, from two runs by their records. The models' work follows the release, and the rest only reads."""
    (fewer, smaller), (more, larger) = runs.items()
    alike = records * fraction / NATIONAL_FRACTION
    modelling = smaller[WALL] + (larger[WALL] - smaller[WALL]) * (alike - fewer) / (more - fewer)
    return modelling + (larger["ingest"] + larger["plan"]) * (records - alike) / more


def national(part: Part) -> None:
    """Two sizes give a projection, which a larger census with a 1% sample then checks."""
    compile_kernels(part, national_census(part.folder, 5_000))
    records = part.size("records", 20 * MILLION)
    specs = {size: national_census(part.folder, size) for size in (records // 4, records)}
    runs = {size: part.release(f"{size:,}", spec) for size, spec in specs.items()}
    beside_pyarrow(part, runs[records], Path(specs[records]["input"]["path"]))
    for fraction in (NATIONAL_FRACTION, 0.01):
        part.add(f"{NATION:,}, {fraction:.0%} sample, projected", hours=projected(runs, NATION, fraction) / 3600)
    largest = records * 5 // 2
    run = part.release(label := f"{largest:,}, 1% sample", national_census(part.folder, largest, 0.01))
    expected = projected(runs, largest, 0.01)
    part.add(f"{label}, projected", seconds=expected, over_measured=expected / run[WALL])
    # Each fit decodes the whole census to find its portion, which the projection leaves out.
    corrected = projected(runs, NATION, 0.01) + (run[WALL] - expected) * NATION / largest
    part.add(f"{NATION:,}, 1% sample, with the check's shortfall", hours=corrected / 3600)


def start_up(part: Part) -> None:
    records, columns = part.size("records", 500), part.size("columns", 842)
    spec, small = many_columns(part.folder, records, columns), many_columns(part.folder, 500, 24)
    both_versions(part, f"{columns} columns of {records:,}", spec, small)


def memory(part: Part) -> None:
    records, columns = part.size("records", MILLION), part.size("columns", 200)
    compile_kernels(part, many_columns(part.folder, 500, 24))
    part.release(f"{columns} columns of {records:,}", many_columns(part.folder, records, columns))


def workers(part: Part) -> None:
    """Beside what a second core is worth here: two runs on one worker each that share nothing, at once."""
    spec = flat(part, records := part.size("records", 10 * MILLION))
    one = part.release(f"{records:,}, one worker", spec, workers=1)
    two = part.release(f"{records:,}, two workers", spec, workers=2)

    def at_once() -> dict[str, float]:
        shutil.rmtree(folder := part.out("at once"), ignore_errors=True)
        commands = [release_command(spec, folder / name, ROOT, 1) for name in "ab"]
        usage = measured_command([sys.executable, "-c", _AT_ONCE, json.dumps(commands)])[0]
        shutil.rmtree(folder)
        return usage

    part.add("two unrelated runs at once", **(both := part.once("at once", at_once)))
    gain, possible = one[WALL] / two[WALL], 2 * one[WALL] / both[WALL]
    part.add("gain", two_workers=gain, unrelated_runs=possible, share=gain / possible, cpu_ratio=two[CPU] / one[CPU])


def peer_chain(part: Part, records: int, chain: int) -> dict[str, float]:
    """One chain of five sweeps, and four draws of the replacements, which it leaves in `part.out("peers")`."""

    def label(path: Path) -> None:
        census = pd.read_parquet(workload_file(part.folder, records))
        for kind in ("Int8", "str"):
            census = census.astype(dict.fromkeys(workload.LEVELS, kind))
        census.to_parquet(path)

    labelled = made_once(part.folder / f"labelled-{records}.parquet", label)
    (theirs := part.out("peers")).mkdir(parents=True, exist_ok=True)
    script = [peer_python(part.folder), PEERS / "python_peers.py", labelled, theirs]
    usage, printed = measured_command([*script, str(chain), "5", "4", *workload.REPLACED])
    return usage | json.loads(printed.splitlines()[-1])


def peers(part: Part) -> None:
    records = part.size("records", MILLION)
    ours = part.release(f"{records:,}, populations stored", flat(part, records, populations=True))
    peer_python(part.folder)
    part.add("peers, one chain", **(chain := part.once("chain", peer_chain, part, records, 0)))
    part.add(f"peers, scaled to {CHAINS} chains", **(theirs := scaled(chain, CHAINS)), **ratios(theirs, ours))


def quality(part: Part) -> None:
    records = part.size("records", MILLION)

    def compared(copies: Iterable[pd.DataFrame]) -> dict[str, float]:
        return closeness(pd.concat([frame for frame, _ in workload.row_groups(records)], ignore_index=True), copies)

    def ours() -> dict[str, float]:
        populations = cs.open_populations(part.out("release"))
        return compared(populations.frame(*copy).compute() for copy in np.ndindex(*populations.copies))

    part.release("release", flat(part, records, populations=True), keep=not part.has("ours"))
    part.add("censussyn", **part.once("ours", ours))
    for chain in range(CHAINS):
        part.once(f"chain {chain}", peer_chain, part, records, chain)
    part.add("peers", **part.once("theirs", compared, map(pd.read_parquet, sorted(part.out("peers").iterdir()))))


def mice(part: Part) -> None:
    records = part.size("records", 100_000)
    ours = part.release(f"{records:,}, populations stored", flat(part, records, populations=True))
    table = made_once(
        part.folder / f"workload-{records}.csv",
        lambda path: pd.read_parquet(workload_file(part.folder, records)).to_csv(path, index=False),
    )
    theirs = scaled(part.once("chain", queries.seconds_in_r, "mice.R", table), CHAINS)
    part.add(f"R mice, imputation alone, one chain scaled to {CHAINS}", **theirs, **ratios(theirs, ours))


def scale(part: Part) -> None:
    largest, earlier = part.size("records", 100 * MILLION), None
    for records in (largest // 100, largest // 10, largest):
        run = part.release(f"{records:,}", flat(part, records))
        if earlier:
            part.add(f"{records:,} over a tenth of it", **ratios(run, earlier))
        earlier = run
    beside_pyarrow(part, run, workload_file(part.folder, largest))


def stored(part: Part) -> None:
    records = part.size("records", 10 * MILLION)
    part.release(f"{records:,}, populations stored", flat(part, records, populations=True))


def assess(part: Part) -> None:
    records = part.size("records", 10 * MILLION)
    for fraction in (0.01, 0.1):
        assessed = (label := f"{records:,}, {fraction:.0%} sample") + ", assessed"
        part.release(label, flat(part, records, fraction=fraction), keep=not part.has(assessed))
        command = [sys.executable, "-m", "censussyn", "assess", part.out(label)]
        part.add(assessed, **part.once(assessed, measured_command, command)[0])


def real(part: Part) -> None:
    compile_kernels(part, census_income(part.folder, 5_000))
    for name in ("adult", "census-income"):
        part.release(name, example(name))


PARTS: dict[str, Callable[[Part], None]] = {
    "wide": wide,
    "start-up": start_up,
    "memory": memory,
    "workers": workers,
    "queries": queries.measure,
    "peers": peers,
    "national": national,
    "commands": queries.measure_commands,
    "scale": scale,
    "stored": stored,
    "assess": assess,
    "real": real,
    "mice": mice,
    "quality": quality,
    "graphs": projection.measure,
}

if __name__ == "__main__":
    run_parts(PARTS, __doc__)
