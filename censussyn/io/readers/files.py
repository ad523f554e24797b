"""Finding input files and opening them, compressed or not."""

import bz2
import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, cast

import fsspec
import pyarrow as pa
from fsspec.spec import AbstractBufferedFile

from censussyn.errors import InputError, Stopped
from censussyn.io import paths
from censussyn.io.readers.remote import buffered
from censussyn.spec.columns import label_order

_COMPRESSIONS = {
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"PK\x03\x04": "zip",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{b"BZh%d1AY" % level: "bz2" for level in range(1, 10)},
}
_MAGIC_BYTES = 64
_MAX_WHOLE_BYTES = 64 << 20
# What a disk, S3, Azure, Google's store, FTP and web servers call the marks of a change, in lower-case letters.
_VERSION_FIELDS = {"size", "mtime", "etag", "lastmodified", "generation", "updated", "modify", "digest"}
_NOT_DATA = re.compile(r"/[_.][^/=]*(/|$)|/$|\$folder\$$")


@dataclass(frozen=True)
class InputFile:
    filesystem: fsspec.AbstractFileSystem
    path: str
    size: int
    magic: bytes
    """The first bytes, which tell the format."""
    version: str
    """Changes when the file does."""
    sent_whole: bool = False
    """Whether its server ignores a request for a part of it."""

    def __repr__(self) -> str:
        return self.path

    @property
    def compression(self) -> str | None:
        return next((name for magic, name in _COMPRESSIONS.items() if self.magic.startswith(magic)), None)

    def sibling(self, path: str) -> "InputFile | None":
        """The file at another path of the same store, if there is one to be seen."""
        with suppress(paths.Denied), paths.trying("reach", path):
            if not paths.has(self.filesystem, path) or self.filesystem.info(path)["type"] == "directory":
                return None
            return _describe(self.filesystem, path)
        return None

    @contextmanager
    def open_raw(self) -> Iterator[IO[bytes]]:
        """The file's bytes as they are stored."""
        with ExitStack() as stack:
            with paths.trying("open", self.path):
                if self.sent_whole:
                    raw = io.BytesIO(self.filesystem.cat_file(self.path))
                else:
                    raw = stack.enter_context(self.filesystem.open(self.path, "rb", cache_type="none"))
            yield stack.enter_context(buffered(raw)) if isinstance(raw, AbstractBufferedFile) else raw

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The file's uncompressed bytes."""
        try:
            with self.open_raw() as raw, self._uncompressed(raw) as stream:
                yield stream
        except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            if isinstance(error, Stopped):
                raise
            if getattr(error, "errno", None):
                raise Stopped(f"Can't read {self}: {error.args[-1]}.") from None
            raise InputError(f"{self} is damaged or cut short. Copy it again from its source.") from None

    def _uncompressed(self, raw: IO[bytes]) -> IO[bytes]:
        match self.compression:
            case "gzip":
                return cast(IO[bytes], gzip.open(raw))
            case "bz2":
                return bz2.open(raw)
            case "xz":
                return lzma.open(raw)
            case "zstd":
                return pa.CompressedInputStream(raw, "zstd")
            case "zip":
                archive = zipfile.ZipFile(raw)
                members = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
                members = [name for name in members if not name.endswith("/")]
                if len(members) != 1:
                    raise InputError(f"{self} holds {len(members)} files. Unpack it and name the data file.")
                return archive.open(members[0])
        return raw


def find_files(pattern: str, folder: Path) -> list[InputFile]:
    """The files that a path, glob, URL or folder of Parquet names, in a fixed order."""
    if "://" not in pattern:
        literal = folder / Path(pattern).expanduser()
        escaped = Path(glob.escape(str(folder))) / Path(pattern).expanduser()
        filesystem, shown = fsspec.filesystem("file"), str(literal)
        found = [str(literal)] if literal.exists() else glob.glob(str(escaped), recursive=True)  # noqa: PTH207
    else:
        shown = pattern
        try:
            filesystem, path = fsspec.url_to_fs(pattern)
        except (ImportError, ValueError) as error:
            raise InputError(f"Can't open {pattern}: {error}") from None
        filesystem.invalidate_cache()
        with paths.trying("reach", pattern):
            if "*" in path:
                found = filesystem.glob(path)
            elif paths.has(filesystem, path):
                found = [path]
            else:
                found = []
    # `isfile` answers False when the store is failing, and the census would silently lose that file.
    with paths.trying("reach", shown):
        is_folder = len(found) == 1 and "*" not in pattern and filesystem.info(found[0])["type"] == "directory"
    if is_folder:
        return _parquet_in(filesystem, found[0], pattern)
    with paths.trying("reach", shown):
        found = sorted((path for path in found if filesystem.info(path)["type"] != "directory"), key=label_order)
    if not found:
        raise InputError(f"There is no file {shown}. A relative path starts at the specification's folder.")
    return [_describe(filesystem, path) for path in found]


def _parquet_in(filesystem: fsspec.AbstractFileSystem, folder: str, pattern: str) -> list[InputFile]:
    """The parts of a Parquet data set, without the markers and checksums that Spark and others leave beside them."""
    with paths.trying("reach", pattern):
        root = filesystem.info(folder)["name"].rstrip("/")
        inside = {path: path.removeprefix(root) for path in filesystem.find(root)}
    if any(re.search(r"/_delta_log/|/\.hoodie/|\.metadata\.json$", name) for name in inside.values()):
        raise InputError(
            f"{folder} is a Delta, Hudi or Iceberg table, whose files include deleted records. Export it as Parquet."
        )
    parts = sorted((path for path, name in inside.items() if not _NOT_DATA.search(name)), key=label_order)
    files = [_describe(filesystem, path) for path in parts]
    strays = [file for file in files if not file.magic.startswith(b"PAR1")]
    if len(strays) == len(files):
        raise InputError(f'{folder} is a folder. Name its files with a glob, such as "{pattern}/*.csv".')
    if strays:
        raise InputError(f'{strays[0]} is not Parquet. Move it, or give a glob, such as "{pattern}/**/*.parquet".')
    return files


def _describe(filesystem: fsspec.AbstractFileSystem, path: str) -> InputFile:
    with paths.trying("open", path):
        info = filesystem.info(path)
        marks = sorted((key, str(info[key])) for key in info if re.sub("[_-]", "", key.lower()) in _VERSION_FIELDS)
        try:
            # S3 refuses any range of an empty file.
            head = b"" if info["size"] == 0 else filesystem.cat_file(path, start=0, end=_MAGIC_BYTES)
        except PermissionError as error:
            if "file" not in filesystem.protocol:
                raise
            raise InputError(f"Can't read {path}: {error.strerror}.") from None
    sent_whole = len(head) > _MAGIC_BYTES
    if len(head) > _MAX_WHOLE_BYTES or (info["size"] is None and not sent_whole):
        raise InputError(f"{path} can't be read in parts from its server. Download it, and name the copy.")
    size = len(head) if sent_whole else info["size"]
    return InputFile(filesystem, path, size, head[:_MAGIC_BYTES], str(marks), sent_whole)
