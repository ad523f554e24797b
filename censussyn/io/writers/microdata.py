"""Writing records as CSV, Parquet, Stata or SPSS."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pandas.io.stata import StataWriterUTF8

from censussyn.io.writers.tables import csv_lines, spreadsheet_safe

LABELLED = ("dta", "sav")
"""The formats that hold codes, and a label for each."""
_RESERVED = {
    "dta": "_all _b byte _coef _cons double float if in int long _n _pi _pred _rc _se _skip strl using with",
    "sav": "all and by eq ge gt le lt ne not or to with",
}
_LONGEST_NAME = {"dta": 32, "sav": 64}
_LONGEST_VALUE_LABEL = {"dta": 32_000, "sav": 120}
_LONGEST_DESCRIPTION = {"dta": 80, "sav": 255}
_STATA_LONGS = 2_147_483_620
_SPSS_EPOCH = np.datetime64("1582-10-14", "s")

Code = int | float | str
Frames = Iterable[pd.DataFrame]


@dataclass(frozen=True, repr=False)
class ExportedVariable:
    """What a file says of one column. The frames that are written have its `name`."""

    name: str
    description: str
    whole: bool = False
    """Whether its numbers are integers, even where they are held as floats."""
    value_labels: Mapping[Code, str] = field(default_factory=dict)


def variable_names(names: Sequence[str], to: str) -> dict[str, str]:
    """Each column's name in a file of this format."""
    if to not in _RESERVED:
        return {name: spreadsheet_safe(name) if to == "csv" else name for name in names}
    wanted = {}
    for name in names:
        plain = re.sub("[^A-Za-z0-9_]", "_", unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode())
        if to == "sav" and plain.startswith("_"):
            plain = plain.lstrip("_") + "_"
        if not re.match("[A-Za-z]" if to == "sav" else "[A-Za-z_]", plain) or re.fullmatch(r"str\d+", plain):
            plain = "v" + plain
        wanted[name] = plain[: _LONGEST_NAME[to]]
    taken, chosen = set(_RESERVED[to].split()), {}
    # Names that need no change keep it.
    for name in sorted(names, key=lambda name: wanted[name] != name):
        candidate, number = wanted[name], 1
        while candidate.lower() in taken:
            number += 1
            candidate = f"{wanted[name][: _LONGEST_NAME[to] - 6]}_{number}"
        taken.add(candidate.lower())
        chosen[name] = candidate
    return {name: chosen[name] for name in names}


def fitted(variable: ExportedVariable, to: str) -> ExportedVariable:
    """The variable with its description and labels cut to the format's limits, less labels that it can't hold."""
    if to not in LABELLED:
        return variable
    size, labels = _LONGEST_VALUE_LABEL[to], variable.value_labels
    if to == "dta" and not all(isinstance(code, int) and abs(code) <= _STATA_LONGS for code in labels):
        labels = {}
    times = Counter(_shortened(label, size) for label in labels.values())
    cut = {}
    for code, label in labels.items():
        # Labels that differ only past the cut are told apart by their codes.
        ending = _shortened(f" ({code})", size) if times[_shortened(label, size)] > 1 else ""
        cut[code] = _shortened(label, size - len(ending.encode())) + ending
    longest = _LONGEST_DESCRIPTION[to]  # Stata counts characters, and SPSS bytes
    description = variable.description[:longest] if to == "dta" else _shortened(variable.description, longest)
    return ExportedVariable(variable.name, description, variable.whole, cut)


def _shortened(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")


def _write_csv(frames: Frames, path: Path, variables: Sequence[ExportedVariable]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            for name in frame.select_dtypes("category"):
                frame[name] = frame[name].map(spreadsheet_safe)
            for name in (variable.name for variable in variables if variable.whole):
                frame[name] = frame[name].astype("Int64")
            file.write(csv_lines(frame.rename(columns=spreadsheet_safe), header=number == 0))


def _write_parquet(frames: Frames, path: Path, variables: Sequence[ExportedVariable]) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    fields = [each.with_type(pa.date32()) if pa.types.is_timestamp(each.type) else each for each in first.schema]
    schema = pa.schema(fields, first.schema.metadata)
    with pq.ParquetWriter(path, schema) as writer:
        writer.write_table(first.cast(schema))
        for table in tables:
            writer.write_table(table.cast(schema))


def _whole_file(frames: Frames, variables: Sequence[ExportedVariable], to: str) -> pd.DataFrame:
    """Stata and SPSS files are written at once, so each must fit in memory."""
    frame = pd.concat(frames, ignore_index=True)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].astype(object).fillna("")
    for name in frame.select_dtypes("int64"):
        frame[name] = frame[name].astype("int32" if frame[name].abs().max() <= _STATA_LONGS else "float64")
    return frame.rename(columns=variable_names([variable.name for variable in variables], to))


class _StataWriter(StataWriterUTF8):
    """pandas names each label set after its variable, whereas ReadStat's names for two sets can clash."""

    def _check_column_names(self, data: pd.DataFrame) -> pd.DataFrame:
        return data  # pandas would also rename those that Stata allows, such as `class`


def _write_stata(frames: Frames, path: Path, variables: Sequence[ExportedVariable]) -> None:
    frame = _whole_file(frames, variables, "dta")
    named = {name: fitted(variable, "dta") for name, variable in zip(frame.columns, variables, strict=True)}
    _StataWriter(
        path,
        frame,
        version=118,  # 119 opens only in Stata/MP
        write_index=False,
        convert_dates=dict.fromkeys(frame.select_dtypes("datetime"), "td"),
        variable_labels={name: variable.description for name, variable in named.items()},
        value_labels={
            name: {int(code): label for code, label in variable.value_labels.items()}
            for name, variable in named.items()
            if variable.value_labels
        },
    ).write_file()


def _write_spss(frames: Frames, path: Path, variables: Sequence[ExportedVariable]) -> None:
    import pyreadstat

    frame = _whole_file(frames, variables, "sav")
    named = {name: fitted(variable, "sav") for name, variable in zip(frame.columns, variables, strict=True)}
    formats = {name: "F16.0" for name, variable in named.items() if variable.whole and frame[name].dtype == float}
    for name in frame.select_dtypes("datetime").columns:
        frame[name], formats[name] = (frame[name].to_numpy() - _SPSS_EPOCH) / np.timedelta64(1, "s"), "DATE11"
    write: Callable[..., None] = pyreadstat.write_sav
    write(
        frame,
        path,
        column_labels=[variable.description for variable in named.values()],
        variable_value_labels={name: dict(each.value_labels) for name, each in named.items() if each.value_labels},
        variable_format=formats,
    )


WRITERS: dict[str, Callable[[Frames, Path, Sequence[ExportedVariable]], None]] = {
    "csv": _write_csv,
    "parquet": _write_parquet,
    "dta": _write_stata,
    "sav": _write_spss,
}
