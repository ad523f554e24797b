"""Choosing the reader for each input file."""

from collections.abc import Collection
from pathlib import Path

from censussyn.io.delimited import DelimitedText
from censussyn.io.dialect import sniff
from censussyn.io.files import find_files
from censussyn.io.parquet import Parquet
from censussyn.io.source import Source
from censussyn.spec.model import InputSpec


def open_sources(settings: InputSpec, folder: Path, wanted: Collection[str], numeric: Collection[str]) -> list[Source]:
    """Formats are told by their content. `wanted` and `numeric` help to find a text file's header and marks."""
    return [
        Parquet(file, settings.decimal)
        if file.magic.startswith(b"PAR1")
        else DelimitedText(file, sniff(file, settings, wanted, numeric))
        for file in find_files(settings.path, folder)
    ]
