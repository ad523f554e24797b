"""The demo: a census, its release, and queries beside the truth."""

import shlex
from argparse import Namespace

from censussyn.compute.reporting import Reporter
from censussyn.io.paths import on_disk
from censussyn.io.writers.tables import to_aligned
from censussyn.pipeline.run import run_spec
from censussyn.query.release import open_release
from censussyn.spec.load import valid_spec
from censussyn.studies.demo import examples, write_files


def demo(options: Namespace) -> None:
    folder = on_disk(options.folder)
    truth, census, spec = write_files(folder, options.overwrite)
    print(f"Simulated a census of {len(truth):,} people in {census}, and wrote {spec}.", flush=True)
    run_spec(*valid_spec(spec), folder, overwrite=options.overwrite, reporter=Reporter.for_command())
    for arguments, table in examples(open_release(folder), truth):
        print(f"\n$ censussyn query {shlex.quote(str(folder / 'release'))} {arguments}\n{to_aligned(table)}", end="")
    print("\n`truth` is the value in the simulated census, before its gaps. About 19 intervals in 20 cover it.")
    print(f"The release, with its README, is in {folder / 'release'}.")
    print(f"Its report on risk and utility is {folder / 'confidential' / 'report.html'}: open it in a browser.")
    print(f"To make tables in a browser: censussyn serve {shlex.quote(str(folder / 'release'))}")
