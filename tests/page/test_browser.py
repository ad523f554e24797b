"""The page in Chromium."""

import contextlib

import pytest
from browsing import LABEL, NAME, driven_browser, needs_browser

from censussyn.io.writers.tables import to_csv

pytestmark = [needs_browser, pytest.mark.slow]


@pytest.fixture(scope="module")
def browser():
    with driven_browser() as launched:
        yield launched


@pytest.fixture
def opened(browser, site):
    """Opens the page. Afterwards it must have fetched nothing from elsewhere, and logged no error."""
    fetched, errors = [], []
    with contextlib.ExitStack() as stack:

        def open_page(query="", width=1280, **options):
            page = stack.enter_context(
                browser.new_context(viewport={"width": width, "height": 700}, **options)
            ).new_page()
            page.set_default_timeout(120_000)
            page.on("request", lambda request: fetched.append(request.url))
            page.on("pageerror", lambda error: errors.append(error))
            page.on("console", lambda message: errors.append(message.text))
            page.goto(site.url + query)
            return page

        yield open_page
    assert [url for url in fetched if not url.startswith(site.url)] == errors == []


def tab_to(page, selector):
    for _ in range(40):
        page.keyboard.press("Tab")
        if page.locator(f"{selector}:focus").count():
            return
    pytest.fail(f"The Tab key never reaches {selector}")


def type_in(page, fields):
    for selector, keys in fields.items():
        tab_to(page, selector)
        page.keyboard.type(keys)


def test_a_table_is_made_and_downloaded_by_keyboard_alone(opened, site, odd_release):
    page = opened(permissions=["clipboard-read", "clipboard-write"])
    type_in(page, {"#statistic": "Mean", "#of": "hours", "#rows": "region"})
    tab_to(page, "#columns")
    page.keyboard.press("End")
    type_in(page, {"#columns + input": "age >= 50", "#filter-column": "sex"})
    page.wait_for_selector("#filter-label option", state="attached")
    type_in(page, {"#filter-label": "M"})
    tab_to(page, "#show")
    with page.expect_navigation():
        page.keyboard.press("Enter")

    table = odd_release.mean("hours", by=["region", "age >= 50"], where="sex == 'M'").compute()
    assert page.inner_text("#result-title") == "Mean of hours by region and age >= 50, where sex == 'M'"
    assert page.locator("#grid td b").all_inner_texts() == [f"{mean:.1f}" for mean in table.estimate]
    assert page.input_value("#columns + input") == "age >= 50"
    page.wait_for_selector("#result:focus")
    centres = [dot.bounding_box()["x"] for dot in page.locator("#chart circle").all()]
    assert table.estimate.corr(table.assign(x=centres).x) == pytest.approx(1, abs=1e-4)

    tab_to(page, ".actions a")
    with page.expect_download() as download:
        page.keyboard.press("Enter")
    assert download.value.path().read_text() == to_csv(table)
    tab_to(page, "[data-copies=command]")
    page.keyboard.press("Enter")
    page.wait_for_selector("text=Copied")
    assert page.evaluate("navigator.clipboard.readText()") == page.inner_text("#command")
    assert opened(page.url.removeprefix(site.url)).inner_text("#grid") == page.inner_text("#grid")


def test_the_form_shows_the_statistics_own_fields(opened):
    page = opened()
    assert not page.is_visible("#of")
    page.select_option("#statistic", "mean")
    assert page.locator("#of option:enabled").all_inner_texts()[1:-1] == ["age", "hours", "born", "net pay", "serial"]
    page.select_option("#statistic", "ols")
    assert not page.is_visible("#of")
    page.fill("#formula", "hours ~ age + sex")
    with page.expect_navigation():
        page.press("#formula", "Enter")
    assert page.locator("#list tbody th").all_inner_texts() == ["Intercept", "age", "sex[T.M]"]


def test_labels_stay_text_in_the_search_the_filter_and_the_result(opened):
    page = opened()
    page.fill("#search", "onerror")
    page.wait_for_selector("#matches:text-matches('^1 of')")
    assert page.locator(".labels li").all_inner_texts() == [LABEL]
    page.select_option("#rows", NAME)
    page.select_option("#filter-column", NAME)
    page.select_option("#filter-label", LABEL)
    assert page.locator("img, body script").count() == 0
    with page.expect_navigation():
        page.click("#show")
    assert page.locator("#list tbody th").all_inner_texts() == [LABEL]
    assert (page.locator("img, body script").count(), page.title().startswith(f"Count by {NAME}")) == (0, True)


def test_a_narrow_screen_scrolls_only_the_table_sideways(opened):
    for query in ("", f"?statistic=mean&of=net+pay&rows={NAME}&columns=job&details=yes#result"):
        page = opened(query, width=320)
        assert page.evaluate("document.documentElement.scrollWidth") == 320
    assert 0 <= page.locator("#result-title").bounding_box()["y"] < 100
    assert page.locator("#chart .axis").bounding_box()["width"] > 150


def test_it_works_without_javascript(opened):
    page = opened(java_script_enabled=False)
    page.select_option("#statistic", "median")
    page.select_option("#of", "hours")
    page.select_option("#filter-column", "job")
    page.fill("#filter-value", "nurse")
    with page.expect_navigation():
        page.press("#filter-value", "Enter")
    assert page.inner_text("#result-title") == "Median of hours, where job == 'nurse'"
