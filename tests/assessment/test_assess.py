import json
import shutil

import numpy as np
import pandas as pd
import pytest
import zarr
from helpers import ROOT, all_copies, command, people, release_of, spec_for, write_toml

import censussyn as cs


def assessed(folder, frame=None, assess=(), **tables):
    folder.mkdir(exist_ok=True)
    release_of(spec_for(folder, frame, assess=dict(assess), **tables), folder / "out")
    return json.loads((folder / "out/confidential/assessment.json").read_text())


def test_the_measures_equal_a_comparison_of_every_pair_of_records(tmp_path):
    frame = people(1_400, gaps=False).assign(row=np.random.default_rng(5).permutation(1_400))
    keys = ["region", "sex", "job", "age"]
    tables = {"synthesize": {"columns": ["age"], "where": "hours > 28"}, "sample": {"fraction": 0.5}}
    found = assessed(
        tmp_path, frame, {"keys": keys, "targets": ["income"], "tolerances": {"age": 1, "income": 0}}, **tables
    )
    copies = [
        copy.astype(dict.fromkeys(keys[:3], str)) for copy in all_copies(cs.open_release(tmp_path / "out")).values()
    ]
    sampled = pd.Index(frame.row).get_indexer(copies[0].row)

    def matches(file, tolerance):
        same = [frame[key].to_numpy()[:, None] == file[key].to_numpy() for key in keys[:3]]
        return np.all(same, axis=0) & (np.abs(frame.age.to_numpy()[:, None] - file.age.to_numpy()) <= tolerance)

    for name, files in (("release", copies), ("nothing_replaced", [frame.iloc[sampled]])):
        for situation, floor in (("knows_who_was_sampled", 1), ("does_not_know", matches(frame, 1).sum(axis=1))):
            score = sum(m / np.maximum(m.sum(axis=1), floor)[:, None] for m in (matches(file, 1) for file in files))
            top = np.isclose(score, score.max(axis=1, keepdims=True), rtol=1e-10, atol=0) & (score > 0)
            ties, own = top.sum(axis=1), top[sampled, np.arange(700)]
            targets = sampled if situation.startswith("knows") else np.arange(1_400)
            right, risk = (own & (ties[sampled] == 1)).sum(), (own / np.maximum(ties[sampled], 1)).sum()
            expected = [risk, risk / len(targets), right / len(targets), 1 - right / (ties[targets] == 1).sum()]
            assert list(found["risk"]["identification"][situation][name].values()) == pytest.approx(expected)
        unique, exact = matches(frame, 0).sum(axis=1) == 1, [matches(file, 0) for file in files]
        assert found["risk"]["rep_u"][name] == pytest.approx(np.mean([unique & (m.sum(axis=1) == 1) for m in exact]))
        differs = frame.income.to_numpy()[:, None] != copies[0].income.to_numpy()
        pointed = [m.any(axis=1) & ~(m & differs).any(axis=1) for m in exact]
        assert found["risk"]["disco"]["income"][name] == pytest.approx(np.mean(pointed))
    assert found["risk"]["uniqueness"]["census"] == pytest.approx(1 - frame.duplicated(keys, keep=False).mean())
    truth, chosen = frame.age.to_numpy()[sampled], copies[0].hours > 28
    own = np.mean([(copy.age == truth)[chosen] for copy in copies])
    assert found["risk"]["replaced"]["age"]["own_value"]["release"] == pytest.approx(own)
    assert found["utility"]["analyses"][0]["census"] == pytest.approx(frame.age.mean())


def test_replacing_nothing_gives_the_baseline_and_the_k_marginal_of_pandas(tmp_path):
    frame = people(gaps=False)[["region", "sex", "job"]]
    found = assessed(tmp_path, frame, synthesize=None, sample={"size": 40})
    for files in (*found["risk"]["identification"].values(), found["risk"]["rep_u"], *found["risk"]["disco"].values()):
        assert files["release"] == files["nothing_replaced"]
    sample = cs.open_release(tmp_path / "out").frame().compute().astype(str)
    pairs = [["region", "sex"], ["region", "job"], ["sex", "job"]]
    gaps = [
        frame.value_counts(pair, normalize=True).sub(sample.value_counts(pair, normalize=True), fill_value=0)
        for pair in pairs
    ]
    score = 1000 * (1 - np.mean([gap.abs().sum() / 2 for gap in gaps]))
    assert found["utility"]["k_marginal"] == pytest.approx({"release": score, "plain_sample": score})


def test_shuffling_a_column_ruins_its_two_way_tables_alone(tmp_path):
    def scores(method):
        found = assessed(
            tmp_path / method,
            people(gaps=False),
            synthesize={"columns": ["hours"], "method": method},
            sample={"fraction": 1},
        )
        return {tuple(table["columns"]): table["replaced"] for table in found["utility"]["s_pmse"]} | found["headlines"]

    good, shuffled = scores("cart"), scores("bootstrap")
    assert good["s_pmse"] < 3
    assert shuffled["hours", "job"] == shuffled["s_pmse"] > 30
    assert max(shuffled[("hours",)], shuffled["hours", "region"]) < 3
    assert good["pmse_ratio"] < 1.5 < 4 < shuffled["pmse_ratio"]
    assert shuffled["k_marginal"] < good["k_marginal"] - 15


