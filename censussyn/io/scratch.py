"""A run's working files. They are read only by the run that wrote them."""

import pickle
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from censussyn.errors import Damaged
from censussyn.io import paths
from censussyn.io.paths import AnyPath


def save(path: AnyPath, value: object, *, flush: bool = False) -> None:
    paths.write(path, cloudpickle.dumps(value, protocol=5), flush=flush)  # a plug-in may be defined in a script


def load(path: AnyPath) -> Any:
    """Whatever `save` wrote to this path."""
    try:
        return pickle.loads(paths.read(path))
    except FileNotFoundError:
        fault = "is missing"
    except (pickle.UnpicklingError, EOFError):
        fault = "is cut short, as after a loss of power"
    raise Damaged(f"The working file {path} {fault}.")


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
