import threading

from censussyn.compute import reporting


def test_a_long_task_that_reports_nothing_still_shows_progress(monkeypatch):
    monkeypatch.setattr(reporting, "_SECONDS_BETWEEN_LINES", 0)
    lines, said = [], threading.Event()
    with reporting.Reporter(say=lambda line: (lines.append(line), said.set())).task("Reading"):
        assert said.wait(60)
    assert lines[0].split() == ["Reading", "0%"]
