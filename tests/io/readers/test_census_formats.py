"""CSPro, IPUMS, fixed-width text, R's files and SPSS's portable files."""

import gzip
import json
import shutil
import subprocess

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from helpers import DATA, needs_data, release_of, spec_for
from reading import read

from censussyn import InputError
from censussyn.io.readers import fixed_width, r_data, statistical
from censussyn.io.readers.formats import open_sources
from censussyn.io.readers.protocol import roles_of
from censussyn.spec.load import validate
from censussyn.spec.model import InputSpec

needs_r = pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")


def opened(folder, path, wanted=(), **settings):
    return open_sources(validate(InputSpec, {"path": str(path), **settings}), folder, wanted, ())[0]


def cells(source, names=None):
    table = pa.concat_tables(batch.cells for batch in source.read(None, names or source.names))
    return {
        name: [cell.decode() if isinstance(cell, bytes) else cell for cell in column]
        for name, column in table.to_pydict().items()
    }


def in_r(folder, script):
    subprocess.run(["Rscript", "-e", script], cwd=folder, check=True, capture_output=True)


VERSION_7 = """[Dictionary] RecordTypeStart=1 RecordTypeLen=1 [Level] [IdItems] [Item] Name=HH Start=2 Len=2
[Record] Name=DEATHS RecordTypeValue='D' MaxRecords=5 [Item] Name=DIED Start=4 Len=2
[Record] Name=PERSON RecordTypeValue='P' MaxRecords=9
[Item] Name=TOWN Start=4 Len=4 DataType=Alpha
[Item] Name=JOB Start=8 Len=2 [ValueSet] Name=V Value=1;Clerk Value=11:12;Farmer Value=98;Child Name=NOTAPPL,Special
Value=99;Refused Name=REFUSED,Special [ValueSet] Name=W Value=1:12;Any
[Item] Name=MINOR Start=9 ItemType=SubItem
[Item] Name=PAY Start=10 Len=3 Decimal=1 Occurrences=2
[Record] Name=HOUSE RecordTypeValue='H' [Item] Name=ROOMS Start=4 Len=2""".replace(" ", "\r\n")
JOBS = [
    {"labels": [{"text": "Clerk"}], "pairs": [{"value": "1"}]},
    {"labels": [{"text": "Farmer"}], "pairs": [{"range": [11, 12]}]},
    {"labels": [{"text": "Child"}], "pairs": [{"value": "98"}], "special": "NOTAPPL"},
    {"labels": [{"text": "Refused"}], "pairs": [{"value": "99"}], "special": "REFUSED"},
]
ITEMS = [
    {"name": "TOWN", "length": 4, "contentType": "alpha"},
    {"name": "JOB", "length": 2, "valueSets": [{"values": JOBS}]},
    {"name": "MINOR", "length": 1, "subitem": True, "subitemOffset": 1},
    {"name": "PAY", "length": 3, "decimals": 1, "occurrences": {"maximum": 2}},
]
RECORDS = [
    {"name": "DEATHS", "recordType": "D", "occurrences": {"maximum": 5}, "items": [{"name": "DIED", "length": 2}]},
    {"name": "PERSON", "recordType": "P", "occurrences": {"maximum": 9}, "items": ITEMS},
    {"name": "HOUSE", "recordType": "H", "items": [{"name": "ROOMS", "length": 2}]},
]
LEVEL = {"ids": {"items": [{"name": "HH", "length": 2}]}, "records": RECORDS}
VERSION_8 = json.dumps({"recordType": {"start": 1, "length": 1}, "levels": [LEVEL]})
CASES = "P01Umeå01125-05\nP01Lund98\nH0103\nD0177\nH0209\n~02gone\nH03 4\nP03007 12***1.5\nP04Lund99\n"


