import re
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import ROOT, people, release_of, spec_for, stored, types_of
from modelling import NUMBER, STREAM, category, fit, problem
from statsmodels.miscmodels.ordinal_model import OrderedModel

import censussyn as cs
from censussyn.models import METHODS, build_method
from censussyn.models.protocol import Rows, Target
from censussyn.randomness import Stream
from censussyn.spec.columns import Column
from censussyn.synthesis.convergence import unmixed_columns


@pytest.mark.parametrize(("method", "classes"), [("logit", 2), ("multinomial", 4), ("ordinal", 4)])
def test_a_pilot_and_one_pass_give_the_fit_of_statsmodels(method, classes):
    random = np.random.default_rng(0)
    x = random.normal(size=(8_000, 2))
    y = np.digitize(x @ [1, -0.5] + random.logistic(size=8_000), np.linspace(-1, 1.5, classes - 1))
    target, rows = problem([category(classes), NUMBER, NUMBER], y, *x.T)
    model = METHODS[method](target, rows.take(np.arange(2_000)))
    parts = [model.summarize(rows.take(part), None) for part in np.split(np.arange(8_000), 2)]
    sampler = model.finish(model.merge(*parts), None)
    reference = (
        OrderedModel(y, x, distr="logit").fit(method="newton", disp=0)
        if method == "ordinal"
        else sm.MNLogit(y, sm.add_constant(x)).fit(disp=0)
    )

    def error(fitted):
        return np.abs(fitted.model.probabilities(rows, fitted.parameters) - reference.predict()).max()

    assert error(fit(method, target, rows)) < 1e-3
    assert error(sampler) < error(fit(method, target, rows.take(np.arange(2_000)))) / 5
    np.testing.assert_allclose(np.bincount(sampler.draw(rows, STREAM).astype(int)), np.bincount(y), rtol=0.08)

    at = -1 if method == "ordinal" else 2  # the slope of the second predictor, for the first class after the reference
    slopes = [model.finish(model.merge(*parts), random).parameters[at] for _ in range(800)]
    assert np.std(slopes) == pytest.approx(np.ravel(reference.bse.T)[1 if method == "ordinal" else 2], rel=0.12)


def test_perfect_separation_gives_finite_parameters_that_still_separate():
    x = np.linspace(-1, 1, 400)
    target, rows = problem([category(2), NUMBER], x > 0, x)
    assert (fit("logit", target, rows, np.random.default_rng(0)).draw(rows, STREAM) == (x > 0)).mean() > 0.95


def test_matching_draws_observed_values_nearby_and_uses_every_tied_donor():
    random = np.random.default_rng(1)
    x = random.normal(size=2_000)
    target, rows = problem([NUMBER, NUMBER], y := x + random.normal(0, 0.1, 2_000), x)
    drawn = fit("pmm", target, rows).draw(rows, STREAM)
    assert np.isin(drawn, y).all()
    assert np.std(drawn - x) == pytest.approx(0.1, rel=0.2)
    target, rows = problem([NUMBER, category(2)], y, x > 0)
    assert len(np.unique(fit("pmm", target, rows).draw(rows, STREAM))) > 1_000


@pytest.mark.parametrize(
    ("method", "transform"), [("two-part", None), ("two-part", "log"), ("normal", "rank"), ("cart", "log")]
)
def test_skewed_amounts_keep_their_zeros_and_their_shape(method, transform):
    random = np.random.default_rng(2)
    x = random.normal(size=20_000)
    y = np.round(np.exp(8 + 0.5 * x + random.normal(0, 0.7, 20_000)), 2) * (random.logistic(size=20_000) < 2 + x)
    column = replace(NUMBER, low=0, high=y.max(), decimals=2)
    target, rows = problem([column, NUMBER], y, x)
    built = build_method(
        method, column, transform=transform, groups=[], nesting=None, may_not_apply=False, constrained=False
    )
    model = built(target, rows)
    drawn = model.finish(model.summarize(rows, np.ones(20_000, dtype=bool)), None).draw(rows, STREAM)
    assert (drawn == 0).mean() == pytest.approx((y == 0).mean(), abs=0.04)
    np.testing.assert_allclose(np.quantile(drawn, [0.5, 0.9]), np.quantile(y, [0.5, 0.9]), rtol=0.08)
    assert (np.round(drawn, 2) == drawn).all()


