"""The columns that models see: the census's own, and those that are made from them."""

from dataclasses import dataclass, replace

from censussyn.planning.plan import Plan
from censussyn.planning.selection import Selection
from censussyn.spec.columns import Column
from censussyn.spec.logic import Logic


@dataclass(frozen=True, repr=False)
class Features:
    """The columns of a workspace: the census's, then indicators of missingness, then what households add."""

    columns: tuple[Column, ...]
    positions: dict[str, int]
    """Of the census's columns."""
    incomplete: tuple[int, ...]
    """The columns that have missing values."""
    flags: dict[int, int]
    """For each column whose missingness step 3 sees, where its indicator is."""
    summaries: dict[int, int]
    """For each summarised column, where the other members' summary is. The household's size comes last."""
    shared: frozenset[int]
    """The household's own columns."""
    logic: Logic
    selection: Selection

    @classmethod
    def of(cls, plan: Plan) -> "Features":
        positions, columns = {name: at for at, name in enumerate(plan.columns)}, list(plan.columns.values())
        flags, summaries = {}, {}
        for name in filter(plan.counts.exposed_gaps.get, plan.columns):
            flags[positions[name]] = len(columns)
            columns.append(Column(f"{name} was missing", "category", ("no", "yes")))
        shared = plan.spec.household_columns
        if households := plan.spec.households:
            drawn = [name for name in plan.columns if plan.gaps[name] or name in plan.spec.replaced]
            for name in drawn if households.summaries is None else households.summaries:
                if name in positions and name not in shared:
                    summaries[positions[name]] = len(columns)
                    columns.append(replace(plan.columns[name], name=f"others' {name}", partial=True))
            columns.append(Column("household size", "integer"))
        return cls(
            columns=tuple(columns),
            positions=positions,
            incomplete=tuple(at for name, at in positions.items() if plan.gaps[name]),
            flags=flags,
            summaries=summaries,
            shared=frozenset(positions[name] for name in shared if name in positions),
            logic=plan.logic,
            selection=plan.selection,
        )
