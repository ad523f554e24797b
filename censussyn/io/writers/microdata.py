"""Writing labelled records as CSV, Parquet, Stata or SPSS."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from censussyn.io.writers.tables import spreadsheet_safe

_RESERVED = {
    "dta": "_all _b byte _coef _cons double float if in int long _n _pi _pred _rc _se _skip strl using with",
    "sav": "all and by eq ge gt le lt ne not or to with",
}
_LONGEST_NAME = {"dta": 32, "sav": 64}
_LONGEST_VALUE_LABEL = {"dta": 32_000, "sav": 120}
_LONGEST_VARIABLE_LABEL = 80

Frames = Iterable[pd.DataFrame]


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


def _write_csv(frames: Frames, path: Path, descriptions: Mapping[str, str]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, frame in enumerate(frames):
            for name in frame.select_dtypes("category"):
                frame[name] = frame[name].map(spreadsheet_safe)
            frame.rename(columns=spreadsheet_safe).to_csv(file, index=False, header=number == 0, lineterminator="\n")


def _write_parquet(frames: Frames, path: Path, descriptions: Mapping[str, str]) -> None:
    tables = (pa.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(tables)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


def _write_labelled(frames: Frames, path: Path, descriptions: Mapping[str, str]) -> None:
    """These formats are written whole, so the file must fit in memory. Codes count from 1."""
    import pyreadstat

    to = path.suffix[1:]
    frame = pd.concat(frames, ignore_index=True)
    names, value_labels = variable_names(list(frame), to), {}
    for name in frame.select_dtypes("category"):
        labels = (_shortened(label, _LONGEST_VALUE_LABEL[to]) for label in frame[name].cat.categories)
        value_labels[names[name]] = dict(enumerate(labels, 1))
        frame[name] = frame[name].cat.codes.astype("int32") + 1
    for name in frame.select_dtypes("int64"):
        frame[name] = frame[name].astype("int32" if frame[name].abs().max() < 2**30 else "float64")
    described = [_shortened(descriptions.get(name, name), _LONGEST_VARIABLE_LABEL) for name in frame]
    write: Callable[..., None] = pyreadstat.write_dta if to == "dta" else pyreadstat.write_sav
    write(frame.rename(columns=names), path, column_labels=described, variable_value_labels=value_labels)


def _shortened(text: str, size: int) -> str:
    return text.encode()[:size].decode(errors="ignore")


WRITERS: dict[str, Callable[[Frames, Path, Mapping[str, str]], None]] = {
    "csv": _write_csv,
    "parquet": _write_parquet,
    "dta": _write_labelled,
    "sav": _write_labelled,
}
