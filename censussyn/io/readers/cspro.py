"""A CSPro dictionary: sections of keys up to version 7, and JSON from version 8."""

import json
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace

from pydantic import BaseModel, ConfigDict, Field
from pydantic.alias_generators import to_camel

from censussyn.errors import InputError
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.layout import Layout, Position, RecordType, key_name, unpadded
from censussyn.io.readers.protocol import Coding, Roles
from censussyn.io.readers.statistical import value_labels
from censussyn.text import as_western, marked_encoding

_MAX_LABELLED_RANGE = 100
_PERSON = re.compile("PERS|POP|INDIV|MEMB", re.IGNORECASE)


class _DictionaryPart(BaseModel):
    """These follow version 8's JSON, into which version 7 is read too."""

    model_config = ConfigDict(alias_generator=to_camel, populate_by_name=True, coerce_numbers_to_str=True)


class _LabelText(_DictionaryPart):
    text: str = ""


class _LabelledPart(_DictionaryPart):
    labels: list[_LabelText] = []
    """One for each language."""

    @property
    def label(self) -> str:
        return self.labels[0].text if self.labels else ""


class _ValuePair(_DictionaryPart):
    value: str = ""
    range: tuple[str, str] | None = None


class _LabelledValue(_LabelledPart):
    pairs: list[_ValuePair] = []
    special: str = ""


class _ValueSet(_DictionaryPart):
    values: list[_LabelledValue] = []
    link: str = ""
    """Sets that share a link share their values, which only the first lists."""


class _Occurrences(_DictionaryPart):
    maximum: int = Field(default=1, ge=1, le=99_999)


class _DictionaryItem(_LabelledPart):
    name: str
    content_type: str = "numeric"
    start: int | None = Field(default=None, ge=1)
    length: int = Field(default=1, ge=0, le=99_999)
    decimals: int = Field(default=0, ge=0, le=99)
    subitem: bool = False
    subitem_offset: int = Field(default=0, ge=0)
    occurrences: _Occurrences = _Occurrences()
    value_sets: list[_ValueSet] = []


class _DictionaryRecord(_DictionaryPart):
    name: str = ""
    record_type: str = ""
    occurrences: _Occurrences = _Occurrences()
    items: list[_DictionaryItem] = []


class _DictionaryLevel(_DictionaryPart):
    ids: _DictionaryRecord = _DictionaryRecord()
    records: list[_DictionaryRecord] = []


class _TypePosition(_DictionaryPart):
    start: int = Field(default=0, ge=0)
    length: int = Field(default=0, ge=0)


class _CsproDictionary(_DictionaryPart):
    record_type: _TypePosition = _TypePosition()
    levels: list[_DictionaryLevel]


@dataclass
class _DictionarySection:
    title: str
    entries: list[tuple[str, str]] = field(default_factory=list)


def is_dictionary(content: bytes) -> bool:
    return _decoded(content[:1000]).lstrip().lower().startswith(("[dictionary]", "{"))


def cspro_layout(codebook: InputFile, content: bytes, wanted: Collection[str]) -> Layout:
    """Of several records that repeat, the persons' is the one that has the `wanted` columns."""
    text = _decoded(content).lstrip()
    try:
        dictionary = _CsproDictionary.model_validate(json.loads(text)) if text[0] == "{" else _version_7(text)
        if len(dictionary.levels) > 1:
            raise InputError(f"{codebook} has several levels. Have CSPro export the level that holds the persons.")
        return _layout(dictionary, wanted)
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, RecursionError):
        raise InputError(f"{codebook} is not a CSPro dictionary of version 7 or 8, or is damaged.") from None


def _decoded(content: bytes) -> str:
    try:
        text = content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        text = (not marked_encoding(content) and as_western(content)) or content.decode(errors="replace")
    return text.removeprefix("\ufeff")


def _sections(text: str) -> list[_DictionarySection]:
    sections: list[_DictionarySection] = []
    for line in map(str.strip, re.split("[\r\n]+", text)):
        if line.startswith("["):
            sections.append(_DictionarySection(line.strip("[]").lower()))
        elif line:
            key, _, value = line.partition("=")
            sections[-1].entries.append((key.strip().lower(), value.strip()))
    return sections


def _version_7(text: str) -> _CsproDictionary:
    dictionary, sections = _CsproDictionary(levels=[]), _sections(text)
    multilingual = any(section.title == "languages" for section in sections)

    def labels(label: str) -> list[_LabelText]:
        return [_LabelText(text=label.partition("|")[0] if multilingual else label)]

    record = _DictionaryRecord()
    for section in sections:
        keys = dict(section.entries)
        match section.title:
            case "dictionary":
                start, length = (int(keys.get(key, 0)) for key in ("recordtypestart", "recordtypelen"))
                dictionary.record_type = _TypePosition(start=start, length=length)
            case "level":
                dictionary.levels.append(_DictionaryLevel())
            case "iditems":
                record = dictionary.levels[-1].ids
            case "record":
                record = _DictionaryRecord(
                    name=keys["name"],
                    record_type=keys.get("recordtypevalue", "").strip("'"),
                    occurrences=_Occurrences(maximum=int(keys.get("maxrecords", 1))),
                )
                dictionary.levels[-1].records.append(record)
            case "item":
                item = _DictionaryItem(
                    name=keys["name"],
                    labels=labels(keys.get("label", "")),
                    content_type=keys.get("datatype", "numeric").lower(),
                    start=int(keys["start"]),
                    length=int(keys.get("len", 1)),
                    decimals=int(keys.get("decimal", 0)),
                    subitem=keys.get("itemtype", "").lower() == "subitem",
                    subitem_offset=0,
                    occurrences=_Occurrences(maximum=int(keys.get("occurrences", 1))),
                )
                record.items.append(item)
            case "valueset":
                values: list[_LabelledValue] = []
                for key, entry in section.entries:
                    if key == "value":
                        codes, label = re.findall(r"""^((?:'[^']*'|"[^"]*"|[^;])*);?(.*)""", entry)[0]
                        values.append(_LabelledValue(labels=labels(label), pairs=_pairs(codes)))
                    elif key == "name" and values and entry.lower().endswith(",special"):
                        values[-1].special = entry.partition(",")[0]
                record.items[-1].value_sets.append(_ValueSet(values=values, link=keys.get("link", "")))
    return dictionary


