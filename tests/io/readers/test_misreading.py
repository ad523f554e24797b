"""Files that could be misread without a word are read rightly, or the cause is named."""

import gzip
import uuid
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from reading import read

from censussyn import InputError
from censussyn.compute.graphs import compute_here
from censussyn.errors import redact
from censussyn.ingest.findings import Findings
from censussyn.ingest.ingestion import ingest
from censussyn.io.readers import delimited, statistical
from censussyn.io.readers.formats import open_sources
from censussyn.spec.model import InputSpec, Spec


def checked(folder, path, columns, data=None, **settings):
    """Each column's labels, and the warnings."""
    spec, findings = Spec(input={"path": path, **settings}, columns=columns, sample={"fraction": 1}), Findings()
    census = ingest(spec, folder, folder / "census.zarr", folder / "parsed", compute_here, findings, data)
    findings.raise_problems()
    return {name: list(column.labels) for name, column in census.columns.items()}, findings.warnings


def warnings_of(folder, text, columns, **settings):
    (folder / "d.csv").write_text(text)
    return checked(folder, "d.csv", columns, **settings)[1]


def save(frame, path, **options):
    if path.suffix == ".parquet":
        frame.to_parquet(path)
    else:
        getattr(pyreadstat, "write_" + path.suffix[1:].replace("xpt", "xport"))(frame, path, **options)


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)


