"""Zarr stores of columns, which plain xarray can open too."""

import hashlib
import json
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, starmap
from typing import TYPE_CHECKING, Any

import numpy as np

from censussyn.errors import Damaged, InputError
from censussyn.io import chunks, contained, metadata, paths
from censussyn.io.contained import COPY_AGAIN, FaultyFile
from censussyn.io.metadata import COPY_DIMENSIONS
from censussyn.io.paths import AnyPath
from censussyn.spec.columns import NOT_APPLICABLE, WHOLE, Column
from censussyn.spec.days import UNITS

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer

FORMAT_VERSION = 1
Copies = tuple[int, int, int]
"""The numbers of copies (m1, m2, m3), or the indices (l, i, j) of one copy."""
Attributes = dict[str, Any]
"""Zarr metadata, as JSON holds it."""

_SINCE_THE_LIST = ("checksums", "numbered_strata", "self_check")
"""Attributes of a release that no version wrote without a list of checksums."""
_PLAIN_NAME = re.compile(r"(?!__|\.)[\w.+-](?:[\w .+-]{0,60}[\w+-])?")


def variable_names(names: Sequence[str]) -> dict[str, str]:
    """Each column's Zarr array has the column's name, unless a dimension has it or a file system might refuse it."""
    taken = {*COPY_DIMENSIONS, "record", "zarr.json"}
    variables = {}
    for name in names:
        if _PLAIN_NAME.fullmatch(name) and name.casefold() not in taken:
            variables[name] = name
            taken.add(name.casefold())
    for position, name in enumerate(names):
        variable = f"column_{position}"
        while name not in variables and variable in taken:
            variable += "_"
        variables.setdefault(name, variable)
    return variables


def _dtype(column: Column, has_gaps: bool) -> np.dtype:
    if column.categorical:
        if len(column.labels) < 2**7:
            return np.dtype("int8")
        return np.dtype("int16" if len(column.labels) < 2**15 else "int32")
    if column.type in WHOLE and not (has_gaps or column.partial):
        # With room for draws from a regression, which can fall well outside the observed range.
        return np.dtype("int32" if max(-column.low, column.high) < 2**27 else "int64")
    return np.dtype("float64")


def _describe(column: Column) -> Attributes:
    described: Attributes = {"column": column.name, "type": column.type}
    if column.type == "date":
        described |= {"units": UNITS, "calendar": "proleptic_gregorian"}  # by which xarray shows dates
    if column.input_codes is not None:
        # The code of a label that the store lacks would disclose that label.
        kept = set(column.labels)
        codes = {label: code for label, code in column.input_codes if label in kept or not column.categorical}
        described["input_codes"] = codes
    if column.categorical:
        absent = {"not_applicable": int(column.absent)} if math.isfinite(column.absent) else {}
        return described | {"categories": list(column.labels)} | absent
    bounds = {key: bound for key, bound in (("min", column.low), ("max", column.high)) if math.isfinite(bound)}
    return described | bounds | {"decimals": column.decimals, "partial": int(column.partial)}


def _column(attributes: Attributes) -> Column:
    return Column(
        attributes["column"],
        attributes["type"],
        tuple(attributes.get("categories", ())),
        attributes.get("min", -math.inf),
        attributes.get("max", math.inf),
        attributes.get("decimals"),
        bool(attributes.get("partial")),
        attributes.get("not_applicable", NOT_APPLICABLE),
        input_codes=tuple(attributes["input_codes"].items()) if "input_codes" in attributes else None,
    )


