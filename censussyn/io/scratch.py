"""A run's working files. They are read only by the run that wrote them."""

import pickle
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np


def save(path: Path, value: Any) -> None:
    """Write whole or not at all, so that a task can be run twice."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}")
    with partial.open("wb") as file:
        cloudpickle.dump(value, file, protocol=5)  # a plug-in model may be defined in a script
    partial.replace(path)


def load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def joined(pieces: list[tuple[Path, slice]]) -> dict[str, np.ndarray]:
    """Slices of the records in saved dictionaries of arrays, end to end."""
    loaded = [(load(path), rows) for path, rows in pieces]
    return {name: np.concatenate([part[name][..., rows] for part, rows in loaded], axis=-1) for name in loaded[0][0]}


@dataclass(frozen=True, repr=False)
class Spill:
    """A table sorted by where its rows are going, so that each receiver reads only its own slice."""

    table: Path | np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, starts: np.ndarray, path: Path | None) -> "Spill":
        if path is None:
            return cls(table, starts)
        np.save(path, table)
        return cls(path, starts)

    def slice(self, number: int) -> np.ndarray:
        table = np.load(self.table, mmap_mode="r") if isinstance(self.table, Path) else self.table
        return np.array(table[self.starts[number] : self.starts[number + 1]])
