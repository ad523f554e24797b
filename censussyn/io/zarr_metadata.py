"""The metadata files of a new store, as Zarr writes them. Zarr is a slow import, which queries don't need."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from censussyn.io.metadata import COPY_DIMENSIONS
from censussyn.io.store_columns import Attributes

if TYPE_CHECKING:
    from zarr.core.buffer import Buffer


def group_files(attributes: Attributes, copies: Sequence[int]) -> dict[str, bytes]:
    """The group's own metadata, and the coordinates of as many of l, i and j as `copies` has sizes."""
    import zarr

    files: dict[str, Buffer] = {}
    group = zarr.create_group(files, attributes=attributes)
    for name, size in zip(COPY_DIMENSIONS, copies, strict=False):
        group.create_array(name, data=np.arange(size), dimension_names=[name], fill_value=-1)
    return {key: data.to_bytes() for key, data in files.items()}


@lru_cache
def array_metadata(shape: tuple[int, ...], chunk_shape: tuple[int, ...], dtype: np.dtype) -> Attributes:
    """Without attributes, so that the hundreds of columns of a store need only a few calls of Zarr."""
    import zarr
    from zarr.codecs import BloscCodec, Crc32cCodec

    files: dict[str, Buffer] = {}
    zarr.create_array(
        files,
        shape=shape,
        chunks=chunk_shape,
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else -1,
        compressors=[BloscCodec(cname="lz4", shuffle="shuffle"), Crc32cCodec()],
        dimension_names=(*COPY_DIMENSIONS[: len(shape) - 1], "record"),
    )
    return json.loads(files["zarr.json"].to_bytes())


def as_text(document: Attributes) -> bytes:
    """Only the group's is indented for reading, since that takes Python four times as long."""
    return json.dumps(document, indent=2 if document["node_type"] == "group" else None, allow_nan=False).encode()
