"""Reading the files of a folder that someone else may have made, and its list of checksums (as `sha256sum` writes)."""

import hashlib
import os
import re
import stat
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from censussyn.errors import Damaged, Stopped
from censussyn.io import chunks, paths, shards
from censussyn.io.paths import AnyPath

LIST = "SHA256SUMS"
COPY_AGAIN = "Copy it again from its source."
MAX_TEXT_BYTES = 1 << 28
DIFFERS = "differs from its checksum"
_MISSING, _DAMAGED, _TOO_LARGE = "is missing", "is damaged", "is too large"
_FAULTS_SHOWN = 20
_LINE = re.compile(r"([0-9a-f]{64}) [ *](.+)")
_PLAIN_PART = re.compile(r"(?!\.)[\w .+-]{1,200}")
# A chunk of data carries a checksum of its own. Those of the coordinates l, i and j don't.
_DATA_CHUNK = re.compile(r"\.zarr/(?![lij]/)[^/]+/c(/\d+)+$")


class FaultyFile(Exception):
    """Its message is what follows the file's name in a sentence."""


def is_plain(part: str) -> bool:
    """Whether this names an entry of a folder, on any file system and in any URL."""
    return bool(_PLAIN_PART.fullmatch(part)) and len(part.encode()) < 256


def read_within(folder: AnyPath, name: str, limit: int) -> bytes:
    """A regular file of at most `limit` bytes that lies in the folder. Raises `FaultyFile` for anything else."""
    place = folder / name
    try:
        if isinstance(place, Path):
            _check_local(str(folder), name, place, limit)
        data = paths.read(place) if isinstance(place, Path) else _read_remote(place, limit)
    except FileNotFoundError:
        raise FaultyFile(_MISSING) from None
    if len(data) > limit:
        raise FaultyFile(_TOO_LARGE)
    return data


def read_range_within(folder: AnyPath, name: str, limit: int, start: int, stop: int) -> bytes:
    """As `read_within`, but asks only for the bytes from `start` to `stop`. A web server may send them all."""
    place = folder / name
    try:
        if isinstance(place, Path):
            _check_local(str(folder), name, place, limit)
            return paths.read(place, start, stop)
        return _read_remote(place, stop - 1, start)
    except FileNotFoundError:
        raise FaultyFile(_MISSING) from None


def holds(folder: AnyPath, name: str) -> bool:
    """Whether the file is there. A store is asked for a byte, which needs no listing and gets a refusal's reason."""
    if isinstance(folder, Path):
        return paths.exists(folder / name)
    try:
        _read_remote(folder / name, 0)
    except FileNotFoundError:
        return False
    return True


def _check_local(folder: str, name: str, place: Path, limit: int) -> None:
    with paths.trying("read", place):
        found = _status_within(folder, name)
    if found is None:
        raise FaultyFile(f"is a link that leads outside {folder}")
    if not stat.S_ISREG(found.st_mode):  # reading a pipe would never end
        raise FaultyFile("is not a regular file")
    if found.st_size > limit:
        raise FaultyFile(_TOO_LARGE)


def _status_within(folder: str, name: str) -> os.stat_result | None:
    """None for a file that lies outside. Resolving a path is slow, and is needed only where it can leave the folder."""
    reached = folder
    for part in Path(name).parts:
        found = os.lstat(reached := f"{reached}{os.sep}{part}")
        if stat.S_ISLNK(found.st_mode) or part in (os.pardir, os.sep):
            target = os.path.realpath(Path(folder, name))
            return os.lstat(target) if Path(target).is_relative_to(os.path.realpath(folder)) else None
    return os.lstat(reached)


def _read_remote(place: AnyPath, last: int, first: int = 0) -> bytes:
    assert not isinstance(place, Path)
    try:
        return paths.read(place, first, last + 1)
    except paths.Denied:
        raise
    except Stopped:
        with suppress(Stopped), paths.trying("reach", place):
            if place.fs.size(place.path) <= first:  # a store refuses a range that starts at or after the file's end
                return b""
        raise


def read_list(folder: AnyPath, *, required: bool) -> tuple[dict[str, str], str] | None:
    """Each listed file's SHA-256, and that of the list itself. None if there is no list, and none is `required`."""
    try:
        data = read_within(folder, LIST, MAX_TEXT_BYTES)
    except paths.Denied:
        if required or isinstance(folder, Path):
            raise
        return None
    except FaultyFile as fault:
        if str(fault) == _MISSING and not required:
            return None
        raise Damaged(f"{folder / LIST} {fault}.", advice="Copy the release's whole folder from its source.") from None
    lines = [_LINE.fullmatch(line) for line in data.decode("utf-8-sig", "replace").splitlines() if line.strip()]
    listed = {line[2]: line[1] for line in lines if line}
    if not lines or len(listed) < len(lines) or not all(is_plain(part) for name in listed for part in name.split("/")):
        raise foreign_list(folder)
    return listed, hashlib.sha256(data).hexdigest()


def foreign_list(folder: AnyPath) -> Damaged:
    return Damaged(f"{folder / LIST} {_DAMAGED}, or is another release's.", advice=COPY_AGAIN)


@dataclass(frozen=True)
class CheckedFiles:
    """By name: the SHA-256 of each file that is whole, and what is wrong with each of the others."""

    digests: dict[str, str] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)

    def faults_against(self, listed: Mapping[str, str], folder: AnyPath) -> dict[str, str]:
        """With the files that differ from the list, and those that it lacks if the folder may be listed."""
        changed = [name for name, digest in listed.items() if self.digests.get(name) != digest]
        try:
            strangers = set(paths.files_in(folder)) - {*listed, LIST}
        except paths.Denied:
            warnings.warn(f"{folder} can't be listed, so files added to the release would go unseen.", stacklevel=1)
            strangers = set()
        return dict.fromkeys(changed, DIFFERS) | self.faults | dict.fromkeys(strangers, "is not part of the release")


def check_files(names: Sequence[str], folder: AnyPath, sharded: bool) -> CheckedFiles:
    checked, is_intact = CheckedFiles(), shards.is_intact if sharded else chunks.is_intact
    for name in names:
        is_chunk = _DATA_CHUNK.search(name)
        try:
            data = read_within(folder, name, chunks.most_bytes(chunks.MAX_BYTES) if is_chunk else MAX_TEXT_BYTES)
        except FaultyFile as fault:
            checked.faults[name] = str(fault)
            continue
        if is_chunk and not is_intact(data):
            checked.faults[name] = _DAMAGED
        else:
            checked.digests[name] = hashlib.sha256(data).hexdigest()
    return checked


def raise_faults(folder: AnyPath, faults: Mapping[str, str]) -> None:
    if faults:
        problems = [f"{folder / name} {fault}." for name, fault in sorted(faults.items())[:_FAULTS_SHOWN]]
        if len(faults) > _FAULTS_SHOWN:
            problems.append(f"So it is with {len(faults) - _FAULTS_SHOWN:,} more files.")
        raise Damaged(*problems)
