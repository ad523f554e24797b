"""The self-check's warnings: which tables are distorted, and the settings that would mend them."""

import json
from collections.abc import Iterator

from censussyn.assessment.self_check import TableCheck, distorted_tables
from censussyn.planning.plan import Plan
from censussyn.spec.columns import table_name
from censussyn.synthesis.balance.tables import gains_from_balancing

_TABLES_NAMED = 5


def warnings_of(checks: list[TableCheck], plan: Plan) -> Iterator[str]:
    """One for each column whose model is at fault. They give no figure, since an orchestrator may log them."""
    by_model: dict[str, list[TableCheck]] = {}
    for check in distorted_tables(checks):
        by_model.setdefault(check["model"], []).append(check)
    for name, its in by_model.items():
        named = "; ".join(table_name(check["columns"]) for check in its[:_TABLES_NAMED])
        more = f"; and {len(its) - _TABLES_NAMED:,} more" if len(its) > _TABLES_NAMED else ""
        remedies = " ".join(dict.fromkeys(_remedy(check, plan) for check in its[:_TABLES_NAMED]))
        yield (
            f"The self-check found that the model of {name!r} distorts {len(its):,} table(s), whose intervals will "
            f"miss too often: {named}{more}. {remedies}"
        )


def _remedy(check: TableCheck, plan: Plan) -> str:
    spec, name = plan.spec, check["model"]
    settings, replacing = spec.columns[name], name in spec.replaced and not check["filled"]
    others = [other for other in plan.logic.dependencies.sources(check["columns"]) if other != name]
    if settings.predictors is not None:
        seen = {*settings.predictors, *settings.groups, *spec.design_columns}
        if unseen := [other for other in others if other not in seen]:
            return f"Add {', '.join(map(repr, unseen))} to columns.{name}.predictors."
    if (method := spec.synthesis_method(name) if replacing else spec.imputation_method(name)) != "cart":
        key = "synthesize" if replacing else "impute"
        return f'The method "{method}" can\'t keep every margin: set columns.{name}.{key} = "cart".'
    if not (replacing or check["filled"]):
        return f"Add {name!r} to synthesize.columns, so that it is drawn to fit the new values."
    asked = any(set(others) == set(margin) - {name} for margin in spec.calibration.margins)
    if not spec.calibration.automatic and not asked:
        return "Set calibration.automatic = true, or list these tables in calibration.margins."
    if not spec.calibration.balance and gains_from_balancing(plan):
        return "Set calibration.balance = true."
    if len(others) > 1 and set(others) not in map(set, plan.crossed_margins(name)):
        return f"Add {json.dumps(others, ensure_ascii=False)} to calibration.margins."
    if any(plan.columns[other].categorical for other in others):
        return f"Where calibration falls short, try a table's column of labels in columns.{name}.within."
    if replacing:
        return "Try a lower synthesize.min_leaf, or synthesize.smooth = false."
    return "Try a lower impute.min_leaf."
