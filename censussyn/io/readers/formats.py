"""Choosing the reader for each input file."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from censussyn.errors import InputError
from censussyn.io.readers.aliases import in_any_case
from censussyn.io.readers.cspro import cspro_layout, is_dictionary
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.dialect import Dialect, check_unique, sniff
from censussyn.io.readers.excel import Workbook, is_workbook
from censussyn.io.readers.files import InputFile, find_files
from censussyn.io.readers.fixed_width import FixedWidth
from censussyn.io.readers.frames import DataFrame, Frame
from censussyn.io.readers.ipums import Ddi
from censussyn.io.readers.layout import specified_layout
from censussyn.io.readers.parquet import Parquet
from censussyn.io.readers.protocol import Reader
from censussyn.io.readers.r_data import RDataFrame, is_r_data
from censussyn.io.readers.statistical import StatisticalFile, format_of
from censussyn.spec.model import InputSpec

_MAX_CODEBOOK_BYTES = 1 << 27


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
    if settings.codebook and settings.layout:
        raise InputError("input.layout: a codebook gives the positions too. Keep either this or input.codebook.")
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
        return StatisticalFile(file, settings.encoding, settings.decimal, codebook, wanted)
    if is_workbook(file):
        return Workbook(file, settings, wanted)
    if is_r_data(file):
        frame = RDataFrame(file, settings)
        check_unique(file, frame.names, wanted)
        return frame
    if file.path.lower().endswith((".xml", ".dcf")):
        raise InputError(f"{file} looks like a codebook. Give the data file as input.path, and this as input.codebook.")
    if settings.layout:
        return FixedWidth(file, specified_layout(settings.layout), settings.encoding, settings.decimal)
    if codebook := codebook or _codebook_beside(file):
        return _by_codebook(file, codebook, settings, wanted, numeric)
    dialect = sniff(file, settings, wanted, numeric)
    if _looks_fixed_width(dialect, wanted):
        raise InputError(
            f"{file} has no delimiter or header, and looks like fixed-width text. That needs a layout: give the "
            "columns' positions as input.layout, or a CSPro dictionary or DDI file as input.codebook."
        )
    return DelimitedText(file, dialect)


def _by_codebook(
    file: InputFile, codebook: InputFile, settings: InputSpec, wanted: Collection[str], numeric: Collection[str]
) -> Reader:
    with codebook.open() as stream:
        content = stream.read(_MAX_CODEBOOK_BYTES + 1)
    if len(content) > _MAX_CODEBOOK_BYTES:
        raise InputError(f"{codebook} holds over {_MAX_CODEBOOK_BYTES >> 20} MB. Is it a codebook?")
    if is_dictionary(content):
        return FixedWidth(file, cspro_layout(codebook, content, wanted), settings.encoding, None)
    ddi = Ddi(codebook, content)
    dialect = sniff(file, settings, [*wanted, *ddi.names], numeric)
    if set(map(str.casefold, dialect.names)).isdisjoint(map(str.casefold, ddi.names)):
        return FixedWidth(file, ddi.layout(), settings.encoding, None)
    return ddi.csv(file, dialect)


def _codebook_beside(file: InputFile) -> InputFile | None:
    """IPUMS names an extract and its codebook alike, and CSPro's users often do."""
    stem, is_data = re.subn(r"\.dat(\.gz)?$", "", file.path, flags=re.IGNORECASE)
    found = (file.sibling(stem + end) for end in (".xml", ".XML", ".dcf", ".DCF") if is_data)
    return next(filter(None, found), None)


def _looks_fixed_width(dialect: Dialect, wanted: Collection[str]) -> bool:
    """Whether the header is one field that no column is named after, and that reads like a record."""
    if len(dialect.names) != 1 or not dialect.skipped or dialect.names[0].casefold() in map(str.casefold, wanted):
        return False
    (line,) = dialect.names
    return 2 * sum(map(str.isdigit, line)) > len(line) > 4 or bool(re.search(r"\d", line) and (wanted or "  " in line))


@contextmanager
def naming_options() -> Iterator[None]:
    """Reword the readers' errors for a command that has options and no specification: input.decimal is --decimal."""
    try:
        yield
    except InputError as error:
        message = re.sub(r"input\.(decimal|encoding)", r"--\1", str(error))
        raise InputError(message.replace(" A relative path starts at the specification's folder.", "")) from None
