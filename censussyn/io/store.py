"""Zarr stores of columns, which plain xarray can open too."""

import hashlib
import math
import uuid
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate, pairwise, starmap
from typing import Any, TypeVar

import numpy as np

from censussyn.errors import Damaged, InputError, Stopped
from censussyn.io import chunks, contained, metadata, paths, shards
from censussyn.io.contained import COPY_AGAIN
from censussyn.io.metadata import COPY_DIMENSIONS
from censussyn.io.paths import AnyPath
from censussyn.io.store_columns import Attributes, describe, described_column, dtype_of, variable_names
from censussyn.io.store_files import (
    Shard,
    bad_index,
    bounds_of,
    check_digest,
    listed_file,
    read_file,
    read_metadata_file,
    shard_edges,
)
from censussyn.io.zarr_metadata import array_metadata, as_text, group_files
from censussyn.spec.columns import NOT_APPLICABLE, Column

FORMAT_VERSION = 1
SHARDED_FORMAT_VERSION = 2
"""Only a store with shards has it, so that earlier versions open all others."""
Copies = tuple[int, int, int]
"""The numbers of copies (m1, m2, m3), or the indices (l, i, j) of one copy."""
Write = Callable[[str, range, np.ndarray], None]
"""Takes a column's name, one block, and the values in the shape that follows `l` in the column's dimensions."""
T = TypeVar("T")

_CHUNK_DIGESTS, _DIGEST_BYTES = "sha256", 32
_SINCE_THE_LIST = ("checksums", "numbered_strata", "self_check")
"""Attributes of a release that no version wrote without a list of checksums."""
_SPLIT_SHARD = "A task must write whole shards, since writes that split one lose values."


