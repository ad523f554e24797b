"""Checks across the tables of a specification, which need no data."""

import ast
import codecs
from collections import Counter
from collections.abc import Iterator

from censussyn.errors import InputError, Problem, private, suggest
from censussyn.spec.columns import CATEGORICAL, RESERVED
from censussyn.spec.dependencies import Dependencies, tree_of
from censussyn.spec.model import MAX_COPIES, Spec
from censussyn.spec.syntax import household_calls, names_in, parse, with_calls_named


def inconsistencies(spec: Spec, declared: list[str]) -> list[Problem]:
    """Every fault across the tables. `declared` names all of [columns], even those whose entries are faulty."""
    unknown = list(_unknown_names(spec, declared))
    return [*unknown, *_misused_columns(spec), *([] if unknown else out_of_order(spec)), *_bad_settings(spec)]


def _named_columns(spec: Spec) -> dict[str, list[str]]:
    """Each key of the specification that lists columns, with its list."""
    lists = {"sample.strata": spec.sample.strata if spec.sample else []}
    if spec.synthesize:
        lists["synthesize.columns"] = spec.synthesize.columns
        lists["synthesize.allow_proxies"] = spec.synthesize.allow_proxies
    lists |= {f"calibration.margins, margin {at}": names for at, names in enumerate(spec.calibration.margins, 1)}
    if spec.households:
        lists["households.columns"] = spec.households.columns
        lists["households.summaries"] = spec.households.summaries or []
    for name, column in spec.columns.items():
        lists |= {f"columns.{name}.predictors": column.predictors or [], f"columns.{name}.within": column.groups}
    return lists


def _expressions(spec: Spec) -> Iterator[tuple[str, str]]:
    """The text of each condition and expression, after its key."""
    for text in filter(None, dict.fromkeys(map(spec.selection_of, spec.replaced))):
        yield "synthesize.where", text
    if spec.households and spec.households.reference is not None:
        yield "households.reference", spec.households.reference
    for number, text in enumerate(spec.rules.edits, 1):
        yield f"rules.edits, rule {number}", text
    for name, column in spec.columns.items():
        for written in (column.universe, column.min, column.max, *column.derivations):
            if isinstance(written, str):
                yield f"columns.{name}", written


def _unknown_names(spec: Spec, declared: list[str]) -> Iterator[Problem]:
    for key, names in _named_columns(spec).items():
        for name, times in Counter(names).items():
            if name not in declared:
                yield Problem(key, f"{name!r} is not under [columns]. {suggest(name, declared)}")
            elif times > 1:
                yield Problem(key, f"{name!r} is listed twice.")
            elif name in spec.derived and not (key.startswith("calibration.") or key.endswith(".predictors")):
                yield Problem(key, f"{name!r} is derived, so it is never modelled or sampled by. Name its sources.")
    for key, text in _expressions(spec):
        try:
            tree = ast.Name(text) if text in declared else parse(text)
            for call in household_calls(tree)[:1]:
                if not spec.households:
                    yield Problem(key, f"{ast.unparse(call.func)}() speaks of a household, so it needs [households].")
                elif key == "households.reference":
                    yield Problem(key, "it picks one member by their own values, so it can't speak of the others.")
            for name in names_in(tree):
                if name not in declared:
                    yield Problem(key, f"{private(name)} is not a column. {suggest(name, declared)} Quote a label.")
        except InputError as error:
            yield Problem(key, str(error))
    if spec.synthesize and isinstance(spec.synthesize.where, dict):
        for name in spec.synthesize.where.keys() - set(spec.replaced):
            yield Problem(
                "synthesize.where", f"{name!r} is not under synthesize.columns. {suggest(name, spec.replaced)}"
            )