def test_gaps_that_are_not_drawn_again_show_as_a_leak(tmp_path):
    secret, noise, other, gaps = np.random.default_rng(0).normal(size=(4, 2_000))
    frame = pd.DataFrame({"secret": secret, "echo": np.where(gaps > 0.5, np.nan, secret + 0.5 * noise), "other": other})
    safe, leaky = (
        assessed(
            tmp_path / str(redraw),
            frame,
            synthesize={"columns": ["secret"], "redraw_gaps": redraw},
            sample={"fraction": 1},
        )
        for redraw in (True, False)
    )
    assert safe["headlines"]["gain_through_gaps"] < 0.02 < 0.3 < leaky["headlines"]["gain_through_gaps"]
    assert any("redraw_gaps = true" in text for text in leaky["advice"])
    assert not any("redraw_gaps" in text for text in safe["advice"])


def test_leaves_of_one_record_show_as_a_leak(tmp_path):
    def found(**trees):
        tables = {"synthesize": {"columns": ["age"], **trees}, "sample": {"fraction": 1}}
        return assessed(tmp_path / str(len(trees)), people(gaps=False), **tables)

    leaky = found(min_leaf=1, prune=False)
    usual, small = found()["headlines"], leaky["headlines"]
    assert any("prune = true" in text for text in leaky["advice"])
    assert any("prune = false" in text for text in leaky["warnings"])
    assert usual["own_value"] < 0.05 < 0.5 < small["own_value"]
    assert usual["gain_over_guess"] < 0.05 < 0.3 < small["gain_over_guess"]


def test_a_limit_is_a_gate(tmp_path):
    limits = {"max_own_value": 0.001, "max_s_pmse": 50}
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path, assess={"limits": limits}))
    for arguments in (
        ["run", spec, "-o", tmp_path / "out"],
        ["run", spec, "-o", tmp_path / "out"],
        ["assess", tmp_path / "out"],
    ):
        status, _, message = command(*arguments)
        assert (status, "not met: max_own_value. See" in message) == (3, True)
        assert not (tmp_path / "out/release").exists()
    assert "refused by a limit" in command("query", tmp_path / "out/release", "mean", "age")[2]
    assert "against a limit of 0.1% (max_own_value)" in (tmp_path / "out/confidential/report.html").read_text()
    write_toml(spec, spec_for(tmp_path, assess={"limits": limits | {"max_own_value": 0.5}}))
    assert command("run", spec, "-o", tmp_path / "out", "--overwrite")[0] == 0
    assert cs.assess(tmp_path / "out", progress=False).passed


def test_without_the_table_the_command_chooses_and_says_so(out, tmp_path):
    assert not (out / "confidential/report.html").exists()
    first, second = (shutil.copytree(out, tmp_path / name) for name in ("first", "second"))
    status, printed, _ = command("assess", first)
    assert (status, "No limits were set" in printed) == (0, True)
    assert "Keys (chosen for you): age, sex, region, job\nTargets (chosen for you): income" in printed
    assert {path.name for path in (first / "confidential").iterdir()} - {
        p.name for p in (out / "confidential").iterdir()
    } == {"assessment.json", "report.html"}
    rows = json.loads(command("assess", first, second, "--format", "json", "--workers", 1)[1])
    assert [(row.pop("output"), row.pop("passed")) for row in rows] == [("first", True), ("second", True)]
    assert [row.pop("note") for row in rows] == ["no limits: nothing was judged"] * 2
    assert rows[0] == rows[1] == json.loads((first / "confidential/assessment.json").read_text())["headlines"]
    assert (first / "confidential/comparison.png").exists()
    assert "Did you mean 'region'" in command("assess", first, "--keys", "regoin")[2]
    (first / "confidential/seed").write_text("another")
    assert "not made from this census and seed" in command("assess", first)[2]


def test_broken_rules_are_counted(out, tmp_path):
    spec = spec_for(tmp_path, rules={"edits": ["income >= 0 or age < 0"]})
    release_of(spec, tmp_path / "out")
    income = zarr.open_array(tmp_path / "out/release/sample.zarr/income")
    income[1, 0, :, :3] = -1
    assert cs.assess(tmp_path / "out", progress=False).findings["headlines"]["violations"] == 6