def _pairs(codes: str) -> list[_ValuePair]:
    return [
        _ValuePair(range=(low, high)) if high else _ValuePair(value=single or double or low)
        for single, double, low, high in re.findall(r"""'([^']*)'|"([^"]*)"|([^\s,:]+)(?::([^\s,]+))?""", codes)
    ]


def _layout(dictionary: _CsproDictionary, wanted: Collection[str]) -> Layout:
    (level,), marker = dictionary.levels, dictionary.record_type
    type_position = Position(marker.start - 1, marker.start - 1 + marker.length) if marker.length else Position(0, 0)
    sets = [one for record in [level.ids, *level.records] for item in record.items for one in item.value_sets]
    linked = {one.link: one.values for one in sets if one.link and one.values}
    codings: dict[str, Coding] = {}

    def positions(record: _DictionaryRecord, after: int) -> dict[str, Position]:
        found = {}
        for name, item, position in _placed(record.items, after, type_position):
            found[name] = position
            first = item.value_sets[0] if item.value_sets else _ValueSet()
            codings[name] = _coding(item, first.values or linked.get(first.link, []))
        return found

    ids = positions(level.ids, 0)
    after = max(position.stop for position in ids.values())
    records = {one.name: RecordType(one.record_type.strip(), ids | positions(one, after)) for one in level.records}
    if not records or len({record.code for record in records.values()}) < len(level.records):
        raise ValueError
    repeating = [one.name for one in level.records if one.occurrences.maximum > 1]
    household = [record for name, record in records.items() if name not in repeating]
    folded = set(map(str.casefold, wanted))

    def likelihood(name: str) -> tuple[int, bool, int]:
        columns = records[name].positions
        return len(folded & set(map(str.casefold, columns))), bool(_PERSON.search(name)), len(columns)

    person = max(repeating, key=likelihood, default=None)
    layout = Layout(
        records[person] if person else None,
        household,
        [records[name] for name in repeating if name != person],
        type_position,
        ids,
        codings,
        deleted_mark="~",
    )
    if not person:
        return layout
    shared = [*dict.fromkeys([*ids, *(name for record in household for name in record.positions)])]
    return replace(layout, roles=Roles(key_name(codings), shared, list(ids)))


def _placed(
    items: list[_DictionaryItem], after: int, type_position: Position
) -> Iterator[tuple[str, _DictionaryItem, Position]]:
    """Each column's name, item and position. An item that repeats has a column for each occurrence."""
    parent, parent_start = None, 0
    for item in items:
        if item.content_type not in ("numeric", "alpha"):  # a photograph or the like, which the text does not hold
            continue
        repeated = item
        if item.subitem and parent:
            start = item.start - 1 if item.start else parent_start + item.subitem_offset
            repeated = parent if parent.occurrences.maximum > 1 else item
        else:
            following = type_position.stop if after == type_position.start else after
            parent, parent_start = item, item.start - 1 if item.start else following
            start, after = parent_start, parent_start + item.length * item.occurrences.maximum
        for number in range(repeated.occurrences.maximum):
            at = start + number * repeated.length
            name = f"{item.name}_{number + 1}" if repeated.occurrences.maximum > 1 else item.name
            yield name, item, Position(at, at + item.length, item.decimals, keeps_zeros=item.content_type == "alpha")


def _coding(item: _DictionaryItem, values: list[_LabelledValue]) -> Coding:
    numeric = item.content_type == "numeric"
    labels: dict[str, str] = {}
    missing = ["*" * item.length] if numeric else []  # what CSPro writes for a number that it could not compute
    not_applicable: list[str] = []
    for value in values:
        codes = [
            unpadded(pair.value.strip()) if numeric else pair.value.strip() for pair in value.pairs if not pair.range
        ]
        for low, high in (map(float, pair.range) for pair in value.pairs if pair.range):
            if high - low < _MAX_LABELLED_RANGE and not item.decimals:
                codes += map(str, range(int(low), int(high) + 1))
        if value.special:
            (not_applicable if value.special.upper() == "NOTAPPL" else missing).extend(codes)
        labels = {code: value.label for code in codes if code and value.label} | labels
    return Coding(value_labels(labels), missing, description=item.label, not_applicable=not_applicable)
