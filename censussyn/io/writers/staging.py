"""Writing a folder's files out of sight, so that a failure leaves no part of them."""

import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.paths import AnyPath

STAGED = re.compile(r"(\.unfinished-[0-9a-f]{32})/")
"""Matches the path of a file in a hidden folder of `staging_in`."""


@contextmanager
def staging_in(folder: AnyPath) -> Iterator[AnyPath]:
    """A hidden folder to write in. After a failure nothing is left that was not there before."""
    staging = folder / f".unfinished-{uuid.uuid4().hex}"
    made = [place for place in staging.parents if not place.exists()] if isinstance(staging, Path) else []
    try:
        if isinstance(staging, Path):
            staging.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"Can't write to {folder}: {error.strerror}.") from None
    try:
        yield staging
    finally:
        paths.remove(staging)
        for place in made:
            remove_if_empty(place)


def remove_if_empty(folder: AnyPath) -> None:
    if isinstance(folder, Path):
        with suppress(OSError):
            folder.rmdir()
