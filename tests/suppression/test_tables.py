"""Reading tables, and what the command writes."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from auditing import TABLE_1, TABLE_2, audited, wide
from browsing import LABEL, browse, needs_browser, text_of
from helpers import DATA, ROOT, command, needs_data

import censussyn as cs

QCEW = "area_fips,own_code,industry_code,size_code,year,qtr,disclosure_code,qtrly_estabs,total_qtrly_wages"


def test_every_draw_meets_every_published_sum_and_can_be_pooled(tmp_path):
    assert command("audit", TABLE_2, "-o", tmp_path / "out", "--iterations", 1000)[0] == 0
    store = xr.open_zarr(tmp_path / "out/imputations.zarr", consolidated=False).load()
    published = pd.read_csv(TABLE_2, na_values="S")[store.series.to_numpy()].to_numpy().T
    for draws in (store.value, store.non_negative):
        assert np.nanmax(np.abs(draws - published)) == 0
        assert np.abs(draws.drop_sel(series="total").sum("series") - draws.sel(series="total")).max() < 1e-4
        by_year = draws.to_numpy().reshape(100, 4, 6, 5)
        assert np.abs(by_year[..., :4].sum(axis=-1) - by_year[..., 4]).max() < 1e-4
    assert np.array_equal(store.suppressed, np.isnan(published))
    quarters = store.value.sel(series="series3", period=store.quarter != "A")
    pooled = cs.pool(quarters.mean("period"), quarters.var("period", ddof=1) / 24, rule="missing")
    assert pooled.estimate[0] == pytest.approx(float(quarters.mean()))
    assert {(path.stat().st_mode & 0o077) for path in (tmp_path / "out").iterdir()} == {0}


def test_a_stored_audit_of_format_1_opens():
    store = zarr.storage.ZipStore(ROOT / "tests/fixtures/audit-format-1.zip")
    found = xr.open_zarr(store, consolidated=False)
    assert (found.attrs["format_version"], found.value.dims) == (1, ("l", "series", "period"))
    assert found.value.sel(series="series1", period="2001 Q1").to_numpy().tolist() == [49_201] * 2


def test_long_wide_split_and_clustered_forms_agree(tmp_path):
    table = pd.read_csv(TABLE_1, dtype=str)
    table[:15].to_csv(tmp_path / "a.csv", sep=";", index=False, encoding="utf-16")
    table[15:].replace({"S": "(d)", "A": "annual"}).to_excel(tmp_path / "b.xlsx", index=False)
    expected = audited(TABLE_1, tmp_path).cells
    long = table.melt(["year", "quarter"], var_name="series")
    pd.testing.assert_frame_equal(audited(long, tmp_path).cells, expected)
    pd.testing.assert_frame_equal(
        audited([tmp_path / "a.csv", tmp_path / "b.xlsx"], tmp_path, workers=1).cells, expected
    )


def test_months_quarters_and_years(tmp_path):
    rows = [f"2020,,{month},30,{'S,S' if month in (1, 2, 12) else '10,20'}" for month in range(1, 13)]
    table = wide("year,quarter,month,total,a,b", *rows, "2020,1,,90,35,55", "2020,A,,360,126,234", "2021,A,,400,S,S")
    cells = audited(table, tmp_path).cells.query("series == 'a'")
    assert cells[["year", "quarter", "month", "bound_lower", "bound_upper"]].to_numpy().tolist() == [
        [2020, "1", "1", 0, 25],
        [2020, "1", "2", 0, 25],
        [2020, "4", "12", 11, 11],
        [2021, "A", "", 0, 400],
    ]


def test_the_scores_by_hand(tmp_path):
    truth = wide("year,total,a,b", "1,100,20,80", "2,200,60,140", "3,240,61,179", "4,1000,400,600")
    table = truth.copy()
    table.loc[2:, ["a", "b"]] = "S"
    scores = audited(table, tmp_path, truth=truth).accuracy.set_index("method").filter(like="within")
    # Carried forward, 60 is within 2% of 61. Shares of 25% and 75% give 60 and 180, the last within 1% of 179.
    assert scores.loc["carry forward"].tolist() == [0, 0.25, 0.25, 0.25]
    assert scores.loc["equal proportions"].tolist() == [0.25, 0.5, 0.5, 0.5]
    assert (tmp_path / "accuracy.csv").exists()
    with pytest.raises(cs.InputError, match="differ from the true values"):
        audited(table, tmp_path, truth=truth.replace("20", "21"))


def qcew_rows(area, wages):
    """Two industries, in a hierarchy that is otherwise one chain."""
    chain = [("0", "10"), *(("5", code) for code in ("10", "101", "1013", "31-33", "311", "3111", "31111"))]
    for quarter, (first, second, marks) in enumerate(wages, 1):
        each = 2 if area == "01000" else 1
        yield from (f"{area},{own},{code},0,2020,{quarter},,{2 * each},{first + second}" for own, code in chain)
        for code, value, mark in zip(("311111", "311119"), (first, second), marks, strict=True):
            yield f"{area},5,{code},0,2020,{quarter},{mark.strip()},{each},{0 if mark == 'N' else value}"


def test_qcew_zeros_are_suppressed_and_its_areas_add_up(tmp_path):
    state = qcew_rows("01000", [(30, 70, "  "), (33, 77, "  ")])
    first, second = (
        qcew_rows("1001", [(10, 30, "NN"), (11, 33, "NN")]),
        qcew_rows("01003", [(20, 40, "  "), (22, 44, "NN")]),
    )
    files = [wide(QCEW, *rows) for rows in (state, first, second)]
    files[0].assign(size_code="0.0").rename(columns=str.upper).to_csv(tmp_path / "state.csv", index=False)
    files[0] = tmp_path / "state.csv"
    cells = audited(files, tmp_path).cells
    assert cells.area_fips.tolist() == ["01001"] * 4 + ["01003"] * 2
    assert cells[["bound_lower", "bound_upper"]][:4].to_numpy().tolist() == [[10, 10], [30, 30], [0, 33], [11, 44]]
    partly = audited(files[:2], tmp_path)
    assert "lack some parts of 1 total(s), such as 01000" in partly.warnings[0]
    assert partly.cells[["bound_lower", "bound_upper"]].to_numpy().tolist() == [[0, 30], [10, 40], [0, 33], [11, 44]]
    files[2] = files[2][files[2].qtr == "1"]
    assert audited(files, tmp_path).cells.exact.tolist() == [True, True, False, False]


def test_a_county_of_one_establishment_is_missed_in_annual_files(tmp_path):
    header = QCEW.replace("qtrly_estabs,total_qtrly", "annual_avg_estabs,total_annual")
    rows = ["01000,5,10,0,2020,A,,3,900", "01001,5,10,0,2020,A,N,1,0", "01003,5,10,0,2020,A,,1,100"]
    assert audited(wide(header, *rows), tmp_path).cells.loc[0, ["bound_lower", "bound_upper"]].tolist() == [0, 800]


def test_absent_margins_give_way_to_their_parts_and_absent_rows_are_reported(tmp_path):
    rows = ["1,a,x,S", "1,a,y,20", "1,b,x,30", "1,b,y,40", "1,total,total,100"]
    for margins in ([], ["1,total,x,S"]):
        found = audited(wide("year,industry,area,value", *rows, *margins), tmp_path)
        assert (found.cells.estimate[0], found.cells.exact[0], found.warnings) == (10, True, [])
    found = audited(wide("year,industry,area,value", *rows[:3], rows[4], "2,a,x,5", "2,total,total,5"), tmp_path)
    assert "1 series with no row, such as «y / b»" in found.warnings[0]
    assert "2 cell(s) with no row" in found.warnings[1]


@needs_data
@pytest.mark.parametrize(
    ("files", "measure"),
    [("ohio-2020/*", "wages"), ("ohio-annual/202[12]*45.csv", "employment"), ("delaware-2016/*", "wages")],
)
@pytest.mark.slow
def test_the_bureaus_files_run(tmp_path, files, measure):
    rows = pd.concat(pd.read_csv(path, dtype=str) for path in DATA.glob(f"qcew/{files}"))
    found = audited(DATA / "qcew" / files, tmp_path, measure=measure, iterations=100, imputations=2, chains=2)
    assert len(found.cells) == (rows.disclosure_code == "N").sum()
    assert [text for text in found.warnings if "mixed" not in text] == []
    assert np.isfinite(found.cells.bound_upper).all()
    draw = found.imputations.non_negative[1].load()
    counties = (draw.industry_code.str.len() == 6) & ~draw.area_fips.str.endswith("000")
    totals = (draw.own_code == "0") & ~draw.area_fips.str.endswith("000")
    assert draw[counties].sum("series").to_numpy() == pytest.approx(draw[totals].sum("series").to_numpy(), rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (["year,total,a,b", "2020,5,?,S"], [], "column 'a', row 2: «?» is not a number"),
        (["year,total,a,b", "2020,5,,S"], [], "column 'a', row 2: an empty cell"),
        (["year,total,a,b", "2020,5,-1,S"], [], "a negative figure"),
        (["year,quarter,total,a,b", "2020,5,5,S,S"], [], "«5» is not a quarter"),
        (["year,total,a,b", "2020,5,S,S", "2020,5,S,S"], [], "listed twice"),
        (["year,sum,a,b", "2020,5,S,S"], [], "No series is called 'total'"),
        (["date,total,a,b", "2020,5,S,S"], [], "no column 'year'"),
        (["year,total,a,b", "2020,5,2,3"], [], "no suppressed cell"),
        (["year,total,a,b"], [], "has no rows"),
        (["year,total,a,b", "2020,5,S,S"], ["--seasonal"], "at least two years"),
        (["year,total,a,b", "2020,5,S,S"], ["--protection", 10], "protection: should be less than 1"),
        (["year,total,a,b", "2020,5,S,S"], ["--hierarchy", "absent.toml"], "absent.toml"),
        (["year,trade,wages", "2020,total,5", "2020,a,S"], [], "call its figures 'value'"),
        (["year,lower,value", "2020,total,5", "2020,a,S"], [], "name of one of the results"),
    ],
)
def test_bad_input_exits_2(tmp_path, rows, options, message):
    (tmp_path / "table.csv").write_text("\n".join(rows))
    status, _, printed = command("audit", tmp_path / "table.csv", "-o", tmp_path / "out", *options)
    assert (status, message in printed) == (2, True), printed


@pytest.mark.parametrize(
    ("totals", "message"),
    [
        ({"total": ["a", "bb"]}, "'bb' is not in the table. Did you mean 'b'"),
        ({"total": ["a"]}, "'b' is not in the hierarchy"),
        ({"total": ["a", "b"], "a": ["total"]}, "a part of itself"),
        ({"total": "a"}, "lists each total's parts"),
    ],
)
def test_a_bad_hierarchy(tmp_path, totals, message):
    with pytest.raises(cs.InputError, match=message):
        audited(wide("year,total,a,b", "2020,5,S,S"), tmp_path, hierarchy={"series": totals})


def test_an_earlier_audit_is_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    arguments = ["audit", TABLE_1, "-o", tmp_path, "--iterations", 400, "--format", "json"]
    assert len(json.loads(command(*arguments)[1])) == 14
    assert "already holds an audit" in command(*arguments)[2]
    rows = json.loads(command(*arguments, "--overwrite", "--non-negative")[1])
    assert all(row["lower"] == row["constrained_lower"] >= row["bound_lower"] for row in rows)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "cells.csv",
        "imputations.zarr",
        "notes.txt",
        "report.html",
    ]


@needs_browser
def test_the_report_lists_pinned_cells_first_and_labels_stay_text(tmp_path):
    found = audited(pd.read_csv(TABLE_1).rename(columns={"series3": LABEL, "series1": "=1+1"}), tmp_path / "out")
    shown = browse(found.report, tmp_path, "--dump-dom")
    text = text_of(shown)
    assert (
        text.index("Cells pinned to within 10%")
        < text.index(LABEL[:18])
        < text.index("The series")
        < text.index("=1+1")
    )
    assert shown.count("<svg") == 3
    assert ",'=1+1," in (tmp_path / "out/cells.csv").read_text()