def rewrite_sheet(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    assert old in parts["xl/worksheets/sheet1.xml"]
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in parts.items():
            archive.writestr(name, content.replace(old, new, 1) if "sheet1" in name else content)


@pytest.mark.parametrize("name", ["d.sav", "d.dta"])
def test_a_partly_labelled_scale_follows_its_codes(tmp_path, name):
    labels = {"v": {-2: "worst", 3: "fair", 10: "best"}}
    save(pd.DataFrame({"v": [10.0, 9, 3, 0, -2]}), tmp_path / name, variable_value_labels=labels)
    assert checked(tmp_path, name, {"v": "ordinal"}) == ({"v": ["worst", "0", "fair", "9", "best"]}, [])


def test_ordered_categories_and_bands_keep_their_order(tmp_path):
    bands = ["(-10.0, -2.5]", "(-2.5, 0.25]", "(0.25, 0.5]", "(0.5, inf]"]
    cut = pd.cut([9, 0.3, -1, -5], [-10, -2.5, 0.25, 0.5, np.inf])
    frame = pd.DataFrame({"v": pd.Categorical(list("abca"), list("czab"), ordered=True), "band": cut})
    expected = {"v": list("cab"), "band": bands}, []
    assert checked(tmp_path, None, dict.fromkeys(frame, "ordinal"), frame) == expected
    frame.astype({"band": "interval[float64, right]"}).to_parquet(tmp_path / "d.parquet")
    assert checked(tmp_path, "d.parquet", dict.fromkeys(frame, "ordinal")) == expected


def test_uuids_and_periods_are_read_as_written(tmp_path):
    keys = [uuid.UUID(int=255 << 120), uuid.UUID(int=7)]
    pd.DataFrame({"key": keys, "month": pd.PeriodIndex(["2019-12", None], freq="M")}).to_parquet(tmp_path / "d.parquet")
    found = read(tmp_path, "d.parquet", {"key": "category", "month": "ordinal"})
    assert list(found.key) == list(map(str, keys))
    assert list(found.month.fillna("gap")) == ["2019-12", "gap"]


def test_parquet_s_own_interval(tmp_path):
    """DuckDB wrote the file, from interval '14 months 3 days 1.5 seconds'."""
    path = Path(__file__).parents[2] / "fixtures/duckdb-interval.parquet"
    assert list(read(tmp_path, str(path), {"i": "category"}).i) == ["P14M3DT1.5S"]


@pytest.mark.parametrize("path", ["set", "set/**/*.parquet"])
def test_hive_folders_give_columns(tmp_path, path):
    frame = pd.DataFrame({"area": ["007", "a/b c", None], "year": [2020, 2021, 2021], "n": [1, 2, 3]})
    pq.write_to_dataset(pa.table(frame), tmp_path / "set", ["area", "year"])
    (tmp_path / "set/_SUCCESS").touch()
    found = read(tmp_path, path, {"area": "category", "year": "integer", "n": "integer"}).sort_values("n")
    assert found.fillna("gap").to_numpy().tolist() == frame.fillna("gap").to_numpy().tolist()
    assert sorted(read(tmp_path, path, {"year": "integer"}).year) == [2020, 2021, 2021]


@pytest.mark.parametrize(("stray", "message"), [("part-2", "is not Parquet"), ("_delta_log/0.json", "deleted records")])
def test_a_folder_that_would_give_the_wrong_records_is_refused(tmp_path, stray, message):
    (tmp_path / "set" / stray).parent.mkdir(parents=True)
    (tmp_path / "set" / stray).touch()
    pd.DataFrame({"n": [1]}).to_parquet(tmp_path / "set/part-1")
    with pytest.raises(InputError, match=message):
        read(tmp_path, "set", {"n": "integer"})


@pytest.mark.parametrize("kind", ["number", "category"])
@pytest.mark.parametrize(("name", "code"), [("d.dta", 99999999), ("d.parquet", 9999999.99), ("d.sav", 99.9)])
def test_a_code_matches_in_a_four_byte_float(tmp_path, name, code, kind):
    frame = pd.DataFrame({"v": np.array([0.5, code], "float32")})
    frame.to_stata(tmp_path / name) if name == "d.dta" else save(frame, tmp_path / name)
    assert list(read(tmp_path, name, {"v": {"type": kind, "missing": [code]}}).v.isna()) == [False, True]


def test_a_lettered_code_among_four_byte_floats(tmp_path):
    pd.DataFrame({"v": np.array([0.1, 99.9, 7], "float32")}).to_stata(path := tmp_path / "d.dta", write_index=False)
    path.write_bytes(path.read_bytes().replace(np.float32(7).tobytes(), (0x7F000000 + 0x800 * 4).to_bytes(4, "little")))
    columns = {"v": {"type": "number", "missing": [99.9], "not_applicable": [".d"]}}
    np.testing.assert_array_equal(read(tmp_path, "d.dta", columns).v, [0.1, np.nan, -np.inf])
    assert checked(tmp_path, "d.dta", columns)[1] == []


@pytest.mark.parametrize(
    ("kind", "code", "near"), [("category", "1", "'001'"), ("category", "n/a", "'N/A'"), ("integer", "-88", "'-8'")]
)
def test_a_code_that_matches_nothing_is_named_with_its_near_miss(tmp_path, kind, code, near):
    text = "v\n001\n-8\n20\n" + ("N/A\n" if kind == "category" else "")
    (own,) = warnings_of(tmp_path, text, {"v": {"type": kind, "missing": [code, "20"]}})
    (general,) = warnings_of(tmp_path, text, {"v": kind}, missing=[code, "20"])
    for warning in (own, general):
        assert repr(code) in warning
        assert near in warning
        assert near not in redact(warning)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
def test_no_break_spaces_are_spaces(tmp_path, encoding):
    text = "home town;pay\nLe~Mans;1~234,5~\n~;~\n~Le Mans;no~data\n".replace("home ", "home~").replace("~", "\xa0")
    (tmp_path / "d.csv").write_text(text, encoding)
    found = read(tmp_path, "d.csv", {"home town": "category", "pay": {"type": "number", "missing": ["no data"]}})
    assert found.fillna(0).to_numpy().tolist() == [["Le Mans", 1234.5], ["Le Mans", 0]]


@pytest.mark.parametrize("other", ["le mans", "Le  Mans", "LeMans"])
def test_labels_that_nearly_agree_draw_a_warning(tmp_path, other):
    (warning,) = warnings_of(tmp_path, f"v\nLe Mans\n{other}\nLyon\n", {"v": "category"})
    assert "case or spacing" in warning
    assert "Mans" not in redact(warning)


def test_a_label_may_be_its_column_s_name_but_a_repeated_header_is_noticed(tmp_path):
    text, columns = "owner,sex\nowner,F\nrenter,M\n", {"owner": "category", "sex": "category"}
    assert warnings_of(tmp_path, text, columns) == []
    assert "header repeated" in warnings_of(tmp_path, "a,b\nx,y\na,b\n", dict.fromkeys("ab", "category"))[0]
    assert "header repeated" in warnings_of(tmp_path, text + text, columns)[0]


def test_excel_s_errors_and_uncomputed_formulas_are_named(tmp_path):
    workbook(tmp_path / "d.xlsx", [["a", "b", "c", "d"], [1, 1, 1, 1], ["#DIV/0!", "=1+1", "=2+2", '=""']])
    rewrite_sheet(tmp_path / "d.xlsx", b"<f>2+2</f><v />", b"<f>2+2</f><v>4</v>")
    rewrite_sheet(tmp_path / "d.xlsx", b'<c r="D3">', b'<c r="D3" t="str">')
    with pytest.raises(InputError, match="'a', row 3: Excel's error #DIV/0!"):
        read(tmp_path, "d.xlsx", {"a": "integer"})
    assert "#DIV/0!" in checked(tmp_path, "d.xlsx", {"a": "category"})[1][0]
    for kind in ("integer", "category"):
        with pytest.raises(InputError, match="'b', row 3: a formula that was never computed"):
            read(tmp_path, "d.xlsx", {"b": kind})
    found = read(tmp_path, "d.xlsx", dict.fromkeys("acd", "integer"), missing=["#DIV/0!"])
    np.testing.assert_array_equal(found.iloc[1], [np.nan, 4, np.nan])


@pytest.mark.parametrize("name", ["d.dta", "d.sav", "d.xpt", "d.parquet", "d.csv"])
def test_a_bad_byte_stops_only_its_own_column(tmp_path, name):
    frame, path = pd.DataFrame({"town": ["Città", "Umeå"], "note": ["plain", "a~~b"]}), tmp_path / name
    old, new = b"~~", b"\xe2\xa0"
    if name == "d.csv":
        frame.to_csv(path, index=False, encoding="utf-16")
        old, new = b"~\0~\0", b"\0\xd8~\0"
    elif name == "d.parquet":
        frame.to_parquet(path, compression=None, write_statistics=False)
    else:
        save(frame, path, column_labels={"note": "a~~b"})
    path.write_bytes(path.read_bytes().replace(old, new))
    assert list(read(tmp_path, name, {"town": "category"}).town) == ["Città", "Umeå"]
    with pytest.raises(InputError, match=r"'note', row \d: text that is not in the expected encoding"):
        read(tmp_path, name, {"note": "category"})


def test_many_columns_are_read_in_more_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(statistical, "_PARTITION_CELLS", 60)
    frame = pd.DataFrame(np.arange(120.0).reshape(40, 3), columns=list("abc"))
    save(frame, tmp_path / "d.sav")
    pieces = [open_sources(InputSpec(path="d.sav"), tmp_path, list(n), ())[0].partitions() for n in ("a", "abc")]
    assert list(map(len, pieces)) == [1, 2]
    pd.testing.assert_frame_equal(read(tmp_path, "d.sav", dict.fromkeys("abc", "number")), frame)


@pytest.mark.parametrize("line", [b"\n", b"\r", b",\r\n"])
def test_endless_empty_rows_are_refused(tmp_path, line):
    (tmp_path / "d.gz").write_bytes(gzip.compress(b"a,b\n1,2\n" + line * 2_000_000, 1))
    with pytest.raises(InputError, match="empty rows"):
        read(tmp_path, "d.gz", {"a": "integer"})


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize("field", [b"x" * 1_100_000, b'"' + b"xxxx\n" * 220_000 + b'"'], ids=["line", "lines"])
def test_a_long_record_is_refused_anywhere(tmp_path, monkeypatch, field, split):
    if split:
        monkeypatch.setattr(delimited, "PARTITION_BYTES", 1_150_000)
    (tmp_path / "d.csv").write_bytes(b"a,b\n" + b"1,x\n" * 6_000 + b"2," + field + b"\n" + b"3,x\n" * 9_000)
    with pytest.raises(InputError, match="record of over"):
        read(tmp_path, "d.csv", {"a": "integer"})


@pytest.mark.parametrize(("piece", "times"), [(b"<row/>", 4_000_000), (b" ", 9_000_000)])
def test_a_workbook_that_expands_hugely_is_refused(tmp_path, piece, times):
    workbook(tmp_path / "d.xlsx", [["a"], [1]])
    rewrite_sheet(tmp_path / "d.xlsx", b"</sheetData>", piece * times + b"</sheetData>")
    with pytest.raises(InputError, match="expands"):
        read(tmp_path, "d.xlsx", {"a": "integer"})
