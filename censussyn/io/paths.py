"""Files of a run, on a disk or in an object store. Each is written whole or not at all, so a task can run twice."""

import glob
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from censussyn.errors import InputError, Stopped

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem
    from upath import UPath

AnyPath: TypeAlias = "Path | UPath"
PARTIAL = ".partial"
"""Ends the name of a file that a killed task left half written."""


class Denied(Stopped):
    """A store refused a request. To someone who may not list it, S3 also says so of a file that doesn't exist."""


def path_of(location: "str | os.PathLike[str] | UPath") -> AnyPath:
    """An absolute local path, or a path in an object store for a URL. A `UPath` keeps its options."""
    text = os.fspath(location) if isinstance(location, os.PathLike) else str(location)
    if "://" not in text or text.startswith("file://"):
        return Path(text.removeprefix("file://")).absolute()
    from upath import UPath  # a slow import, which local work can skip

    try:
        # Other machines write here too, so a cached listing would go stale.
        options = {**getattr(location, "storage_options", {}), "use_listings_cache": False}
        remote = UPath(text.rstrip("/"), **options)
        _ = remote.fs
    except ImportError:
        advice = "For S3 or a web server, install censussyn[s3]."
        raise InputError(f"{text} needs a package that is not installed. {advice}") from None
    except ValueError as error:
        raise InputError(f"Can't open {text}: {error}") from None
    return remote


@contextmanager
def trying(verb: str, place: object) -> Iterator[None]:
    """Report any error of a storage client as `Stopped`, since it is no fault of the input.

    The exception is a read of a file that doesn't exist, which stays a `FileNotFoundError`.
    """
    try:
        yield
    except (InputError, Stopped):
        raise
    except Exception as error:
        if verb == "read" and isinstance(error, FileNotFoundError | NotADirectoryError):
            raise FileNotFoundError(str(place)) from None
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        refused = isinstance(error, PermissionError) or getattr(error, "status", None) in (401, 403)
        raise (Denied if refused else Stopped)(f"Can't {verb} {place}: {cause.rstrip('.')}.") from None


def _is_on_web(place: AnyPath) -> bool:
    return not isinstance(place, Path) and place.protocol in ("http", "https")


def destination(location: "str | os.PathLike[str] | UPath") -> AnyPath:
    """The `path_of` a place that is to be written to."""
    if _is_on_web(place := path_of(location)):
        raise InputError(f"Can't write to {place}, which is on a web server. Give a local path or an S3 URL.")
    return place


def on_disk(location: str | os.PathLike[str]) -> Path:
    """For what is written only locally. `Path` would take a URL for a folder named `s3:`."""
    if "://" in str(location):
        raise InputError(f"This can be written only to a local disk, and {location} is a URL.")
    return Path(location)


def read(place: AnyPath, start: int = 0, stop: int | None = None) -> bytes:
    """A file's bytes from `start` to `stop`. Raises `FileNotFoundError` if there is no such file."""
    with trying("read", place):
        if not isinstance(place, Path):
            return place.fs.cat_file(place.path, start=None if stop is None else start, end=stop)
        with place.open("rb") as file:
            file.seek(start)
            return file.read(None if stop is None else stop - start)


def part_of(data: bytes, start: int, stop: int) -> bytes:
    """What `read` was asked for. A plain web server ignores the range, and sends the whole file."""
    return data[start:stop] if len(data) > stop - start else data


def write(place: AnyPath, data: bytes | memoryview, *, flush: bool = False) -> None:
    """Write a file atomically. With `flush`, it also outlasts a loss of power."""
    with trying("write", place):
        if not isinstance(place, Path):
            place.fs.pipe_file(place.path, bytes(data))
            return
        place.parent.mkdir(parents=True, exist_ok=True)
        partial = place.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
        try:
            with partial.open("wb") as file:
                file.write(data)
                if flush:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(place)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise


@contextmanager
def writing(place: AnyPath) -> Iterator[Path]:
    """A local path, for a writer that needs one. For an object store it is a temporary file, uploaded once whole."""
    if isinstance(place, Path):
        yield place
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (local := Path(folder, place.name))
        with trying("write", place):
            place.fs.put_file(str(local), place.path)


def put_in_place(staged: AnyPath, place: AnyPath) -> None:
    """Give a whole file its final name. An object store can only copy, so remove `staged` afterwards."""
    with trying("write", place):
        if isinstance(staged, Path):
            staged.replace(str(place))
        else:
            staged.fs.cp_file(staged.path, str(place))


def exists(place: AnyPath) -> bool:
    with trying("reach", place):
        return place.exists() if isinstance(place, Path) else has(place.fs, place.path)


def has(filesystem: "AbstractFileSystem", path: str) -> bool:
    """Whether a path exists. A file system's own `exists` would answer False when the store is failing."""
    try:
        return bool(filesystem.info(path))
    except FileNotFoundError as error:
        # The client for web servers calls every failure a missing file, and gives the true one as the cause.
        if "http" in filesystem.protocol and error.__cause__ and getattr(error.__cause__, "status", None) != 404:
            raise error.__cause__ from None
        return False


def files_in(folder: AnyPath) -> list[str]:
    """The files under a folder at any depth, as sorted paths relative to it."""
    if _is_on_web(folder):
        raise Denied(f"Can't list {folder}, which is on a web server.")
    with trying("list", folder):
        if isinstance(folder, Path):
            found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
            return sorted(path.relative_to(folder).as_posix() for path in found)
        prefix = folder.path.rstrip("/") + "/"
        return sorted(path[len(prefix) :] for path in folder.fs.find(prefix) if not path.endswith("/"))


def remove(folder: AnyPath) -> None:
    """Remove a folder and all that it holds, if it exists."""
    with trying("remove", folder):
        if isinstance(folder, Path):
            with suppress(FileNotFoundError):
                shutil.rmtree(folder)
            return
        if not (keys := [f"{folder.path}/{name}" for name in files_in(folder)]):
            return
        # Removal in bulk is quick, but it reads each name as a glob, and says nothing of the files that it kept.
        if plain := [key for key in keys if not glob.has_magic(key)]:
            with suppress(FileNotFoundError):
                folder.fs.rm(plain)
        for name in files_in(folder):
            with suppress(FileNotFoundError):
                folder.fs.rm_file(f"{folder.path}/{name}")
        if left := files_in(folder):
            raise Stopped(f"Can't remove {folder}: the store kept {len(left):,} of its files.")


def check_room(folder: AnyPath, needed: int, what: str, remedy: str = "Make room") -> None:
    """Stop if a local disk has fewer than `needed` bytes free. `what` begins the message."""
    if isinstance(folder, Path) and needed > (free := shutil.disk_usage(folder).free):
        raise Stopped(f"{what} {format_bytes(needed)}, and {folder} has {format_bytes(free)} free. {remedy}.")


def format_bytes(count: int) -> str:
    power = min(4, max(1, (len(str(count)) - 1) // 3))
    return f"{count / 1000**power:.1f} {' kMGT'[power]}B"
