"""How near the least and the greatest drawn values come to the true ones."""

from typing import TypedDict

import numpy as np

from censussyn.assessment.linking import Case, Linked
from censussyn.planning.tails import P
from censussyn.synthesis.extent import Extent, Extents


class ExtremeRow(TypedDict):
    column: str
    end: str
    sparse: bool
    """Whether few records come near the true value, so that it describes someone."""
    distance: float | None
    """As a share of the true value, which the report does not give. None if only the true value is zero."""
    close: bool


def drawn_extents(linked: Linked, case: Case) -> Extents:
    """Over every copy of a block's replaced values or, for a column that is not replaced, its filled gaps."""
    return {
        name: Extent.of(case.released(name, linked.rows)[:, drawn], case.plan.columns[name])
        for name in case.plan.depths
        if case.plan.pools(name) and (drawn := linked.chosen.get(name, linked.gaps[name])).any()
    }


def compare_extremes(drawn: Extents, case: Case) -> list[ExtremeRow]:
    """Replaced values are set beside the selected records' true ones, and filled gaps beside all that are observed."""
    rows, spec = [], case.plan.spec
    for name in (name for name in case.plan.depths if name in drawn):
        ends = next(its for pool, its in case.plan.pools(name).items() if pool.selected == (name in spec.replaced))
        if not len(ends.values) or not np.isfinite(drawn[name].low):
            continue
        tails = {tail.side: tail.side * tail.values[0] for tail in ends.tails(spec.columns[name].bounds)}
        for end, side, true, released in (
            ("smallest", -1, ends.values[0], drawn[name].low),
            ("largest", 1, ends.values[-1], drawn[name].high),
        ):
            distance = float(abs(released / true - 1)) if true else None if released else 0.0
            sparse = bool(tails.get(side) == true)
            close = sparse and case.plan.shows_tails(name) and distance is not None and distance < P
            rows.append(ExtremeRow(column=name, end=end, sparse=sparse, distance=distance, close=close))
    return rows