@pytest.mark.parametrize("dictionary", [VERSION_7, VERSION_8], ids=["7", "8"])
def test_cspro(tmp_path, monkeypatch, dictionary):
    monkeypatch.setattr(fixed_width, "BATCH_RECORDS", 4)
    (tmp_path / "c.dcf").write_text(dictionary, "utf-8-sig")
    (tmp_path / "c.dat").write_text(CASES, "utf-8-sig")
    source = opened(tmp_path, "c.dat")
    assert cells(source, ["household_id", "TOWN", "MINOR"]) == {
        "household_id": ["1", "1", "3", "4"],
        "TOWN": ["Umeå", "Lund", "007", "Lund"],
        "MINOR": ["1", "8", "2", "9"],
    }
    assert (roles_of(source).household_columns, source.codings["JOB"].not_applicable) == (["HH", "ROOMS"], ["98"])
    found = read(tmp_path, "c.dat", {"JOB": "category", "PAY_1": "number", "PAY_2": "number", "ROOMS": "integer"})
    assert found.astype(object).fillna(-1).to_dict("list") == {
        "JOB": ["Clerk", "Child", "Farmer (12)", -1],
        "PAY_1": [12.5, -1, -1, -1],
        "PAY_2": [-0.5, -1, 1.5, -1],
        "ROOMS": [3, 3, 4, -1],
    }
    assert cells(opened(tmp_path, "c.dat", ["DIED"]), ["DIED", "ROOMS"]) == {"DIED": ["77"], "ROOMS": ["3"]}


@pytest.mark.parametrize(
    ("dictionary", "data", "message"),
    [
        (VERSION_7, "H0103\nX01\n", "row 2: a type of record"),
        (VERSION_7, "H0103\nH0104\n", "row 2: a second household record"),
        (VERSION_7, "H0103\nH0204\nP01Lund01\n", "row 3: the identifiers of an earlier"),
        (VERSION_7, "H010345\n", "row 1: 7 characters"),
        (VERSION_7, "P" * (3 << 20), "a record of over"),
        (VERSION_7, "\n" * 200_000, "empty lines"),
        (VERSION_7, "", "is empty"),
        (VERSION_7, "SQLite format 3\0", "database"),
        (VERSION_7 + "\n[Level]", CASES, "several levels"),
        (VERSION_7.replace("Start=8", "Start=x"), CASES, "not a CSPro dictionary"),
        (VERSION_8[:-9], CASES, "not a CSPro dictionary"),
    ],
    ids=range(11),
)
def test_what_cspro_refuses(tmp_path, dictionary, data, message):
    (tmp_path / "d").write_text(dictionary)
    (tmp_path / "c").write_bytes(gzip.compress(data.encode()))
    with pytest.raises(InputError, match=message):
        cells(opened(tmp_path, "c", codebook="d"))


@needs_data
def test_popstan_by_both_dictionaries():
    old, new = (opened(DATA / "popstan", "popstan.dat", codebook=f"dictionary-{version}.dcf") for version in (7, 8))
    found = cells(old)
    assert (found, old.codings, old.roles) == (cells(new), new.codings, new.roles)
    lines = (DATA / "popstan/popstan.dat").read_text("utf-8-sig").splitlines()
    sizes = {line[1:19]: int(line[34:38]) for line in lines if line[0] == "2"}
    persons = [line for line in lines if line[0] == "1"]
    assert len(persons) == 24_271
    assert found["P04_AGE"] == [str(int(line[23:25])) for line in persons]
    assert found["P15A_OCC"] == [line[38:39].strip() for line in persons]
    assert found["H13_PERSONS"] == [str(sizes[line[1:19]]) for line in persons]
    assert len(set(found["household_id"])) == len({line[1:19] for line in persons})
    assert (old.codings["P03_SEX"].labels, old.codings["P15_OCC"].not_applicable) == (
        {"1": "Male", "2": "Female"},
        [""],
    )


def ddi(structure):
    def variable(name, types, start, end, more="", decimals=0):
        place = f'<location StartPos="{start}" EndPos="{end}"/>'
        return f'<var name="{name}" rectype="{types}" dcml="{decimals}">{place}{more}</var>'

    labels = "".join(
        f"<catgry><catValu>{c}</catValu><labl>{t}</labl></catgry>" for c, t in (("00", "NIU"), ("01", "Yes"))
    )
    variables = [
        variable("RECTYPE", "H P", 1, 1),
        variable("YEAR", "H", 3, 4),
        variable("SERIAL", "H P", 2, 2),
        variable("WORKS", "P", 3, 4, labels + "<codInstr>A note</codInstr>"),
        variable("PERWT", "P", 5, 7, decimals=2),
    ]
    return f'<codeBook><fileStrc type="{structure}"/><dataDscr>{"".join(variables)}</dataDscr></codeBook>'


