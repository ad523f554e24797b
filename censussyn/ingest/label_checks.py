"""Warnings about labels and codes that may not mean what the specification takes them to."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping

from censussyn.errors import private
from censussyn.io.readers.cells import EXCEL_ERRORS
from censussyn.spec.columns import as_number

_TOTALS = ("total", "totals", "total:", "grand total", "sum")
_LIKE_A_CODE = re.compile(r"-\d|-?9+\d?(\.9+\d?)?")


def label_warnings(labels: Counter[str], levels: Collection[str]) -> Iterator[str]:
    """What is suspect among one column's labels. Those listed as `levels` are meant."""
    if any(count == 1 and label.casefold() in _TOTALS for label, count in labels.items()):
        yield "one record is labelled as a total. If it is one, delete its row."
    unlisted = sorted(labels.keys() - set(levels))
    if errors := [label for label in unlisted if label in EXCEL_ERRORS]:
        yield (
            f"{sum(labels[error] for error in errors):,} cell(s) hold Excel's error {', '.join(errors)}, which was "
            "read as a label. Mend them, or list it under missing."
        )
    if any("\ufffd" in label for label in unlisted):
        yield "a label has a character that could not be decoded. Mend it, or set input.encoding."
    spellings = defaultdict(list)
    for label in unlisted:
        spellings[_folded(label)].append(label)
    if alike := [group for group in spellings.values() if len(group) > 1]:
        yield (
            f"{len(alike):,} set(s) of labels differ only in case or spacing, such as {private(repr(alike[0][0]))} and "
            f"{private(repr(alike[0][1]))}. They are kept apart: if they mean the same, mend the file."
        )


def repeats_header(labels: Mapping[str, Counter[str]]) -> bool:
    """Whether every column has its own name as a label, and some have it rarely. A label may well be its name."""
    counts = [
        sum(count for label, count in found.items() if label.casefold() == name.casefold())
        for name, found in labels.items()
    ]
    return all(counts) and (1 in counts or (len(counts) > 1 and len(set(counts)) == 1))


def unmatched_warning(key: str, code: str, labels: Collection[str], extremes: Collection[str]) -> str:
    """That `code` is in no cell. `labels` and `extremes`, the ends of a number's range, may hold what was meant."""
    number, folded = as_number(code), _folded(code).strip(".")
    near = [
        label
        for label in sorted(labels)
        if _folded(label).strip(".") == folded or (number is not None and as_number(label) == number)
    ]
    if number is not None:
        near += [end for end in extremes if _LIKE_A_CODE.fullmatch(end) or as_number(end) == -number]
    remedy = f"Did you mean {private(repr(near[0]))}?" if near else "Check it against the codebook."
    return f"{key}: the code {code!r} matches no cell. {remedy}"


def _folded(label: str) -> str:
    return re.sub(r"[\s\u200b\u2060\ufeff]", "", unicodedata.normalize("NFKC", label).casefold())
