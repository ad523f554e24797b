"""The errors raised for bad input and failing machines, and the marking of confidential words in messages."""

import difflib
import re
from collections.abc import Iterable
from dataclasses import dataclass

_PRIVATE = re.compile("«.*?»", re.DOTALL)


@dataclass(frozen=True)
class Problem:
    """One fault in the input, with the key of the specification that it is reported under."""

    key: str
    """A dotted key such as `columns.age.min`, or empty. Later checks use it to skip what this fault would upset."""
    text: str

    @classmethod
    def of(cls, problem: "Problem | str") -> "Problem":
        return problem if isinstance(problem, Problem) else cls("", problem)

    def is_at(self, key: str) -> bool:
        """Whether its key is this one, or lies within it."""
        return self.key == key or self.is_within(key)

    def is_within(self, table: str) -> bool:
        """Whether its key is one of this table's, at any depth."""
        own, outer = self.key.split("."), table.split(".")
        return len(own) > len(outer) and own[: len(outer)] == outer

    def __str__(self) -> str:
        return f"{self.key}: {self.text}" if self.key else str(self.text)


class InputError(ValueError):
    """Input that the user can mend: a specification, a data file or an argument.

    The checks go on after a fault where they can, so one error may list several.

    Parameters
    ----------
    *problems : str
        One message for each fault.

    Attributes
    ----------
    problems : list of str
        The messages. Words between « and » may be confidential, such as a label of the census.

    Examples
    --------
    >>> spec = {"columns": {"age": "integer"}, "sample": {"fraction": 0.1, "strata": ["agee"]}}
    >>> try:
    ...     cs.check(spec, data=pd.read_csv("census.csv"), progress=False)
    ... except cs.InputError as error:
    ...     print(error.problems[0])
    sample.strata: 'agee' is not under [columns]. Did you mean 'age'?
    """

    def __init__(self, *problems: Problem | str) -> None:
        self.problems = [str(problem) for problem in problems]
        self.keyed_problems = [Problem.of(problem) for problem in problems]
        super().__init__(*self.problems)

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
    """A release broke a limit on disclosure risk or utility, and was not published.

    `run` raises it, as does `enforce` on the result of `assess`. The limits are those under `[assess.limits]`.

    Parameters
    ----------
    *args : str
        The message, which names the limits that were broken.

    See Also
    --------
    assess : Measure a release's disclosure risk and utility.
    """


def private(words: object) -> str:
    """Mark words that the agency's terminal may show, but that no server may keep."""
    return "«" + str(words).replace("»", ">>") + "»"


def redact(message: str) -> str:
    """The message without the words that `private` marked."""
    return _PRIVATE.sub("«withheld»", message)


def closest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is most likely a misspelling of, if any is near."""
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
