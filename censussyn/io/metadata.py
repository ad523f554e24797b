"""What a store's Zarr metadata must hold. A release may come from anyone, so nothing in it is used unchecked."""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field, JsonValue, ValidationError, model_validator

from censussyn.errors import Damaged
from censussyn.inference.rules import RULES
from censussyn.io import chunks, shards
from censussyn.io.contained import COPY_AGAIN, is_plain
from censussyn.io.paths import AnyPath
from censussyn.spec.columns import CATEGORICAL, WHOLE, ColumnType

COPY_DIMENSIONS = ("l", "i", "j")
_MAX_BLOCKS = _MAX_COPIES = 1 << 20
_MAX_RELEASE_FILES = 1 << 21


def _require(holds: object, fault: str) -> None:
    if not holds:
        raise ValueError(fault)


def _array_name(name: str) -> str:
    _require(is_plain(name) and name not in (*COPY_DIMENSIONS, "zarr.json"), "not a name for a column's array")
    return name


_Size = Annotated[int, Field(ge=1, le=1 << 48)]
_Tally = Annotated[int, Field(ge=0, le=1 << 48)]
_Flag = Literal[0, 1]


class _Metadata(BaseModel):
    """Unknown keys pass, so that a later version can add some without a new format."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)


class StoreHeading(_Metadata):
    """What tells whether the rest is ours to read."""

    kind: str = ""
    format_version: int = 1
    complete: _Flag = 0


class _StoreAttributes(_Metadata):
    format_version: _Size
    records: _Size
    block_size: _Size
    shard_blocks: _Size = 1
    m1: _Size
    m2: _Size
    m3: _Size
    variables: Annotated[list[Annotated[str, AfterValidator(_array_name)]], Field(min_length=1)]
    block_lengths: Annotated[list[_Tally], Field(max_length=_MAX_BLOCKS)] = []

    @property
    def blocks(self) -> int:
        return -(-self.records // self.block_size)

    @model_validator(mode="after")
    def _layout_is_possible(self) -> Self:
        _require(len(set(self.variables)) == len(self.variables), "an array is named twice")
        _require(self.blocks <= _MAX_BLOCKS, "there are too many blocks")
        _require(self.shard_blocks <= self.blocks, "a shard has more blocks than the store")
        _require((self.shard_blocks > 1) == (self.format_version > 1), "shard_blocks does not fit the format")
        _require(self.m1 * self.m2 * self.m3 <= _MAX_COPIES, "there are too many copies")
        if "block_lengths" in self.model_fields_set:
            _require(sum(self.block_lengths) == self.records, "block_lengths do not add up to the records")
        return self

    def check_columns(self, arrays: Mapping[str, "_ArrayMetadata"]) -> None:
        """Raises `ValueError` if the arrays, given by their columns' names, are not those that this describes."""
        copies = (self.m1, self.m2, self.m3)
        for name, array in arrays.items():
            depth = len(array.shape) - 1
            chunk = [*(1, *copies[1:])[:depth], min(self.block_size, self.records)]
            grid = {"name": "regular", "configuration": {"chunk_shape": chunk}}
            fits = array.shape == [*copies[:depth], self.records] and array.chunk_grid == grid
            _require(fits, f"the shape of {name!r} is not the store's")
            size = math.prod(chunk) * np.dtype(array.data_type).itemsize
            _require(size * self.shard_blocks <= chunks.MAX_BYTES, f"the chunks of {name!r} are too large")


class _CensusAttributes(_StoreAttributes):
    gaps: dict[str, _Tally]
    usable: dict[str, _Tally]
    reference: str | None = None
    blank_outside: list[str] = []

    def check_columns(self, arrays: Mapping[str, "_ArrayMetadata"]) -> None:
        super().check_columns(arrays)
        _require(self.gaps.keys() >= arrays.keys(), "a column has no count of gaps")


class _PopulationsAttributes(_StoreAttributes):
    units: _Size = 1


class _SelfCheckLists(_Metadata):
    checked: dict[str, list[list[str]]]
    distorted: list[Annotated[list[str], Field(min_length=1)]]


