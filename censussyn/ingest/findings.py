"""What the checks have to tell the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from censussyn.errors import Damaged, InputError


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    decisions: list[str] = field(default_factory=list)
    """Choices that were made without asking."""

    @contextmanager
    def collecting(self, prefix: str = "") -> Iterator[None]:
        """Note an input error and go on, so that one pass reports every problem."""
        try:
            yield
        except Damaged:
            raise
        except InputError as error:
            self.problems += [prefix + problem for problem in error.problems]

    def raise_problems(self) -> None:
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))