def test_predictors_and_groups_are_the_users_to_set(tmp_path):
    frame = people(gaps=False).assign(
        income=lambda f: (f.income / 100 + np.where(f.sex == "F", 5, -5) * f.age).round(2)
    )

    def slopes(name, **settings):
        columns = types_of(frame) | {"income": {"type": "number", "synthesize": "normal", **settings}}
        release = release_of(
            spec_for(tmp_path, frame, columns=columns, synthesize={"columns": ["income"]}), tmp_path / name
        )
        return release.ols("income ~ age", by="sex").compute().query("term == 'age'").estimate.to_numpy()

    assert slopes("within", within=["sex"]) == pytest.approx([4.5, -5.5], abs=0.6)
    assert slopes("without age", within=["sex"], predictors=["region"]) == pytest.approx([0, 0], abs=1)


def test_the_manuals_plug_in_works_on_worker_processes(tmp_path):
    (code,) = re.findall("```python\n(.*?)```", (ROOT / "docs" / "models.md").read_text(), re.DOTALL)
    exec(code, {"__name__": "__main__"})
    frame = people(gaps=False)
    release_of(
        spec_for(tmp_path, frame, synthesize={"columns": ["age"], "method": "poisson"}), tmp_path / "out", workers=1
    )
    ages = stored(tmp_path / "out").age
    assert (ages.mean(), ages.var()) == pytest.approx((frame.age.mean(),) * 2, rel=0.1)
    with pytest.raises(cs.InputError, match="built in"):
        cs.register_model("cart", METHODS.pop("poisson"))


def test_chains_that_drift_or_stay_apart_are_named():
    noise = np.random.default_rng(3).normal(size=(5, 6))
    traces = {"mixed": noise, "drifting": noise + 3 * np.arange(6), "apart": noise + 5 * np.arange(5)[:, None]}
    assert unmixed_columns(traces, same_records=True) == ["drifting", "apart"]


def test_a_groups_lone_amount_is_not_handed_back():
    column, group = Column("y", "number", partial=True), np.repeat([0, 1], 100)
    y = np.append(np.random.default_rng(0).lognormal(size=101), np.full(99, -np.inf))
    target, rows = problem([column, category(2)], y, group, smooth=True)
    options = {"transform": None, "groups": [1], "nesting": None, "may_not_apply": True, "constrained": False}
    model = build_method("cart", column, **options)(target, rows)
    sampler = model.finish(model.summarize(rows, np.ones(200, dtype=bool)), None)
    drawn = np.concatenate([sampler.draw(rows, STREAM.child(copy))[100:] for copy in range(30)])
    assert np.isfinite(drawn).any()
    assert y[100] not in drawn


@pytest.mark.parametrize("method", ["multinomial", "ordinal"])
def test_a_label_that_the_subsample_lacks_keeps_its_share(method):
    random, every = np.random.default_rng(0), np.arange(40_000)
    labels = np.where(every >= 39_600, 2, random.integers(0, 2, 40_000))
    rows = Rows(np.column_stack([labels, random.normal(size=40_000)]), every, every)
    target = Target((Column("y", "ordinal", ("a", "b", "c")), Column("x", "number")), 0, (1,))
    model = METHODS[method](target, rows.take(every[:1_000]))
    drawn = model.finish(model.summarize(rows, every >= 0), None).draw(rows, Stream.from_seed(1))
    assert (drawn == 2).mean() == pytest.approx(0.01, abs=0.002)
