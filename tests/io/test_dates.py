"""Dates: read alike from every format, obeyed in rules, and shown as dates."""

from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xarray

import censussyn as cs
from censussyn.io.readers import dates
from censussyn.io.readers.protocol import Coding
from censussyn.spec.load import load_spec
from censussyn.spec.model import ColumnSpec

BORN = pd.Series(pd.to_datetime(["1899-03-04", "1959-12-31", "1969-12-31", "1970-01-01", "2000-02-29", "2021-11-01"]))
DAYS = [(day.date() - date(1970, 1, 1)).days for day in BORN]


def run(folder, columns, data=None, **tables):
    spec = {"seed": "a long seed for the tests of dates", "columns": columns, "survey": {}} | tables
    return cs.run(spec, folder / "out", data=data, progress=False)


def parsed(cells, missing=(), not_applicable=(), **options):
    return dates.parse_dates(pa.chunked_array([pa.array(cells)]), missing, "utf-8", not_applicable, Coding(), **options)


def faults(cells, **options):
    return {fault for fault, rows in parsed(cells, **options).faults.items() if rows.any()}


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y 0:00", "%d%b%Y", "%d %B %Y", "%b %d, %Y", "%FT23:59:00Z"],
)
def test_usual_spellings_need_no_format(spelling):
    assert parsed(BORN.dt.strftime(spelling)).values.tolist() == DAYS


def test_typed_dates_keep_their_local_day():
    late = BORN + pd.Timedelta(hours=23)
    for cells in (BORN.dt.date, late, late.dt.tz_localize("Etc/GMT+8"), pd.Categorical(BORN.dt.date)):
        assert parsed(cells).values.tolist() == DAYS


def test_what_can_not_be_known_is_asked_for():
    assert faults(["01/02/2001", "03/04/2001"]) == faults(["13/02/2001", "02/13/2001"]) == {dates.AMBIGUOUS}
    assert faults(["17/05/01"]) == {dates.SHORT_YEAR}
    assert faults(["2001-02-30"]) == faults([15000]) == {dates.NOT_A_DATE}
    assert faults(["9999-12-31"]) == {dates.OUT_OF_RANGE}
    assert faults(["05/17/2001"], spelling="%d/%m/%Y") == {dates.NOT_IN_FORMAT}


def test_a_format_settles_order_century_and_lost_zeros():
    assert parsed([1112021], spelling="%d%m%Y").values.tolist() == DAYS[-1:]
    assert parsed(BORN[1:].dt.strftime("%d/%m/%y"), spelling="%d/%m/%y", latest=DAYS[-1]).values.tolist() == DAYS[1:]


def test_codes_match_in_any_spelling():
    found = parsed(["31.12.9999", "01.01.1900", "?", "", "01.01.1970"], ["1900-01-01", "?"], ["9999-12-31"])
    np.testing.assert_array_equal(found.values, [-np.inf, np.nan, np.nan, np.nan, 0])


@pytest.mark.parametrize("kind", ["dta", "sav", "xport", "xlsx"])
def test_each_program_s_dates_and_times_are_the_same_days(tmp_path, kind):
    data = pd.DataFrame({"day": BORN[1:].dt.date, "time": BORN[1:] + pd.Timedelta(hours=23)})
    path = tmp_path / f"d.{kind}"
    data.to_excel(path, index=False) if kind == "xlsx" else getattr(pyreadstat, f"write_{kind}")(data, path)
    copy = run(tmp_path, dict.fromkeys(data, "date"), input={"path": str(path)}).frame().compute()
    assert sorted(copy.day) == sorted(copy.time) == BORN[1:].tolist()


@pytest.mark.parametrize(
    ("settings", "said"),
    [({"min": 1900}, "written like"), ({"max": "2001-13-12"}, "written like"), ({"format": "%d/%m/%y"}, "century")],
)
def test_faulty_settings_are_named(settings, said):
    assert said in str(
        load_spec({"columns": {"a": "integer", "b": {"type": "date"} | settings}, "survey": {}}).problems
    )


