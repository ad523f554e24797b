import pytest
from helpers import people, problems_of, spec_for, types_of, write_toml

import censussyn as cs


def test_every_problem_is_reported_at_once(tmp_path):
    frame = people().astype({"age": object})
    frame.loc[4, "age"] = "ten"
    spec = spec_for(
        tmp_path,
        frame,
        columns=types_of(people()) | {"sex": "categroy", "regoin": "category"},
        impute={"m1": 1, "metod": "cart"},
        synthesize={"columns": ["incme"]},
        sample={"strata": ["region"], "size": {"east": 9_000, "north": 5, "south": 5}},
    )
    message = problems_of(spec)
    for expected in (
        "columns.sex.type: 'categroy' is not known. Did you mean 'category'?",
        "impute.metod: unknown key. Did you mean 'method'?",
        "synthesize.columns: 'incme' is not under [columns]. Did you mean 'income'?",
        "has no column 'regoin'",
        "column 'age', row 6: text where a number should be",
        "with m1 = 1",
        "larger than its stratum in «east: 9,000 of",
    ):
        assert expected in message


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"sampel": {}}, "Did you mean 'sample'"),
        ({"impute": {"fraction": 0.1}}, "belongs under [sample]"),
        ({"output": {"seed": 1}}, "belongs at the top"),
        ({"impute": {"m1": "5"}}, "impute.m1: should be a valid integer"),
        ({"impute": {"m1": 100, "m2": 100}}, "The limit is 1,000"),
        ({"impute": {"method": "normal"}}, 'columns.job.impute: the method "normal" is for numbers'),
        ({"synthesize": {"columns": ["income"], "m3": 1}}, "synthesize.m3"),
        ({"synthesize": {"columns": ["region"]}}, "the weights would give its true values away"),
        ({"synthesize": {"columns": ["income"], "where": "age > 200"}}, "0 record(s) are selected"),
        ({"synthesize": {"columns": ["sex"], "where": "sex == 'F'"}}, "would hide nothing"),
        ({"sample": {"fraction": 0.1, "size": 5}}, "either fraction or size"),
        ({"sample": {"fraction": 0.1, "strata": ["job"]}}, "strata must be complete"),
        ({"sample": {"fraction": 0.002, "strata": ["region"]}}, "Set min_per_stratum = 2"),
        ({"sample": None}, "sample"),
    ],
)
def test_each_fault_names_its_key_and_remedy(tmp_path, tables, message):
    assert message in problems_of(spec_for(tmp_path, **tables))


def test_a_bad_seed_is_not_quoted(tmp_path):
    assert "31415" not in problems_of(spec_for(tmp_path, seed=31415.5))


def test_a_short_seed_draws_a_warning(tmp_path):
    assert any("guess" in text and "seed" in text for text in cs.check(spec_for(tmp_path, seed=7)).warnings)
    assert not any("seed" in text for text in cs.check(spec_for(tmp_path, seed=None)).warnings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_specification_is_read_as_any_editor_saves_it(tmp_path, encoding):
    frame = people().rename(columns={"age": "âge"})
    spec = spec_for(tmp_path, frame, input={"path": "census.csv"}, synthesize=None)
    path = write_toml(tmp_path / "release.toml", spec)
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode(encoding))
    assert "âge" in cs.check(path).gaps


def test_a_row_of_totals_draws_a_warning(tmp_path):
    frame = people()
    frame.loc[2_999, "sex"] = "Total"
    assert any("labelled as a total" in text for text in cs.check(spec_for(tmp_path, frame)).warnings)
