"""Nothing confidential gets out."""

import logging
import stat

import numpy as np
import pandas as pd
import pytest
from helpers import (
    DATA,
    ROOT,
    all_copies,
    command,
    needs_data,
    people,
    problems_of,
    release_of,
    spec_for,
    stored,
    write_toml,
)
from planted import SECRETS, TRUE_INCOMES, planted_spec

import censussyn as cs
from censussyn.spec.load import read_toml


def test_planted_secrets_reach_neither_the_release_nor_the_logs(tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    spec = write_toml(tmp_path / "release.toml", planted_spec(tmp_path))
    status, *printed = command("run", spec, "-o", tmp_path / "out")
    assert status == 0
    files = [path.read_bytes() for path in (tmp_path / "out" / "release").rglob("*") if path.is_file()]
    for secret in SECRETS:
        assert not any(secret.encode() in data for data in files), secret
        assert not any(secret in text for text in [*printed, caplog.text]), secret
    released = stored(tmp_path / "out")
    assert released.income.max() > TRUE_INCOMES.min(), "the planted records should have served as donors"
    assert not np.isin(released.income, TRUE_INCOMES).any()
    assert set(released.data_vars) == {*people(), "_stratum", "_weight"}
    assert np.isin(TRUE_INCOMES, stored(tmp_path / "out", "confidential/census.zarr").income).all()


def test_the_release_is_in_random_order_and_names_only_labels_that_it_uses(tmp_path):
    frame = people().assign(row=np.arange(3_000), village=[f"village {n % 1_500}" for n in range(3_000)])
    release_of(spec_for(tmp_path, frame, sample={"fraction": 0.2}), tmp_path / "out")
    released = stored(tmp_path / "out")
    assert abs(np.corrcoef(released.row, np.arange(600))[0, 1]) < 0.15
    labels = np.array(released.village.categories)
    assert (labels[released.village] == frame.village[released.row.values]).all()
    assert len(labels) == len(np.unique(released.village))
    unused = min(set(frame.village) - set(labels))
    assert f"{unused} |" not in (tmp_path / "out" / "release" / "README.md").read_text()


def test_the_confidential_folder_is_the_owners_alone(out):
    assert {path.name for path in out.iterdir()} == {"confidential", "release"}
    assert {path.name for path in (out / "release").iterdir()} == {"README.md", "SHA256SUMS", "sample.zarr"}
    for path in (out / "confidential", *(out / "confidential").rglob("*")):
        assert not stat.S_IMODE(path.stat().st_mode) & 0o077, path


def test_labels_stay_text_in_the_readme(tmp_path):
    frame = people().replace({"sex": {"F": "<b>a|b</b>", "M": "[x](http://x)"}})
    release_of(spec_for(tmp_path, frame), tmp_path / "out")
    readme = (tmp_path / "out" / "release" / "README.md").read_text()
    assert "| &lt;b&gt;a\\|b&lt;/b&gt; |" in readme
    assert "| \\[x\\](http\\://x) |" in readme


@pytest.mark.parametrize("method", ["cart", "normal"])
@pytest.mark.parametrize("redraw", [True, False])
def test_averaging_filled_gaps_says_nothing_more_of_a_replaced_value(tmp_path, usual_blocks, method, redraw):
    random = np.random.default_rng(0)
    known = random.normal(size=4_000)
    secret = known + random.normal(size=4_000)
    echo = secret + random.normal(0, 0.3, 4_000)
    frame = pd.DataFrame({"known": known, "secret": secret, "echo": np.where(random.random(4_000) < 0.4, np.nan, echo)})
    synthesize = {"columns": ["secret"], "method": method, "redraw_gaps": redraw}
    spec = spec_for(tmp_path, frame, impute={"method": method}, synthesize=synthesize, sample={"fraction": 1.0})
    copies = all_copies(release_of(spec, tmp_path / "out")).values()
    average = (sum(copy[["known", "echo"]] for copy in copies) / len(copies)).sort_values("known")
    truth = frame.sort_values("known")
    gaps = truth.echo.isna().to_numpy()

    def explained(*columns):
        regressors = np.column_stack([np.ones(gaps.sum()), *(column.to_numpy()[gaps] for column in columns)])
        return 1 - np.linalg.lstsq(regressors, truth.secret[gaps])[1][0] / gaps.sum() / truth.secret[gaps].var(ddof=0)

    gain = explained(truth.known, average.echo) - explained(truth.known)
    assert gain < 0.01 if redraw else gain > 0.3


@pytest.mark.parametrize(
    ("replaced", "extra", "culprits"),
    [
        ("job", lambda f: {"code": f.job.map({"clerk": 3, "farmer": 1, "nurse": 2})}, "'code'"),
        ("age", lambda f: {"born": 2020 - f.age}, "'born'"),
        ("income", lambda f: {"logged": np.log1p(f.income).round(3)}, "'logged'"),
        ("income", lambda f: {"gross": f.income + 900 * f.hours}, "'hours', 'gross'"),
        ("senior", lambda f: {"senior": np.where(f.hours > 30, "yes", "no")}, "'hours'"),
        ("pair", lambda f: {"pair": f.sex + f.region}, "'region', 'sex'"),
    ],
)
def test_a_column_that_others_determine_is_refused(tmp_path, replaced, extra, culprits):
    frame = people(gaps=False)
    frame = frame.assign(**extra(frame))
    message = problems_of(spec_for(tmp_path, frame, synthesize={"columns": [replaced]}))
    assert f"{replaced!r} is determined by {culprits}, " in message
    allowed = culprits.replace("'", "").split(", ")
    assert cs.check(spec_for(tmp_path, frame, synthesize={"columns": [replaced], "allow_proxies": allowed})).selected


def test_a_column_that_is_mostly_zero_draws_a_warning_with_counts(tmp_path):
    frame = people()
    frame.loc[frame.age > 22, "income"] = 0
    (warning,) = cs.check(spec_for(tmp_path, frame, synthesize={"columns": ["income"]})).warnings
    assert "'income' can partly be guessed" in warning
    assert "donor pools that hold only their own value" in warning


@needs_data
def test_education_num_gives_education_away(usual_blocks):
    spec = read_toml(ROOT / "examples" / "adult.toml")
    spec["input"]["path"] = str(DATA / "adult" / "adult.data")
    message = problems_of(spec | {"synthesize": {"columns": ["education"]}})
    assert "'education' is determined by 'education_num'" in message
    assert "allow_proxies" in message
    assert cs.check(spec | {"synthesize": {"columns": ["education", "education_num"]}}).selected == 32_561


def test_a_code_list_is_found_in_the_unselected_records(tmp_path):
    frame = people(gaps=False).assign(
        place=lambda f: "p" + (f.index % 500).astype(str), code=lambda f: f.index % 500 * 7 % 500
    )
    synthesize = {"columns": ["place"], "where": "age >= 88"}
    assert "'place' is determined by 'code'" in problems_of(spec_for(tmp_path, frame, synthesize=synthesize))


def test_a_regressor_that_one_record_carries_does_not_return_its_value(tmp_path):
    frame = people(gaps=False).assign(flag=lambda f: (f.index == 0) * 1)
    frame.loc[0, "income"] = 500_000
    release_of(spec_for(tmp_path, frame, synthesize={"columns": ["income"], "method": "normal"}), tmp_path / "out")
    assert stored(tmp_path / "out", "confidential/populations.zarr").income[..., 0].max() < 100_000


def test_a_stratum_that_is_not_released_keeps_its_labels_to_itself(tmp_path):
    spec = spec_for(tmp_path)
    spec["columns"]["region"] = {"type": "category", "release": False}
    release_of(spec, tmp_path / "out")
    assert stored(tmp_path / "out")._stratum.categories == ["1", "2", "3"]
    assert "north" not in (tmp_path / "out/release/README.md").read_text()
