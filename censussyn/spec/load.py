"""Reading a specification, with every problem reported at once."""

import copy
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, get_args, get_origin

from pydantic import BaseModel, ValidationError

from censussyn.errors import InputError, Problem, closest, suggest
from censussyn.spec.consistency import inconsistencies
from censussyn.spec.model import Spec
from censussyn.text import read_text

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

SpecSource = str | os.PathLike[str] | Mapping[str, Any]
Location = tuple[int | str, ...]
T = TypeVar("T", bound=BaseModel)


@dataclass(frozen=True)
class Draft:
    """As much of a specification as is valid, so that the data can be checked against it too."""

    spec: Spec | None
    problems: list[Problem]
    folder: Path
    """Where the specification's relative paths start."""


def load_spec(source: SpecSource) -> Draft:
    """Read a TOML file or a mapping. Faults in its keys are returned with the draft, not raised."""
    if isinstance(source, Mapping):
        raw, folder = copy.deepcopy(dict(source)), Path.cwd()
    else:
        path = Path(source)
        raw, folder = read_toml(path), path.absolute().parent
    declared = list(raw["columns"]) if isinstance(raw.get("columns"), dict) else []
    designs = raw.keys() & {"sample", "survey"}
    spec, problems = _validate_leniently(raw)
    if len(designs) != 1:
        problems.append(
            Problem("", "Give either [sample], to sample from a census, or [survey], if the input is a sample.")
        )
    if spec is not None:
        key = spec.households.key if spec.households else None
        problems += inconsistencies(spec, [name for name in dict.fromkeys([*declared, *spec.columns]) if name != key])
    return Draft(spec, problems, folder)


def valid_spec(source: SpecSource) -> tuple[Spec, Path]:
    """The specification and the folder where its relative paths start. Any fault raises `InputError`."""
    draft = load_spec(source)
    if draft.spec is None or draft.problems:
        raise InputError(*draft.problems)
    return draft.spec, draft.folder


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def validate(model: type[T], raw: Mapping[str, object]) -> T:
    """An instance of `model`, or an `InputError` that names each faulty key as the user wrote it."""
    try:
        return model.model_validate(raw)
    except ValidationError as error:
        raise InputError(*_describe_all(model, error)) from None


def _validate_leniently(raw: dict[str, Any]) -> tuple[Spec | None, list[Problem]]:
    """Drop each faulty entry and try again, to reach the faults that lie behind it."""
    problems: list[Problem] = []
    for _ in range(4):
        try:
            return Spec.model_validate(raw), problems
        except ValidationError as error:
            problems = problems or _describe_all(Spec, error)
            for fault in error.errors():
                _drop(raw, fault["loc"][:-1] if fault["type"] == "missing" else fault["loc"])
    return None, problems


def _drop(table: dict[str, Any], location: Location) -> None:
    if location and isinstance(key := location[0], str) and key in table:
        if isinstance(table[key], dict) and location[1:] and location[1] in table[key]:
            _drop(table[key], location[1:])
        else:
            del table[key]


def _describe_all(model: type[BaseModel], error: ValidationError) -> list[Problem]:
    # A union reports one fault for each of its branches: the first is enough.
    by_key: dict[str, Problem] = {}
    for fault in error.errors():
        location = _as_written(model, fault["loc"])
        key = ".".join(str(part + 1 if isinstance(part, int) else part) for part in location)
        by_key.setdefault(key, Problem(key, _describe(model, location, fault)))
    return list(by_key.values())


def _describe(model: type[BaseModel], location: Location, fault: "ErrorDetails") -> str:
    if fault["type"] == "extra_forbidden":
        key, known = str(location[-1]), _keys_at(model, location[:-1])
        tables_with_key = [table for table in model.model_fields if key in _keys_at(model, (table,))]
        if tables_with_key and not closest(key, known):
            return f"unknown key. It belongs under [{tables_with_key[0]}]."
        if location[:-1] and key in model.model_fields:
            return "unknown key. It belongs at the top, before any [table]."
        return f"unknown key. {suggest(key, known)}"
    if fault["type"] == "missing":
        return "this is required."
    if fault["type"] == "literal_error":
        choices = re.findall("'([^']*)'", fault["ctx"]["expected"])
        return f"{fault['input']!r} is not known. {suggest(str(fault['input']), choices)}"
    if fault["type"] in ("model_type", "dict_type"):
        return "should be a table."
    # Pydantic's own text for the whole error would quote the value, which may be the seed.
    return re.sub("^(Value error, |Input )", "", fault["msg"]) + "."


def _tables_in(annotation: object) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [table for part in get_args(annotation) for table in _tables_in(part)]


def _table_at(model: type[BaseModel], location: Location) -> tuple[type[BaseModel], int]:
    """The table that the location ends in or passes last, and how many of its parts lead there."""
    table, depth = model, 0
    while depth < len(location) and (field := table.model_fields.get(str(location[depth]))):
        if not (inner := _tables_in(field.annotation)):
            break
        table, depth = inner[0], depth + 1
        if get_origin(field.annotation) in (list, dict):
            depth += 1  # the next part picks one of the tables
    return table, depth


def _keys_at(model: type[BaseModel], location: Location) -> list[str]:
    table, depth = _table_at(model, location)
    return list(table.model_fields) if depth >= len(location) else []


def _as_written(model: type[BaseModel], location: Location) -> Location:
    """The keys that the user wrote, without pydantic's names for union branches."""
    return location[: _table_at(model, location)[1] + 1]
