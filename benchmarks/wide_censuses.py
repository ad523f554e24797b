"""Censuses of many columns, with their specifications: a real one resampled, and a simulated one of any width."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from measuring import made_once
from public_data import example

_ROW_GROUP = 100_000
_FACTORS, _MISSING, _INCOMPLETE_EVERY = 5, 0.1, 21


def _parquet(path: Path, records: int, draw: Callable[[np.random.Generator, int], pa.Table]) -> dict[str, str]:
    """The `[input]` table of a file whose row groups `draw` makes."""

    def write(draft: Path) -> None:
        random = np.random.default_rng(1)
        groups = (draw(random, min(_ROW_GROUP, records - start)) for start in range(0, records, _ROW_GROUP))
        with pq.ParquetWriter(draft, (first := next(groups)).schema) as writer:
            writer.write_table(first)
            for group in groups:
                writer.write_table(group)

    return {"path": str(made_once(path, write))}


def census_income(folder: Path, records: int) -> dict[str, Any]:
    """The example's 42 columns, edit rules and m = (5, 3, 3), with a 5% sample and no stored populations."""
    spec = example("census-income")

    @cache
    def people() -> pa.Table:
        frame = pd.read_csv(spec["input"]["path"], names=spec["input"]["names"], skipinitialspace=True, na_filter=False)
        return pa.Table.from_pandas(frame)

    def draw(random: np.random.Generator, count: int) -> pa.Table:
        return people().take(random.integers(len(people()), size=count))

    return spec | {
        "input": _parquet(folder / f"census-income-{records}.parquet", records, draw),
        "sample": spec["sample"] | {"fraction": 0.05},
        "output": {"populations": False},
    }


def many_columns(folder: Path, records: int, columns: int) -> dict[str, Any]:
    """Numbers and categories of five levels in turn, which share five factors.

    Every 21st column is 10% missing, and the first three are replaced. The rest of the settings are the defaults.
    """
    kinds = {f"v{at}": "category" if at % 2 else "number" for at in range(columns)}
    loadings = np.random.default_rng(0).normal(0, 0.4, (columns, _FACTORS))

    def draw(random: np.random.Generator, count: int) -> pa.Table:
        factors, arrays = random.standard_normal((_FACTORS, count)), {}
        for at, (name, kind) in enumerate(kinds.items()):
            values = (loadings[at] @ factors + random.standard_normal(count)).round(2)
            gaps = None if at % _INCOMPLETE_EVERY else random.random(count) < _MISSING
            codes = np.digitize(values, [-1.2, -0.4, 0.4, 1.2]).astype(np.int8)
            arrays[name] = pa.array(values if kind == "number" else codes, mask=gaps)
        return pa.table(arrays)

    return {
        "input": _parquet(folder / f"columns-{columns}-{records}.parquet", records, draw),
        "columns": kinds,
        "synthesize": {"columns": list(kinds)[:3]},
        "sample": {"fraction": 0.1},
    }
