"""Choosing the reader for each input file."""

import glob
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from censussyn.errors import InputError
from censussyn.io.readers.aliases import in_any_case
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.dialect import check_unique, sniff
from censussyn.io.readers.excel import Workbook, is_workbook
from censussyn.io.readers.files import InputFile, find_files
from censussyn.io.readers.frames import DataFrame, Frame
from censussyn.io.readers.ipums import FixedWidth
from censussyn.io.readers.parquet import Parquet
from censussyn.io.readers.protocol import Reader
from censussyn.io.readers.statistical import StatisticalFile, format_of
from censussyn.spec.model import InputSpec


def open_sources(
    settings: InputSpec,
    folder: Path,
    wanted: Collection[str],
    numeric: Collection[str],
    data: "DataFrame | None" = None,
) -> list[Reader]:
    """A reader for each input file, chosen by its content, or one for `data` if that is given.

    The `wanted` columns identify a text file's header line, and the `numeric` ones show its decimal mark.
    """
    if data is not None:
        return [Frame(data, settings.decimal)]
    if not settings.path:
        raise InputError("input.path: this is required, unless a DataFrame is passed as data.")
    codebook = find_files(settings.codebook, folder)[0] if settings.codebook else None
    files = find_files(settings.path, folder)
    return [in_any_case(_open(file, codebook, settings, wanted, numeric), wanted) for file in files]


def _open(
    file: InputFile, codebook: InputFile | None, settings: InputSpec, wanted: Collection[str], numeric: Collection[str]
) -> Reader:
    if file.magic.startswith(b"PAR1"):
        parquet = Parquet(file, settings.decimal)
        check_unique(file, parquet.names, wanted)
        return parquet
    if format_of(file):
        return StatisticalFile(file, settings.encoding, settings.decimal, codebook)
    if is_workbook(file):
        return Workbook(file, settings, wanted)
    if codebook := codebook or _codebook_beside(file):
        return FixedWidth(file, codebook, settings.encoding)
    if file.path.lower().endswith(".xml"):
        raise InputError(f"{file} looks like a codebook. Give the data file as input.path, and this as input.codebook.")
    return DelimitedText(file, sniff(file, settings, wanted, numeric))


def _codebook_beside(file: InputFile) -> InputFile | None:
    """IPUMS names an extract and its codebook alike."""
    path, is_extract = re.subn(r"\.dat(\.gz)?$", ".xml", file.path)
    return find_files(glob.escape(path), Path())[0] if is_extract and Path(path).is_file() else None


@contextmanager
def naming_options() -> Iterator[None]:
    """Reword the readers' errors for a command that has options and no specification: input.decimal is --decimal."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"input\.(decimal|encoding)", r"--\1", str(error))
        raise InputError(message.replace(" A relative path starts at the specification's folder.", "")) from None
