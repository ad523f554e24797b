"""Keeping confidential words out of what Prefect's server stores, which includes every exception's message."""

import os
import traceback
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from censussyn.errors import Damaged, InputError, LimitExceeded, Stopped, redact
from censussyn.io import paths
from censussyn.io.paths import AnyPath

if TYPE_CHECKING:
    from prefect.states import State

T = TypeVar("T")

RETRIES = 2
RETRY_DELAYS = [2.0, 20.0]


class StageError(RuntimeError):
    """An unexpected failure, whose own message stays in the confidential folder."""


def guarded(work: Callable[[], T], log: "AnyPath | None" = None) -> T:
    """Run `work`, and raise in place of its exception one that quotes no data."""
    try:
        return work()
    except (StageError, Stopped, Damaged, LimitExceeded):
        raise
    except InputError as error:
        problems = [redact(problem) for problem in error.problems]
        if problems != error.problems:
            problems[-1] += " Run `censussyn check` to see what is withheld."
        safe: Exception = InputError(*problems)
    except Exception as error:
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else type(error).__name__
        kept = log is not None and _write_traceback(log)
        safe = StageError(f"{cause}. " + (f"The details are in {log}." if kept else "The details are withheld."))
    raise safe  # outside the handlers, so that the original is not chained to it


def _write_traceback(log: AnyPath) -> bool:
    try:
        paths.write(log, traceback.format_exc().encode())
    except OSError:
        return False
    return True


def unless_bad_input(task: object, task_run: object, state: "State[object]") -> bool:
    """A retry condition: trying again won't mend the input, or meet a limit."""
    return not isinstance(state.result(raise_on_failure=False), InputError | LimitExceeded)