def out_of_order(spec: Spec, found_reference: str | None = None) -> Iterator[Problem]:
    """Faults in how columns depend on one another, through universes, nesting and derivation."""
    try:
        dependencies = Dependencies.of(spec, found_reference)
    except InputError as error:
        yield from error.keyed_problems
        return
    for name, column in spec.columns.items():
        ancestors = set(dependencies.sources(dependencies.ancestors(name)))
        replaced = [other for other in spec.replaced if other in ancestors]
        if name in spec.replaced and replaced and spec.replaced.index(replaced[-1]) > spec.replaced.index(name):
            yield Problem("synthesize.columns", f"{name!r} depends on {replaced[-1]!r}, so it must come after it.")
        if name in spec.design_columns and replaced:
            yield Problem(
                f"columns.{name}", f"it is part of the design, so it can't depend on the replaced {replaced[0]!r}."
            )
        if name in spec.household_columns and _differs_by_member(name, spec):
            yield Problem(f"columns.{name}", "it is the household's, so its universe may use only households.columns.")
        if column.nested_in in spec.replaced and name not in spec.replaced:
            yield Problem(f"columns.{name}", f"it would give the replaced {column.nested_in!r} away. Replace it too.")
        for group in column.groups:
            if group == name or (group in spec.columns and spec.columns[group].type in ("number", "date")):
                yield Problem(f"columns.{name}.within", "groups are other categories, ordinals or integers.")


def _differs_by_member(name: str, spec: Spec) -> bool:
    """Whether a column's universe, nesting or derivation can differ between the members of a household."""
    column = spec.columns[name]
    trees = [tree_of(text, spec) for text in (column.universe, column.nested_in, *column.derivations) if text]
    named = [other for tree in trees for other in names_in(with_calls_named(tree)) if other in spec.columns]
    return any(
        _differs_by_member(other, spec) if other in spec.derived else other not in spec.household_columns
        for other in named
    )


def _misused_columns(spec: Spec) -> Iterator[Problem]:
    for name, column in spec.columns.items():
        if name in RESERVED:
            yield Problem(f"columns.{name}", "a release uses this name itself. Rename the column with input.names.")
        if spec.survey and name in spec.survey.columns and name in spec.replaced:
            yield Problem(
                "survey", f"{name!r} is part of the design, which is released as it is, so it can't be replaced."
            )
        if spec.survey and spec.survey.columns.get(name) == "number" and column.type in (*CATEGORICAL, "date"):
            yield Problem("survey", f'{name!r} must be a "number" or an "integer".')
        if name in spec.replaced and not column.release:
            yield Problem(f"columns.{name}", "it is not released, so there is nothing to replace.")
        if spec.sample and name in spec.sample.strata and name in spec.replaced:
            yield Problem(
                "sample.strata",
                f"{name!r} is replaced, and the weights would give its true values away. "
                "Stratify by columns that stay unchanged.",
            )
        if spec.sample and name in spec.sample.strata and column.type in ("number", "date"):
            yield Problem("sample.strata", f"{name!r} is a {column.type}. Strata are categories, ordinals or integers.")
        if column.synthesize and name not in spec.replaced:
            yield Problem(
                f"columns.{name}.synthesize",
                "the column has a method but would be released unchanged. "
                "Add it to synthesize.columns, or drop the method.",
            )


def _bad_settings(spec: Spec) -> Iterator[Problem]:
    copies = spec.impute.m1 * spec.m2 * spec.m3
    if copies > MAX_COPIES:
        yield Problem("", f"m1, m2 and m3 ask for {copies:,} copies. The limit is {MAX_COPIES:,}.")
    if spec.survey and "m2" in spec.impute.model_fields_set and spec.impute.m2 != 1:
        yield Problem(
            "impute.m2", "a survey has one completion for each draw of the parameters. Leave m2 out, and raise m1."
        )
    if spec.input.encoding:
        try:
            codecs.lookup(spec.input.encoding)
        except LookupError:
            yield Problem("input.encoding", f'{spec.input.encoding!r} is not known. Try "cp1252" or "utf-16".')