def test_an_output_of_an_earlier_version_is_assessed(tmp_path):
    shutil.unpack_archive(ROOT / "tests/fixtures/format-1.zip", tmp_path)
    assert cs.assess(tmp_path, progress=False).findings["utility"]["k_marginal"]["release"] > 700


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"keys": ["agee"]}, "assess.keys: .* Did you mean 'age'"),
        ({"limits": {"max_repu": 0.1}}, "assess.limits.max_repu: .* Did you mean 'max_rep_u'"),
        ({"limits": {"max_disco": 5}}, "assess.limits.max_disco: should be less than or equal to 1"),
        ({"tolerances": {"sex": 1}}, "holds labels"),
        ({"analyses": [{"estimator": "mean", "target": "job"}]}, "assess.analyses, number 1"),
    ],
)
def test_check_finds_a_bad_table(tmp_path, table, message):
    with pytest.raises(cs.InputError, match=message):
        cs.check(spec_for(tmp_path, assess=table), progress=False)


def test_an_intruder_ignores_a_key_that_is_replaced(tmp_path):
    frame = people(600, gaps=False)
    both, unchanged = (
        assessed(
            tmp_path / str(len(keys)),
            frame,
            {"keys": keys, "tolerances": {"income": 0, "age": 0}},
            synthesize={"columns": ["income"]},
            sample={"fraction": 0.5},
        )
        for keys in (["region", "sex", "age", "income"], ["region", "sex", "age"])
    )
    assert both["risk"]["identification"]["knows_who_was_sampled"]["release"]["true_match_rate"] < 0.2
    assert both["headlines"]["true_match_rate"] == unchanged["headlines"]["true_match_rate"] > 0.4


def test_leaks_of_rare_labels_and_of_whether_a_number_applies(tmp_path):
    random = np.random.default_rng(0)
    code, receives = (
        np.where(random.random(4_000) < 0.8, random.integers(0, 8, 4_000), random.integers(8, 16, 4_000)),
        random.random(4_000) < 0.5,
    )
    frame = pd.DataFrame(
        {
            "x": random.normal(size=4_000),
            "code": code,
            "benefit": np.where(receives, random.integers(1, 500, 4_000), -9),
        }
    )
    frame = frame.assign(hint=code + random.normal(0, 0.3, 4_000), sign=receives + random.normal(0, 0.3, 4_000))
    columns = {"x": "number", "code": "category", "benefit": {"type": "integer", "not_applicable": [-9]}}
    columns |= {name: {"type": "number", "release": False} for name in ("hint", "sign")}
    columns["code"] = {"type": "category", "predictors": ["x", "hint", "sign"]}
    columns["benefit"]["predictors"] = ["x", "code", "hint", "sign"]
    replaced = {"columns": ["code", "benefit"], "where": "count(code) < 200", "m3": 9}
    found = assessed(tmp_path, frame, columns=columns, synthesize=replaced, sample={"fraction": 1})
    assert min(column["gain_over_guess"] for column in found["risk"]["replaced"].values()) > 0.4


@pytest.mark.parametrize(("gaps", "derived"), [(60, False), (300, True), (10, False)])
def test_a_leak_through_few_or_derived_gaps_never_passes(tmp_path, gaps, derived):
    secret, noise, other = np.random.default_rng(0).normal(size=(3, 1_000))
    frame = pd.DataFrame(
        {"secret": secret, "echo": np.where(np.arange(1_000) < gaps, np.nan, secret + 0.2 * noise), "other": other}
    )
    columns = {"secret": "number", "other": "number", "echo": {"type": "number", "release": not derived}}
    columns |= {"twice": {"type": "number", "derive": "echo * 2"}} if derived else {}
    tables = {"synthesize": {"columns": ["secret"], "redraw_gaps": False}, "sample": {"fraction": 1}}
    with pytest.raises(cs.LimitExceeded, match="max_gain_through_gaps"):
        assessed(tmp_path, frame, {"limits": {"max_gain_through_gaps": 0.05}}, columns=columns, **tables)


def test_a_refused_overwrite_keeps_the_old_release_and_its_own_report(out, tmp_path):
    shutil.copytree(out, copy := tmp_path / "out")
    keys = ["age", "hours", "income", "region"]
    spec = spec_for(
        tmp_path, assess={"keys": keys, "tolerances": {"age": 5, "hours": 0.5}, "limits": {"max_own_value": 0.001}}
    )
    with pytest.raises(cs.LimitExceeded):
        release_of(spec, copy, overwrite=True)
    assert (copy / "release/SHA256SUMS").read_bytes() == (out / "release/SHA256SUMS").read_bytes()
    with pytest.warns(UserWarning, match="confidential.new"):
        assert cs.assess(copy, progress=False).passed
    other = cs.assess(copy / "confidential.new", keys=["sex"], progress=False)
    assert (other.report.name, other.findings["limits"]) == ("other-report.html", [])
    assert "limits are for other keys" in str(other)
    status, printed, progress = command("assess", copy, copy / "confidential.new", "--quiet")
    assert (status, "Not fit to publish" in printed, "done in" in progress) == (3, True, False)
    assert printed.split()[:3] == ["measure", "out", "out/confidential.new"]
    assert progress.startswith("warning: This is the published release.")
    assert "Not fit to publish" in (copy / "confidential.new/report.html").read_text()
