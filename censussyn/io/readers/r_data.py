"""Reading a data frame from R's .rds or .RData file. The format can't be streamed."""

import re
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.protocol import BATCH_RECORDS, Batch, Coding
from censussyn.io.readers.statistical import value_labels
from censussyn.spec.columns import label_of
from censussyn.spec.model import InputSpec

if TYPE_CHECKING:
    from rdata.parser import RObject

MAX_R_BYTES = 1 << 29
_MAGIC = re.compile(rb"RD[XAB][23]\r?\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n")
_LATIN_1, _UTF_8 = 1 << 2, 1 << 3


def is_r_data(file: InputFile) -> bool:
    with file.open() as stream:
        return bool(_MAGIC.match(stream.read(16)))


class RDataFrame:
    first_row = 1
    encoding = "utf-8"

    def __init__(self, file: InputFile, settings: InputSpec) -> None:
        self._file, self._chosen, self._encoding = file, settings.sheet, settings.encoding or "utf-8"
        self.name, self.decimal = file.path, settings.decimal
        columns = self._columns()
        self.names = [name for name, _ in columns]
        self.codings = {name: self._coding(column) for name, column in columns}

    def partitions(self) -> Sequence[None]:
        return [None]

    def read(self, partition: None, names: Sequence[str]) -> Iterator[Batch]:
        columns = dict(self._columns())
        cells = pa.table({name: self._cells(name, columns[name]) for name in names})
        for start in range(0, len(cells), BATCH_RECORDS):
            part = cells.slice(start, BATCH_RECORDS)
            yield Batch(part, np.arange(start, start + len(part)), start + len(part))

    def _parse(self) -> "RObject":
        from rdata.parser import parse_data

        content = bytearray()
        with self._file.open() as stream:
            while piece := stream.read(1 << 24):
                content += piece
                if len(content) > MAX_R_BYTES:
                    raise InputError(
                        f"{self.name} holds over {MAX_R_BYTES >> 20} MB, and R's files can only be read whole. "
                        "Save it as Parquet."
                    )
        try:
            with warnings.catch_warnings(action="ignore"):  # they are about the file's extension
                return parse_data(bytes(content)).object
        except Exception:  # the parser has no error of its own, and its messages may quote a value
            raise InputError(
                f"{self.name} is damaged, or holds an object that can't be read. Save the data frame alone, by saveRDS."
            ) from None

    def _columns(self) -> list[tuple[str, "RObject"]]:
        root = self._parse()
        objects = _by_tag(root) if root.info.type.name == "LIST" else {self._chosen or "": root}
        frames = {name: one for name, one in objects.items() if "data.frame" in self._texts(one, "class")}
        if not frames:
            raise InputError(f"{self.name} holds no data frame.")
        if self._chosen not in frames and (self._chosen or len(frames) > 1):
            raise InputError(f"{self.name} holds the data frames {', '.join(frames)}. Set input.sheet to one of them.")
        frame = frames[self._chosen or next(iter(frames))]
        return list(zip(self._texts(frame, "names"), frame.value, strict=True))

    def _values(self, vector: "RObject") -> pa.Array:
        if vector.info.type.name != "STR":
            return pa.array(np.ma.getdata(vector.value), mask=np.ma.getmaskarray(vector.value))
        try:
            return pa.array([self._decoded(text) for text in vector.value], pa.string())
        except UnicodeError:
            raise InputError(f'{self.name} has text that is not UTF-8. Set input.encoding, such as "cp1252".') from None

    def _decoded(self, text: "RObject") -> str | None:
        marked = "cp1252" if text.info.gp & _LATIN_1 else "utf-8" if text.info.gp & _UTF_8 else None
        return None if text.value is None else text.value.decode(marked or self._encoding)

    def _texts(self, owner: "RObject", attribute: str) -> list[str]:
        vector = _by_tag(owner.attributes).get(attribute)
        if vector is None or vector.info.type.name not in ("STR", "INT", "REAL"):
            return []
        return ["" if value is None else label_of(value) for value in self._values(vector).to_pylist()]

    def _coding(self, column: "RObject") -> Coding:
        """A factor's levels, or the labels and missing codes that the package haven keeps."""
        labels = {level: level for level in self._texts(column, "levels") if level}
        if named := _by_tag(column.attributes).get("labels"):
            pairs = zip(self._texts(column, "labels"), self._texts(named, "names"), strict=False)
            labels = labels or value_labels({code: label for code, label in pairs if code not in ("", "nan")})
        limits = [float(limit) for limit in self._texts(column, "na_range")]
        ranges = [(limits[0], limits[-1])] if limits else []
        return Coding(labels, self._texts(column, "na_values"), ranges, " ".join(self._texts(column, "label")))

    def _cells(self, name: str, column: "RObject") -> pa.Array:
        if column.info.type.name not in ("STR", "INT", "REAL", "LGL") or self._texts(column, "dim")[1:] not in (
            [],
            ["1"],
        ):
            raise InputError(f"{self.name}, column {name!r}: a list or a matrix, with no single value for a record.")
        values, classes = self._values(column), self._texts(column, "class")
        if "factor" in classes:
            codes = np.ma.filled(column.value, 0)
            return pa.array([None, *self._texts(column, "levels")], pa.string()).take(codes)
        if "integer64" in classes:  # the bits of an integer, kept in a double
            whole = np.ma.getdata(column.value).astype(np.float64).view(np.int64)
            return pa.array(whole, mask=whole == np.iinfo(np.int64).min)
        if "Date" in classes or "POSIXct" in classes:
            numbers = values.to_numpy(zero_copy_only=False).astype(float)
            absent = ~np.isfinite(numbers)
            counts = pa.array(np.floor(np.where(absent, 0, numbers)).astype(np.int64), mask=absent)
            if "Date" in classes:
                return counts.cast(pa.int32()).cast(pa.date32())
            return counts.cast(pa.timestamp("s", next(iter(self._texts(column, "tzone")), None) or None))
        return values


def _by_tag(pairs: "RObject | None") -> dict[str, "RObject"]:
    """One of R's linked lists, which hold a workspace's objects and an object's attributes."""
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST":
        value, rest = pairs.value
        if pairs.tag:
            found[(pairs.tag.referenced_object or pairs.tag).value.value.decode(errors="replace")] = value
        pairs = rest
    return found
