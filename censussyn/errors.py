"""The errors raised for bad input and failing machines, and the marking of confidential words in messages."""

import difflib
import re
from collections.abc import Iterable

_PRIVATE = re.compile("«.*?»", re.DOTALL)


class InputError(ValueError):
    """Input that the user can mend. `problems` holds one message for each fault."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        return f"{len(self.problems)} problems:" + "".join(f"\n  - {text}" for text in self.problems)


class Damaged(InputError):
    """A store lacks a file, or one fails its checksum."""

    def __init__(self, *faults: str, advice: str = "") -> None:
        super().__init__(*faults[:-1], f"{faults[-1]} {advice}".rstrip())
        self.fault = str(InputError(*faults))
        """What is wrong, without the advice, which depends on whose store it is."""


class Stopped(OSError):
    """A disk, store or cluster failed. The message quotes no data."""


class LimitExceeded(RuntimeError):
    """A release broke a limit in `[assess]`, and was not published."""


def private(words: object) -> str:
    """Mark words that the agency's terminal may show, but that no server may keep."""
    return "«" + str(words).replace("»", ">>") + "»"


def redact(message: str) -> str:
    return _PRIVATE.sub("«withheld»", message)


def closest(word: str, choices: Iterable[str]) -> str | None:
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word.casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence with the nearest choice, or else with the first few."""
    choices = list(choices)
    if match := closest(word, choices):
        return f"Did you mean {match!r}?"
    more = ", ..." if len(choices) > 15 else "."
    return "Choose from " + ", ".join(choices[:15]) + more
