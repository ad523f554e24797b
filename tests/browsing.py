"""Opening a report or the query page in a real browser."""

import contextlib
import html
import os
import re
import shutil
import subprocess

import pytest

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_browser = pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
LABEL, NAME = "<img src=x onerror=\"document.title='run'\">", "</td><script>document.title='run'</script>"


def browse(page, folder, *options):
    usual = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={folder / 'profile'}", *QUIET]
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)
    command = [BROWSER, *usual, *as_root, *options, page.as_uri()]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout


@contextlib.contextmanager
def driven_browser():
    """The installed Chromium, for a test that types and clicks."""
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER, args=[*QUIET, "--no-proxy-server"])


def text_of(shown):
    """Of a page that runs nothing and fetches nothing."""
    tags = set(re.findall(r"<(\w+)", re.sub('"[^"]*"', "", shown)))
    assert not tags & {"script", "img", "link", "iframe", "a", "object"}
    assert not re.search(r"https?:|url\(|@import", shown)
    return html.unescape(re.sub("<[^>]*>", "", re.sub('="[^"]*"', "", shown)))
