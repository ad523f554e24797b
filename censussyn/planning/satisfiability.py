"""Finding, before anything is fitted, the rules and nested codes that no draw could satisfy."""

import numpy as np
from scipy.optimize import linprog

from censussyn.compute.graphs import Compute, checkpointed
from censussyn.errors import private
from censussyn.ingest.census import Census, Span
from censussyn.ingest.findings import Findings
from censussyn.ingest.households import MAX_MEMBERS, MEMBER
from censussyn.ingest.rule_groups import RuleGroup, rule_groups
from censussyn.planning.plan import Plan
from censussyn.spec.clauses import Inequality
from censussyn.spec.columns import OTHER
from censussyn.spec.logic import Logic, Rule
from censussyn.spec.ranges import Ranges

_INFEASIBLE = 2  # a status of `linprog`


def check_satisfiable(plan: Plan, census: Census, compute: Compute, findings: Findings) -> None:
    """Records whose own values leave their gaps no room are found earlier, by screening, which knows their rows."""
    _check_rules(plan, findings)
    for name, seen in plan.logic.nestings.items():
        settings = plan.spec.columns[name]
        broad, pooled = (
            plan.columns[str(settings.nested_in)],
            settings.pool_below and OTHER in plan.columns[name].labels,
        )
        # A pooled code fits any group.
        if not plan.gaps[name] or pooled or len(np.unique(seen[:, 1])) == len(broad.labels):
            continue
        graphs = checkpointed(_groups_with_gaps, [(span,) for span in census.spans], census, name, broad.name)
        if empty := sorted(set().union(*compute("Checking nested codes", graphs)) - set(seen[:, 1].tolist())):
            example = f", such as {private(broad.labels[empty[0]])}" if broad.categorical else ""
            findings.add_problem(
                f"{name!r} is all gaps in {len(empty):,} group(s) of {broad.name!r}{example}, so the nesting leaves "
                "no code to draw there. Give those records a code of their own, or remove nested_in.",
                key=f"columns.{name}.nested_in",
            )


def _groups_with_gaps(span: Span, census: Census, name: str, broad: str) -> set[int]:
    found: set[int] = set()
    for lookup in map(census.lookup, census.read(span)):
        found.update(np.unique(lookup(broad)[np.isnan(lookup(name)) & np.isfinite(lookup(broad))]).astype(int).tolist())
    return found


def _check_rules(plan: Plan, findings: Findings) -> None:
    for group in rule_groups(plan.logic):
        if names := [rule.name for rule in _contradictory(group.rules, plan.logic)]:
            findings.add_problem(
                f"No record can satisfy {' together with '.join(names)}, given the columns' labels and constant "
                f"bounds. Correct or remove {'it' if len(names) == 1 else 'one of them'}.",
                key="rules",
            )


def _contradictory(rules: list[Rule], logic: Logic) -> list[Rule]:
    """Rules that no record can meet together, with none to spare. Empty if none are found."""
    # What a household's sum can be depends on its size, which is open here.
    rules = [rule for rule in rules if not (own := RuleGroup(logic, [rule])).ranges.summed.keys() & own.calls]
    if not _is_impossible(rules, logic):
        return []
    for rule in list(rules):
        if _is_impossible(rest := [other for other in rules if other is not rule], logic):
            rules = rest
    return rules


def _is_impossible(rules: list[Rule], logic: Logic) -> bool:
    if not rules:
        return False
    group = RuleGroup(logic, rules)
    cells = group.detached({name: np.full(1, np.nan) for name in logic.columns} | {MEMBER: np.zeros(1)})
    for name, call in logic.between_members.items():
        if name in cells:
            count = {"members_at_least": 0, "members_at_most": MAX_MEMBERS}.get(call.function, np.nan)
            cells[name] = np.full(1, count, float)
    return bool(group.unfillable(cells, "declared")[0]) or not _has_solution(group.ranges)


def _has_solution(ranges: Ranges) -> bool:
    """Whether the inequalities that bind every record can hold together. Intervals alone miss a < b with b < a."""
    columns = ranges.logic.columns
    binding = [
        clause
        for clause in ranges.clauses
        if isinstance(clause, Inequality) and not any(columns[name].partial for name in clause.sum.terms)
    ]
    if len(binding) < 2:
        return True
    names = list(dict.fromkeys(name for clause in binding for name in clause.variables))
    # The last unknown is the margin by which the strict inequalities hold.
    widest = linprog(
        [0.0] * len(names) + [-1.0],
        [[*(clause.sum.terms.get(name, 0.0) for name in names), float(clause.strict)] for clause in binding],
        [-clause.sum.constant for clause in binding],
        bounds=[*(ranges.constant_limits(name, "declared") for name in names), (0, 1)],
    )
    return widest.status != _INFEASIBLE and not (widest.success and widest.x[-1] <= 0)
