"""What the checks have to tell the user."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from censussyn.errors import Damaged, InputError, Problem


@dataclass
class Findings:
    """Problems stop a run once the checks end. Warnings and decisions are only reported."""

    problems: list[Problem] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    decisions: list[str] = field(default_factory=list)
    """Choices that were made without asking."""
    disclosures: list[str] = field(default_factory=list)
    """Those of the warnings that name a way in which the release gives confidential values away."""

    def add_disclosure(self, text: str) -> None:
        """Warn that the release gives confidential values away. `max_disclosure_warnings` counts these."""
        self.warnings.append(text)
        self.disclosures.append(text)

    def add_problem(self, text: str, key: str = "") -> None:
        """Note a fault, under the specification's `key` if it has one."""
        self.problems.append(Problem(key, text))

    @contextmanager
    def collecting(self, key: str = "") -> Iterator[None]:
        """Note an input error, under `key` if given, and go on, so that one pass reports every problem."""
        try:
            yield
        except Damaged:
            raise
        except InputError as error:
            self.problems += [Problem(key, text) for text in error.problems] if key else error.keyed_problems

    def raise_problems(self) -> None:
        """Raise one `InputError` that lists each problem once, if there are any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))
