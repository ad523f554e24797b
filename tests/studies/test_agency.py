"""`simulate` and `plan` on an agency's own specification."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import command, people, spec_for, write_toml

import censussyn as cs
from censussyn.cli import main
from censussyn.compute.graphs import compute_here
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.requests import estimands_of
from censussyn.spec.model import Spec
from censussyn.studies import own, simulation
from censussyn.studies.estimands import ask

pytestmark = pytest.mark.usefixtures("usual_blocks")
ESTIMANDS = [{"estimator": "mean", "target": "hours", "by": "sex"}, {"estimator": "ols", "target": "income ~ hours"}]
NORMAL = {"impute": {"m1": 3, "m2": 2, "method": "normal"}, "synthesize": {"columns": ["income"], "method": "normal"}}


def test_the_command_lists_every_study():
    assert list(main.STUDIES) == list(simulation.STUDIES)


@pytest.mark.slow
def test_a_study_of_ones_own_census_is_the_same_on_any_workers(tmp_path):
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path, estimands=ESTIMANDS))
    arguments = "--repetitions", 6, "--records", 1_500, "--workers", 1, "--format", "json"
    status, printed, progress = command("simulate", spec, *arguments, "--plot", tmp_path / "study.png")
    assert (status, "of 3,000 records" in progress) == (0, True)
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")
    table = pd.DataFrame(json.loads(printed))
    assert table.estimand[[0, 3]].tolist() == ["mean of hours: sex = F", "ols income ~ hours: hours"]
    here = simulation.run_study(own.study(spec, compute_here, 1_500, 1), compute_here, 6)
    pd.testing.assert_frame_equal(table, here, check_dtype=False)


def test_the_truth_is_the_census_and_new_gaps_follow_the_real_ones(tmp_path):
    frame = people(gaps=False)
    frame["hours"] = frame.hours.mask((frame.age > 60) & (np.random.default_rng(0).random(3_000) < 0.5))
    estimands = [{"estimator": "mean", "target": "income", "by": "region"}]
    trial = own.study(spec_for(tmp_path, frame, estimands=estimands), compute_here, None, 1).trial
    assert trial.truth.to_numpy() == pytest.approx(frame.groupby("region").income.mean())
    gaps = np.isnan(trial.collected(np.random.default_rng(1)).cells[:, 3])
    assert gaps[frame.age > 60].mean() == pytest.approx(0.5, abs=0.06)
    assert gaps[frame.age <= 60].mean() < 0.01
    assert frame.hours[gaps].notna().mean() > 0.4


@pytest.mark.parametrize("design", ["survey", "households"])
@pytest.mark.slow
def test_surveys_and_households_can_be_studied(tmp_path, design):
    frame = (
        people(900)
        .drop(columns="job")
        .sort_values("region")
        .assign(home=lambda f: f.region + (f.index % 130).astype(str))
    )
    tables = {"sample": None, "survey": {"strata": ["region"]}, "impute": {"m1": 3, "method": "normal"}}
    if design == "households":
        tables = {"households": {"key": "home"}, "sample": {"fraction": 0.5, "strata": ["region"]}}
    spec = spec_for(tmp_path, frame if design == "households" else frame.drop(columns="home"), **NORMAL | tables)
    table = simulation.run_study(own.study(spec, compute_here, None, 1), compute_here, 20)
    assert table.estimand.tolist() == ["mean of hours", "mean of income"]
    assert table.coverage.min() >= 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["simulate", "reiter2003"], "Did you mean 'reiter-2003'?"),
        (["simulate", "reiter-2003", "--records", "1000"], "takes no records"),
        (["simulate", "rules", "--repetitions", "1"], "at least 2 repetitions"),
        (["simulate", "acs-excerpt", "--data", "nowhere"], "--data"),
        (["simulate", "rules", "--plot", "study.docx"], "plot"),
        (["simulate", "absent.toml"], "absent.toml"),
    ],
)
def test_bad_requests_are_refused_before_any_work(arguments, message):
    status, _, printed = command(*arguments)
    assert (status, message in printed) == (2, True)


def test_a_bad_estimand_is_named_by_check(tmp_path):
    for estimand, message in [
        ({"estimator": "mean", "target": "huors"}, "estimands, number 2: .*Did you mean 'hours'"),
        ({"estimator": "mean", "target": "hours", "wher": "age > 3"}, "estimands.*wher.*Did you mean 'where'"),
    ]:
        with pytest.raises(cs.InputError, match=message):
            cs.check(spec_for(tmp_path, estimands=[ESTIMANDS[0], estimand]), progress=False)


def test_predicted_widths_match_real_releases(tmp_path):
    frame = people(2_000).drop(columns="job")
    spec = spec_for(tmp_path, frame, **NORMAL, estimands=ESTIMANDS, sample={"fraction": 0.5})
    table = cs.plan(spec, budget=24, progress=False)
    assert table.copies.max() <= 24
    excess = table.groupby(["m1", "m2", "m3"]).over_least.mean()
    assert table.over_least[table.recommended].mean() == pytest.approx(excess.min(), abs=1e-4)
    for (m1, m2, m3), predicted in table[table.recommended | (table.m1 == 4) & (table.m2 == 2)].groupby(
        ["m1", "m2", "m3"]
    ):
        sizes = {
            "impute": NORMAL["impute"] | {"m1": int(m1), "m2": int(m2)},
            "synthesize": NORMAL["synthesize"] | {"m3": int(m3)},
        }
        real = Spec.model_validate(spec | sizes)
        census = census_of(frame, real)
        tables = pd.concat(ask(release_in_memory(real, census, seed), estimands_of(real, {}))[0] for seed in range(25))
        widths = (tables.upper - tables.lower).groupby(tables.estimand, sort=False).mean()
        assert predicted.width.to_numpy() == pytest.approx(widths.to_numpy(), rel=0.3)


def test_without_gaps_the_budget_goes_to_m3(tmp_path):
    spec = write_toml(tmp_path / "release.toml", spec_for(tmp_path, people(600, gaps=False), sample={"fraction": 0.5}))
    assert command("plan", spec, "--budget", 7)[1].startswith("Recommended: m1 = 1, m2 = 1, m3 = 7")
    assert "must allow 8 copies" in command("plan", write_toml(spec, spec_for(tmp_path)), "--budget", 7)[2]


def test_the_environment_names_the_folder_of_public_data_unless_one_is_given(tmp_path, monkeypatch):
    monkeypatch.setenv("CENSUSSYN_PUBLIC_DATA", str(tmp_path / "from-the-environment"))
    with pytest.raises(cs.InputError, match="from-the-environment"):
        cs.simulate("acs-excerpt")
    with pytest.raises(cs.InputError, match="as-an-argument"):
        cs.simulate("acs-excerpt", data=tmp_path / "as-an-argument")
