"""What the page answers over HTTP."""

import csv
import html
import io
import json
import re
import subprocess

import pytest
from browsing import LABEL, NAME
from helpers import command

from censussyn.io.writers.tables import to_csv, to_rows
from censussyn.page import limits

QUOTED = 'O\'Neil "$x" \\'
CONDITION = f"`{NAME}` != {QUOTED!r}"
QUERIES = [
    (
        {"statistic": "count", "rows": "region", "columns": "job"},
        lambda r: r.total("not missing(region)", by=["region", "job"]),
    ),
    ({"statistic": "crosstab", "rows": "job"}, lambda r: r.proportion("job")),
    ({"statistic": "crosstab", "columns": "note"}, lambda r: r.proportion("note")),
    (
        {"statistic": "crosstab", "rows": ["region", "job"], "columns": "note", "share": "column"},
        lambda r: r.crosstab("job", "note", share="column", by="region"),
    ),
    ({"statistic": "proportion", "of": "age >= 65", "columns": NAME}, lambda r: r.proportion("age >= 65", by=NAME)),
    (
        {
            "statistic": "mean",
            "of": "net pay",
            "rows": "year(born)",
            "where": CONDITION,
            "level": "0.9",
            "details": "yes",
        },
        lambda r: r.mean("net pay", by="year(born)", where=CONDITION, level=0.9, details=True),
    ),
    (
        {"statistic": "total", "of": "-hours", "rows": ["sex", "-age<-50"], "where": "-age<-20"},
        lambda r: r.total("-hours", by=["sex", "-age<-50"], where="-age<-20"),
    ),
    ({"statistic": "median", "of": "born", "rows": "sex"}, lambda r: r.median("born", by="sex")),
    ({"statistic": "quantile", "of": "hours", "q": "0.1, 0.9"}, lambda r: r.quantile("hours", [0.1, 0.9])),
    ({"statistic": "ratio", "of": "net pay", "per": "hours"}, lambda r: r.ratio("net pay", "hours")),
    (
        {"statistic": "ols", "formula": "log(`net pay`) ~ C(job, ref='nurse')", "columns": "sex"},
        lambda r: r.ols("log(`net pay`) ~ C(job, ref='nurse')", by="sex"),
    ),
    ({"statistic": "logit", "formula": "sex ~ hours"}, lambda r: r.logit("sex ~ hours")),
    ({"statistic": "poisson", "formula": "age ~ sex"}, lambda r: r.poisson("age ~ sex")),
]


def text_in(page, pattern):
    found = re.findall(pattern, page, re.DOTALL)
    return [" ".join(html.unescape(re.sub("<[^>]*>", " ", part)).split()) for part in found]


