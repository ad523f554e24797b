"""Quick, seeded forms of the studies, and proof that they notice a broken method.

The bounds allow for the Monte Carlo error of so few repetitions.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, needs_data

from censussyn.compute.graphs import compute_here
from censussyn.inference import rules as combining
from censussyn.ingest.in_memory import census_of
from censussyn.pipeline.in_memory import release_in_memory
from censussyn.query.requests import Request
from censussyn.studies import designs, real, rules
from censussyn.studies.estimands import ask
from censussyn.studies.papers import kinney_reiter, reiter, si_reiter
from censussyn.studies.simulation import run_study
from censussyn.studies.study import Study, new_seed, specification
from censussyn.synthesis import copies, step1_parameters, step2_completion, step3_replacement

pytestmark = pytest.mark.usefixtures("usual_blocks")


def quickly(study, repetitions):
    return run_study(study, compute_here, repetitions).set_index(["case", "estimand"])


def sensitive_trial(random):
    """Much is missing and a third is sampled, so every term of the variance counts. `x` selects its own high values."""
    x, y = random.normal(size=(2, 600))
    spec = specification(
        {"x": "number", "y": "number"},
        impute={"method": "normal", "m1": 6, "m2": 4},
        synthesize={"columns": ["x"], "where": "x > 1", "m3": 2, "method": "bootstrap"},
        sample={"fraction": 0.35},
    )
    collected = pd.DataFrame({"x": x, "y": np.where(random.random(600) < 0.75, np.nan, y)})
    release = release_in_memory(spec, census_of(collected, spec), new_seed(random))
    (table,) = ask(release, [Request(estimator="mean", target=name) for name in "xy"])
    return [table.assign(case="", truth=[x.mean(), y.mean()])]


def check_sensitive_study():
    table = quickly(Study(sensitive_trial, 0), 100)
    assert table.variance_ratio.min() > 0.75, "variance"
    assert table.coverage.min() > 0.9, "coverage"


def refit_in_step_2(patch):
    draw_parameters, complete = step1_parameters._draw_from_posterior, step2_completion.complete

    def one_for_each_i(positions, shaped, summaries, model_set):
        others = [replace(shaped, fitted=replace(shaped.fitted, l=shaped.fitted.l + 100 * i)) for i in range(4)]
        each = [draw_parameters(positions, other, summaries, model_set) for other in others]
        return {at: [one[at] for one in each] for at in positions}

    def with_each(shaped, drawn):
        each = [{at: drawn[at][i] for at in shaped.models} for i in range(4)]
        return replace(shaped.fitted, imputation=each[0], traces={"each": each})

    def with_its_own(fitted, i):
        return replace(fitted, imputation=fitted.traces["each"][i]) if "each" in fitted.traces else fitted

    # The traces carry the extra models, so they can't be judged for mixing.
    patch.setattr("censussyn.pipeline.stages.unmixed_columns", lambda *_, **__: [])
    patch.setattr(step1_parameters, "_draw_from_posterior", one_for_each_i)
    patch.setattr(step1_parameters, "_with_imputation", with_each)
    patch.setattr(
        copies,
        "complete",
        lambda work, models, fitted, i, among: complete(work, models, with_its_own(fitted, i), i, among),
    )


def fit_step_3_on_all_records(patch):
    def on_all_rows(use, work, model_set):
        return {at: use(at, its.training_rows(work, work.numbers >= 0)) for at, its in model_set.replacement.items()}

    patch.setattr(step3_replacement, "on_training_rows", on_all_rows)


def drop_the_parameters_variance(patch):
    def without(components):
        whole = combining._census(components)
        return replace(whole, gaps=whole.gaps - np.maximum(0, components.whole.b - components.whole.w1 / 4))

    patch.setitem(combining.RULES, "census", without)


def test_intervals_cover_where_every_term_of_the_variance_counts():
    check_sensitive_study()


@pytest.mark.parametrize("damage", [refit_in_step_2, fit_step_3_on_all_records, drop_the_parameters_variance])
@pytest.mark.slow
def test_that_study_notices_a_broken_method(monkeypatch, damage):
    damage(monkeypatch)
    with pytest.raises(AssertionError, match=r"^(variance|coverage)"):
        check_sensitive_study()


@pytest.mark.slow
def test_reiters_tables_are_reproduced_with_the_failure_of_all_donors():
    table = quickly(reiter.study_2003(), 60)
    assert table.off_by.notna().all()
    assert table.off_by.max() < 4.5
    assert table.coverage["1: Big Y, ALL, T_p", "mean of y"] < 0.4
    assert table.coverage["1: Big Y, SELECT, T_p", "mean of y"] > 0.85


@pytest.mark.slow
def test_reiters_two_stage_rule_covers():
    assert 0.92 <= quickly(reiter.study_2004(), 40).coverage.mean() <= 0.995


@pytest.mark.slow
def test_si_and_reiters_rule_covers_and_one_stage_overestimates():
    assert 0.91 <= quickly(si_reiter.simple(2_000), 25).coverage.mean() <= 0.985
    variances = quickly(si_reiter.one_stage(3_000), 15).estimated_variance.xs("y5 on y4", level=1)
    assert variances.iloc[0] > 1.3 * variances.iloc[1]


@pytest.mark.slow
def test_the_other_designs_of_si_and_reiter_run_at_the_papers_scale():
    table = quickly(si_reiter.stratified(1_700), 4).loc["si-reiter"]
    assert table.width["mean of y4"] == pytest.approx(table.width_printed["mean of y4"], rel=0.25)
    assert quickly(si_reiter.copies(1_000), 2).coverage.mean() > 0.8


@pytest.mark.slow
def test_kinney_and_reiters_test_holds_where_the_naive_one_fails():
    rates = quickly(kinney_reiter.study(), 4).rejected_10.groupby("case").mean()
    assert rates["1: naive"] > 0.2 + rates["2: Wald"] / 2
    assert rates["2: likelihood ratio"] < 0.35


@pytest.mark.slow
def test_the_census_rule_covers_a_whole_census_where_the_printed_one_does_not():
    table = quickly(rules.study(2_000), 10)
    assert table.coverage[table.index.get_level_values(0).str.startswith("census")].mean() > 0.92
    domain = quickly(rules.wide(500), 60).xs("mean of y where z < 0.2", level=1)
    assert domain.coverage["census, f = 1.0"] > 0.9
    assert domain.variance_ratio["si-reiter, f = 1.0"] < 0.4


@pytest.mark.slow
def test_intervals_cover_in_a_two_stage_release_from_a_survey():
    table = quickly(designs.surveys(500, (("two-stage", "normal"),)), 100)
    assert 0.92 <= table.coverage.mean() <= 0.98
    assert table.variance_ratio.min() > 0.75


@pytest.mark.slow
def test_tests_keep_their_size_with_unequal_strata_and_have_power():
    assert quickly(designs.tests([("f = 0.1 to 0.83", 0)]), 40).rejected_5.max() <= 0.15
    assert quickly(designs.tests([("f = 0.1 to 0.83", 0.4)]), 3).rejected_5.min() == 1


@pytest.mark.slow
def test_intervals_cover_when_households_are_sampled():
    table = quickly(designs.households(1_560, ("normal",)), 30)
    assert table.coverage.mean() >= 0.9
    assert 0.7 < table.variance_ratio.median() < 1.5


@needs_data
@pytest.mark.slow
def test_the_default_models_cover_on_real_people(monkeypatch):
    monkeypatch.setattr(real, "FRACTIONS", (0.1,))
    monkeypatch.setattr(real, "_SAMPLES_PER_FIT", 3)
    table = quickly(real.study(real.ACS_EXCERPT, DATA, 8_000), 6)
    assert len(table) >= 30
    assert table.coverage.mean() > 0.88
