"""Stata, SPSS, SAS, IPUMS, Excel and DataFrames give the census that the clean file does."""

import gzip

import dask.dataframe as dd
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xarray as xr
from helpers import people, release_of, spec_for, stored, types_of
from reading import read

from censussyn import InputError
from censussyn.io.readers import frames, statistical

FRAME = people(700).replace({"region": {"east": "Genève"}})
TYPES = types_of(FRAME)
JOBS = {1: "clerk", 2: "farmer", 3: "nurse"}
CODED = FRAME.assign(job=FRAME.job.map({label: code for code, label in JOBS.items()}))


def same(found):
    pd.testing.assert_frame_equal(found, FRAME, check_dtype=False, check_exact=True)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(statistical, "BATCH_RECORDS", 150)
    monkeypatch.setattr(statistical, "_PARTITION_RECORDS", 300)
    monkeypatch.setattr(frames, "BATCH_RECORDS", 700)


def test_spss_with_value_labels_and_declared_missing_codes(tmp_path):
    coded = CODED.fillna({"job": 9, "hours": -99})
    ranges = {"job": [9], "hours": [{"lo": -100, "hi": -90}]}
    pyreadstat.write_sav(
        coded, tmp_path / "c.sav", variable_value_labels={"job": JOBS | {9: "Refused"}}, missing_ranges=ranges
    )
    same(read(tmp_path, "c.sav", TYPES))


def test_stata_with_value_labels_and_extended_missing_values(tmp_path):
    coded = CODED.astype({"job": object, "hours": object}).fillna({"job": "a", "hours": "b"})
    labels, missing = {"job": JOBS | {"a": "Refused"}}, {"job": ["a"], "hours": ["b"]}
    pyreadstat.write_dta(coded, tmp_path / "c.dta", variable_value_labels=labels, missing_user_values=missing)
    same(read(tmp_path, "c.dta", TYPES))
    by_label = read(tmp_path, "c.dta", {"job": {"type": "category", "missing": ["nurse"]}})
    assert set(by_label.job.dropna()) == {"clerk", "farmer"}
    (tmp_path / "cut.dta").write_bytes((tmp_path / "c.dta").read_bytes()[:-9_000])
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, "cut.dta", TYPES)


def test_old_stata_in_a_legacy_encoding(tmp_path):
    FRAME.astype({"region": "category"}).fillna({"job": ""}).to_stata(
        tmp_path / "c.dta", version=114, write_index=False
    )
    same(read(tmp_path, "c.dta", TYPES))
    assert "Genиve" in set(read(tmp_path, "c.dta", TYPES, encoding="cp1251").region)


def test_sas_transport(tmp_path):
    pyreadstat.write_xport(FRAME.fillna({"job": ""}), tmp_path / "c.xpt")
    same(read(tmp_path, "c.xpt", TYPES))


def test_excel_with_a_title_empty_rows_and_padded_codes(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Census 2020"], [], [*FRAME, "code"], *[[*row, 301] for row in FRAME.replace({np.nan: None}).values]]:
        book.active.append(row)
    book.active.insert_rows(20)
    book.active["G4"].number_format = "0000"
    book.save(tmp_path / "c.xlsx")
    same(read(tmp_path, "c.xlsx", TYPES))
    assert read(tmp_path, "c.xlsx", {"code": "category"}).code[:2].tolist() == ["0301", "301"]
    book.create_sheet("Notes")
    book.save(tmp_path / "c.xlsx")
    with pytest.raises(InputError, match=r"input\.sheet"):
        read(tmp_path, "c.xlsx", TYPES)
    same(read(tmp_path, "c.xlsx", TYPES, sheet="Sheet"))


CODEBOOK = """<codeBook xmlns="ddi:codebook:2_5"><fileDscr><fileTxt><fileStrc type="rectangular"/></fileTxt></fileDscr>
<dataDscr>
<var ID="STATE" name="STATE" dcml="0"><location StartPos="1" EndPos="2"/><labl>State</labl>
  <catgry><catValu>1</catValu><labl>Alabama</labl></catgry><catgry><catValu>06</catValu><labl>California</labl></catgry></var>
<var ID="PERWT" name="PERWT" dcml="2"><location StartPos="3" EndPos="7"/></var>
<var ID="INC" name="INC" dcml="0"><location StartPos="8" EndPos="11"/>
  <catgry><catValu>9999</catValu><labl>N/A</labl></catgry></var>
</dataDscr></codeBook>"""


def test_an_ipums_extract_with_its_codebook(tmp_path):
    (tmp_path / "usa.xml").write_text(CODEBOOK)
    (tmp_path / "usa.dat.gz").write_bytes(gzip.compress(b"01123450500\r\n06000079999\r\n0600100-020\r\n"))
    columns = {"STATE": "category", "PERWT": "number", "INC": {"type": "integer", "not_applicable": ["N/A"]}}
    expected = {
        "STATE": ["Alabama", "California", "California"],
        "PERWT": [123.45, 0.07, 1],
        "INC": [500, -np.inf, -20],
    }
    assert read(tmp_path, "usa.dat.gz", columns).to_dict("list") == expected
    (tmp_path / "other").write_bytes(b"01123450500\n0600\n")
    with pytest.raises(InputError, match="row 2: 4 characters"):
        read(tmp_path, "other", columns, codebook="usa.xml")


@pytest.mark.parametrize("kind", ["pandas", "dask"])
def test_a_dataframe_gives_the_files_release(out, tmp_path, kind):
    frame = people().astype({"sex": "category", "age": "Int64"})
    release_of(
        spec_for(tmp_path, input=None), tmp_path / "out", data=frame if kind == "pandas" else dd.from_pandas(frame, 3)
    )
    xr.testing.assert_identical(stored(tmp_path / "out"), stored(out))
