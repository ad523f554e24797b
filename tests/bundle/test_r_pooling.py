"""censussyn.R, in real R, against censussyn's own results."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import all_copies, command, people, release_of, spec_for, types_of

import censussyn as cs
from censussyn.bundle.writing import write_bundle
from censussyn.inference import rules
from censussyn.inference.components import Components, MeanSquares
from censussyn.query.estimators.skewness import WIDENED

FIGURES = ["estimate", "std_error", "df", "lower", "upper"]
SIZES = {"east": 150, "north": 40, "south": 110}
SURVEY = {"weight": "weight", "strata": ["region"], "clusters": ["village"]}
NO_GAPS = {"impute": None}
DESIGNS = {
    "unequal fractions": {},
    "households": {"households": {"key": "home"}, "sample": {"strata": ["region"], "size": SIZES | {"east": 50}}},
    "nothing missing": NO_GAPS,
    "nothing replaced": {"synthesize": None},
    "whole census": {"sample": {"fraction": 1.0}},
    "survey with gaps": {"survey": SURVEY, "synthesize": None},
    "survey with replacements": {"survey": {"weight": "weight"}} | NO_GAPS,
    "survey with both": {"survey": SURVEY | {"population_sizes": {"east": 12, "north": 90, "south": 30}}},
}
RULES = {"survey with gaps": "missing", "survey with replacements": "partial", "survey with both": "two-stage"}

QUERIES = {
    "svymean(~income, design, ...)": lambda r: r.mean("income"),
    "svymean(~age, design, ...)": lambda r: r.mean("age"),
    "svytotal(~hours, design, ...)": lambda r: r.total("hours"),
    "svymean(~pension, design, na.rm = TRUE, ...)": lambda r: r.mean("pension"),
    "svymean(~job, design, ...)": lambda r: r.proportion("job"),
    "svyratio(~income, ~hours, design, ...)": lambda r: r.ratio("income", "hours"),
    # The column varies between copies, but not in this domain.
    "svymean(~income, subset(design, age < 22), ...)": lambda r: r.mean("income", where="age < 22"),
    "svyby(~income, ~job, design, svytotal, ...)": lambda r: r.total("income", by="job"),
    "svyby(~hours, ~sex, subset(design, income > 25000), svymean, ...)": lambda r: r.mean(
        "hours", by="sex", where="income > 25000"
    ),
    "svyglm(income ~ hours + job, design, ...)": lambda r: r.ols("income ~ hours + job"),
    "svyglm(I(income > 15000) ~ hours + sex, design, family = quasibinomial(), ...)": lambda r: r.logit(
        "I(income > 15000) ~ hours + sex"
    ),
}
MORE_QUERIES = {
    "svyby(~income, ~sex, design, svyratio, denominator = ~hours)": lambda r: r.ratio("income", "hours", by="sex"),
    "svyby(~job, ~sex, design, svymean)": lambda r: r.proportion("job", by="sex"),
    "svyby(~income, ~job + sex, design, svymean)": lambda r: r.mean("income", by=["sex", "job"]),
    "svyby(hours ~ age, ~sex, design, svyglm)": lambda r: r.ols("hours ~ age", by="sex"),
    "svyglm(pension ~ hours, design, subset = sex == 'F')": lambda r: r.ols("pension ~ hours", where="sex == 'F'"),
    "svyglm(age ~ hours + grade, design, family = quasipoisson())": lambda r: r.poisson("age ~ hours + grade"),
    "svytotal(~income, subset(design, income > 40000 & age > 80))": lambda r: r.total(
        "income", where="income > 40000 and age > 80"
    ),
    # Small domains, some of them empty in some copies.
    "svyby(~hours, ~age, subset(design, job == 'clerk' & age > 70), svytotal)": lambda r: r.total(
        "hours", by="age", where="job == 'clerk' and age > 70"
    ),
    "svyby(~income, ~age, subset(design, job == 'clerk' & age > 70), svymean)": lambda r: r.mean(
        "income", by="age", where="job == 'clerk' and age > 70"
    ),
    "svymean(~job, subset(design, age > 85 & sex == 'F'))": lambda r: r.proportion(
        "job", where="age > 85 and sex == 'F'"
    ),
}


def made(folder, name, with_one_village=()):
    """A release of this design, with its bundle in the folder."""
    tables = DESIGNS[name]
    frame = people(450 if "survey" in tables or name == "whole census" else 1_200, gaps="impute" not in tables)
    random = np.random.default_rng(1)
    frame["pension"] = random.normal(900, 200, len(frame)).round().astype(float)
    frame["pension"] = frame.pension.where(frame.age >= 60)
    frame["grade"] = random.choice(["low", "middle", "high"], len(frame))
    columns = types_of(frame) | {"pension": {"type": "number", "universe": "age >= 60"}}
    columns["grade"] = {"type": "ordinal", "levels": ["low", "middle", "high"]}
    frame = frame.sort_values("region", kind="stable")
    frame["home"] = frame.region + (frame.groupby("region").cumcount() // 3).astype(str)
    frame["village"], frame["weight"] = random.integers(0, 8, len(frame)), random.uniform(5, 60, len(frame)).round(2)
    frame.loc[frame.region.isin(with_one_village), "village"] = 0
    usual = {"columns": columns, "sample": {"strata": ["region"], "size": SIZES}, "impute": {"m1": 2, "m2": 2}}
    usual |= {"sample": None, "impute": {"m1": 3}} if "survey" in tables else {}
    release = release_of(spec_for(folder, frame, **usual | tables), folder / "out")
    assert command("bundle", folder / "out", folder / "bundle")[0] == 0
    return release


def assert_same(found, expected, call):
    assert list(found.term) != ["error"], found.note[0]
    if "~age, subset" in call:  # a group that the fullest copy lacks comes last
        found = found.sort_values("term")
    for name in FIGURES:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6, atol=1e-9, err_msg=f"{name} of {call}")
    assert list(found.note) == list(expected.note), call


def compare(pool_in_r, folder, release, queries, **options):
    for call, found in pool_in_r(folder / "bundle", list(queries), **options).items():
        assert_same(found, queries[call](release).compute(), call)


@pytest.fixture(scope="module")
def census(tmp_path_factory, run_r):
    folder = tmp_path_factory.mktemp("census")
    return folder, made(folder, "unequal fractions")


def test_r_equals_censussyn_with_unequal_fractions(census, pool_in_r):
    compare(pool_in_r, *census, QUERIES)


def test_r_widens_the_same_intervals_of_a_skewed_amount(tmp_path, pool_in_r):
    frame, random = people(1_500), np.random.default_rng(4)
    frame["interest"] = ((random.random(1_500) < 0.2) * (frame.age > 25) * random.lognormal(5, 1.5, 1_500)).round()
    spec = spec_for(tmp_path, frame, sample={"strata": ["region"], "size": SIZES}, impute={"m1": 2, "m2": 2})
    release = release_of(spec, tmp_path / "out")
    assert command("bundle", tmp_path / "out", tmp_path / "bundle")[0] == 0
    queries = {
        "svyby(~interest, ~job, design, svymean)": lambda r: r.mean("interest", by="job"),
        "svyby(~interest, ~job, design, svytotal)": lambda r: r.total("interest", by="job"),
        "svymean(~interest, subset(design, age < 25))": lambda r: r.mean("interest", where="age < 25"),
    }
    assert all(set(query(release).compute().note) == {WIDENED} for query in queries.values())
    compare(pool_in_r, tmp_path, release, queries)


@pytest.mark.slow
def test_r_equals_censussyn_in_groups_and_small_domains(census, pool_in_r):
    # `survey` gives a mean of 0 in a copy that has nobody so rich.
    least = min(copy.income[copy.age >= 80].max() for copy in all_copies(census[1]).values())
    where = f"income > {least} and age >= 80"
    assert "empty in some copies" in census[1].mean("age", where=where).compute().note[0]
    sometimes_empty = {
        f"svymean(~age, subset(design, {where.replace('and', '&')}))": lambda r: r.mean("age", where=where)
    }
    compare(pool_in_r, *census, MORE_QUERIES | sometimes_empty)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(DESIGNS)[1:])
def test_r_equals_censussyn_under_each_design_and_rule(name, tmp_path, pool_in_r):
    release = made(tmp_path, name)
    assert release._source.rule == RULES.get(name, "census")
    compare(
        pool_in_r, tmp_path, release, QUERIES | (MORE_QUERIES if name in ("households", "survey with both") else {})
    )


@pytest.fixture(scope="module")
def single_cluster(tmp_path_factory, run_r):
    folder = tmp_path_factory.mktemp("single")
    made(folder, "survey with both", with_one_village=["east"])
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("treatment", ["adjust", "average", "certainty"])
def test_r_treats_a_stratum_with_one_cluster_as_censussyn_does(single_cluster, pool_in_r, treatment):
    release = cs.open_release(single_cluster / "out", single_cluster=treatment)
    queries = QUERIES | {
        "svyby(~income, ~region, design, svytotal)": lambda r: r.total("income", by="region"),
        "svymean(~income, subset(design, region != 'south'))": lambda r: r.mean("income", where="region != 'south'"),
    }
    assert "has one cluster" in release.mean("income").compute().note[0]
    compare(pool_in_r, single_cluster, release, queries, single_cluster=treatment)
    assert 'single_cluster = "average"' in (single_cluster / "bundle" / "README.md").read_text()


@pytest.mark.slow
def test_the_rules_agree_where_their_floors_and_safeguards_are_reached(census, run_r, tmp_path):
    """Made-up components reach the corners that a real release seldom does."""
    drawn = pd.DataFrame(np.random.default_rng(0).exponential(size=(400, 5)) ** 3, columns=["u", "b", "w1", "w2", "df"])
    drawn["df"] = 1 + 20 * drawn.df
    drawn.to_csv(tmp_path / "drawn.csv", index=False)
    cases = [
        ("census", 3, 2, 2),
        ("census", 1, 1, 4),
        ("missing", 5, 1, 1),
        ("partial", 1, 1, 5),
        ("two-stage", 4, 1, 3),
    ]
    script = f"""
    source({str(census[0] / "bundle/censussyn.R")!r})
    x <- read.csv("drawn.csv")
    for (case in list({", ".join(f"list{case}" for case in cases)})) {{
      m <- unlist(case[-1])
      squares <- list(b = x$b * (m[1] > 1), w1 = x$w1 * (m[2] > 1), w2 = x$w2 * (m[3] > 1))
      rule <- environment(pool_release)$RULES[[case[[1]]]]
      found <- t(sapply(seq_len(nrow(x)), function(row) {{
        own <- lapply(squares, `[`, row)
        parts <- list(shape = m, whole = own, strata = own, sampled = lapply(own, `*`, 0.01), u = 0.99 * x$u[row])
        unlist(rule(c(parts, df = x$df[row]))[c("total", "df")])
      }}))
      write.csv(found, paste0(paste(case, collapse = ""), ".csv"), row.names = FALSE)
    }}"""
    run_r(tmp_path, script)
    for rule, *shape in cases:
        squares = MeanSquares(
            *(drawn[name].to_numpy() * (m > 1) for name, m in zip(drawn.columns[1:4], shape, strict=True))
        )
        components = Components.of_one_stratum(tuple(shape), squares, drawn.u.to_numpy(), 0.01, 1)
        expected = rules.combine(rule, replace(components, df_complete=drawn.df.to_numpy()))
        found = pd.read_csv(tmp_path / f"{rule}{''.join(map(str, shape))}.csv")
        np.testing.assert_allclose(found, np.column_stack([expected.total, expected.df]), rtol=1e-6, err_msg=rule)


def weighted_total(copy):
    values = copy.income * copy._weight
    return values.sum(), len(copy) * values.var()


OTHER = "{ z <- design$variables$income * weights(design); list(estimate = sum(z), variance = length(z) * var(z)) }"
UNPOOLED = {
    "svymean(~pension, design)": "na.rm = TRUE",
    "svymean(~income, subset(design, age > 200))": "no sampled record",
    "svyglm(income ~ hours + I(2 * hours), design)": "collinear",
    "svyglm(I(hours > 30) ~ I(hours > 30.01), design, family = quasibinomial())": "separation",
    "svyglm(income ~ scale(hours), design)": "different things",
    "lm(income ~ poly(hours, 2), design$variables)": "different things",
    "100 * svymean(~job, design)": "changed an estimate but not its variance",
    "mean(design$variables$income)": "must return",
    "svymean(~incme, design)": "In the copy l = 0, i = 0, j = 0: object 'incme' not found",
}
AS_ONE_STRATUM = [
    OTHER,
    "svyquantile(~income, design, 0.5)",
    "svycontrast(svyby(~income, ~sex, design, svymean, covmat = FALSE), c(1, -1))",
    "svymean(~income, postStratify(design, ~sex, data.frame(sex = c('F', 'M'), Freq = 600)))",
    "svyglm(income ~ age, postStratify(design, ~sex, data.frame(sex = c('F', 'M'), Freq = 600)))",
    "svyvar(~income, design)",
]


@pytest.fixture(scope="module")
def unusual(census, pool_in_r):
    return pool_in_r(census[0] / "bundle", [*UNPOOLED, *AS_ONE_STRATUM])


@pytest.mark.slow
def test_any_other_estimator_is_pooled_as_apply_does_and_says_so(census, unusual):
    expected = census[1].apply(weighted_total).compute()
    np.testing.assert_allclose(unusual[OTHER][FIGURES], expected[FIGURES], rtol=1e-6)
    for call in AS_ONE_STRATUM:
        assert unusual[call].note.str.contains("estimate and variance alone.*one stratum with the smallest").all(), call
        assert (unusual[call].std_error > 0).all(), call


@pytest.mark.slow
@pytest.mark.parametrize("call", UNPOOLED)
def test_what_cannot_be_pooled_rightly_gets_a_reason_and_no_interval(unusual, call):
    assert unusual[call][FIGURES].isna().all(axis=None)
    assert all(UNPOOLED[call] in note for note in unusual[call].note)


@pytest.mark.slow
def test_a_column_used_out_of_sight_is_still_pooled_over_its_copies_and_distortion_is_told(census, pool_in_r, tmp_path):
    store = census[1]._store
    lists = {"checked": {"income": [["sex"]]}, "distorted": [["income", "sex"]]}
    write_bundle(replace(store, details=store.details | {"self_check": lists}), tmp_path)
    calls = ["svymean(~age, subset(design, get('income') > 20000))", "svyby(~income, ~sex, design, svymean)"]
    hidden, distorted = pool_in_r(tmp_path, calls).values()
    assert_same(hidden, census[1].mean("age", where="income > 20000").compute(), calls[0])
    assert hidden.warnings[0] == ""
    assert (
        set(distorted.note) == set(distorted.warnings) == {"the release distorts income by sex, so this may be biased"}
    )