def test_hierarchical_ipums_where_serials_start_again(tmp_path):
    (tmp_path / "x.xml").write_text(ddi("hierarchical"))
    (tmp_path / "x.dat").write_text("H120\nP101150\nP100025\nH121\nP101300\nH221\n")
    source = opened(tmp_path, "x.dat")
    assert cells(source, ["household_id", "YEAR", "PERWT"]) == {
        "household_id": ["20-1", "20-1", "21-1"],
        "YEAR": ["20", "20", "21"],
        "PERWT": ["1.5", "0.25", "3"],
    }
    assert [(batch.rows.tolist(), batch.end) for batch in source.read(None, ["YEAR"])] == [([1, 2, 4], 3)]
    works = source.codings["WORKS"]
    assert (works.not_applicable, works.notes, roles_of(source).weight) == (["00"], "A note", "PERWT")
    (tmp_path / "x.dat").write_text("H120\nH220\nP101150\n")
    with pytest.raises(InputError, match="row 3: a person who does not follow"):
        cells(opened(tmp_path, "x.dat"))


def test_an_ipums_csv(tmp_path):
    (tmp_path / "x.xml").write_text(ddi("rectangular"))
    (tmp_path / "x.csv").write_text("year;serial;works;perwt\n20;1;1;1,5\n20; 1;00;0,25\n21;1;01;3\n")
    found = read(
        tmp_path, "x.csv", {"WORKS": "category", "PERWT": "number", "household_id": "category"}, codebook="x.xml"
    )
    assert found.to_dict("list") == {
        "WORKS": ["Yes", "NIU", "Yes"],
        "PERWT": [1.5, 0.25, 3],
        "household_id": ["20-1", "20-1", "21-1"],
    }


@needs_data
def test_a_real_hierarchical_extract_becomes_a_release(tmp_path):
    path = DATA / "ipums-hierarchical/cps_00421.dat.gz"
    lines = gzip.decompress(path.read_bytes()).decode().splitlines()
    states = {line[1:10]: line[37:39] for line in lines if line[0] == "H"}
    persons = [line for line in lines if line[0] == "P"]
    found = cells(opened(tmp_path, path))
    assert found["STATEFIP"] == [states[line[1:10]] for line in persons]
    assert list(map(float, found["WTFINL"])) == [int(line[12:26]) / 10_000 for line in persons]
    tables = {
        "input": {"path": str(path)},
        "columns": {"STATEFIP": "category", "AGE": "integer", "SEX": "category"},
        "households": {"key": "household_id", "columns": ["STATEFIP"]},
        "synthesize": {"m3": 2, "columns": ["SEX"]},
    }
    release = release_of(spec_for(tmp_path, impute=None, sample={"fraction": 1.0}, **tables), tmp_path / "out")
    assert sorted(release.frame(0, 0, 0).compute().AGE) == sorted(int(line[40:42]) for line in persons)


LAYOUT = {"town": [1, 6], "code": [7, 8], "pay": {"start": 9, "end": 12, "decimals": 2}}
TEXT = "Umeå  011234\r\nLund  10 2.5\r\n\r\nLund  02\r\n"


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        TEXT.replace("\n", "").encode(),
        b"TOWN CODE PAY\n" + TEXT.encode(),
        pa.compress(TEXT.encode(), "zstd", asbytes=True),
        TEXT.replace("å ", "å").replace("02", "02    ").encode(),
    ],
    ids=range(8),
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_layout_in_the_specification(tmp_path, content):
    (tmp_path / "c.txt").write_bytes(content)
    found = read(tmp_path, "c.txt", {"town": "category", "code": "category", "pay": "number"}, layout=LAYOUT)
    expected = {"town": ["Umeå", "Lund", "Lund"], "code": ["01", "10", "02"], "pay": [12.34, 2.5, -1]}
    assert found.astype(object).fillna(-1).to_dict("list") == expected


def test_a_codebook_and_its_data_at_a_url(tmp_path):
    memory = fsspec.filesystem("memory")
    memory.pipe({"/cspro/c.gz": gzip.compress(CASES.encode()), "/cspro/d": VERSION_8.encode()})
    assert cells(opened(tmp_path, "memory://cspro/c.gz", codebook="memory://cspro/d"))["ROOMS"] == ["3", "3", "4", ""]
    memory.rm("/cspro", recursive=True)


