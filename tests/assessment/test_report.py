"""The report in a real browser."""

import html
import os
import re
import shutil
import subprocess

import pytest
from helpers import people, release_of, spec_for

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
pytestmark = pytest.mark.skipif(not BROWSER, reason="Chromium is not installed")
LABEL, NAME = "<img src=x onerror=\"document.title='run'\">", "</td><script>document.title='run'</script>"


def browse(page, folder, *options):
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    usual = ["--headless", "--disable-gpu", "--no-first-run", f"--user-data-dir={folder / 'profile'}", *quiet]
    as_root = ["--no-sandbox"] * (os.geteuid() == 0)
    command = [BROWSER, *usual, *as_root, *options, page.as_uri()]
    return subprocess.run(command, check=True, capture_output=True, text=True, timeout=120).stdout


def test_labels_stay_text_and_the_page_needs_nothing_else(tmp_path):
    frame = people().replace({"job": {"clerk": LABEL}}).rename(columns={"sex": NAME})
    release_of(spec_for(tmp_path, frame, assess={"limits": {"max_s_pmse": 50}}), tmp_path / "out")
    page = tmp_path / "out/confidential/report.html"
    shown = browse(page, tmp_path, "--dump-dom")
    tags = set(re.findall(r"<(\w+)", re.sub('"[^"]*"', "", shown)))
    assert not tags & {"script", "img", "link", "iframe", "a", "object"}
    assert not re.search(r"https?:|url\(|@import", shown)
    text = html.unescape(re.sub("<[^>]*>", "", re.sub('="[^"]*"', "", shown)))
    assert LABEL[:18] in text
    assert NAME in text
    parts = (
        "Every limit that was set is met",
        "no formal privacy guarantee",
        "What the release gives away",
        "The figures",
    )
    assert sorted(parts, key=text.index) == list(parts)
    browse(page, tmp_path, f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 5
