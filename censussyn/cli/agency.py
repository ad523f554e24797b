"""The commands that see confidential data."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from censussyn.assessment import report
from censussyn.compute.executor import connect
from censussyn.compute.reporting import Reporter, warn_on_terminal
from censussyn.drafting import draft
from censussyn.io.writers.tables import FORMATS
from censussyn.pipeline import assessing, checking
from censussyn.pipeline.run import run_spec
from censussyn.spec.load import valid_spec
from censussyn.text import printable


def init(options: Namespace) -> None:
    text = draft.init(
        options.data,
        options.out,
        overwrite=options.overwrite,
        encoding=options.encoding,
        delimiter=options.delimiter,
        decimal=options.decimal,
        sheet=options.sheet,
        codebook=options.codebook,
    )
    if options.out:
        print(f"Wrote {options.out}. Read it through, then run: censussyn check {options.out}")
    else:
        print(printable(text))


def check(options: Namespace) -> None:
    summary = checking.check(options.spec, progress=sys.stderr.isatty())
    for warning in summary.warnings:
        warn_on_terminal(warning)
    print(json.dumps(vars(summary), indent=2, ensure_ascii=False) if options.format == "json" else printable(summary))


def run(options: Namespace) -> None:
    release = run_spec(
        *valid_spec(options.spec),
        options.out,
        workers=options.workers,
        scheduler=options.scheduler,
        overwrite=options.overwrite,
        reporter=Reporter.for_command(options.quiet),
    )
    print(f"Hand out:     {release}\nKeep private: {release.with_name('confidential')}")


def assess(options: Namespace) -> None:
    reporter = Reporter.for_command(options.quiet)
    with connect(options.workers, options.scheduler) as client:
        every = [assessing.assess_run(out, options.keys, options.targets, client, reporter) for out in options.outputs]
    plot = options.plot
    if not plot and len(every) > 1:
        beside = every[0].report.with_name("comparison.png")
        plot = beside if isinstance(beside, Path) else beside.name
    table = every[0].compare(*every[1:], plot=plot)
    if options.format != "table":
        print(FORMATS[options.format](table), end="")
    elif len(every) == 1:
        print("\n".join(map(printable, str(every[0]).splitlines())))
    else:
        by_measure = table.drop(columns=["passed", "note"]).set_index("output").T.rename_axis("measure").reset_index()
        print(FORMATS["table"](by_measure.assign(note=[table.note[0], *[""] * (len(by_measure) - 1)])))
        for name, one in zip(table.output, every, strict=True):
            print(f"{printable(name)}: {report.lead(one.findings)}")
    if plot:
        print(f"The plot of risk against utility is {plot}", file=sys.stderr)
    for one in every:
        one.enforce()
