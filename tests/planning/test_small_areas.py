"""`min_population` stops a run whose labels have too few people."""

import numpy as np
import pytest
from helpers import people, problems_of, spec_for

import censussyn as cs


def towns(folder, least, **tables):
    frame = people(600, gaps=False).assign(town=np.repeat(["big", "mid", "wee"], [400, 150, 50]))
    frame["w"] = frame.town.map({"big": 1, "mid": 2, "wee": 20})
    spec = spec_for(folder, frame, **({"sample": {"fraction": 0.1}, "impute": None, "synthesize": None} | tables))
    spec["columns"]["town"] = {"type": "category", "min_population": least, "levels": ["big", "mid", "wee", "empty"]}
    return spec


def test_a_census_counts_everyone_and_not_the_sample(tmp_path):
    assert cs.check(towns(tmp_path, 50), progress=False).records == 600
    assert "2 label(s) have fewer than 151 people: «wee: 50», «mid: 150»." in problems_of(towns(tmp_path, 151))
    with pytest.raises(cs.InputError, match="min_population"):
        cs.run(towns(tmp_path, 51), tmp_path / "out", progress=False)


@pytest.mark.parametrize(
    "survey", [{"weight": "w"}, {"strata": ["town"], "population_sizes": {"big": 400, "mid": 300, "wee": 1_000}}]
)
def test_a_survey_counts_by_weight(tmp_path, survey):
    assert "people by weight: «mid: 300»." in problems_of(towns(tmp_path, 400, sample=None, survey=survey))


def test_merged_areas_are_counted_as_merged(tmp_path):
    spec = towns(tmp_path, 1)
    merged = {"a": "town == 'big'", "b": "town != 'big'"}
    spec["columns"]["zone"] = {"type": "category", "derive": merged, "min_population": 201}
    assert "people: «b: 200»." in problems_of(spec)


def test_a_number_has_no_labels_to_count(tmp_path):
    spec = towns(tmp_path, 1)
    spec["columns"]["age"] = {"type": "integer", "min_population": 5}
    assert "min_population does not apply" in problems_of(spec)
