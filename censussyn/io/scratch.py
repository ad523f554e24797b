"""A run's working files of records. They hold data alone, so whoever alters one can't make the run execute code."""

import dataclasses
import json
import math
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from censussyn.errors import Damaged
from censussyn.io import paths
from censussyn.io.paths import AnyPath

_HOMES = {
    "Parsed": "censussyn.io.readers.cells",
    "ParsedBatch": "censussyn.ingest.parsing",
    "Linked": "censussyn.assessment.linking",
}
"""The only classes that a file can name, each with its module. They are dataclasses that do nothing when made."""
_ALIGNMENT = 16


def save(path: AnyPath, value: object) -> None:
    """Write a line of JSON that outlines the value, and then the bytes of its arrays."""
    arrays: list[np.ndarray] = []
    outline = _outline(value, arrays)
    head = json.dumps([outline, [(array.dtype.str, array.shape) for array in arrays]]).encode() + b"\n"
    parts = [np.frombuffer(head, np.uint8), *(array.reshape(-1).view(np.uint8) for array in arrays)]
    paths.write(path, b"".join(piece for part in parts for piece in (part.data, bytes(-len(part) % _ALIGNMENT))))


def _outline(value: object, arrays: list[np.ndarray]) -> object:
    if isinstance(value, np.ndarray):
        arrays.append(np.asarray(value, order="C"))
        return ["array", len(arrays) - 1]
    if isinstance(value, dict):
        return ["dict", [(key, _outline(item, arrays)) for key, item in value.items()]]
    if isinstance(value, range):
        return ["range", [int(value.start), int(value.stop), value.step]]
    if isinstance(value, set):
        return ["set", sorted(value)]
    if dataclasses.is_dataclass(value) and type(value).__name__ in _HOMES:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return [type(value).__name__, _outline(fields, arrays)]
    return ["json", value]


def load(path: AnyPath) -> Any:
    """Whatever `save` wrote to this path."""
    try:
        data = paths.read(path)
    except FileNotFoundError:
        raise Damaged(f"The working file {path} is missing.") from None
    try:
        end = data.index(b"\n") + 1
        (outline, layouts), arrays = json.loads(data[:end]), []
        for dtype, shape in layouts:
            # NumPy refuses to make Python objects from a buffer.
            array = np.frombuffer(data, dtype, math.prod(shape), start := end + -end % _ALIGNMENT)
            arrays.append(array.reshape(shape).copy())
            end = start + array.nbytes
        return _rebuilt(outline, arrays)
    except (ValueError, TypeError, LookupError, OverflowError, RecursionError):
        raise Damaged(f"The working file {path} is altered, or cut short as after a loss of power.") from None


def _rebuilt(outline: list[Any], arrays: list[np.ndarray]) -> Any:
    kind, content = outline
    match kind:
        case "array":
            return arrays[content]
        case "dict":
            return {key: _rebuilt(item, arrays) for key, item in content}
        case "range":
            return range(*content)
        case "set":
            return set(content)
        case "json":
            return content
    return getattr(import_module(_HOMES[kind]), kind)(**_rebuilt(content, arrays))


def joined(pieces: list[tuple[AnyPath, slice]]) -> dict[str, np.ndarray]:
    """Concatenate slices of records, each taken from a saved dictionary of arrays."""
    loaded = [(load(path), rows) for path, rows in pieces]
    return {name: np.concatenate([part[name][..., rows] for part, rows in loaded], axis=-1) for name in loaded[0][0]}


@dataclass(frozen=True, repr=False)
class Spill:
    """A table of floats that is being shuffled between tasks, held in memory or in a file.

    Its rows are sorted by the task that will receive them, so each task reads only its own slice.
    """

    table: "AnyPath | np.ndarray"
    width: int
    starts: np.ndarray
    """The first row of each slice, and then the number of rows."""

    @classmethod
    def of(cls, table: np.ndarray, starts: np.ndarray, path: "AnyPath | None") -> "Spill":
        if path is not None:
            paths.write(path, table.tobytes())
        return cls(table if path is None else path, table.shape[1], starts)

    def slice(self, number: int) -> np.ndarray:
        start, stop = self.starts[number : number + 2].tolist()
        if isinstance(self.table, np.ndarray):
            return self.table[start:stop].copy()
        data = paths.read(self.table, 8 * self.width * start, 8 * self.width * stop) if stop > start else b""
        return np.frombuffer(data).reshape(stop - start, self.width)