@dataclass(frozen=True, repr=False)
class Store:
    """Columns over the same records, each stored with only the copy indices along which it varies.

    A column's depth is the number of those indices: 0 if it is the same in every copy, 2 if it varies with (l, i)
    as imputed values do, and 3 if it varies with (l, i, j) as synthesized values do. A chunk holds one block of
    records for one `l`. A file holds one chunk, or a shard of `shard_blocks` of them, and only one task writes it.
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
    shard_blocks: int
    details: Attributes
    """The attributes of the whole store, such as its kind and its sample design."""
    digests: dict[str, str] = field(default_factory=dict)
    """The SHA-256 that each of its files must have. Empty for a store that has no list of them."""
    _opening: uuid.UUID = field(default_factory=uuid.uuid4, compare=False)
    """What is remembered of a store's files holds only until it is opened again, since it may have been replaced."""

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
        may_shard: bool = False,
    ) -> "Store":
        """Write the metadata of a store. It can't be opened until `mark_complete` is called.

        If it `may_shard`, its tasks must take their blocks from `in_whole_files`, and store them by `writing`.
        """
        variables = variable_names([column.name for column in columns])
        dtypes = {column.name: dtype_of(column, has_gaps=kind == "census") for column in columns}
        depths = {name: (depths or {}).get(name, 0) for name in dtypes}
        chunk_shapes = {name: (*(1, *copies[1:])[: depths[name]], min(block_size, records)) for name in dtypes}
        per_block = sum(copies[0] if depth else 1 for depth in depths.values())
        largest = max(math.prod(shape) * dtypes[name].itemsize for name, shape in chunk_shapes.items())
        shard_blocks = shards.blocks_per_shard(-(-records // block_size), per_block, largest) if may_shard else 1
        layout = {"variables": [variables[column.name] for column in columns], "block_size": block_size}
        described = {"format_version": FORMAT_VERSION, "kind": kind, "records": records, "complete": 0}
        if shard_blocks > 1:
            described |= {"format_version": SHARDED_FORMAT_VERSION, "shard_blocks": shard_blocks}
        sizes = dict(zip(("m1", "m2", "m3"), copies, strict=True))
        attributes = {**described, **sizes, **layout, **(details or {})}
        arrays = {}
        for column in columns:
            name, depth = column.name, depths[column.name]
            array = array_metadata((*copies[:depth], records), chunk_shapes[name], dtypes[name])
            arrays[variables[name]] = array | {"attributes": describe(column)}
        texts = group_files(attributes, () if kind == "census" else copies)
        for variable, array in arrays.items():
            texts[f"{variable}/zarr.json"] = as_text(shards.sharded(array, shard_blocks) if shard_blocks > 1 else array)
        # Chunks that an interrupted run wrote stay where they are.
        for key, text in texts.items():
            paths.write(path / key, text)
        store = cls._of(path, attributes, arrays)
        if store.sharded:
            # What killed tasks set aside would take the room that this attempt needs. One of them may still be writing.
            with suppress(Stopped):
                paths.remove(store._waiting)
        return store

    @classmethod
    def open(cls, path: AnyPath, kind: str, *, against_list: bool = True) -> "Store":
        """A finished store, whose metadata is valid. A release's files must match its list of checksums."""
        texts = {"zarr.json": read_metadata_file(path, kind, "zarr.json")}
        attributes: Any = metadata.parsed(texts["zarr.json"], path / "zarr.json").get("attributes", {})
        heading = metadata.heading(attributes, path)
        if heading.kind != kind:
            raise InputError(f"{path} is not a {kind} store made by censussyn.")
        if heading.format_version > SHARDED_FORMAT_VERSION:
            raise InputError(f"{path} has format {heading.format_version}. Upgrade censussyn to open it.")
        if not heading.complete:
            raise InputError(f"{path} is unfinished: the run that wrote it did not end.")
        arrays = {}
        for variable in metadata.array_names(attributes, kind, path):
            key = f"{variable}/zarr.json"
            texts[key] = read_metadata_file(path, kind, key)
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
            faults = contained.check_files(list(listed), folder, self.sharded).faults_against(listed, folder)
            contained.raise_faults(folder, faults | {prefix + name: contained.DIFFERS for name in changed})
        return replace(self, digests=digests)

    @classmethod
    def _of(cls, path: AnyPath, attributes: Attributes, arrays: Mapping[str, Attributes]) -> "Store":
        variables = {array["attributes"]["column"]: variable for variable, array in arrays.items()}
        return cls(
            path,
            {name: described_column(arrays[variable]["attributes"]) for name, variable in variables.items()},
            {name: len(arrays[variable]["shape"]) - 1 for name, variable in variables.items()},
            variables,
            {name: np.dtype(arrays[variable]["data_type"]).newbyteorder("<") for name, variable in variables.items()},
            (attributes["m1"], attributes["m2"], attributes["m3"]),
            attributes["records"],
            attributes["block_size"],
            attributes.get("shard_blocks", 1),
            attributes,
        )

    def mark_complete(self, revised: Sequence[Column] = (), details: Mapping[str, object] | None = None) -> None:
        """Record that every chunk is written, with the `revised` columns and `details` that are known only now."""
        if self.sharded:
            paths.remove(self._waiting)
        changed = [column for column in revised if describe(column) != describe(self.columns[column.name])]
        changes = {self.path / self.variables[column.name]: describe(column) for column in changed}
        for path, attributes in (changes | {self.path: {**self.details, **(details or {}), "complete": 1}}).items():
            written = metadata.parsed(read_file(path, path, "zarr.json", contained.MAX_TEXT_BYTES), path)
            paths.write(path / "zarr.json", as_text(written | {"attributes": attributes}))

    @property
    def sharded(self) -> bool:
        return self.shard_blocks > 1

    @property
    def distorted_tables(self) -> list[list[str]]:
        """The columns of each table that the release's self-check found distorted."""
        return self.details.get("self_check", {}).get("distorted", [])

    @property
    def metadata_files(self) -> list[str]:
        """With the coordinates l, i and j."""
        names = ["zarr.json", *(f"{variable}/zarr.json" for variable in self.variables.values())]
        if self.details["kind"] != "census":
            names += [f"{index}/{name}" for index in COPY_DIMENSIONS for name in ("zarr.json", "c/0")]
        return names

    @property
    def files(self) -> list[str]:
        """Every file of the finished store."""
        names, firsts = self.metadata_files, range(0, self._block_count, self.shard_blocks)
        for name in self.columns:
            names += [self._key(name, l, block) for l in self._each_l(name) for block in firsts]
        if self.sharded and self.details["kind"] == "release":
            names += map(self._digests_key, self.columns)
        return names

    def _each_l(self, name: str) -> range:
        return range(self.copies[0] if self.depths[name] else 1)

    @property
    def _block_count(self) -> int:
        return -(-self.records // self.block_size)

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

    def read_metadata(self, key: str) -> bytes:
        """One of `metadata_files`. It is refused if it differs from the list."""
        data = read_metadata_file(self.path, self.details["kind"], key)
        check_digest(data, self.digests.get(key), self.path, key)
        return data

    def chunk_bytes(self, name: str, l: int, block: int) -> bytes:
        """A chunk as it is stored. It is refused if it is not of its array's size, or differs from the list."""
        key, size = self._key(name, l, block), math.prod(self._chunk_shape(name)) * self.dtypes[name].itemsize
        limit = chunks.most_bytes(size)
        data = self._from_shard(key, block, limit) if self.sharded else read_file(self.path, self._bounds, key, limit)
        if not chunks.holds(data, size):
            raise Damaged(f"{self.path} is damaged in {name!r}: {key} fails its checksum or size.", advice=COPY_AGAIN)
        if self.digests:
            check_digest(data, self._chunk_digest(name, l, block), self.path, key)
        return data

    def _from_shard(self, key: str, block: int, chunk_limit: int) -> bytes:
        limit = shards.index_bytes(self.shard_blocks) + self.shard_blocks * chunk_limit
        shard = Shard(self.path, self._bounds, key, limit, bool(self.digests), self._opening)
        edges, at = shard_edges(shard, self.shard_blocks), block % self.shard_blocks
        if at + 1 >= len(edges) or not 0 < edges[at + 1] - edges[at] <= chunk_limit:
            raise bad_index(self.path, key)
        return shard.read(edges[at], edges[at + 1])

    def _chunk_digest(self, name: str, l: int, block: int) -> str:
        if not self.sharded:
            return self.digests[self._key(name, l, block)]
        key, size = self._digests_key(name), _DIGEST_BYTES * len(self._each_l(name)) * self._block_count
        start = _DIGEST_BYTES * (l * self._block_count + block)
        digests = listed_file(self.path, self._bounds, key, size, self.digests[key], self._opening)
        return digests[start : start + _DIGEST_BYTES].hex()

    def write_chunk_digests(self, name: str) -> None:
        """A release's list has the SHA-256 of whole shards. A query reads one chunk, so it needs each chunk's too."""
        each = (self.chunk_bytes(name, l, block) for l in self._each_l(name) for block in range(self._block_count))
        paths.write(self.path / self._digests_key(name), b"".join(hashlib.sha256(data).digest() for data in each))

    def _digests_key(self, name: str) -> str:
        return f"{self.variables[name]}/{_CHUNK_DIGESTS}"

    @property
    def _bounds(self) -> AnyPath:
        return bounds_of(self.path, self.details["kind"])

    def _key(self, name: str, l: int, block: int) -> str:
        """The file that has this chunk."""
        indices = *(l, 0, 0)[: self.depths[name]], block // self.shard_blocks
        return "/".join(map(str, [self.variables[name], "c", *indices]))

    def _chunk_shape(self, name: str) -> tuple[int, ...]:
        return (*(*self.copies[1 : self.depths[name]], 1, 1)[:2], min(self.block_size, self.records))

    def _read_chunk(self, name: str, l: int, block: int, into: np.ndarray) -> np.ndarray:
        if not chunks.decode(self.chunk_bytes(name, l, block), into):
            raise Damaged(f"{self.path} is damaged in {name!r}.", advice=COPY_AGAIN)
        return into

    def in_whole_files(self, per_block: list[T], usual: int = 1) -> list[list[T]]:
        """Each task's share of a list with an item for each block: whole files, of about `usual` blocks in all."""
        length = max(1, usual // self.shard_blocks) * self.shard_blocks
        return [per_block[start : start + length] for start in range(0, len(per_block), length)]

    @contextmanager
    def writing(self, l: int = 0) -> Iterator[Write]:
        """Stores one task's chunks for one `l`. Each shard's must all come, in order, before this ends."""
        if not self.sharded:
            yield partial(self.write, l=l)
            return
        pending, last = shards.PendingShards(self._waiting), dict[str, int]()

        def add(name: str, rows: range, values: np.ndarray) -> None:
            key = self._key(name, l, block := rows.start // self.block_size)
            if len(pending.lengths[key]) != block % self.shard_blocks:
                raise RuntimeError(_SPLIT_SHARD)
            pending.add(key, self._encoded(name, rows, values))
            last[key] = block

        try:
            yield add
            if any((block + 1) % self.shard_blocks and block + 1 < self._block_count for block in last.values()):
                raise RuntimeError(_SPLIT_SHARD)
            for key in last:
                paths.write(self.path / key, pending.shard(key, self.shard_blocks))
        finally:
            pending.discard()

    @property
    def _waiting(self) -> AnyPath:
        return self.path.with_name(f"{self.path.name}{paths.PARTIAL}")

    def write(self, name: str, rows: range, values: np.ndarray, l: int = 0) -> None:
        """Store one whole chunk of a store that has no shards."""
        if self.sharded:
            raise RuntimeError(_SPLIT_SHARD)
        paths.write(self.path / self._key(name, l, rows.start // self.block_size), self._encoded(name, rows, values))

    def _encoded(self, name: str, rows: range, values: np.ndarray) -> bytes:
        assert rows == self.block_at(rows.start), "writes that split a chunk lose values"
        dtype, shape = self.dtypes[name], self._chunk_shape(name)
        if dtype.kind == "i" and values.dtype.kind == "f":
            values = np.where(np.isnan(values), -1, values)
        elif self.columns[name].partial and self.details["kind"] != "census":
            values = as_stored(values)
        chunk = values.astype(dtype, copy=False).reshape(*shape[:2], len(rows))
        if len(rows) < shape[2]:
            chunk = np.pad(chunk, [(0, 0), (0, 0), (0, shape[2] - len(rows))], constant_values=-1)
        return chunks.encode(chunk)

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
    document = metadata.parsed(read_file(store, store, "zarr.json", contained.MAX_TEXT_BYTES), store / "zarr.json")
    return metadata.heading(document.get("attributes", {}), store).kind
