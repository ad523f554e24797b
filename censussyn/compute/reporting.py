"""Progress and warnings. Neither ever holds a value from the census."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from censussyn.text import printable

_BAR = 24
_SECONDS_BETWEEN_LINES = 10


def _to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def warn_on_terminal(text: str) -> None:
    _to_stderr(f"warning: {printable(text)}")


def _as_python_warning(text: str) -> None:
    warnings.warn(text, UserWarning, stacklevel=2)


@dataclass(frozen=True)
class Reporter:
    """Where progress and warnings go. With `say=None` no progress is shown."""

    say: Callable[[str], None] | None = _to_stderr
    warn: Callable[[str], None] = _as_python_warning

    @classmethod
    def for_command(cls, quiet: bool = False) -> "Reporter":
        return cls(None if quiet else _to_stderr, warn_on_terminal)

    @contextmanager
    def task(self, label: str) -> Iterator[Callable[[float], None]]:
        """Yields a function to call with the share done: a bar on a terminal, else a line now and then."""
        start = shown = time.monotonic()
        live = self.say is _to_stderr and sys.stderr.isatty()

        latest, ended = 0.0, threading.Event()

        def advance(share: float) -> None:
            nonlocal shown, latest
            now, latest = time.monotonic(), share
            if self.say and now - shown > (0.1 if live else _SECONDS_BETWEEN_LINES):
                shown = now
                if live:
                    bar = ("#" * int(share * _BAR)).ljust(_BAR, ".")
                    print(f"\r{label:<32}{bar} {share:4.0%} {now - start:.0f} s", end="", file=sys.stderr, flush=True)
                else:
                    self.say(f"{label:<32}{share:.0%}")

        def keep_showing() -> None:
            """One long task, such as reading a wide workbook, would otherwise look like a hang."""
            while not ended.wait(1):
                advance(latest)

        (ticker := threading.Thread(target=keep_showing, daemon=True)).start()
        try:
            yield advance
        finally:
            ended.set()
            ticker.join()
            if live:
                print("\r\033[K", end="", file=sys.stderr)
        if self.say:
            self.say(f"{label:<32}done in {time.monotonic() - start:.1f} s")
