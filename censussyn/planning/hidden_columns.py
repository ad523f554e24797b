"""Warning of each way in which the release would show a column that has `release = false`.

Step 3's models don't see such a column unless it is named for them: see `Spec.hidden_from`. These are the other ways.
"""

from collections.abc import Iterable, Iterator

from censussyn.ingest.findings import Findings
from censussyn.planning.plan import Plan
from censussyn.spec.dependencies import tree_of
from censussyn.spec.syntax import names_in


def check_hidden_columns(plan: Plan, findings: Findings) -> None:
    """One warning for each column and each way. What is derived for release is meant, so the gate allows it."""
    for name in (name for name in plan.spec.input_columns if name not in plan.depths):
        findings.warnings += [f"{name!r} is not released, but {way}" for way in _by_derivation(name, plan)]
        for ways in (_by_design, _by_selection, _by_rules, _by_models):
            for way in ways(name, plan):
                findings.add_disclosure(f"{name!r} is not released, but {way}")


def derived_predictors(name: str, plan: Plan, in_step_3: bool) -> list[str]:
    """The derived columns that a model of this one sees. None is made from the column itself.

    They are those that its `predictors` or a margin names, and the released ones whose sources are hidden from it.
    Without those, tables by an age band would be flattened wherever the exact age is hidden.
    """
    spec, sources = plan.spec, plan.logic.dependencies.sources
    wanted = spec.named_for(name)
    if spec.columns[name].predictors is None and (unseen := spec.hidden_from(name, in_step_3)):
        wanted += [other for other in plan.depths if unseen.intersection(sources([other]))]
    return [other for other in dict.fromkeys(wanted) if other in plan.logic.derived and name not in sources([other])]


def _by_design(name: str, plan: Plan) -> Iterator[str]:
    spec = plan.spec
    if name not in spec.design_columns or spec.is_unlisted(name):
        return
    if name in spec.design.strata:
        yield (
            "it is a stratum, so `_stratum` shows which records share a value of it, and the strata's sizes can tell "
            "which value. The models see it too. To hide it, stratify by other columns."
        )
    elif spec.survey and name in spec.survey.clusters:
        yield "`_cluster` shows which records share a value of it, and the models see it."
    elif spec.survey and name == spec.survey.weight:
        yield "it is the survey's weight, so `_weight` has its values."
    else:
        yield "the release gives its value for each stratum, as the population's size."


def _by_selection(name: str, plan: Plan) -> Iterator[str]:
    for text in filter(None, dict.fromkeys(map(plan.spec.selection_of, plan.spec.replaced))):
        if (route := _route(name, names_in(tree_of(text, plan.spec)), plan)) is not None:
            yield (
                f"synthesize.where selects by it{route}. Only selected records vary between the copies, so the "
                "release shows who meets the condition. Select by released columns, or replace for everyone."
            )
            return


def _by_derivation(name: str, plan: Plan) -> Iterator[str]:
    if derived := [other for other in plan.depths if name in plan.logic.dependencies.sources([other])]:
        yield f"the released {_listed(derived)} is derived from it, and shows as much of it as the formula keeps."


def _by_rules(name: str, plan: Plan) -> Iterator[str]:
    spec, logic, shown = plan.spec, plan.logic, _shown(plan)
    for other in (other for other in shown if other != name):
        if other in logic.universes and (route := _route(name, logic.universes[other].names, plan)) is not None:
            yield f"the universe of {other!r} rests on it{route}, so whether {other!r} applies shows who is inside."
        if spec.columns[other].nested_in == name:
            yield f"{other!r} is nested in it, and so determines it."
    drawn = [other for other in shown if plan.gaps[other] or other in (*spec.replaced, *plan.skip_pattern_columns)]
    for rule in logic.rules:
        if rule.is_universe or not rule.condition or _route(name, rule.condition.names, plan) is None:
            continue
        if bound := [other for other in drawn if other in rule.columns and other != name]:
            yield (
                f"every draw of {_listed(bound)} obeys {rule.name}, which rests on it. So the range of a record's "
                "copies shows it. To hide it, write the rule with released columns."
            )


def _by_models(name: str, plan: Plan) -> Iterator[str]:
    spec, shown = plan.spec, _shown(plan)
    if name in spec.design_columns:
        return
    in_step_3 = [other for other in shown if other in (*spec.replaced, *plan.skip_pattern_columns)]
    if routes := _models_that_see(name, in_step_3, plan, in_step_3=True):
        yield (
            f"it is named as a predictor, a group or a margin of {routes}. The mean of a record's copies then "
            "shows it, as far as it predicts them. To hide it, take it out of those lists."
        )
    # Where a column is replaced for everyone, nothing that was filled in for it is released.
    filled = [n for n in shown if plan.gaps[n] and (n not in spec.replaced or spec.selection_of(n) is not None)]
    if routes := _models_that_see(name, filled, plan, in_step_3=False):
        remedy = "set impute.use_hidden = false" if spec.impute.use_hidden else "name it in no list of predictors"
        yield (
            f"it helps to fill the gaps in {routes}. For a record with such a gap, the mean of the copies shows it, "
            f"as far as it predicts them. To hide it, {remedy}; estimates are then biased if nonresponse depends on it."
        )


def _models_that_see(name: str, modelled: list[str], plan: Plan, in_step_3: bool) -> str:
    found = []
    for other in modelled:
        seen = [*plan.spec.predictors_of(other, in_step_3), *derived_predictors(other, plan, in_step_3)]
        if (route := _route(name, seen, plan)) is not None:
            found.append(f"{other!r}{route}")
    return ", ".join(found)


def _shown(plan: Plan) -> list[str]:
    """The input columns that are released, as they are or through a derived column."""
    return plan.logic.dependencies.sources(plan.depths)


def _route(name: str, used: Iterable[str], plan: Plan) -> str | None:
    """Words for the derived column by which these lead to `name`: empty if directly, and None if they do not.

    A released derived column does not count, since using it shows no more than releasing it does.
    """
    sources = plan.logic.dependencies.sources
    leading = [other for other in used if other not in plan.depths and name in sources([other])]
    if not leading:
        return None
    return f" (through {leading[0]!r})" if name not in leading and leading[0] in plan.spec.columns else ""


def _listed(names: list[str]) -> str:
    return ", ".join(map(repr, names))
