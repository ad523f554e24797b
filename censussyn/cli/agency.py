"""The commands that see confidential data."""

import json
import sys
from argparse import Namespace

from censussyn.pipeline import checking
from censussyn.pipeline.reporting import Reporter
from censussyn.pipeline.run import run_stages
from censussyn.text import printable


def warn(text: str) -> None:
    print(f"warning: {printable(text)}", file=sys.stderr)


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
