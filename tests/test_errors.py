import pickle

import pytest

from censussyn.errors import InputError, Problem
from censussyn.ingest.findings import Findings


def test_a_problem_is_placed_by_its_key_and_not_by_its_text():
    assert Problem("synthesize.where.income", "").is_at("synthesize.where")
    assert Problem("synthesize.where", "").is_at("synthesize.where")
    assert not Problem("synthesize.wherever", "").is_at("synthesize.where")
    assert Problem("columns.age", "").is_within("columns")
    assert not Problem("columns", "").is_within("columns")
    assert not Problem.of("households.csv has no column 'rent'.").is_within("households")


def test_keys_survive_pickling_and_collecting_while_the_messages_stay_plain():
    findings = Findings()
    with findings.collecting():
        raise pickle.loads(pickle.dumps(InputError(Problem("columns.age", "too old."), "No key.")))
    with findings.collecting("synthesize.where"):
        raise InputError("Can't read it.")
    assert [problem.key for problem in findings.problems] == ["columns.age", "", "synthesize.where"]
    with pytest.raises(InputError) as caught:
        findings.raise_problems()
    assert caught.value.problems == ["columns.age: too old.", "No key.", "synthesize.where: Can't read it."]
