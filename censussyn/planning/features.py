"""What a task needs to know of the census's columns, to read records as the models will."""

from dataclasses import dataclass

from censussyn.planning.plan import Plan
from censussyn.planning.selection import Selection
from censussyn.spec.columns import Column
from censussyn.spec.expressions import Condition
from censussyn.spec.logic import Logic


@dataclass(frozen=True, repr=False)
class Features:
    columns: tuple[Column, ...]
    positions: dict[str, int]
    incomplete: tuple[int, ...]
    """The columns that have missing values."""
    exposed: tuple[int, ...]
    """Those whose missingness step 3 sees."""
    follow_ups: dict[int, bool]
    """The columns whose universes an incomplete column decides, and whether each was left blank outside its own."""
    shared: frozenset[int]
    """The household's own columns."""
    reference: Condition | None
    logic: Logic
    selection: Selection

    @classmethod
    def of(cls, plan: Plan) -> "Features":
        positions, logic = {name: at for at, name in enumerate(plan.columns)}, plan.logic
        dependents = logic.dependencies.descendants(filter(plan.gaps.get, plan.columns))
        return cls(
            columns=tuple(plan.columns.values()),
            positions=positions,
            incomplete=tuple(at for name, at in positions.items() if plan.gaps[name]),
            exposed=tuple(at for name, at in positions.items() if plan.counts.exposed_gaps.get(name)),
            follow_ups={positions[name]: name in plan.blank_outside for name in dependents if name in logic.universes},
            shared=frozenset(positions[name] for name in plan.spec.household_columns if name in positions),
            reference=plan.reference,
            logic=logic,
            selection=plan.selection,
        )
