"""Speed, memory and quality, beside the peers. Name some parts to run only those."""

import argparse
import json
import shutil
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import projection
import queries
from measuring import Figures, run_release, timed_command, workload_file
from public_data import example
from quality import closeness

import censussyn as cs
from censussyn.io import paths
from censussyn.studies import workload

HERE = Path(__file__).parent
MILLION = 1_000_000
_DISK_NEEDED = 30 * 10**9
_REWRITE = """
import sys, pyarrow.parquet as pq
source = pq.ParquetFile(sys.argv[1])
with pq.ParquetWriter(sys.argv[2], source.schema_arrow) as writer:
    for group in range(source.num_row_groups):
        writer.write_table(source.read_row_group(group))
"""


def peer_python(folder: Path) -> Path:
    """The peers get an environment of their own, since they pin other versions."""
    python = folder / "peers" / "bin" / "python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "peers"], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "-r", HERE / "peers" / "requirements.txt"], check=True)
    return python


def run_workload(folder: Path, records: int, *, populations: bool, workers: int | None = None) -> dict[str, float]:
    spec = workload.specification(workload_file(folder, records), populations=populations)
    return run_release(spec, folder / "out", workers=workers, keep=records == MILLION)


def peers(folder: Path, figures: Figures) -> None:
    ours = run_workload(folder, MILLION, populations=True)
    figures.add("1M, populations stored", **ours)
    truth = pd.concat([frame for frame, _ in workload.row_groups(MILLION)], ignore_index=True)
    populations = cs.open_populations(folder / "out")
    copies = (populations.frame(*copy).compute() for copy in np.ndindex(*populations.copies))
    figures.add("quality, censussyn", **closeness(truth, copies))

    (theirs := folder / "theirs").mkdir(exist_ok=True)
    census = pd.read_parquet(workload_file(folder, MILLION))
    census.astype(dict.fromkeys(workload.LEVELS, "Int8")).astype(dict.fromkeys(workload.LEVELS, "str")).to_parquet(
        labelled := folder / "labelled.parquet"
    )
    arguments: list[str | Path] = [
        HERE / "peers" / "python_peers.py",
        labelled,
        theirs,
        "5",
        "5",
        "4",
        *workload.REPLACED,
    ]
    seconds, gigabytes, printed = timed_command([peer_python(folder), *arguments])
    parts = json.loads(printed.splitlines()[-1])
    figures.add("1M, peers", seconds=seconds, peak_gb=gigabytes, times_ours=seconds / ours["seconds"], **parts)
    figures.add("quality, peers", **closeness(truth, map(pd.read_parquet, sorted(theirs.iterdir()))))
    shutil.rmtree(theirs)


def mice(folder: Path, figures: Figures) -> None:
    ours = run_workload(folder, 100_000, populations=True)
    figures.add("100,000, populations stored", **ours)
    pd.read_parquet(workload_file(folder, 100_000)).to_csv(table := folder / "workload.csv", index=False)
    seconds = float(timed_command(["Rscript", HERE / "peers" / "mice.R", table])[2])
    figures.add("100,000, R mice, imputation alone", seconds=seconds, times_ours=seconds / ours["seconds"])


def scale(folder: Path, figures: Figures) -> None:
    earlier = None
    for millions in (1, 10, 100):
        run = run_workload(folder, millions * MILLION, populations=False)
        figures.add(f"{millions}M", **run, **({"times_a_tenth": run["seconds"] / earlier} if earlier else {}))
        earlier = run["seconds"]
    source, copy = workload_file(folder, 100 * MILLION), folder / "copy.parquet"
    seconds = timed_command([sys.executable, "-c", _REWRITE, source, copy])[0]
    copy.unlink()
    figures.add("100M, pyarrow reads and rewrites", seconds=seconds, ours_over_it=run["seconds"] / seconds)


def stored(folder: Path, figures: Figures) -> None:
    figures.add("10M, populations stored", **run_workload(folder, 10 * MILLION, populations=True))


def workers(folder: Path, figures: Figures) -> None:
    one, two = (run_workload(folder, 10 * MILLION, populations=False, workers=count) for count in (1, 2))
    figures.add("10M, one worker", **one)
    figures.add("10M, two workers", **two, speed_up=one["seconds"] / two["seconds"])


def cores(folder: Path, figures: Figures) -> None:
    """What a second core is worth here: two runs that share nothing, at once, beside one."""
    spec = workload.specification(workload_file(folder, MILLION // 2))
    alone = run_release(spec, folder / "out", workers=1)
    with ThreadPoolExecutor(2) as pool:
        both = list(pool.map(lambda name: run_release(spec, folder / name, workers=1), ["out", "other"]))
    first, *others = (run["fit-imputations"] + run["fit-replacements"] for run in (alone, *both))
    figures.add("fits of two separate runs at once, beside one", speed_up=2 * first / float(np.mean(others)))


def assess(folder: Path, figures: Figures) -> None:
    for fraction in (0.01, 0.1):
        spec = workload.specification(workload_file(folder, 10 * MILLION), fraction=fraction)
        ours = run_release(spec, folder / "out", keep=True)["seconds"]
        seconds, gigabytes, _ = timed_command([sys.executable, "-m", "censussyn", "assess", folder / "out"])
        figures.add(f"10M, {fraction:.0%} sample, assessed", seconds=seconds, peak_gb=gigabytes, release_seconds=ours)


def real(folder: Path, figures: Figures) -> None:
    for name in ("adult", "census-income"):
        spec = example(name)
        data = Path(spec["input"]["path"])
        if data.exists():
            figures.add(name, **run_release(spec, folder / "out"))
        else:
            print(f"Skipped {name}: there is no {data}")


PARTS: dict[str, Callable[[Path, Figures], None]] = {
    "start": queries.measure_start,
    "queries": queries.measure,
    "scale": scale,
    "workers": workers,
    "cores": cores,
    "stored": stored,
    "assess": assess,
    "real": real,
    "graphs": projection.measure,
    "mice": mice,
    "peers": peers,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--folder", type=Path, default=Path(".bench"), help="for data, peers and figures.json")
    options = parser.parse_args()
    parts, folder = options.parts or list(PARTS), options.folder.absolute()
    if unknown := set(parts) - PARTS.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    if {"queries", "mice"} & set(parts) and not shutil.which("Rscript"):
        parser.error("the parts queries and mice need R, with the packages survey, mice and nnet")
    folder.mkdir(exist_ok=True)
    paths.check_room(folder, _DISK_NEEDED if "scale" in parts else _DISK_NEEDED // 4, "The benchmark needs")
    run_workload(folder, 100_000, populations=True)  # compiles the kernels
    for part in parts:
        PARTS[part](folder, Figures(folder / "figures.json"))


if __name__ == "__main__":
    main()
