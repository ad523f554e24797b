"""The commands that see confidential data."""

import json
import sys
from argparse import Namespace

from censussyn.cli.main import INPUT_OPTIONS
from censussyn.drafting import draft
from censussyn.pipeline import checking
from censussyn.pipeline.reporting import Reporter
from censussyn.pipeline.run import run_stages
from censussyn.text import printable


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


def init(options: Namespace) -> None:
    settings = {key: getattr(options, key) for key in INPUT_OPTIONS}
    text = draft.init(options.data, options.out, overwrite=options.overwrite, **settings)
    print(
        f"Wrote {options.out}. Read it through, then run: censussyn check {options.out}"
        if options.out
        else printable(text)
    )


def check(options: Namespace) -> None:
    summary = checking.check(options.spec, progress=sys.stderr.isatty())
    for warning in summary.warnings:
        warn(warning)
    print(json.dumps(vars(summary), indent=2, ensure_ascii=False) if options.format == "json" else printable(summary))


def run(options: Namespace) -> None:
    reporter = Reporter(say=None, warn=warn) if options.quiet else Reporter(warn=warn)
    release = run_stages(
        options.spec,
        options.out,
        workers=options.workers,
        scheduler=options.scheduler,
        overwrite=options.overwrite,
        reporter=reporter,
    )
    print(f"Hand out:     {release}\nKeep private: {release.with_name('confidential')}")
