"""The query page on a release of 1M records in 45 copies: the time from a request to the whole page."""

import argparse
import re
import signal
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import psutil
from measuring import Figures, run_release, workload_file
from queries import FORMULA

from censussyn.studies import workload

RECORDS = 1_000_000
# x1 and c3 differ in all 45 copies. x3, c2, c4 and c5 are the same in each.
TABLES = {
    "mean by 12 x 8 groups": {"statistic": "mean", "of": "x1", "rows": "c5", "columns": "c4"},
    "mean by 8 groups, filtered": {"statistic": "mean", "of": "x1", "rows": "c4", "where": "x3 > 0"},
    "counts in 8 x 3 cells": {"statistic": "count", "rows": "c4", "columns": "c2"},
    "percentages in 8 x 3 cells": {"statistic": "crosstab", "rows": "c4", "columns": "c2", "share": "row"},
    "mean by 8 x 5 synthesized groups": {"statistic": "mean", "of": "x1", "rows": "c4", "columns": "c3"},
    "counts in 8 x 5 synthesized cells": {"statistic": "count", "rows": "c4", "columns": "c3"},
    "percentages in 8 x 5 synthesized cells": {"statistic": "crosstab", "rows": "c4", "columns": "c3", "share": "row"},
    "median of an unchanged column by 8 groups": {"statistic": "median", "of": "x3", "rows": "c4"},
}
TOO_LARGE = {"statistic": "quantile", "of": "x1", "rows": "c5", "columns": "c4", "q": "0.5 " * 200}
REGRESSION = {"statistic": "ols", "formula": FORMULA}
SLOWEST = {"statistic": "median", "of": "x1", "rows": "c4"}


def make_release(folder: Path) -> Path:
    """With the cheapest models, since a query's work is set by the release's shape."""
    if not ((out := folder / "served") / "release").exists():
        spec = workload.specification(workload_file(folder, RECORDS * 5 // 4))
        spec["impute"] |= {"m2": 3, "method": "bootstrap", "sweeps": 1}
        spec["synthesize"] |= {"m3": 3, "method": "bootstrap"}
        sample = {"size": RECORDS, "strata": ["c5"]}
        run_release(spec | {"sample": sample, "calibration": {"automatic": False}}, out, keep=True)
    return out / "release"


class Visitor:
    def __init__(self, url: str, server: int) -> None:
        self._client = httpx.Client(base_url=url, timeout=600, trust_env=False, follow_redirects=True)
        self._server, self._visits = psutil.Process(server), 0

    def _processor_seconds(self) -> float:
        return sum(sum(process.cpu_times()[:2]) for process in (self._server, *self._server.children()))

    def visit(self, choices: dict[str, str], status: int = 200) -> tuple[float, float]:
        """Seconds, and processor seconds of the server and its workers. A new level each time defeats the cache."""
        self._visits += 1
        used, start = self._processor_seconds(), time.perf_counter()
        answer = self._client.get("/", params=choices | {"level": f"0.95{self._visits:04}"})
        seconds = time.perf_counter() - start
        if answer.status_code != status:
            raise RuntimeError(f"{answer.url} gave status {answer.status_code}")
        return seconds, self._processor_seconds() - used


def measure(visitor: Visitor, figures: Figures, tries: int) -> None:
    def add(label: str, choices: dict[str, str], count: int, status: int = 200) -> None:
        seconds, used = zip(*(visitor.visit(choices, status) for _ in range(count)), strict=True)
        figures.add(f"page: {label}", seconds=statistics.median(seconds), cpu_seconds=statistics.median(used))

    quick = next(iter(TABLES.values()))
    add("the first table after starting", quick, 1)
    for label, choices in TABLES.items():
        add(label, choices, tries)
    add("a refusal", TOO_LARGE, tries, status=400)
    add("linear regression", REGRESSION, 1)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(visitor.visit, REGRESSION)
        time.sleep(0.5)
        figures.add("page: the first table, beside the regression", seconds=visitor.visit(quick)[0])
        slow.result()
    add("median of a synthesized column by 8 groups", SLOWEST, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(".bench"), help="for the release and figures.json")
    parser.add_argument("--tries", type=int, default=3, help="a table's figure is the median of so many")
    options = parser.parse_args()
    options.folder.mkdir(exist_ok=True)
    figures, release = Figures(options.folder / "figures.json"), make_release(options.folder.absolute())
    command = [sys.executable, "-m", "censussyn", "serve", str(release), "--port", "0"]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert server.stdout
            (url,) = re.findall(r"http://\S+", server.stdout.readline())
            figures.add("page: starting", seconds=time.perf_counter() - start)
            measure(Visitor(url, server.pid), figures, options.tries)
        finally:
            server.send_signal(signal.SIGINT)


if __name__ == "__main__":
    main()
