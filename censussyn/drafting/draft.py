"""Writing the guesses about a file as a commented specification."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from censussyn.drafting.guesses import (
    Guess,
    determining_columns,
    guess_column,
    leave_out_encoded_keys,
    looks_like_a_record,
    suggest_universe,
)
from censussyn.errors import InputError
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.formats import open_sources
from censussyn.io.readers.protocol import RaggedRow, Reader
from censussyn.spec.columns import RESERVED
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

_SAMPLE_RECORDS = 50_000
_MAX_COLUMNS_COMPARED = 80
_OTHER_TABLES = """
[impute]
m1 = 5
m2 = 3

# Nothing is replaced until you choose what to protect.
# [synthesize]
# columns = []
# where = "count(age, sex, region) < 3"     # by default, everyone

# [rules]
# edits = ["age >= 15 or marital == 'never'"]
# on_violation = "stop"                     # or "impute"

[sample]                                    # or [survey], if the input is itself a sample
fraction = 0.1
# strata = []

# Measure risk and utility, and publish nothing that breaks a limit.
[assess]
# keys = ["age", "sex", "region"]           # what an intruder knows; by default, guessed from the names

[assess.limits]
max_true_match_rate = 0.05                  # an intruder who knows who was sampled finds at most 1 in 20
max_gain_over_guess = 0.02                  # more means that the copies follow each record's own true value
max_gain_through_gaps = 0.02                # more means that filled gaps carry a replaced value
max_recovered = 0.1                         # more means that the unchanged columns give replaced values away
max_disclosure_warnings = 0                 # each names a leak; raise it only for those that you accept
max_violations = 0                          # a record that breaks a rule is plainly synthetic
"""


def init(
    data: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    overwrite: bool = False,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    codebook: str | None = None,
    names: Sequence[str] | None = None,
    missing: Sequence[str | float] | None = None,
) -> str:
    """Draft a specification from the first 50,000 records of a data file.

    The draft guesses each column's type and missing-value codes, and leaves out what looks like an identifier. Its
    comments point out possible skip patterns, and columns that another determines. It synthesizes nothing until you
    choose the columns, and its strict limits let nothing be published
    until then. It quotes some labels, so keep it as confidential as the data.

    Parameters
    ----------
    data : str or path
        The data file, as a path, glob or URL. Of several files, the first is read.
    out : str or path, optional
        Where to write the draft. By default it is only returned.
    overwrite : bool, default False
        Whether to replace `out` if it exists.
    encoding : str, optional
        The encoding of the file's text, such as ``"cp1250"``. This and the options below are keys of the
        specification's ``[input]`` table, and are copied into the draft.
    delimiter : str, optional
        The character between the fields of a text file. By default it is detected.
    decimal : {".", ","}, optional
        The decimal mark. By default it is detected.
    sheet : str, optional
        The sheet to read, in an Excel workbook that has several.
    codebook : str, optional
        The DDI codebook of an IPUMS extract, or the format catalog of a SAS file.
    names : list of str, optional
        The columns' names, for a file with no header.
    missing : list of str or numbers, optional
        Codes that mark a missing value in every column. They take effect when the specification is used, and
        don't change the draft's guesses.

    Returns
    -------
    str
        The specification, as TOML.

    Raises
    ------
    InputError
        If the file can't be read, or `out` exists and `overwrite` is not set.

    Examples
    --------
    >>> import tomllib
    >>> draft = tomllib.loads(cs.init("census.csv", "draft.toml"))
    >>> draft["input"]
    {'path': 'census.csv'}
    >>> draft["columns"]["region"], draft["columns"]["age"]
    ('category', 'integer')
    """
    if out is not None and Path(out).exists() and not overwrite:
        raise InputError(f"{out} exists. Choose another name, or pass --overwrite.")
    options: dict[str, object] = {
        "path": os.fspath(data),
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "sheet": sheet,
        "codebook": codebook,
        "names": names,
        "missing": missing,
    }
    settings = {key: value for key, value in options.items() if value is not None}
    source = _open(settings)
    if isinstance(source, DelimitedText) and "names" not in settings and looks_like_a_record(source.names):
        settings["names"] = [f"column_{number}" for number in range(1, len(source.names) + 1)]
        source = _open(settings)
    guesses = _guess_columns(source)

    for key in settings.keys() & {"path", "codebook"}:
        location = str(settings[key])
        if "://" not in location and not Path(location).is_absolute():
            settings[key] = os.path.relpath(location, Path(out).absolute().parent if out else Path())
    lines = [
        f"# Drafted from the first {len(guesses[0].values):,} records. Read it through, then run `censussyn check`.",
        "",
        "[input]",
    ]
    lines += [f"{key} = {_toml(value)}" for key, value in settings.items()]
    lines += [
        "",
        "[columns]                                   # only these are read and released",
        *_column_lines(guesses, source),
    ]
    text = "\n".join(lines) + "\n" + _OTHER_TABLES
    if out is not None:
        try:
            Path(out).write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"Can't write {out}: {error.strerror}.") from None
    return text


def _open(settings: Mapping[str, object]) -> Reader:
    """Open the first file. Text is opened twice: for its column names, and then to find their decimal mark."""
    described = validate(InputSpec, settings)
    source = open_sources(described, Path.cwd(), (), ())[0]
    return open_sources(described, Path.cwd(), (), source.names)[0] if isinstance(source, DelimitedText) else source


def _guess_columns(source: Reader) -> list[Guess]:
    names, tables = [name for name, times in Counter(source.names).items() if times == 1], []
    try:
        for batch in source.read(None, names):
            tables.append(batch.cells)
            if sum(map(len, tables)) >= _SAMPLE_RECORDS:
                break
    except RaggedRow as ragged:
        raise InputError(ragged.describe(source, source.first_row)) from None
    if not names or not sum(map(len, tables)):
        raise InputError(f"{source.name} has no records.")
    cells = pa.concat_tables(tables[:1] if len({table.schema for table in tables}) > 1 else tables)[:_SAMPLE_RECORDS]
    return [guess_column(name, cells[name], source) for name in names]


def _column_lines(guesses: list[Guess], source: Reader) -> list[str]:
    for guess in guesses:
        if guess.name in RESERVED:
            guess.left_out = "a release uses this name itself"
    leave_out_encoded_keys(guesses)
    kept = [guess for guess in guesses if not guess.left_out]
    compared = kept if len(kept) <= _MAX_COLUMNS_COMPARED else []
    lines = []
    for guess in guesses:
        key = guess.name if re.fullmatch("[A-Za-z0-9_-]+", guess.name) else _toml(guess.name)
        if guess.left_out:
            lines.append(f"# {key} is left out: {guess.left_out}")
            continue
        options = {
            name: getattr(guess, name) for name in ("missing", "not_applicable", "description") if getattr(guess, name)
        }
        entry = _toml({"type": guess.type} | options if options else guess.type)
        remarks = list(guess.remarks)
        if universe := suggest_universe(guess, compared):
            candidates = guess.not_applicable_candidates
            codes = f", not_applicable = {_toml(candidates)}" if candidates and not guess.not_applicable else ""
            remarks.append(f"perhaps universe = {_toml(universe)}{codes}")
        if determining := determining_columns(guess, compared):
            remarks.append(
                f"determined by {', '.join(map(_toml, determining))}: replace them together, or use derive or nested_in"
            )
        lines += [*(f"# {key}: {_one_line(remark)}" for remark in remarks), f"{key} = {entry}"]
    repeated = [name for name, times in Counter(source.names).items() if times > 1]
    return lines + [f"# {_toml(name)} is left out: more than one column has this name" for name in repeated]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
