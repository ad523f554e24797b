"""The command that writes a bundle."""

from argparse import Namespace

from censussyn.bundle.writing import write_bundle
from censussyn.cli.analyst import chosen_cluster
from censussyn.compute.reporting import warn_on_terminal
from censussyn.io import paths
from censussyn.query.release import open_release


def bundle(options: Namespace) -> None:
    store, folder = open_release(options.release)._store, paths.destination(options.folder)
    with chosen_cluster(options):
        written = write_bundle(store, folder, options.also, options.overwrite)
    for notice in written.notices:
        warn_on_terminal(notice)
    print(f"Wrote the bundle to {options.folder}. Analysts begin with its README.md.")
    print(f"The SHA-256 of its SHA256SUMS is {written.digest}")
