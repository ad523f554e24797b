"""Writing the guesses about a file as a commented specification."""

import json
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import pyarrow as pa

from censussyn.drafting.design import DraftedDesign, find_design
from censussyn.drafting.determination import determining_columns
from censussyn.drafting.guesses import Guess, guess_column, looks_like_a_record
from censussyn.drafting.universes import find_adults_answers, find_universes
from censussyn.errors import InputError
from censussyn.io.paths import on_disk
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.formats import open_sources
from censussyn.io.readers.protocol import RaggedRow, Reader, roles_of
from censussyn.spec.columns import RESERVED
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

_SAMPLE_RECORDS = 50_000
_SYNTHESIZE = """
# Nothing is replaced until you choose what to protect.
# [synthesize]
# columns = []
# where = "count(age, sex, region) < 3"     # by default, everyone
"""
_NO_RULES = """
# [rules]
# edits = ["age >= 15 or marital == 'never'"]
# on_violation = "stop"                     # or "impute"
"""
_SAMPLE = """
[sample]                                    # or [survey], if the input is itself a sample
fraction = 0.1
# strata = []
"""
_ASSESS = """
# Measure risk and utility, and publish nothing that breaks a limit.
[assess]
# keys = ["age", "sex", "region"]           # what an intruder knows; by default, guessed from the names

[assess.limits]
max_true_match_rate = 0.05                  # an intruder who knows who was sampled finds at most 1 in 20
max_gain_over_guess = 0.02                  # more means that the copies follow each record's own true value
max_gain_through_gaps = 0.02                # more means that filled gaps carry a replaced value
max_recovered = 0.5                         # more means that the unchanged columns give most replaced values away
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

    The draft follows the file's codebook, if it has one. It guesses each column's type, its codes for missing and
    not applicable, and its universe, and drafts households, a survey's design, and rules on what no child answers.
    It leaves out identifiers and replicate weights. It synthesizes nothing until you choose the columns, and its
    strict limits let nothing be published until then. It quotes some labels, so keep it as confidential as the data.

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
        The DDI codebook of an IPUMS extract, a CSPro dictionary, or the format catalog of a SAS file.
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
    if out is not None and on_disk(out).exists() and not overwrite:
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
    design = find_design(guesses, roles_of(source))
    modelled = [guess for guess in guesses if not guess.left_out and guess.name not in design.of_survey]
    if modelled:
        _relate(modelled, design)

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
    text = "\n".join(lines) + "\n" + _other_tables(modelled, design)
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
            if sum(map(len, tables)) > _SAMPLE_RECORDS:
                break
    except RaggedRow as ragged:
        raise InputError(ragged.describe(source, source.first_row)) from None
    if not names or not sum(map(len, tables)):
        raise InputError(f"{source.name} has no records.")
    cells = pa.concat_tables(tables[:1] if len({table.schema for table in tables}) > 1 else tables)[:_SAMPLE_RECORDS]
    whole = len(cells) == sum(map(len, tables))
    # Other readers give text undecoded only where it has fixed widths, and there zeros pad amounts as well as codes.
    fixed = not isinstance(source, DelimitedText)
    guesses = [
        guess_column(name, cells[name], source, whole=whole, pads_all=fixed and pa.types.is_binary(cells[name].type))
        for name in names
    ]
    for guess in guesses:
        if guess.name in RESERVED:
            guess.left_out = "a release uses this name itself"
    return guesses


def _relate(guesses: list[Guess], design: DraftedDesign) -> None:
    """Note what each column has to do with the others."""
    find_universes(guesses, design.shared)
    find_adults_answers(guesses, design.shared)
    determining = determining_columns(guesses)
    for guess in guesses:
        if names := ", ".join(map(_toml, determining[guess.name])):
            guess.remarks.append(f"determined by {names}: replace them together, or use derive or nested_in")


def _column_lines(guesses: list[Guess], source: Reader) -> list[str]:
    lines = []
    for guess in guesses:
        key = guess.name if re.fullmatch("[A-Za-z0-9_-]+", guess.name) else _toml(guess.name)
        if guess.left_out:
            lines.append(f"# {key} is left out: {_one_line(guess.left_out)}")
            continue
        keys = ("format", "missing", "not_applicable", "universe", "description")
        options = {name: getattr(guess, name) for name in keys if getattr(guess, name)}
        entry = _toml({"type": guess.type} | options if options else guess.type)
        lines += [*(f"# {key}: {_one_line(remark)}" for remark in guess.remarks), f"{key} = {entry}"]
    repeated = [name for name, times in Counter(source.names).items() if times > 1]
    return lines + [f"# {_toml(name)} is left out: more than one column has this name" for name in repeated]


def _other_tables(guesses: list[Guess], design: DraftedDesign) -> str:
    text = _table("households", design.households) if design.households else ""
    text += _table("impute", {"m1": 5} if design.survey else {"m1": 5, "m2": 3}) + _SYNTHESIZE
    if edits := [f"    {_toml(edit)},\n" for guess in guesses for edit in guess.edits]:
        text += (
            "\n# Like the universes, these hold in the records that were read. Delete any that hold only by chance.\n"
        )
        text += f"[rules]\nedits = [\n{''.join(edits)}]\n"
    else:
        text += _NO_RULES
    if design.survey:
        text += "\n# The file looks like a sample, so all of it is released. For a census, use [sample] instead."
        text += _table("survey", design.survey)
    else:
        text += _SAMPLE
    return text + "".join(f"# {_one_line(remark)}\n" for remark in design.survey_remarks) + _ASSESS


def _table(name: str, keys: Mapping[str, object]) -> str:
    return f"\n[{name}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items())


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
