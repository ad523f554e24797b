import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd
import pytest
from helpers import people, types_of
from hypothesis import given, settings
from hypothesis import strategies as st
from reading import read

from censussyn import InputError
from censussyn.io.readers import delimited, parquet
from censussyn.io.readers.files import find_files

FRAME = people(700).replace({"region": {"east": "Genève"}})
TEXT = FRAME.to_csv(index=False)


def read_bytes(folder, data, columns=None, **settings):
    (folder / "census").write_bytes(data)
    return read(folder, "census", columns or types_of(FRAME), **settings)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("census.csv", data)
    return buffer.getvalue()


FORMS = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "bz2": bz2.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "zip": zipped(TEXT.encode()),
    "parquet": FRAME.to_parquet(row_group_size=100),
    "parquet, single precision": FRAME.astype({"hours": "float32", "job": "category"}).to_parquet(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16, unmarked": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.encode("cp1252"),
    "capitals in the header": (TEXT[:32].upper() + TEXT[32:]).encode(),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "cr": TEXT.replace("\n", "\r").encode(),
    "no final line end": TEXT.rstrip().encode(),
    "tabs": TEXT.replace(",", "\t").encode(),
    "bars and a sep line": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=",").encode(),
    "a title": ("Census, 2020\n\n" + TEXT).encode(),
    "empty rows": (TEXT.replace("\nnorth", "\n,,,,,\n\n  \nnorth", 5) + "\n").encode(),
    "spaces": TEXT.replace(",", " ,  ").encode(),
    "spaces and quotes": FRAME.to_csv(index=False, quoting=csv.QUOTE_ALL).replace(",", ", ").encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("small_pieces", [False, True])
def test_every_form_of_a_file_gives_the_same_census(tmp_path, monkeypatch, form, small_pieces):
    if small_pieces:
        monkeypatch.setattr(delimited, "PARTITION_BYTES", 3_001)
        monkeypatch.setattr(delimited, "_BATCH_BYTES", 2_003)
        monkeypatch.setattr(parquet, "_BATCH_CELLS", 401)
    pd.testing.assert_frame_equal(read_bytes(tmp_path, FORMS[form]), FRAME, check_dtype=False, check_exact=True)


@pytest.mark.parametrize(("columns", "lengths"), [(1, [600, 100]), (3, [200, 200, 200, 100])])
def test_more_columns_of_parquet_are_read_in_shorter_batches(tmp_path, monkeypatch, columns, lengths):
    monkeypatch.setattr(parquet, "_BATCH_CELLS", 600)
    FRAME.to_parquet(tmp_path / "census")
    source = parquet.Parquet(*find_files("census", tmp_path), None)
    assert [len(batch.rows) for batch in source.read(None, source.names[:columns])] == lengths


def test_a_file_without_a_header(tmp_path):
    data = FRAME.to_csv(index=False, header=False).encode()
    pd.testing.assert_frame_equal(read_bytes(tmp_path, data, names=list(FRAME)), FRAME, check_dtype=False)
    with pytest.raises(InputError, match=r"input\.names") as caught:
        read_bytes(tmp_path, data)
    assert FRAME.region[0] not in str(caught.value)


def test_files_of_a_glob_may_differ_in_levels_column_order_and_format(tmp_path):
    frame = FRAME.sort_values("region", ignore_index=True)
    frame[:50].to_csv(tmp_path / "part2", index=False)
    frame[50:].iloc[:, ::-1].to_parquet(tmp_path / "part10")
    pd.testing.assert_frame_equal(read(tmp_path, "part*", types_of(FRAME)), frame, check_dtype=False)


def test_codes_are_text(tmp_path):
    columns = {"place": "category", "n": {"type": "number", "missing": [-9]}}
    frame = read_bytes(tmp_path, b"place,n\n0301,-9.0\n301,1\nNA,?\n5'10\",-9\n", columns, missing=["?"])
    assert frame.place.tolist() == ["0301", "301", "NA", "5'10\""]
    assert frame.n.isna().tolist() == [True, False, True, True]


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.text('ab ,;"\né', min_size=1, max_size=6).map(str.strip).filter(bool), min_size=1, max_size=30))
def test_any_labels_survive_quoting_and_partitions(tmp_path_factory, labels):
    frame = pd.DataFrame({"label": labels, "n": range(len(labels))})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "PARTITION_BYTES", 41)
        patch.setattr(delimited, "_BATCH_BYTES", 23)
        found = read_bytes(tmp_path_factory.mktemp("labels"), frame.to_csv(index=False).encode(), types_of(frame))
    assert found.label.tolist() == labels


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "is empty"),
        (b"a,b\n", "has no records"),
        (gzip.compress(b"a,b\n" + b"x,1\n" * 9_000)[:-20], "cut short"),
        (b"PAR1 and nothing more", "cut short"),
        (b"a,b\nx,1\n\nsecret,2,3\n", "row 4: 3 fields where 2 are expected"),
        (b'a,b\nx,1\n"secret,2\ny,3\n', "quotation mark that never closes"),
        (b'a,b\n"x,1\nsecret,2\n"y,3\n', "quotation mark that never closes"),
        (b"a,b\nx,1\n\ny,secret\n", "column 'b', row 4: text where a number should be"),
        (b"a,b\nx,1\ny,inf\n", "row 3: text where"),
        (b"a,b\nx,1\ny,1.5\n", "a fraction in an integer column"),
        (b"a,b\nx,1\ny,9007199254740993\n", "beyond 2^53"),
        (b"a,b\nx,\ny,\n", "Column 'b' has no observed value"),
        (b"a,b,a\nx,1,y\n", "more than one column named 'a'"),
        (b"a;b\nx;1,234\n", "input.decimal"),
        ("a,b\nМосква,1\n".encode("cp1251"), "input.encoding"),
        (b"a,b\n" + b"".join(b"id%d,1\n" % n for n in range(10_001)), "more than 10,000 different labels"),
        (b"a,b" + b"c" * 3_000_000, "a line of over"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_file_is_explained_without_quoting_it(tmp_path, data, message):
    with pytest.raises(InputError) as caught:
        read_bytes(tmp_path, data, {"a": "category", "b": "integer"})
    assert message in str(caught.value)
    assert "secret" not in str(caught.value)


def test_rows_are_counted_across_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "PARTITION_BYTES", 100)
    with pytest.raises(InputError, match="row 203:"):
        read_bytes(tmp_path, b"Title\na,b\n" + b"x,1\n" * 200 + b"x,y\n", {"a": "category", "b": "integer"})