@dataclass(frozen=True, repr=False)
class Store:
    """Columns over the same records, each stored with only the copy indices along which it varies.

    A column's depth is the number of those indices: 0 if it is the same in every copy, 2 if it varies with (l, i)
    as imputed values do, and 3 if it varies with (l, i, j) as synthesized values do. A chunk holds one block of
    records for one `l`, and only one task ever writes it.
    """

    path: AnyPath
    columns: dict[str, Column]
    depths: dict[str, int]
    variables: dict[str, str]
    """The name of each column's Zarr array."""
    dtypes: dict[str, np.dtype]
    copies: Copies
    records: int
    block_size: int
    details: Attributes
    """The attributes of the whole store, such as its kind and its sample design."""
    digests: dict[str, str] = field(default_factory=dict)
    """The SHA-256 that each of its files must have. Empty for a store that has no list of them."""

    @classmethod
    def create(
        cls,
        path: AnyPath,
        columns: Sequence[Column],
        records: int,
        block_size: int,
        *,
        kind: str,
        depths: Mapping[str, int] | None = None,
        copies: Copies = (1, 1, 1),
        details: Mapping[str, object] | None = None,
    ) -> "Store":
        """Write the metadata of a store. It can't be opened until `mark_complete` is called."""
        variables = variable_names([column.name for column in columns])
        layout = {"variables": [variables[column.name] for column in columns], "block_size": block_size}
        described = {"format_version": FORMAT_VERSION, "kind": kind, "records": records, "complete": 0}
        sizes = dict(zip(("m1", "m2", "m3"), copies, strict=True))
        attributes = {**described, **sizes, **layout, **(details or {})}
        import zarr  # a slow import, which queries don't need
        from zarr.codecs import BloscCodec, Crc32cCodec

        files: dict[str, Buffer] = {}
        group = zarr.create_group(files, attributes=attributes)
        for column in columns:
            depth, dtype = (depths or {}).get(column.name, 0), _dtype(column, has_gaps=kind == "census")
            group.create_array(
                variables[column.name],
                shape=(*copies[:depth], records),
                chunks=(*(1, *copies[1:])[:depth], min(block_size, records)),
                dtype=dtype,
                fill_value=np.nan if dtype.kind == "f" else -1,
                compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
                dimension_names=(*COPY_DIMENSIONS[:depth], "record"),
                attributes=_describe(column),
            )
        if kind != "census":
            for name, size in zip(COPY_DIMENSIONS, copies, strict=True):
                group.create_array(name, data=np.arange(size), dimension_names=[name], fill_value=-1)
        # Chunks that an interrupted run wrote stay where they are.
        for name, data in files.items():
            paths.write(path / name, data.to_bytes())
        names = [variables[column.name] for column in columns]
        return cls._of(path, attributes, {name: json.loads(files[f"{name}/zarr.json"].to_bytes()) for name in names})

    @classmethod
    def open(cls, path: AnyPath, kind: str, *, against_list: bool = True) -> "Store":
        """A finished store, whose metadata is valid. A release's files must match its list of checksums."""
        texts = {"zarr.json": _read_metadata(path, kind, "zarr.json")}
        attributes: Any = metadata.parsed(texts["zarr.json"], path / "zarr.json").get("attributes", {})
        heading = metadata.heading(attributes, path)
        if heading.kind != kind:
            raise InputError(f"{path} is not a {kind} store made by censussyn.")
        if heading.format_version > FORMAT_VERSION:
            raise InputError(f"{path} has format {heading.format_version}. Upgrade censussyn to open it.")
        if not heading.complete:
            raise InputError(f"{path} is unfinished: the run that wrote it did not end.")
        arrays = {}
        for variable in metadata.array_names(attributes, kind, path):
            key = f"{variable}/zarr.json"
            texts[key] = _read_metadata(path, kind, key)
            arrays[variable] = metadata.parsed(texts[key], path / key)
        metadata.check(attributes, arrays, kind, path)
        store = cls._of(path, attributes, arrays)
        return store._held_to_list(texts) if kind == "release" and against_list else store

    @property
    def had_a_list(self) -> bool:
        """Whether it was published with a list of checksums, which may since have been lost."""
        return not self.details.keys().isdisjoint(_SINCE_THE_LIST)

    def _held_to_list(self, texts: Mapping[str, bytes]) -> "Store":
        """With the digests that its chunks must have. Raises unless the metadata's `texts` have theirs."""
        folder, prefix = self.path.parent, f"{self.path.name}/"
        # A list that is there counts, whatever the store says.
        found = contained.read_list(folder, required=False)
        listed = found[0] if found else {}
        digests = {name.removeprefix(prefix): digest for name, digest in listed.items() if name.startswith(prefix)}
        if not digests:
            if self.had_a_list:
                warnings.warn(
                    f"{self.path} is not in a {contained.LIST} beside it, so changes to its files would go unnoticed. "
                    "Copy the release's whole folder from its source.",
                    stacklevel=2,
                )
            return self
        if digests.keys() != set(self.files):
            raise contained.foreign_list(folder)
        if changed := [name for name, text in texts.items() if hashlib.sha256(text).hexdigest() != digests[name]]:
            # `verify` can't go on without the metadata, so every other fault is named here too.
            faults = contained.check_files(list(listed), folder).faults_against(listed, folder)
            contained.raise_faults(folder, faults | {prefix + name: contained.DIFFERS for name in changed})
        return replace(self, digests=digests)

    @classmethod
    def _of(cls, path: AnyPath, attributes: Attributes, arrays: Mapping[str, Attributes]) -> "Store":
        variables = {array["attributes"]["column"]: variable for variable, array in arrays.items()}
        return cls(
            path,
            {name: _column(arrays[variable]["attributes"]) for name, variable in variables.items()},
            {name: len(arrays[variable]["shape"]) - 1 for name, variable in variables.items()},
            variables,
            {name: np.dtype(arrays[variable]["data_type"]).newbyteorder("<") for name, variable in variables.items()},
            (attributes["m1"], attributes["m2"], attributes["m3"]),
            attributes["records"],
            attributes["block_size"],
            attributes,
        )

    def mark_complete(self, revised: Sequence[Column] = (), details: Mapping[str, object] | None = None) -> None:
        """Record that every chunk is written, with the `revised` columns and `details` that are known only now."""
        changes = {self.path / self.variables[column.name]: _describe(column) for column in revised}
        for path, attributes in (changes | {self.path: {**self.details, **(details or {}), "complete": 1}}).items():
            written = metadata.parsed(_read_file(path, path, "zarr.json", contained.MAX_TEXT_BYTES), path)
            text = json.dumps(written | {"attributes": attributes}, indent=2, allow_nan=False)
            paths.write(path / "zarr.json", text.encode())

    @property
    def files(self) -> list[str]:
        """Every file of the finished store."""
        names = ["zarr.json", *(f"{variable}/zarr.json" for variable in self.variables.values())]
        if self.details["kind"] != "census":
            names += [f"{index}/{name}" for index in COPY_DIMENSIONS for name in ("zarr.json", "c/0")]
        blocks = range(len(self.blocks))
        for name, depth in self.depths.items():
            names += [self._key(name, l, block) for l in range(self.copies[0] if depth else 1) for block in blocks]
        return names

    @property
    def blocks(self) -> list[range]:
        return blocks_of(self.records, self.block_size)

    @property
    def whole_cluster_blocks(self) -> list[range]:
        """Blocks for a query, which must see each cluster in one piece."""
        if "block_lengths" not in self.details:
            return self.blocks
        return list(starmap(range, pairwise(accumulate(self.details["block_lengths"], initial=0))))

    def read(self, name: str, rows: range, copy: Copies | None = None) -> np.ndarray:
        """Stored values with shape (l, i, j, record), where an axis on which they don't vary has size 1."""
        depth, size = self.depths[name], self.block_size
        shape = (*self.copies[:depth], 1, 1, 1)[:3]
        wanted = [
            range(n) if copy is None else range(n)[at % n :][:1] for n, at in zip(shape, copy or shape, strict=True)
        ]
        values = np.empty((*map(len, wanted), len(rows)), self.dtypes[name])
        for start in range(rows.start - rows.start % size, rows.stop, size):
            first, end = max(start, rows.start), min(start + size, rows.stop)
            for into, l in zip(values[..., first - rows.start : end - rows.start], wanted[0], strict=True):
                if into.shape == self._chunk_shape(name) and into.flags.c_contiguous:
                    self._read_chunk(name, l, start // size, into)
                else:
                    chunk = self._read_chunk(name, l, start // size, np.empty(self._chunk_shape(name), values.dtype))
                    i, j = (slice(index.start, index.stop) for index in wanted[1:])
                    into[...] = chunk[i, j, first - start : end - start]
        count = self._code_count(name) if self.details["kind"] == "release" and values.size else None
        if count is not None and not 0 <= values.min() <= values.max() < count:
            raise Damaged(f"{self.path} is damaged in {name!r}: a code stands for nothing.", advice=COPY_AGAIN)
        return values

    def _code_count(self, name: str) -> int | None:
        """How many things a column's values can point to, if they are codes."""
        if name == "_cluster":
            return sum(self.details["stratum_units"])
        return len(self.columns[name].labels) if self.columns[name].categorical else None

    def read_file(self, key: str) -> bytes:
        """One of `files`. It is refused if it differs from the list, or is a chunk that is not of its array's size."""
        variable, is_chunk, _ = key.partition("/c/")
        name = next((name for name, own in self.variables.items() if is_chunk and own == variable), None)
        size = None if name is None else math.prod(self._chunk_shape(name)) * self.dtypes[name].itemsize
        limit = contained.MAX_TEXT_BYTES if size is None else chunks.most_bytes(size)
        data = _read_file(self.path, _bounds(self.path, self.details["kind"]), key, limit)
        if size is not None and not chunks.holds(data, size):
            raise Damaged(f"{self.path} is damaged in {name!r}: {key} fails its checksum or size.", advice=COPY_AGAIN)
        if self.digests and hashlib.sha256(data).hexdigest() != self.digests[key]:
            raise Damaged(f"{self.path} is damaged: {key} {contained.DIFFERS}.", advice=COPY_AGAIN)
        return data

    def _key(self, name: str, l: int, block: int) -> str:
        return "/".join(map(str, [self.variables[name], "c", *(l, 0, 0)[: self.depths[name]], block]))

    def _chunk_shape(self, name: str) -> tuple[int, ...]:
        return (*(*self.copies[1 : self.depths[name]], 1, 1)[:2], min(self.block_size, self.records))

    def _read_chunk(self, name: str, l: int, block: int, into: np.ndarray) -> np.ndarray:
        if not chunks.decode(self.read_file(self._key(name, l, block)), into):
            raise Damaged(f"{self.path} is damaged in {name!r}.", advice=COPY_AGAIN)
        return into

    def write(self, name: str, rows: range, values: np.ndarray, l: int = 0) -> None:
        """Store one whole chunk. `values` has the shape that follows `l` in the column's dimensions."""
        assert rows == self.block_at(rows.start), "writes that split a chunk lose values"
        dtype, shape = self.dtypes[name], self._chunk_shape(name)
        if dtype.kind == "i" and values.dtype.kind == "f":
            values = np.where(np.isnan(values), -1, values)
        elif self.columns[name].partial and self.details["kind"] != "census":
            values = as_stored(values)
        chunk = values.astype(dtype, copy=False).reshape(*shape[:2], len(rows))
        if len(rows) < shape[2]:
            chunk = np.pad(chunk, [(0, 0), (0, 0), (0, shape[2] - len(rows))], constant_values=-1)
        paths.write(self.path / self._key(name, l, rows.start // self.block_size), chunks.encode(chunk))

    def block_at(self, start: int) -> range:
        start -= start % self.block_size
        return range(start, min(start + self.block_size, self.records))


def as_stored(values: np.ndarray) -> np.ndarray:
    """Store not applicable as NaN, which is free for that use because completed data have no missing values."""
    return np.where(values == NOT_APPLICABLE, np.nan, values) if values.dtype.kind == "f" else values


def blocks_of(records: int, block_size: int) -> list[range]:
    return [range(start, min(start + block_size, records)) for start in range(0, records, block_size)]


def overlaps(blocks: list[range], parts: list[tuple[AnyPath, int]]) -> list[tuple[range, list[tuple[AnyPath, slice]]]]:
    """For each block of records, the slices of files that make it up. `parts` has each file and its record count."""
    starts = np.cumsum([0, *(count for _, count in parts)])
    sources = []
    for block in blocks:
        first, last = np.searchsorted(starts, [block.start, block.stop - 1], side="right") - 1
        pieces = [
            (parts[at][0], slice(max(0, block.start - starts[at]), block.stop - starts[at]))
            for at in range(first, last + 1)
        ]
        sources.append((block, pieces))
    return sources


def kind_of(store: AnyPath) -> str:
    document = metadata.parsed(_read_file(store, store, "zarr.json", contained.MAX_TEXT_BYTES), store / "zarr.json")
    return metadata.heading(document.get("attributes", {}), store).kind


def _bounds(store: AnyPath, kind: str) -> AnyPath:
    """The folder that no link may lead out of. A release's store could itself be one."""
    return store.parent if kind == "release" else store


def _read_file(store: AnyPath, bounds: AnyPath, key: str, limit: int) -> bytes:
    try:
        return contained.read_within(bounds, key if bounds == store else f"{store.name}/{key}", limit)
    except FaultyFile as fault:
        raise Damaged(f"{store} is incomplete or damaged: {key} {fault}.", advice=COPY_AGAIN) from None


def _read_metadata(store: AnyPath, kind: str, key: str) -> bytes:
    return _read_file(store, _bounds(store, kind), key, contained.MAX_TEXT_BYTES)