def test_a_layout_that_is_absent_or_wrong(tmp_path):
    (tmp_path / "c.txt").write_text(TEXT)
    for wanted in ((), ["town"]):
        with pytest.raises(InputError, match="needs a layout"):
            opened(tmp_path, "c.txt", wanted)
    for position, message in (([7, 2], "not the width"), ("1-6", "first and last")):
        with pytest.raises(InputError, match=message):
            opened(tmp_path, "c.txt", layout={"town": position})
    (tmp_path / "c.txt").write_text("Lund\t01\n")
    with pytest.raises(InputError, match="row 1: a tab"):
        cells(opened(tmp_path, "c.txt", layout=LAYOUT))


@needs_r
def test_what_r_saves(tmp_path, monkeypatch):
    in_r(
        tmp_path,
        """d <- data.frame(n = 1:3, k = c(5L, NA, 7L), ok = c(TRUE, NA, FALSE), day = as.Date(c("1969-12-31", NA, NA)),
             town = c(iconv("Ume\\u00e5", "UTF-8", "latin1"), NA, "\\u0141"),
             f = factor(c("low", NA, "high"), c("low", "high")))
           d$job <- structure(c(1, 9, 2), labels = c(clerk = 1, nurse = 2), na_values = 9, label = "Job")
           saveRDS(d, "d.rds"); saveRDS(d, "old.rds", version = 2, compress = "xz"); saveRDS(1:3, "none.rds")
           e <- data.frame(x = 1); save(d, e, file = "two.RData", compress = "bzip2")""",
    )
    kinds = {"n": "integer", "k": "integer", "ok": "category", "town": "category", "f": "ordinal", "job": "category"}
    expected = [[1, 5, "true", "Umeå", "low", "clerk"], [2, -1, -1, -1, -1, -1], [3, 7, "false", "Ł", "high", "nurse"]]
    for name, settings in (("d.rds", {}), ("old.rds", {}), ("two.RData", {"sheet": "d"})):
        assert read(tmp_path, name, kinds, **settings).astype(object).fillna(-1).to_numpy().tolist() == expected
    source = opened(tmp_path, "d.rds")
    assert (list(source.codings["f"].labels), source.codings["job"].description) == (["low", "high"], "Job")
    assert list(map(str, cells(source)["day"])) == ["1969-12-31", "None", "None"]
    (tmp_path / "cut.rds").write_bytes(gzip.decompress((tmp_path / "d.rds").read_bytes())[:200])
    for name, message in (
        ("two.RData", "d, e. Set input.sheet"),
        ("none.rds", "no data frame"),
        ("cut.rds", "damaged"),
    ):
        with pytest.raises(InputError, match=message):
            opened(tmp_path, name)
    monkeypatch.setattr(r_data, "MAX_R_BYTES", 100)
    with pytest.raises(InputError, match="only be read whole"):
        opened(tmp_path, "d.rds")


@needs_r
@needs_data
def test_eusilc_is_what_r_reads(tmp_path):
    path = DATA / "eusilc/eusilc.RData"
    in_r(tmp_path, f'load("{path}"); write.csv(eusilc, "e.csv", row.names = FALSE)')
    expected = pd.read_csv(tmp_path / "e.csv", dtype={"pl030": str})
    assert len(expected) == 14_827
    pd.testing.assert_frame_equal(pd.DataFrame(cells(opened(tmp_path, path))), expected, check_dtype=False, rtol=1e-13)


@pytest.mark.parametrize("name", ["c", "c.por.gz"])
def test_a_portable_spss_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(statistical, "BATCH_RECORDS", 2)
    frame = pd.DataFrame({"PAY": [1.5, np.nan, 300], "TOWN": ["a", "b", "a"]})
    pyreadstat.write_por(frame, tmp_path / "c", column_labels=["Pay", "Town"])
    (tmp_path / "c.por.gz").write_bytes(gzip.compress((tmp_path / "c").read_bytes()))
    pd.testing.assert_frame_equal(read(tmp_path, name, {"PAY": "number", "TOWN": "category"}), frame, check_dtype=False)
    assert opened(tmp_path, name).codings["PAY"].description == "Pay"
