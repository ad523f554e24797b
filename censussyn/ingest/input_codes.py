"""Keeping the codes in which the input wrote a column's labels, so that an export can restore them."""

from dataclasses import replace

from censussyn.io.readers.protocol import Coding, plain_text
from censussyn.spec.columns import NOT_APPLICABLE_LABEL, Column, as_number
from censussyn.spec.model import ColumnSpec


def with_input_codes(column: Column, settings: ColumnSpec, coding: Coding | None) -> Column:
    coding = coding or Coding()
    if column.categorical:
        pairs = [(plain_text(label), code) for code, label in coding.labels.items() if label != code]
    else:
        codes = [code for code in coding.with_codes(settings.not_applicable) if as_number(code) is not None]
        pairs = [(NOT_APPLICABLE_LABEL, code) for code in codes[:1] if column.type != "date"]
    return replace(column, input_codes=tuple(pairs))
