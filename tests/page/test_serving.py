"""The server's processes. A worker that is suspended stands for a slow query, however fast the machine."""

import re
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
from helpers import ROOT, command

import censussyn as cs
from censussyn.page import limits
from censussyn.page.server import listen


def wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def mean_over(site, age, **options):
    return site.get(f"/result.json?statistic=mean&of=hours&where=age>{age}", **options)


def next_worker(site):
    wait_until(lambda: site.workers._idle and site.workers._idle[-1].done())
    return site.workers._idle[-1].result()


def suspend_next_worker(site):
    (process := next_worker(site)).send_signal(signal.SIGSTOP)
    return process


@pytest.mark.slow
def test_a_slow_query_blocks_no_other(site):
    slow_worker = suspend_next_worker(site)
    with ThreadPoolExecutor(1) as pool:
        slow = pool.submit(mean_over, site, 21)
        wait_until(lambda: site.workers._running)
        statuses = [mean_over(site, 22).status_code, site.get("/").status_code]
        was_running = not slow.done()
        slow_worker.send_signal(signal.SIGCONT)
    assert (statuses, was_running, slow.result().status_code) == ([200, 200], True, 200)
    assert slow.result().json() != mean_over(site, 22).json()


@pytest.mark.slow
def test_a_query_is_stopped_at_the_time_limit(site, monkeypatch):
    worker = suspend_next_worker(site)
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_SECONDS", 0.2)
        assert "stopped at the page's limit" in mean_over(site, 23).json()["problems"][0]
    assert (worker.returncode, mean_over(site, 23).status_code) == (-signal.SIGKILL, 200)


@pytest.mark.slow
def test_a_query_is_stopped_when_its_browser_leaves(site):
    worker = suspend_next_worker(site)
    with pytest.raises(httpx.ReadTimeout):
        mean_over(site, 24, timeout=2)
    wait_until(lambda: worker.returncode == -signal.SIGKILL)


@pytest.mark.slow
def test_a_worker_that_dies_fails_only_its_own_query(site):
    worker = suspend_next_worker(site)
    with ThreadPoolExecutor(1) as pool:
        doomed = pool.submit(mean_over, site, 25)
        wait_until(lambda: site.workers._running)
        worker.kill()
    assert (doomed.result().status_code, "lack of memory" in doomed.result().text) == (500, True)
    (idle := next_worker(site)).kill()
    wait_until(lambda: idle.returncode)
    assert mean_over(site, 25).status_code == 200


@pytest.mark.slow
def test_a_busy_page_says_so_and_a_damaged_release_gives_no_result(out, serving, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_RUNNING", 1)
    monkeypatch.setattr(limits, "MAX_WAIT", 0.1)
    with serving(cs.open_release(shutil.copytree(out / "release", tmp_path / "copy"))) as site:
        worker = suspend_next_worker(site)
        with ThreadPoolExecutor(1) as pool:
            slow = pool.submit(mean_over, site, 21)
            wait_until(lambda: site.workers._running)
            busy, too_large = mean_over(site, 22), site.get("/?statistic=count&rows=age&rows=sex&rows=job")
            worker.send_signal(signal.SIGCONT)
        assert [answer.status_code for answer in (busy, too_large, slow.result())] == [503, 400, 200]
        (tmp_path / "copy" / "sample.zarr" / "age" / "c" / "0").write_bytes(b"changed")
        assert "age/c/0" in mean_over(site, 23).json()["problems"][0]


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_the_command_listens_on_loopback_and_leaves_no_worker(out, ending):
    words = [sys.executable, "-m", "censussyn", "serve", out, "--port", "0"]
    with subprocess.Popen(words, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as server:
        try:
            (url,) = re.findall(r"http://\S+", server.stdout.readline())
            process = psutil.Process(server.pid)
            assert {found.laddr.ip for found in process.net_connections()} == {"127.0.0.1"}
            assert "Count by sex" in httpx.get(f"{url}?statistic=count&rows=sex", trust_env=False, timeout=200).text
            assert process.children()
        finally:
            server.send_signal(ending)
        # The workers share its standard error, which closes only once they have all ended.
        _, complaints = server.communicate(timeout=120)
    assert (complaints, server.returncode) == ("", 0 if ending == signal.SIGINT else -ending)


def test_the_command_refuses_a_bad_port_or_folder(out, tmp_path):
    with listen(0) as taken:
        status, _, message = command("serve", out, "--port", taken.getsockname()[1])
    assert (status, "Give another with --port" in message) == (2, True)
    assert "from 1 to 65535" in command("serve", out, "--port", 70_000)[2]
    assert "There is no release" in command("serve", tmp_path)[2]