def test_bounds_survive_the_manifest():
    column = ColumnSpec.model_validate({"type": "date", "min": date(1970, 1, 3), "max": "1970-02-01"})
    assert column.bounds == ColumnSpec.model_validate(column.model_dump(exclude_unset=True)).bounds == (2, 31)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("dates")


@pytest.fixture(scope="module")
def release(folder):
    rng = np.random.default_rng(0)
    born = pd.Series(pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(0, 12_000, 500), "D"))
    data = pd.DataFrame({"born": born, "married": rng.choice(["yes", "no"], 500)})
    wed = (born + pd.to_timedelta(rng.integers(6_600, 9_000, 500), "D")).clip(upper="2004-12-31")
    data["wed"] = wed.where((data.married == "yes") & (rng.random(500) > 0.1))
    columns = {
        "born": {"type": "date", "min": "1950-01-01"},
        "married": "category",
        "wed": {"type": "date", "universe": "married == 'yes'", "min": "born + 6570"},
        "year": {"type": "integer", "derive": "year(born)"},
        "adult": {"type": "date", "derive": "born + 6575"},
    }
    tables = {"rules": {"edits": ["wed <= '2004-12-31'"]}, "synthesize": {"columns": ["wed"], "m3": 2}}
    return run(folder, columns, data, impute={"m1": 2}, **tables)


def test_drawn_dates_obey_the_rules(release):
    copy = release.frame(1, 0, 1).compute()
    assert (copy.wed.notna() == (copy.married == "yes")).all()
    assert (copy.wed - copy.born).min().days >= 6570 and copy.wed.max() <= pd.Timestamp("2004-12-31")
    assert (copy.year == copy.born.dt.year).all() and ((copy.adult - copy.born).dt.days == 6575).all()


def test_queries_agree_with_pandas(release):
    born = release.frame().compute().born
    mean = release.mean("born").compute().iloc[0]
    assert mean.lower_date < mean.estimate_date == str(born.mean().round("D").date()) < mean.upper_date
    assert release.median("born").compute().estimate_date[0] == str(sorted(born)[249].date())
    assert release.proportion("born < '1961-05-17'").compute().estimate[0] == pytest.approx(
        (born < "1961-05-17").mean()
    )
    days = release.mean("'2001-05-17' - born").compute()
    assert "estimate_date" not in days
    assert days.estimate[0] == pytest.approx((pd.Timestamp("2001-05-17") - born).dt.days.mean())
    for text, expected in {"year(born)": born.dt.year, "month(born)": born.dt.month, "day(born)": born.dt.day}.items():
        counts = release.total("year > 0", by=text).compute()
        assert dict(zip(counts[text], counts.estimate.round(), strict=True)) == expected.value_counts().to_dict()
    shares = release.proportion("born", where="year < 1951").compute()
    assert set(shares.term[shares.estimate > 0]) == set(born[born < "1951"].astype(str))


@pytest.mark.parametrize("text", ["born > 1961-12-17", "born > 1961", "year(year)", "born", "born > '17.5.1961'"])
def test_a_date_is_not_taken_for_a_number(release, text):
    with pytest.raises(cs.InputError, match=r"[Dd]ate"):
        release.total(text)


def test_plain_xarray_sees_dates(release, folder):
    stored = xarray.open_zarr(folder / "out/release/sample.zarr", consolidated=False).sel(l=0, i=0, j=0)
    for name in ("born", "wed"):
        np.testing.assert_array_equal(stored[name].values, release.frame().compute()[name].to_numpy())


@pytest.mark.parametrize("to", ["csv", "parquet", "dta", "sav"])
def test_every_export_has_real_dates(release, tmp_path, to):
    path, expected = release.export(tmp_path, to)[0], release.frame().compute().wed
    if to == "csv":
        found = pd.read_csv(path, dtype=str).wed.map(date.fromisoformat, na_action="ignore")
    else:
        found = pd.read_parquet(path).wed if to == "parquet" else getattr(pyreadstat, f"read_{to}")(path)[0].wed
    assert found.dropna().tolist() == expected.dropna().dt.date.tolist()
    assert found.isna().tolist() == expected.isna().tolist()
