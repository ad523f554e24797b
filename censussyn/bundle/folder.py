"""The bundle's folder: what may be replaced in it, and how a whole bundle takes its place."""

import re
from collections.abc import Sequence
from pathlib import Path

from censussyn.bundle.r_script import SCRIPT
from censussyn.errors import InputError
from censussyn.io import paths
from censussyn.io.contained import LIST
from censussyn.io.paths import AnyPath
from censussyn.io.writers.staging import STAGED, remove_if_empty

_BUNDLED = re.compile(
    r"README\.md|censussyn\.R|SHA256SUMS|checks\.csv|codebook\.(xml|html)"
    r"|metadata/(release|copies|strata|columns|labels|amounts|distorted)\.csv"
    r"|(?P<to>csv|parquet|dta|sav)/(codebook\.csv|copy-l\d+-i\d+-j\d+\.(?P=to))"
)


def check_folder(folder: AnyPath, release: AnyPath, overwrite: bool) -> None:
    """Everything in the folder gets published, so it must be empty or hold an earlier bundle and nothing else."""
    inner, outer = (f"{place.resolve() if isinstance(place, Path) else place}/" for place in (folder, release))
    if folder.is_file() or (inner.startswith(outer) and paths.exists(release / LIST)):
        raise InputError(f"{folder} is a file, or is in the release's folder. Give the bundle a folder of its own.")
    found = [name for name in paths.files_in(folder) if not STAGED.match(name)]
    if isinstance(folder, Path) and folder.is_dir():
        found += [entry.name for entry in folder.iterdir() if entry.is_symlink() and entry.is_dir()]
    if strangers := [name for name in found if SCRIPT not in found or not _BUNDLED.fullmatch(name)]:
        raise InputError(f"{folder} holds {strangers[0]}, which is not part of a bundle. Choose another folder.")
    if found and not overwrite:
        raise InputError(f"{folder} holds a bundle. Choose another folder, or pass --overwrite.")


def publish(staging: AnyPath, folder: AnyPath, names: Sequence[str]) -> None:
    """Move these files and the list of their checksums into place, and remove what is left of an earlier bundle.

    The script goes first, so that an interrupted move is known for a bundle. The list goes last, so that it never
    vouches for half of one.
    """
    earlier = [name for name in paths.files_in(folder) if not name.startswith(staging.name)]
    for name in sorted({name for name in earlier if _BUNDLED.fullmatch(name)} - set(names)):
        with paths.trying("remove", folder / name):
            (folder / name).unlink()
        remove_if_empty((folder / name).parent)
    for abandoned in {match[1] for name in earlier if (match := STAGED.match(name))}:
        paths.remove(folder / abandoned)
    for name in [*sorted(names, key=lambda name: name != SCRIPT), LIST]:
        make_parent(folder / name)
        paths.put_in_place(staging / name, folder / name)


def make_parent(place: AnyPath) -> None:
    if isinstance(place, Path):
        with paths.trying("write", place):
            place.parent.mkdir(exist_ok=True)
