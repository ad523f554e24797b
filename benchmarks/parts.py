"""Long measurements in sittings of limited length. Each step's result is saved, so the next sitting carries on."""

import argparse
import hashlib
import json
import pickle
import shutil
import signal
import sys
import time
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from measuring import CPU, PEAK, WALL, Figures, OutOfTime, all_or_nothing, measured_release
from public_data import ROOT

T = TypeVar("T")
UNFINISHED = 75
"""The exit status that asks for another sitting."""
_TO_STOP = 15
"""Seconds left for starting and stopping."""


@cache
def source_digest() -> str:
    files = sorted((ROOT / "censussyn").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:12]


class Part:
    """One part's folder, sizes and saved steps."""

    def __init__(self, name: str, options: argparse.Namespace, share_used: Callable[[], float]) -> None:
        self._sizes = {size: getattr(options, size) for size in ("records", "columns", "repetitions")}
        self.name = "-".join([name, *(f"{value}-{size}" for size, value in self._sizes.items() if value)])
        self.folder: Path = options.folder.absolute()
        self.saved = self.folder / "results" / self.name
        self._share_used = share_used
        self._report: list[str] = []

    def size(self, name: str, default: T) -> int | T:
        return self._sizes[name] or default

    def _file(self, label: str) -> Path:
        return self.saved / f"{hashlib.sha256(label.encode()).hexdigest()[:16]}.pickle"

    def has(self, label: str) -> bool:
        return self._file(label).exists()

    def save(self, label: str, result: object) -> None:
        self.saved.mkdir(parents=True, exist_ok=True)
        (draft := self.saved / "draft").write_bytes(pickle.dumps((source_digest(), result)))
        draft.replace(self._file(label))

    def load(self, label: str) -> Any:
        digest, result = pickle.loads(self._file(label).read_bytes())
        warning = "Some of these results are of other source code than the present. --again measures them again."
        if digest != source_digest() and warning not in self._report:
            self.say(warning)
        return result

    def once(self, label: str, work: Callable[..., T], *arguments: Any) -> T:
        """A step: its saved result, or else that of `work`. None is begun late in a sitting, only to be cut short."""
        if not self.has(label):
            if self._share_used() > 0.5:
                raise OutOfTime
            with all_or_nothing(label):
                self.save(label, work(*arguments))
        return self.load(label)

    def release(
        self,
        label: str,
        spec: Mapping[str, object],
        *,
        source: Path = ROOT,
        workers: int | None = None,
        keep: bool = False,
    ) -> dict[str, float]:
        """A whole run as a step, with its figures. With `keep`, its output stays in `out(label)`.

        A run on threads that outlasts a whole sitting is continued from its checkpoints. Its figures then include the
        tasks that were cut short, and the number of `sittings`.
        """
        out, cut_short = self.out(label), f"{label}, unfinished, {source_digest()}"

        def run() -> dict[str, float]:
            earlier: list[dict[str, float]] = self.load(cut_short) if self.has(cut_short) else []
            if not earlier:
                shutil.rmtree(out, ignore_errors=True)
            resumable = workers is None and (bool(earlier) or self._share_used() < 0.1)
            try:
                last = measured_release(spec, out, source=source, workers=workers)
            except OutOfTime as stop:
                if resumable and stop.usage:
                    self.save(cut_short, [*earlier, stop.usage])
                    stop.resumable = True
                raise
            if not earlier:
                return last
            every = [*earlier, last]
            totals = {name: sum(usage[name] for usage in every) for name in (WALL, CPU)}
            return totals | {PEAK: max(usage[PEAK] for usage in every), "sittings": len(every)}

        self.add(label, **(figures := self.once(label, run)))
        if not keep:
            shutil.rmtree(out, ignore_errors=True)
        return figures

    def out(self, label: str) -> Path:
        return self._file(label).with_suffix(".out")

    def add(self, label: str, **values: float) -> None:
        Figures(self.folder / "figures.json").add(f"{self.name}: {label}", **values)

    def say(self, text: str) -> None:
        """Print, and keep in the part's report."""
        print(text, flush=True)
        self._report.append(text)
        (self.saved.parent / f"{self.name}.txt").write_text("\n".join(self._report) + "\n", encoding="utf-8")

    def forget(self) -> None:
        shutil.rmtree(self.saved, ignore_errors=True)
        if (path := self.folder / "figures.json").exists():
            rows = {label: row for label, row in Figures(path).rows.items() if not label.startswith(f"{self.name}: ")}
            path.write_text(json.dumps(rows, indent=2))


def _out_of_time(*_: object) -> None:
    raise OutOfTime


def run_parts(parts: Mapping[str, Callable[[Part], None]], description: str | None) -> None:
    """The command line of a script that has these parts."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(parts)} (default: all)")
    parser.add_argument("--folder", type=Path, default=Path(".bench"), help="for data, peers and results")
    parser.add_argument("--minutes", type=float, default=10, help="when to stop (default: 10; 0 for never)")
    parser.add_argument("--again", action="store_true", help="first forget what these parts have saved")
    for size in ("records", "columns", "repetitions"):
        parser.add_argument(f"--{size}", type=int, metavar="N", help="in place of the part's own number, if it has one")
    options = parser.parse_args()
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"there is no part {unknown.pop()!r}")
    (options.folder / "results").mkdir(parents=True, exist_ok=True)

    start, seconds = time.monotonic(), max(60 * options.minutes - _TO_STOP, 1) if options.minutes else 0
    chosen = {
        name: Part(name, options, lambda: (time.monotonic() - start) / seconds if seconds else 0)
        for name in options.parts or parts
    }
    for part in chosen.values() if options.again else ():
        part.forget()
    signal.signal(signal.SIGALRM, _out_of_time)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        for name, part in chosen.items():
            print(f"\n== {part.name}", flush=True)
            parts[name](part)
    except OutOfTime as stop:
        label, lost_seconds = stop.lost
        if lost_seconds > 0.9 * seconds:
            sys.exit(f"{part.name}: {label!r} outlasts a sitting. Give more --minutes, or smaller sizes.")
        print(f"Stopped in {part.name}. The same command, without --again, carries on.", file=sys.stderr)
        sys.exit(UNFINISHED)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
