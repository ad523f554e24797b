"""The command that writes a simulated national census."""

import shlex
from argparse import Namespace

from censussyn.io.paths import on_disk
from censussyn.studies.national.writing import CENSUS, SPEC, TRUTH, write_census


def simulate_census(options: Namespace) -> None:
    folder = on_disk(options.folder)
    write_census(folder, options.records, options.seed, options.overwrite)
    print(f"Simulated a census of {options.records:,} people in {folder / CENSUS}.")
    print(f"Its values before the gaps are in {folder / TRUTH}.")
    print(f"To release it: {shlex.join(['censussyn', 'run', str(folder / SPEC), '-o', str(folder / 'out')])}")
