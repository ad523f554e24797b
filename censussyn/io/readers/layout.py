"""Where the columns of a fixed-width file lie, whichever codebook says so."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from censussyn.io.readers.protocol import Coding, Roles
from censussyn.spec.columns import label_of
from censussyn.spec.model import PositionSpec

_DIGITS = re.compile(r"[+-]?[0-9]+")


@dataclass(frozen=True)
class Position:
    start: int
    stop: int
    decimals: int = 0
    """Implied: with 2, the digits 12345 are 123.45. A written decimal point overrides them."""
    keeps_zeros: bool = True

    def of(self, line: str) -> str:
        return line[self.start : self.stop]

    def spelled(self, cell: str) -> str:
        """A cell as the specification and the value labels spell it."""
        cell = cell.strip()
        if self.decimals and _DIGITS.fullmatch(cell):
            return label_of(float(f"{cell}e-{self.decimals}"))
        return cell if self.keeps_zeros else unpadded(cell)


@dataclass(frozen=True)
class RecordType:
    code: str
    """What its lines hold at the layout's `type_position`."""
    positions: dict[str, Position]

    @property
    def width(self) -> int:
        return max((position.stop for position in self.positions.values()), default=0)


@dataclass(frozen=True)
class Layout:
    person: RecordType | None
    """The record that makes a row. With None, each household makes one."""
    household: list[RecordType] = field(default_factory=list)
    """The records that a household has one of."""
    unread: list[RecordType] = field(default_factory=list)
    type_position: Position = Position(0, 0)
    identifiers: dict[str, Position] = field(default_factory=dict)
    """What every record of a household has in common, and no neighbouring household's does."""
    codings: dict[str, Coding] = field(default_factory=dict)
    roles: Roles = field(default_factory=Roles)
    encoding: str | None = None
    may_be_short: bool = True
    may_be_long: bool = False
    household_first: bool = False
    """Whether each household begins with its own record."""
    deleted_mark: str | None = None

    @property
    def records(self) -> list[RecordType]:
        return [*self.household, *([self.person] if self.person else [])]

    @property
    def names(self) -> list[str]:
        key = [self.roles.household_key] if self.roles.household_key else []
        return [*dict.fromkeys(name for record in self.records for name in record.positions), *key]


def specified_layout(positions: Mapping[str, PositionSpec]) -> Layout:
    """`input.layout`, which need not list every column."""
    own = {name: Position(place.start - 1, place.end, place.decimals) for name, place in positions.items()}
    return Layout(RecordType("", own), may_be_long=True)


def key_name(names: Collection[str]) -> str:
    """A name for the column that joins a household's identifiers."""
    name, taken = "household_id", set(map(str.casefold, names))
    while name in taken:
        name += "_"
    return name


def unpadded(code: str) -> str:
    """007 as 7, and 01.50 as 1.5."""
    if number := re.fullmatch(r"(?:\+|(-))?0*([0-9]+)(?:(\.[0-9]*[1-9])0*|\.0*)?", code):
        return "".join(number.groups(""))
    return code
