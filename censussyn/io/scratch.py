"""A run's working files. They are read only by the run that wrote them."""

import pickle
import uuid
from pathlib import Path
from typing import Any


def save(path: Path, value: Any) -> None:
    """Write whole or not at all, so that a task can be run twice."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}")
    with partial.open("wb") as file:
        pickle.dump(value, file, protocol=5)
    partial.replace(path)


def load(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)