class _ReleaseAttributes(_StoreAttributes):
    design: str
    strata: list[str]
    numbered_strata: bool = False
    stratum_units: list[_Tally]
    stratum_population: list[Annotated[float, Field(gt=0)]] | None
    imputed: list[str]
    derived: list[str]
    follows: list[str]
    renumbered: list[str]
    replaced: list[str]
    universes: dict[str, str] = Field(default_factory=dict)
    descriptions: dict[str, str]
    self_check: _SelfCheckLists = Field(default_factory=lambda: _SelfCheckLists(checked={}, distorted=[]))

    def check_columns(self, arrays: Mapping[str, "_ArrayMetadata"]) -> None:
        super().check_columns(arrays)
        _require(self.design in RULES, "its combining rule is unknown")
        per_array = -(-self.blocks // self.shard_blocks)
        count = per_array * sum(self.m1 if len(array.shape) > 1 else 1 for array in arrays.values())
        _require(count <= _MAX_RELEASE_FILES, "there are too many chunks")
        for name, array in arrays.items():
            is_whole = array.attributes.type in WHOLE and not array.attributes.partial
            _require(not is_whole or array.data_type != "float64", f"{name!r} is not stored as whole numbers")
        design = {"_stratum": "category", "_weight": "number", "_cluster": "integer"}
        for name, wanted in design.items():
            if name != "_cluster" or name in arrays or self.block_lengths:
                found = arrays.get(name)
                _require(found and found.attributes.type == wanted and len(found.shape) == 1, f"it lacks {name}")
        _require("_cluster" not in arrays or self.block_lengths, "it has clusters and no block_lengths")
        units, population = self.stratum_units, self.stratum_population
        _require(len(units) == len(arrays["_stratum"].attributes.categories), "stratum_units do not match the strata")
        _require(0 < sum(units) <= self.records, "stratum_units do not match the records")
        if population is not None or self.design == "census":
            fits = population and len(population) == len(units) and all(np.less_equal(units, population))
            _require(fits, "stratum_population does not match stratum_units")


class _ColumnAttributes(_Metadata):
    column: str
    type: ColumnType
    categories: list[str] = []
    not_applicable: _Tally = 0
    min: float = 0
    max: float = 0
    decimals: Annotated[int, Field(ge=-300, le=300)] | None = None
    partial: _Flag = 0
    input_codes: dict[str, str] = {}

    @model_validator(mode="after")
    def _labels_fit(self) -> Self:
        given = self.model_fields_set
        _require(("categories" in given) == (self.type in CATEGORICAL), "the categories do not fit the type")
        _require(len(set(self.categories)) == len(self.categories), "a category is named twice")
        return self


class _ZarrCodec(_Metadata):
    name: str
    configuration: dict[str, JsonValue] = {}


class _ArrayMetadata(_Metadata):
    shape: Annotated[list[_Size], Field(min_length=1, max_length=4)]
    data_type: Literal["int8", "int16", "int32", "int64", "float64"]
    chunk_grid: dict[str, JsonValue]
    chunk_key_encoding: dict[str, JsonValue]
    codecs: list[_ZarrCodec]
    dimension_names: list[str]
    attributes: _ColumnAttributes

    @model_validator(mode="after")
    def _is_read_alike_by_zarr(self) -> Self:
        """Queries read chunks without Zarr, which must find the same values in them."""
        _require([codec.name for codec in self.codecs] == ["bytes", "blosc", "crc32c"], "the codecs are not ours")
        _require(self.codecs[0].configuration.get("endian", "little") == "little", "the byte order is not ours")
        keys = {"name": "default", "configuration": {"separator": "/"}}
        _require(self.chunk_key_encoding == keys, "the chunks' names are not ours")
        dimensions = [*COPY_DIMENSIONS[: len(self.shape) - 1], "record"]
        _require(self.dimension_names == dimensions, "the dimensions are not ours")
        _require(self.attributes.type not in CATEGORICAL or self.data_type != "float64", "codes are not integers")
        return self


_KINDS: dict[str, type[_StoreAttributes]] = {
    "census": _CensusAttributes,
    "populations": _PopulationsAttributes,
    "release": _ReleaseAttributes,
}
_M = TypeVar("_M", bound=_Metadata)


def _malformed(place: AnyPath, fault: str) -> Damaged:
    return Damaged(f"{place} is damaged: {fault}.", advice=COPY_AGAIN)


def parsed(data: bytes, place: AnyPath) -> dict[str, JsonValue]:
    try:
        document = json.loads(data)
        json.dumps(document, ensure_ascii=False).encode()  # JSON can spell half a character, which can't be printed
    except (ValueError, RecursionError):
        raise _malformed(place, "it is not JSON") from None
    if not isinstance(document, dict):
        raise _malformed(place, "it is not Zarr's metadata")
    return document


def _validated(model: type[_M], content: object, place: AnyPath) -> _M:
    try:
        return model.model_validate(content)
    except ValidationError as error:
        first = error.errors()[0]  # pydantic's own text would quote the value, which may be a label
        key = [field for field in first["loc"][:2] if field in {*model.model_fields, *_ColumnAttributes.model_fields}]
        fault = first["msg"].removeprefix("Value error, ")
        raise _malformed(place, f"{'.'.join(map(str, key))}: {fault}" if key else fault) from None


def heading(attributes: object, store: AnyPath) -> StoreHeading:
    return _validated(StoreHeading, attributes, store / "zarr.json")


def array_names(attributes: object, kind: str, store: AnyPath) -> list[str]:
    """The names of the columns' arrays, which are safe to join to the store's path."""
    if kind not in _KINDS:
        raise _malformed(store, "its kind is unknown")
    return _validated(_KINDS[kind], attributes, store / "zarr.json").variables


def _valid_array(array: dict[str, Any], shard_blocks: int, place: AnyPath) -> _ArrayMetadata:
    plain = shards.unsharded(array, shard_blocks) if shard_blocks > 1 else array
    if plain is None:
        raise _malformed(place, "the shards are not ours")
    return _validated(_ArrayMetadata, plain, place)


def check(attributes: object, arrays: Mapping[str, dict[str, Any]], kind: str, store: AnyPath) -> None:
    """Raises `Damaged` unless the store's attributes and each array's metadata are well formed, and agree."""
    whole = _validated(_KINDS[kind], attributes, store / "zarr.json")
    valid = [_valid_array(array, whole.shard_blocks, store / name / "zarr.json") for name, array in arrays.items()]
    by_column = {array.attributes.column: array for array in valid}
    try:
        _require(len(by_column) == len(valid), "a column is named twice")
        whole.check_columns(by_column)
    except ValueError as error:
        raise _malformed(store, str(error)) from None
