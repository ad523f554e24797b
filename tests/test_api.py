"""Every public name is documented: in its docstring, by examples that run, and in the manual's reference."""

import doctest
import inspect
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, spec_for, write_toml

import censussyn as cs

MAIN = ["run", "check", "init", "open_release", "open_populations", "assess", "audit", "pool", "register_model"]
MAIN += [f"Release.{name}" for name in ("mean", "total", "proportion", "quantile", "crosstab", "ols", "test", "apply")]


def public_objects():
    for name in cs.__all__:
        yield name, (found := getattr(cs, name))
        for member, value in inspect.getmembers(found) if inspect.isclass(found) else ():
            if not member.startswith("_") and getattr(value, "__module__", "").startswith("censussyn"):
                yield f"{name}.{member}", value


PUBLIC = dict(public_objects())
CALLABLES = {name: found for name, found in PUBLIC.items() if inspect.isroutine(found)}
WITH_EXAMPLES = {found: name for name, found in PUBLIC.items() if ">>>" in (found.__doc__ or "")}


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-+\n|\Z)", text, re.DOTALL | re.MULTILINE)
    return found[1] if found else ""


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_lists_the_parameters_and_the_result(name):
    text, signature = inspect.getdoc(CALLABLES[name]) or "", inspect.signature(CALLABLES[name])
    entries = re.findall(r"^(\S[^:\n]*?)(?: :|$)", section(text, "Parameters"), re.MULTILINE)
    listed = [word.lstrip("*") for entry in entries for word in entry.split(", ")]
    assert text
    assert sorted(listed) == sorted(set(signature.parameters) - {"self"})
    assert not any(parameter.kind is parameter.VAR_KEYWORD for parameter in signature.parameters.values())
    assert bool(section(text, "Returns")) == (signature.return_annotation is not None)


def test_the_main_names_have_examples():
    assert [name for name in MAIN if PUBLIC[name] not in WITH_EXAMPLES] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES.values())
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_example_runs(name, out, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(out, "out")
    write_toml(tmp_path / "release.toml", spec_for(tmp_path))
    test = doctest.DocTestParser().get_doctest(
        inspect.getdoc(PUBLIC[name]), {"cs": cs, "np": np, "pd": pd}, name, "", 0
    )
    assert doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_the_reference_lists_every_public_name_and_no_other():
    listed = set(re.findall(r"^\| `([\w.]+)", (ROOT / "docs" / "api.md").read_text(), re.MULTILINE))
    # A method that several classes inherit is listed once.
    assert [name for name, found in PUBLIC.items() if not any(PUBLIC.get(its) == found for its in listed)] == []
    for name in listed - PUBLIC.keys():
        owner, _, member = name.partition(".")
        assert member in {*dir(PUBLIC[owner]), *getattr(PUBLIC[owner], "__annotations__", ())}, name
