"""The limits on a query from the page. All but the time are checked before any record is read."""

import math
import signal
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from censussyn.errors import InputError
from censussyn.query.estimators.families import FAMILIES
from censussyn.query.factors import Factor
from censussyn.query.formula.parsing import Formula, Variable
from censussyn.query.requests import Request
from censussyn.spec.columns import Column

MAX_CHARACTERS = 2_000
MAX_ROW_VARIABLES = 2
MAX_CELLS = 10_000
MAX_COEFFICIENTS = 200
MAX_SECONDS = 120
MAX_RUNNING = 4
MAX_WAIT = 15
_PARSING_SECONDS = 1
_ELSEWHERE = "The command censussyn query takes larger ones."


class _OutOfTime(BaseException):
    """Not an `Exception`, which the formula's parser would take for bad syntax."""


def check_length(name: str, text: str) -> None:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The field {name} has {len(text):,} characters, and the page's limit is {MAX_CHARACTERS:,}.")


def check_cells(request: Request, columns: Mapping[str, Column], coefficients: int = 1) -> None:
    """Every combination of levels counts, since which of them occur is known only once the records are read."""
    crossed = [*request.by, *(request.target if request.estimator in ("proportion", "crosstab") else ())]
    cells = coefficients * math.prod(len(Factor.of(text, columns).levels) for text in crossed)
    cells *= len(request.q) if isinstance(request.q, list) else 1
    if cells > MAX_CELLS:
        raise InputError(
            f"The table could have {cells:,} cells, and the page's limit is {MAX_CELLS:,}. "
            f"Choose variables with fewer values. {_ELSEWHERE}"
        )


def check_formula(request: Request, columns: Mapping[str, Column]) -> None:
    """For a process's main thread, which alone gets signals."""
    if request.estimator not in FAMILIES:
        return
    advice = f"the page's limit is {MAX_COEFFICIENTS}. Use fewer terms, or coarser factors."
    try:
        # A short product of sums can expand into millions of terms.
        with _processor_time(_PARSING_SECONDS):
            formula = Formula.of(request.target[0], columns)
    except _OutOfTime:
        raise InputError(f"The formula has too many coefficients to count, and {advice}") from None
    terms = set(map(frozenset, formula.terms))
    coefficients = sum(
        math.prod(_width(formula.variables[text], term - {text} in terms) for text in term) for term in terms
    )
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(f"The formula could have {coefficients:,} coefficients, and {advice}")
    check_cells(request, columns, coefficients)


def _width(variable: Variable, has_reference: bool) -> int:
    return len(variable.source.levels) - has_reference if isinstance(variable.source, Factor) else variable.degree


@contextmanager
def _processor_time(seconds: float) -> Iterator[None]:
    """Processor time, so that a busy machine refuses no more than an idle one."""

    def stop(*_: object) -> None:
        raise _OutOfTime

    if not hasattr(signal, "setitimer"):  # on Windows, MAX_SECONDS has to do
        yield
        return
    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
