"""Our parsers accept a mangled text or refuse it with `InputError`. FUZZ_ROUNDS sets how many each is given."""

import os
import random
import re
from pathlib import Path

import numpy as np
import pytest

from censussyn.errors import InputError
from censussyn.io.readers.cspro import cspro_layout
from censussyn.io.readers.dialect import sniff
from censussyn.io.readers.files import find_files
from censussyn.io.readers.ipums import Ddi
from censussyn.query.formula.parsing import Formula
from censussyn.spec.columns import Column
from censussyn.spec.expressions import Condition
from censussyn.spec.model import InputSpec

COLUMNS = {
    "age": Column("age", "integer", low=0, high=99),
    "pay": Column("pay", "number", partial=True),
    "sex": Column("sex", "category", ("F", "M")),
    "rank": Column("rank", "ordinal", ("low", "high")),
    "born": Column("born", "date"),
}
WORDS = [
    *"()[]{}<>=~+-*/%^|&:;,.'\"`\\ \t\r\n\0é²\ufeff",
    *[
        "**",
        "==",
        " in ",
        " not ",
        " and ",
        " if ",
        "None",
        "True",
        "0",
        "-1",
        "1e999",
        "999999999",
        "1j",
        "9" * 400,
        "(" * 300,
    ],
    *["-" * 3000, "+age" * 1500, "log", "C", "I", "()", "[]", "''", "b''", "null", *COLUMNS],
]
CONDITIONS = [
    "age >= 40 and sex == 'F'",
    "not (rank < 'high' or age in [1, 2])",
    "0 < log(pay) / 2 ** age <= abs(-3)",
    "born > '2001-02-03' or sex not in ('M',)",
]
FORMULAS = [
    "pay ~ age + sex * rank - 1",
    "log(pay) ~ I(age ** 2) + C(sex, Treatment('M')):age",
    "I(age > 3) ~ (pay + sex)**2",
]
TABLES = ['age,sex,pay\n1,"F",2.5\n3,M,\n', "sep=;\r\ntitle\r\nage;sex;pay\r\n1;F;2,5\r\n"]
DICTIONARIES = [
    "[Dictionary]\nRecordTypeStart=1\nRecordTypeLen=1\n[Level]\n[IdItems]\n[Item]\nName=HH\nStart=2\nLen=2\n[Record]\n"
    "Name=P\nRecordTypeValue='P'\nMaxRecords=9\n[Item]\nName=age\nStart=4\nLen=2\nDecimal=1\nOccurrences=2\n[Item]\n"
    "Name=sex\nStart=8\nLen=1\n[ValueSet]\nName=V\nValue=1;F\nValue=2:3;M\nValue=9;No\nName=NOTAPPL,Special\n",
    '{"levels": [{"ids": {"items": [{"name": "HH", "length": 2}]}, "records": [{"name": "P", "occurrences": '
    '{"maximum": 9}, "items": [{"name": "age", "start": 3, "length": 2, "decimals": 0, "occurrences": {"maximum": 2}, '
    '"valueSets": [{"values": [{"labels": [{"text": "a"}], "pairs": [{"range": ["1", "5"]}]}]}]}]}]}]}',
]
CODEBOOKS = [
    '<codeBook><fileStrc type="rectangular"/><dataDscr><var ID="age" dcml="2"><location StartPos="1" EndPos="2"/>'
    "<labl>Age</labl><catgry><catValu>1</catValu><labl>One</labl></catgry></var></dataDscr></codeBook>"
]


def condition(text, file):
    Condition(text, COLUMNS).truth(lambda name: np.array([0.0, 1.0, np.nan]))


def formula(text, file):
    Formula.of(text, COLUMNS)


def dialect(text, file):
    Path(file.path).write_bytes(text.encode())
    sniff(file, InputSpec(), ["age", "sex", "pay"], ["age", "pay"])


def dictionary(text, file):
    cspro_layout(file, text.encode(), ["age"])


def codebook(text, file):
    Ddi(file, text.encode()).layout()


@pytest.fixture
def file(tmp_path):
    (tmp_path / "file").write_text("text")
    return find_files("file", tmp_path)[0]


def mangled(text, choose):
    words = re.findall(r"\w+|\W", text)
    for _ in range(choose.randint(1, 3)):
        at = choose.randrange(len(words) + 1)
        words[at : at + choose.randint(0, 2)] = choose.choices(choose.choice([WORDS, words]), k=choose.randint(0, 1))
    return "".join(words)


@pytest.mark.filterwarnings("ignore::SyntaxWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("parse", "texts"),
    [
        (condition, CONDITIONS),
        (formula, FORMULAS),
        (dialect, TABLES),
        (dictionary, DICTIONARIES),
        (codebook, CODEBOOKS),
    ],
)
def test_a_mangled_text_is_read_or_refused(parse, texts, file):
    choose, refused, crashes = random.Random(0), 0, {}
    for text in texts:
        parse(text, file)
    for _ in range(int(os.environ.get("FUZZ_ROUNDS", 300))):
        try:
            parse(text := mangled(choose.choice(texts), choose), file)
        except InputError:
            refused += 1
        except Exception as error:
            crashes.setdefault(repr(error)[:50], re.sub(r"(.{1,4}?)\1{20,}", r"\1...", text))
    assert crashes == {}
    assert refused


@pytest.mark.parametrize(("parse", "text"), [*((dictionary, text) for text in DICTIONARIES), (codebook, *CODEBOOKS)])
def test_each_number_of_a_dictionary_may_be_extreme(parse, text, file):
    refused = 0
    for number in re.finditer(r"\d+", text):
        for extreme in ("0", "-1", "9" * 15, "9" * 30, "1e999"):
            try:
                parse(text[: number.start()] + extreme + text[number.end() :], file)
            except InputError:
                refused += 1
    assert refused