def shown(page, name):
    return html.unescape(re.search(f'<pre id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


@pytest.mark.parametrize(("choices", "query"), QUERIES, ids=[choices["statistic"] for choices, _ in QUERIES])
def test_the_json_the_csv_the_command_and_the_python_give_the_librarys_result(site, odd_release, choices, query):
    table, page = query(odd_release).compute(), site.get("/", params=choices).text
    as_csv, as_json = (site.get(link) for link in text_in(page, r'href="(/result\.[^"]*)"'))
    assert as_json.json() == to_rows(table)
    assert as_csv.content.decode("utf-8-sig") == to_csv(table)
    assert page.count("<td><b>") == len(table)
    exec(shown(page, "python"), found := {})
    assert found["table"].equals(table)
    # A real shell splits the words.
    split = subprocess.run(["sh", "-c", "printf '%s\\0' " + shown(page, "command")], capture_output=True, text=True)
    program, verb, *words = split.stdout.split("\0")[:-1]
    status, printed, _ = command(verb, "--format=json", *words)
    assert (program, status, json.loads(printed)) == ("censussyn", 0, to_rows(table))


@pytest.mark.parametrize("share", ["cell", "row", "column"])
def test_each_percentage_is_in_its_own_row_and_column(site, odd_release, share):
    page = site.get("/", params={"statistic": "crosstab", "rows": "job", "columns": "note", "share": share}).text
    table = odd_release.crosstab("job", "note", share=share).compute().set_index(["job", "by_note"])
    _, columns, *rows = (text_in(row, r"<t[hd][ >].*?</t[hd]>") for row in re.findall("<tr>.*?</tr>", page, re.DOTALL))
    assert (columns, [row[0] for row in rows]) == (["a", "b"], ["clerk", "farmer", "nurse"])
    for job, *cells in rows:
        for note, cell in zip(columns, cells, strict=True):
            assert cell == "{0.estimate:.1%} {0.lower:.1%} to {0.upper:.1%}".format(table.loc[job, note])
    assert {"cell": "of everyone", "row": "each group of job", "column": "each group of note"}[share] in page


def test_a_count_takes_in_the_records_to_which_a_column_does_not_apply(site):
    (everyone,) = site.get("/result.json?statistic=count").json()
    assert everyone["estimate"] == pytest.approx(1_500)


def test_notes_are_shown_and_an_empty_table_says_so(site):
    page = site.get("/", params={"statistic": "mean", "of": "log(`net pay`)"}).text
    assert text_in(page, '<li id="note-1">.*?</li>')[0].startswith("[1] Records for which a transform has no value")
    for choices in ({}, {"rows": "sex"}, {"rows": "sex", "columns": "job"}):
        page = site.get("/", params={"statistic": "mean", "of": "age", "where": "age > 200", **choices}).text
        assert "No sampled record is in" in page
        assert 'id="chart"' not in page


def test_a_form_leads_to_one_short_url_with_its_filter_written_out(site):
    form = {"statistic": "count", "of": "age", "rows": ["", "sex"], "level": "0.95", "where": "age<30 or age>60"}
    picked = {"filter_column": NAME, "filter_comparison": "!=", "filter_value": QUOTED}
    answer = site.get("/", params=form | picked)
    where = f"(age < 30 or age > 60) and {CONDITION}"
    assert answer.status_code == 200
    assert answer.url.params.multi_items() == [("statistic", "count"), ("rows", "sex"), ("where", where)]


def test_every_example_has_a_result(site):
    links = text_in(site.get("/").text, r'href="(/\?[^"]*)"')
    assert ['id="chart"' in site.get(link).text for link in links] == [True] * 4


def test_labels_stay_text(site):
    choices = {"statistic": "count", "rows": NAME}
    pages = [site.get("/", params=choices), site.get("/codebook", params={"search": LABEL})]
    pages += [site.get("/", params={name: LABEL}) for name in ("statistic", "level", LABEL)]
    for page in pages:
        assert "&lt;img" in page.text
        assert "<img" not in page.text
        assert "<script>" not in page.text
    download = site.get("/result.csv", params=choices)
    labels = [row[0] for row in csv.reader(io.StringIO(download.content.decode()))]
    assert labels == ["\ufeff" + NAME, LABEL, "'=1+1", "Côte", QUOTED]
    assert download.headers["content-disposition"] == 'attachment; filename="count.csv"'


@pytest.mark.parametrize(
    ("search", "names", "labels"),
    [
        ("EARN", ["net pay"], []),
        ("nur", ["job"], ["nurse"]),
        ("region th", ["region"], ["north", "south"]),
        ("zz", [], []),
    ],
)
def test_the_codebook_is_searched_by_name_description_and_label(site, search, names, labels):
    page = site.get("/codebook", params={"search": search}).text
    assert (text_in(page, "<h3>(.*?)<span"), text_in(page, "<li>([^<\n]*)</li>")) == (names, labels)


@pytest.mark.parametrize(
    ("query", "problem"),
    [
        ("statistic=mode", "no statistic 'mode'"),
        ("statistic=mean", "Choose a variable"),
        ("statistic=mean&of=agee", "Did you mean 'age'"),
        ("statistic=mean&of=sex", "holds labels"),
        ("statistic=mean&of=age&were=age>1", "Did you mean 'where'"),
        ("statistic=count&where=age>1&where=age<9", "given twice"),
        ("statistic=count&where=age>1%00", "control character"),
        ("statistic=count&level=95", "between 0 and 1"),
        ("statistic=count&level=nan", "between 0 and 1"),
        ("statistic=count&details=no", "details=yes"),
        ("statistic=quantile&of=age&q=50", "between 0 and 1"),
        ("statistic=count&rows=sex&columns=`sex`", "chosen twice"),
        ("statistic=count&rows=_stratum", "no column '_stratum'"),
        ("statistic=crosstab", "Choose rows or columns"),
        ("statistic=crosstab&rows=sex&share=row", "both rows and columns"),
        ("statistic=crosstab&rows=sex&columns=job&share=all", "share"),
        ("statistic=count&filter_column=age&filter_comparison=<", "needs a variable, a comparison and a value"),
        ("statistic=count&filter_column=age&filter_comparison=<&filter_value=old", "holds numbers"),
        ("statistic=count&filter_column=born&filter_comparison=<&filter_value=1990", "holds dates"),
        ("statistic=logit&formula=age~sex", "response of a logit"),
        ("statistic=count&rows=sex&rows=job&rows=region", "limit is 2 variables"),
        ("statistic=count&rows=serial&columns=age", f"limit is {limits.MAX_CELLS:,}"),
        ("statistic=ols&formula=hours~C(age)&rows=serial", f"limit is {limits.MAX_CELLS:,}"),
        ("statistic=ols&formula=hours~C(serial)", f"limit is {limits.MAX_COEFFICIENTS}"),
        pytest.param("statistic=count&where=" + "a" * 2_001, "limit is 2,000", id="long"),
    ],
)
def test_bad_choices_and_those_past_a_limit_are_refused_with_the_reason(site, query, problem):
    page, answer = site.get(f"/?{query}"), site.get(f"/result.json?{query}")
    assert (page.status_code, answer.status_code) == (400, 400)
    assert problem in text_in(page.text, 'role="alert".*?</div>')[0]
    assert problem in answer.json()["problems"][0]


def test_a_formula_that_would_expand_for_ever_is_refused(site):
    formula = "hours ~ " + ":".join(f"(I(age > {number}) + I(age < {number}))" for number in range(30))
    answer = site.get("/result.json", params={"statistic": "ols", "formula": formula})
    assert "too many coefficients to count" in answer.json()["problems"][0]


def test_no_field_is_run_as_code(site, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    attempts = [{"statistic": "mean", "of": "age", name: code} for name in ("of", "rows", "columns", "where")]
    attempts += [{"statistic": "ols", "formula": f"age ~ {part}"} for part in (code, f"I({code})", f"{{{code}}}")]
    assert {site.get("/result.json", params=choices).status_code for choices in attempts} == {400}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("path", ["/", "/result.json?statistic=count", "/codebook", "/static/page.js"])
def test_other_host_names_and_other_sites_are_turned_away(site, path):
    def status(**headers):
        return site.get(path, headers={name.replace("_", "-"): value for name, value in headers.items()}).status_code

    assert [status(host=name) for name in ("localhost:9000", "127.0.0.1")] == [200, 200]
    assert {status(host=name) for name in ("other.test", "127.0.0.1.other.test", "localhost:80@other.test")} == {400}
    assert [status(sec_fetch_site="cross-site", sec_fetch_dest=kind) for kind in ("image", "document")] == [403, 200]
    assert "default-src 'none'" in site.get(path).headers["content-security-policy"]


def test_no_file_is_served_but_the_pages_own(site):
    paths = ["/sample.zarr/zarr.json", "/confidential/manifest.json", "/static/%2e%2e/app.py"]
    assert {site.get(path).status_code for path in paths} == {404}
