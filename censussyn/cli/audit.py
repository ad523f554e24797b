"""The audit of a table with suppressed cells."""

import sys
from argparse import Namespace

from censussyn.io.tables import FORMATS
from censussyn.pipeline.auditing import Options, run_audit
from censussyn.pipeline.reporting import Reporter
from censussyn.spec.load import validate
from censussyn.text import printable


def audit(options: Namespace) -> None:
    found = run_audit(
        options.tables,
        options.out,
        validate(Options, {name: getattr(options, name) for name in Options.model_fields}),
        hierarchy=options.hierarchy,
        truth=options.truth,
        workers=options.workers,
        scheduler=options.scheduler,
        overwrite=options.overwrite,
        reporter=Reporter.for_command(options.quiet),
    )
    print(printable(found), file=sys.stdout if options.format == "table" else sys.stderr)
    if options.format != "table":
        print(FORMATS[options.format](found.cells), end="")
