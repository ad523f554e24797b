"""Reading a fixed-width IPUMS extract by its DDI codebook."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from censussyn.errors import InputError
from censussyn.io.readers.dialect import MAX_LINE_BYTES
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.io.readers.statistical import value_labels
from censussyn.spec.columns import as_number, label_of

_BATCH_BYTES = 1 << 25


@dataclass(frozen=True)
class _Field:
    start: int
    stop: int
    decimals: int

    def text(self, line: bytes) -> bytes:
        digits = line[self.start : self.stop].strip()
        return digits + b"e-%d" % self.decimals if self.decimals and digits else digits


class FixedWidth:
    first_row = 1
    decimal = "."

    def __init__(self, file: InputFile, codebook: InputFile, encoding: str | None) -> None:
        self._file, self.name, self.encoding = file, file.path, encoding or "latin-1"
        self._fields: dict[str, _Field] = {}
        self.codings: dict[str, Coding] = {}
        try:
            with codebook.open() as stream:
                root = ElementTree.parse(stream).getroot()
            for variable in root.iterfind(".//{*}dataDscr/{*}var"):
                self._add(variable)
        except (ElementTree.ParseError, LookupError, ValueError, TypeError):
            self._fields = {}
        if not self._fields:
            raise InputError(f"{codebook} is not a DDI codebook that gives the columns' positions.")
        structure = root.find(".//{*}fileStrc")
        if structure is not None and structure.get("type") == "hierarchical":
            raise InputError(f"{codebook} describes a hierarchical extract. Ask IPUMS for a rectangular one.")
        self.names = list(self._fields)

    def _add(self, variable: ElementTree.Element) -> None:
        name, place = variable.get("name") or variable.attrib["ID"], variable.findall("{*}location")[0].attrib
        field = self._fields[name] = _Field(
            int(place["StartPos"]) - 1, int(place["EndPos"]), int(variable.get("dcml", 0))
        )
        labels, missing = {}, []
        for category in variable.iterfind("{*}catgry"):
            # The data pad a code with zeros, and the codebook may not.
            code = (category.findtext("{*}catValu") or "").strip()
            code = code if as_number(code) is None else label_of(as_number(code)).zfill(field.stop - field.start)
            labels[code] = category.findtext("{*}labl") or code
            if category.get("missing") == "Y":
                missing.append(code)
        self.codings[name] = Coding(value_labels(labels), missing, (), variable.findtext("{*}labl") or "")

    def partitions(self) -> Sequence[None]:
        return [None]

    def read(self, partition: None, names: Sequence[str]) -> Iterator[Batch]:
        width, end = max(field.stop for field in self._fields.values()), 0
        with self._file.open() as stream:
            lines = (line.rstrip(b"\r\n") for line in iter(lambda: stream.readline(MAX_LINE_BYTES), b""))
            while batch := list(islice(lines, min(BATCH_RECORDS, 1 + _BATCH_BYTES // width))):
                kept = [number for number, line in enumerate(batch) if line.strip()]
                for number in (number for number in kept if len(batch[number]) != width):
                    raise InputError(
                        f"{self.name}, row {end + number + 1}: {len(batch[number])} characters where the codebook "
                        f"describes {width}. Is it this extract's codebook?"
                    )
                cells = {
                    name: pa.array([self._fields[name].text(batch[k]) for k in kept], pa.binary()) for name in names
                }
                yield Batch(pa.table(cells), end + np.array(kept, dtype=np.int64), end + len(batch))
                end += len(batch)
