"""The DDI codebook of an IPUMS extract, for fixed-width text or a CSV."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

import pyarrow as pa
import pyarrow.compute as pc

from censussyn.errors import InputError
from censussyn.io.readers.delimited import DelimitedText
from censussyn.io.readers.dialect import Dialect
from censussyn.io.readers.files import InputFile
from censussyn.io.readers.layout import Layout, Position, RecordType, key_name, unpadded
from censussyn.io.readers.protocol import Batch, Coding, Roles
from censussyn.io.readers.statistical import value_labels
from censussyn.spec.columns import as_number, label_of

# SERIAL starts again in each sample, which the others tell apart.
_IDENTIFIERS = ("SAMPLE", "YEAR", "MONTH", "ASECFLAG", "SERIAL")
_WEIGHTS = ("PERWT", "ASECWT", "WTFINL", "PERWEIGHT")
_NOT_IN_UNIVERSE = re.compile(r"n\.?i\.?u\b|not in universe|n/a$|not applicable$", re.IGNORECASE)


@dataclass(frozen=True)
class _Variable:
    position: Position
    coding: Coding
    record_types: list[str]
    of_household: bool
    is_text: bool


@dataclass(frozen=True, repr=False)
class IpumsCsv(DelimitedText):
    roles: Roles = field(default_factory=Roles)
    coded: Sequence[str] = ()
    """The columns whose codes are numbers, padded with zeros or not."""

    @property
    def names(self) -> list[str]:
        return [*self.dialect.names, *([self.roles.household_key] if self.roles.household_key else [])]

    def read(self, partition: range | None, names: Sequence[str]) -> Iterator[Batch]:
        key = self.roles.household_key
        parts = self.roles.identifiers if key in names else []
        own = list(dict.fromkeys(name for name in [*names, *parts] if name != key))
        for batch in DelimitedText(self.file, self.dialect).read(partition, own):
            cells = {name: batch.cells[name] for name in own}
            for name in cells.keys() & {*self.coded, *self.roles.identifiers}:
                cells[name] = pc.replace_substring_regex(cells[name], r"^\s*0*(\d+)(\.0*)?\s*$", r"\1")
            if key and parts:
                cells[key] = pc.binary_join_element_wise(*(cells[name] for name in parts), b"-")
            yield replace(batch, cells=pa.table({name: cells[name] for name in names}))


class Ddi:
    def __init__(self, codebook: InputFile, content: bytes) -> None:
        self._codebook = codebook
        try:
            self._root = ElementTree.fromstring(content)
            elements = self._root.iterfind(".//{*}dataDscr/{*}var")
            self._variables = {one.get("name") or one.attrib["ID"]: _variable(one) for one in elements}
        except (ElementTree.ParseError, LookupError, ValueError, TypeError):
            self._variables = {}
        if not self._variables:
            raise InputError(f"{codebook} is not a DDI codebook that gives the columns' positions.")
        self.names = list(self._variables)
        self._hierarchical = self._root.find(".//{*}fileStrc[@type='hierarchical']") is not None

    def layout(self) -> Layout:
        positions = {name: variable.position for name, variable in self._variables.items()}
        roles = self._roles({name: name for name in self.names})
        flat = Layout(
            RecordType("", positions),
            identifiers={name: positions[name] for name in roles.identifiers},
            codings={name: variable.coding for name, variable in self._variables.items()},
            roles=roles,
            encoding="latin-1",
            may_be_short=False,
        )
        return self._by_record_type(flat) if self._hierarchical else flat

    def _by_record_type(self, flat: Layout) -> Layout:
        group = self._root.find(".//{*}recGrp[@recidvar]")
        marker = "RECTYPE" if group is None else group.attrib["recidvar"]
        records: dict[str, RecordType] = {}
        for name, variable in self._variables.items():
            for code in variable.record_types:
                records.setdefault(code, RecordType(code, {})).positions[name] = variable.position
        if marker not in self._variables or not {"H", "P"} <= records.keys() or not flat.identifiers:
            raise InputError(
                f"{self._codebook} describes a hierarchical extract that lacks {marker}, SERIAL, or records of the "
                "types H and P. Ask IPUMS for a rectangular one."
            )
        person, household = records.pop("P"), records.pop("H")
        everywhere = set(person.positions).intersection(*(one.positions for one in [household, *records.values()]))
        for record in (person, household):
            record.positions.pop(marker, None)
        return replace(
            flat,
            person=person,
            household=[household],
            unread=list(records.values()),
            type_position=self._variables[marker].position,
            identifiers={name: place for name, place in flat.identifiers.items() if name in everywhere},
            roles=replace(
                flat.roles,
                household_columns=list(household.positions),
                identifiers=[name for name in flat.identifiers if name in household.positions],
            ),
            household_first=True,
        )

    def csv(self, file: InputFile, dialect: Dialect) -> IpumsCsv:
        if self._hierarchical:
            raise InputError(f"{file} is a hierarchical CSV. Ask IPUMS for fixed-width text, or a rectangular extract.")
        in_file = {name.casefold(): name for name in dialect.names}
        theirs = {name: in_file[name.casefold()] for name in self.names if name.casefold() in in_file}
        codings, coded = {}, []
        for name, their in theirs.items():
            coding = codings[their] = self._variables[name].coding
            if coding.labels and not self._variables[name].is_text:
                coded.append(their)
                codings[their] = replace(
                    coding,
                    labels={unpadded(code): label for code, label in coding.labels.items()},
                    missing=[*map(unpadded, coding.missing)],
                    not_applicable=[*map(unpadded, coding.not_applicable)],
                )
        return IpumsCsv(file, dialect, codings=codings, roles=self._roles(theirs), coded=coded)

    def _roles(self, theirs: dict[str, str]) -> Roles:
        """`theirs` has the data file's name for each variable that it holds."""
        weight = next((theirs[name] for name in _WEIGHTS if name in theirs), None)
        if "SERIAL" not in theirs:
            return Roles(weight=weight)
        shared = [their for name, their in theirs.items() if self._variables[name].of_household]
        return Roles(key_name(theirs), shared, [theirs[name] for name in _IDENTIFIERS if name in theirs], weight)


def _variable(element: ElementTree.Element) -> _Variable:
    place = element.findall("{*}location")[0].attrib
    position = Position(int(place["StartPos"]) - 1, int(place["EndPos"]), int(element.get("dcml", 0)))
    if not 0 <= position.start < position.stop:
        raise ValueError
    labels, missing = {}, []
    for category in element.iterfind("{*}catgry"):
        # The data pad a code with zeros, and the codebook may not.
        code = (category.findtext("{*}catValu") or "").strip()
        if position.decimals:
            code = unpadded(position.spelled(code))
        elif as_number(code) is not None:
            code = label_of(as_number(code)).zfill(position.stop - position.start)
        labels[code] = category.findtext("{*}labl") or code
        if category.get("missing") == "Y":
            missing.append(code)
    coding = Coding(
        value_labels(labels),
        missing,
        description=element.findtext("{*}labl") or "",
        not_applicable=[code for code, label in labels.items() if _NOT_IN_UNIVERSE.match(label.strip())],
        notes=element.findtext("{*}codInstr") or "",
    )
    return _Variable(
        position,
        coding,
        element.get("rectype", "").split(),
        of_household=(element.findtext("{*}concept") or "").endswith("HOUSEHOLD"),
        is_text=element.find("{*}varFormat[@type='character']") is not None,
    )
