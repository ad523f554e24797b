"""Finding a column whose name a file spells in another case, as Stata and IPUMS often do."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from censussyn.io.readers.protocol import Batch, Partition, Reader


class Aliased:
    """A reader with some columns renamed. `theirs` maps the specification's names to the file's."""

    def __init__(self, source: Reader, theirs: dict[str, str]) -> None:
        self._source, self._theirs = source, theirs
        ours = {their: name for name, their in theirs.items()}
        self.name, self.first_row = source.name, source.first_row
        self.encoding, self.decimal = source.encoding, source.decimal
        self.records = getattr(source, "records", 0)
        self.names = [ours.get(name, name) for name in source.names]
        self.codings = {ours.get(name, name): coding for name, coding in source.codings.items()}

    def partitions(self) -> Sequence[Partition]:
        return self._source.partitions()

    def read(self, partition: Partition, names: Sequence[str]) -> Iterator[Batch]:
        theirs = [self._theirs.get(name, name) for name in names]
        for batch in self._source.read(partition, theirs):
            yield replace(batch, cells=batch.cells.select(theirs).rename_columns(list(names)))


def in_any_case(source: Reader, wanted: Collection[str]) -> Reader:
    """Match each wanted name that the file lacks to the one column, if any, that differs from it only in case."""
    spare = [name for name in source.names if name not in wanted]
    absent = [name for name in wanted if name not in source.names]
    matches = {name: [their for their in spare if their.casefold() == name.casefold()] for name in absent}
    theirs = {name: found[0] for name, found in matches.items() if len(found) == 1}
    return Aliased(source, theirs) if theirs and len(set(theirs.values())) == len(theirs) else source
