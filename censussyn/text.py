"""Decoding of text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import re
from pathlib import Path

from censussyn.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WESTERN = set("ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜßàáâãäåæçèéêëìíîïñòóôõöøùúûüÿŒœ€°«»“”…§\xa0\u2018\u2019\u2013\u2014")
# Cyrillic and Greek words, read as Western, come out as runs of accented letters.
_RUN_OF_ACCENTS = re.compile("[À-ÿ]{3}")


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a file's first bytes prove, if any."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    head = head[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def as_western(raw: bytes) -> str | None:
    """The bytes read as Windows-1252, if that gives what Western European text looks like."""
    text = raw.decode("cp1252", errors="replace")
    plausible = all(letter.isascii() or letter in _WESTERN for letter in text)
    return text if plausible and not _RUN_OF_ACCENTS.search(text) else None


def read_text(path: Path) -> str:
    """A small text file, with plain line ends."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror}.") from None
    try:
        text: str | None = raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError:
        text = as_western(raw)
    if text is None:
        raise InputError(f"{path} is not UTF-8, and its bytes fit several code pages. Save it as UTF-8.")
    return re.sub("\r+\n?", "\n", text.removeprefix("\ufeff"))


def printable(text: object) -> str:
    """Without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], str(text))
