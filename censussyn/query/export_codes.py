"""The codes that stand for a column's labels in an export."""

from censussyn.io.writers.microdata import Code
from censussyn.spec.columns import NOT_APPLICABLE_LABEL, OTHER, Column, as_number


def sequential_codes(column: Column) -> list[Code | None]:
    return list(range(1, len(column.labels) + 1))


def original_codes(column: Column, as_text: bool) -> list[Code | None]:
    """Each label's code in the input, or None for a blank. They are numbers if all can be, unless `as_text`.

    A label that the input did not code stands for itself.
    """
    known = dict(column.input_codes or ())
    texts: list[str | None] = [known.get(label, label) for label in column.labels]
    made_up = [
        at
        for at, label in enumerate(column.labels)
        if (at == column.absent or (label == OTHER and label not in known)) and as_number(texts[at] or "") is None
    ]
    given = [_number(text) for at, text in enumerate(texts) if at not in made_up]
    numbers = [number for number in given if number is not None]
    if not numbers or len(set(numbers)) < len(given):
        blank = [at for at in made_up if texts[at] == NOT_APPLICABLE_LABEL]
        return [None if at in blank else text for at, text in enumerate(texts)]
    for at in made_up:
        # Pooled labels get a run of nines that is longer than any other code.
        texts[at] = None if at == column.absent else "9" * (len(str(int(max(map(abs, numbers))))) + 1)
    return list(texts) if as_text else list(map(_number, texts))


def not_applicable_code(column: Column) -> int | float | None:
    """The number by which the input marked a numeric column as not applicable, if it had one."""
    return _number(dict(column.input_codes or ()).get(NOT_APPLICABLE_LABEL))


def is_renumbered(column: Column) -> bool:
    """Whether numbering the labels from 1 would give one of them another code than it had."""
    codes = original_codes(column, as_text=False)
    had_codes = bool(column.input_codes) or not any(isinstance(code, str) for code in codes)
    return had_codes and any(code not in (None, place) for place, code in enumerate(codes, 1))


def _number(text: str | None) -> int | float | None:
    number = None if text is None or "_" in text else as_number(text)  # Python reads 1_2 as 12
    if number is None or abs(number) >= 2**53:
        return None
    return int(number) if number.is_integer() else number
