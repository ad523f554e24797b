"""What the intruder is taken to know and want, where the specification doesn't say."""

import re
from dataclasses import dataclass

from censussyn.errors import InputError, suggest
from censussyn.planning.plan import Plan
from censussyn.spec.columns import Column
from censussyn.spec.model import AssessSpec

_MOST_KEYS, _MOST_TARGETS, _MOST_LEVELS, _TABULATED = 6, 6, 130, 30
_WIDELY_KNOWN = (
    r"^age|_age$", "sex|gender", "region|area|state|county|puma|district|postcode|zip", "race|rac1|ethnic",
    "marital|^msp$|^mar$", "occupation|^job", "educ|^edu$", "birth|country", "industry",
)  # fmt: skip


@dataclass(frozen=True)
class Settings:
    keys: list[str]
    """The quasi-identifiers: what the intruder knows of a person."""
    unchanged_keys: list[str]
    targets: list[str]
    """The sensitive columns: what the intruder wants to learn."""
    tabulated: list[str]
    """The columns of the tables: those that change come first."""
    chosen_for_you: list[str]
    """Which of "keys" and "targets" the specification left to the defaults."""
    replaced_if_rare: list[str]
    """The columns whose selection rests on `count`."""

    @classmethod
    def of(cls, given: AssessSpec, plan: Plan) -> "Settings":
        columns = {name: plan.logic.columns[name] for name in plan.depths}
        for key in ("keys", "targets", "tolerances"):
            for name in set(getattr(given, key) or ()) - columns.keys():
                raise InputError(f"assess.{key}: {name!r} is not a released column. {suggest(name, columns)}")
        for name in filter(lambda name: columns[name].categorical, given.tolerances):
            raise InputError(f"assess.tolerances: {name!r} holds labels, which match exactly or not at all.")
        keys = given.keys or _usual_keys({n: c for n, c in columns.items() if n not in plan.spec.derived})
        others = [name for name in reversed(columns) if name not in keys]
        targets = given.targets or (plan.spec.replaced or others[:1] or keys[-1:])[:_MOST_TARGETS]
        by_change = sorted(columns, key=lambda name: (name not in plan.spec.replaced, -plan.depths[name]))
        tabulated = list(dict.fromkeys([*by_change[: _TABULATED // 2], *keys, *by_change]))[:_TABULATED]
        chosen = [name for name in ("keys", "targets") if not getattr(given, name)]
        keys = list(dict.fromkeys(keys))
        changed = {*plan.spec.replaced, *plan.logic.dependencies.descendants(plan.spec.replaced)}
        unchanged = [name for name in keys if name not in changed]
        conditions, counts = plan.selection.conditions, plan.selection.tables.keys()
        if_rare = [name for name, its in conditions.items() if its and not counts.isdisjoint(its.names)]
        return cls(keys, unchanged, list(dict.fromkeys(targets)), tabulated, chosen, if_rare)


def _usual_keys(columns: dict[str, Column]) -> list[str]:
    """Columns named like what a neighbour knows; failing enough of those, any with few values."""
    keys: list[str] = []
    for pattern in _WIDELY_KNOWN:
        keys += [name for name in columns if re.search(pattern, name.casefold()) and name not in keys][:1]
    coarse = [n for n, c in columns.items() if c.categorical or (c.decimals == 0 and c.high - c.low <= _MOST_LEVELS)]
    keys += [name for name in coarse if name not in keys][: max(0, _MOST_KEYS // 2 - len(keys))]
    return keys[:_MOST_KEYS] or list(columns)[:1]
