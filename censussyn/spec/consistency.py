"""Checks across the tables of a specification, which need no data."""

import codecs
from collections import Counter
from collections.abc import Iterator

from censussyn.errors import InputError, suggest
from censussyn.spec.columns import CATEGORICAL, RESERVED
from censussyn.spec.model import MAX_COPIES, Spec
from censussyn.spec.syntax import names_in, parse


def inconsistencies(spec: Spec, declared: list[str]) -> list[str]:
    """`declared` also holds the columns whose own entries are faulty."""
    return [*_unknown_names(spec, declared), *_misused_columns(spec), *_bad_settings(spec)]


def _unknown_names(spec: Spec, declared: list[str]) -> Iterator[str]:
    lists = {"sample.strata": spec.sample.strata if spec.sample else []}
    if spec.synthesize:
        lists["synthesize.columns"] = spec.synthesize.columns
        lists["synthesize.allow_proxies"] = spec.synthesize.allow_proxies
        if spec.synthesize.where is not None:
            try:
                lists["synthesize.where"] = names_in(parse(spec.synthesize.where))
            except InputError as error:
                yield f"synthesize.where: {error}"
    for key, names in lists.items():
        for name, times in Counter(names).items():
            if name not in declared:
                yield f"{key}: {name!r} is not under [columns]. {suggest(name, declared)}"
            elif times > 1:
                yield f"{key}: {name!r} is listed twice."


def _misused_columns(spec: Spec) -> Iterator[str]:
    for name, column in spec.columns.items():
        if name in RESERVED:
            yield f"columns.{name}: a release uses this name itself. Rename the column with input.names."
        if spec.survey and name in spec.survey.columns and name in spec.replaced:
            yield f"survey: {name!r} is part of the design, which is released as it is, so it can't be replaced."
        if spec.survey and spec.survey.columns.get(name) == "number" and column.type in CATEGORICAL:
            yield f'survey: {name!r} must be a "number" or an "integer".'
        if name in spec.replaced and not column.release:
            yield f"columns.{name}: it is not released, so there is nothing to replace."
        if spec.sample and name in spec.sample.strata and name in spec.replaced:
            yield (
                f"sample.strata: {name!r} is replaced, and the weights would give its true values away. "
                "Stratify by columns that stay unchanged."
            )
        if spec.sample and name in spec.sample.strata and column.type == "number":
            yield f"sample.strata: {name!r} is a number. Strata are categories, ordinals or integers."
        if column.synthesize and name not in spec.replaced:
            yield (
                f"columns.{name}.synthesize: the column has a method but would be released unchanged. "
                "Add it to synthesize.columns, or drop the method."
            )
        methods: dict[str, str | None] = {"impute": column.impute}
        if name in spec.replaced:
            methods["synthesize"] = spec.synthesis_method(name)
        for step, method in methods.items():
            if method == "normal" and column.type in CATEGORICAL:
                yield unfit_method(name, step, method)


def unfit_method(name: str, step: str, method: str) -> str:
    return f'columns.{name}: the method "{method}" is for numbers. Give this column {step} = "cart".'


def _bad_settings(spec: Spec) -> Iterator[str]:
    copies = spec.impute.m1 * spec.m2 * spec.m3
    if copies > MAX_COPIES:
        yield f"m1, m2 and m3 ask for {copies:,} copies. The limit is {MAX_COPIES:,}."
    if spec.survey and "m2" in spec.impute.model_fields_set and spec.impute.m2 != 1:
        yield "impute.m2: a survey has one completion for each draw of the parameters. Leave m2 out, and raise m1."
    if spec.input.encoding:
        try:
            codecs.lookup(spec.input.encoding)
        except LookupError:
            yield f'input.encoding: {spec.input.encoding!r} is not known. Try "cp1252" or "utf-16".'
