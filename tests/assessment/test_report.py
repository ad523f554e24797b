"""The report in a real browser."""

import re

from browsing import LABEL, NAME, browse, needs_browser, text_of
from helpers import people, release_of, spec_for


@needs_browser
def test_labels_stay_text_and_the_page_needs_nothing_else(tmp_path):
    frame = people().replace({"job": {"clerk": LABEL}}).rename(columns={"sex": NAME})
    release_of(spec_for(tmp_path, frame, assess={"limits": {"max_s_pmse": 50}}), tmp_path / "out")
    page = tmp_path / "out/confidential/report.html"
    text = text_of(browse(page, tmp_path, "--dump-dom"))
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
