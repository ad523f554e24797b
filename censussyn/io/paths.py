"""Files of a run, on a disk or in an object store. Each is written whole or not at all, so a task can run twice."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from censussyn.errors import InputError, Stopped

if TYPE_CHECKING:
    from upath import UPath

AnyPath: TypeAlias = "Path | UPath"
PARTIAL = ".partial"
"""Ends the name of a file that a killed task left half written."""


def path_of(location: "str | os.PathLike[str] | UPath") -> AnyPath:
    text = os.fspath(location) if isinstance(location, os.PathLike) else str(location)
    if "://" not in text or text.startswith("file://"):
        return Path(text.removeprefix("file://")).absolute()
    from upath import UPath  # a slow import, which local work can skip

    try:
        # Other machines write here too, so no listing stays true.
        place = UPath(text.rstrip("/"), use_listings_cache=False)
        _ = place.fs
    except ImportError:
        raise InputError(f"{text} needs a package that is not installed. For S3, install censussyn[s3].") from None
    except ValueError as error:
        raise InputError(f"Can't open {text}: {error}") from None
    return place


@contextmanager
def trying(verb: str, place: object) -> Iterator[None]:
    """Storage clients raise all kinds of errors. None of them means that the input is bad."""
    try:
        yield
    except (InputError, Stopped):
        raise
    except Exception as error:
        if verb == "read" and isinstance(error, FileNotFoundError | NotADirectoryError):
            raise FileNotFoundError(str(place)) from None
        cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise Stopped(f"Can't {verb} {place}: {cause.rstrip('.')}.") from None


def read(place: AnyPath, start: int = 0, stop: int | None = None) -> bytes:
    """Raises `FileNotFoundError` if there is no such file."""
    with trying("read", place):
        if not isinstance(place, Path):
            return place.fs.cat_file(place.path, start=None if stop is None else start, end=stop)
        with place.open("rb") as file:
            file.seek(start)
            return file.read(None if stop is None else stop - start)


def write(place: AnyPath, data: bytes | memoryview, *, flush: bool = False) -> None:
    """With `flush`, the file also outlasts a loss of power."""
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


def exists(place: AnyPath) -> bool:
    with trying("reach", place):
        return place.exists() if isinstance(place, Path) else has(place.fs, place.path)


def has(filesystem: Any, path: str) -> bool:
    """A file system's own `exists` takes some failures for a no."""
    try:
        return bool(filesystem.info(path))
    except FileNotFoundError:
        return False


def files_in(folder: AnyPath) -> list[str]:
    """At any depth, as paths from the folder."""
    with trying("list", folder):
        if isinstance(folder, Path):
            found = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
            return sorted(path.relative_to(folder).as_posix() for path in found)
        prefix = folder.path.rstrip("/") + "/"
        return sorted(path[len(prefix) :] for path in folder.fs.find(prefix) if not path.endswith("/"))


def remove(folder: AnyPath) -> None:
    """A folder and all it holds, if it exists."""
    with trying("remove", folder), suppress(FileNotFoundError):
        if isinstance(folder, Path):
            shutil.rmtree(folder)
        elif names := files_in(folder):
            folder.fs.rm([f"{folder.path}/{name}" for name in names])


def check_room(folder: AnyPath, needed: int, what: str, remedy: str = "Make room") -> None:
    if isinstance(folder, Path) and needed > (free := shutil.disk_usage(folder).free):
        raise Stopped(f"{what} {format_bytes(needed)}, and {folder} has {format_bytes(free)} free. {remedy}.")


def format_bytes(count: int) -> str:
    power = min(4, max(1, (len(str(count)) - 1) // 3))
    return f"{count / 1000**power:.1f} {' kMGT'[power]}B"
