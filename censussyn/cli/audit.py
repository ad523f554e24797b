"""The audit of a table with suppressed cells."""

import sys
from argparse import Namespace

from censussyn.compute.reporting import Reporter
from censussyn.io.writers.tables import FORMATS
from censussyn.pipeline.auditing import AuditOptions, run_audit
from censussyn.spec.load import validate
from censussyn.text import printable


def audit(options: Namespace) -> None:
    found = run_audit(
        options.tables,
        options.out,
        validate(AuditOptions, {name: getattr(options, name) for name in AuditOptions.model_fields}),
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
