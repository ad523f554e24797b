"""The real stack: a Prefect server and worker and a Dask cluster, started as `make up` starts them."""

import json
import os
import socket
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import contextmanager

import httpx
import pandas as pd
import psutil
import pytest
import xarray as xr
from auditing import TABLE_1
from helpers import ROOT, command, people, spec_for, stored, write_toml
from planted import SECRETS, planted_spec

pytestmark = pytest.mark.slow


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def manage(folder, *arguments, auth=None):
    environment = {key: value for key, value in os.environ.items() if key != "PREFECT_AUTH"}
    script = [sys.executable, ROOT / "deploy" / "stack.py", "--workdir", folder]
    return subprocess.run([*script, *arguments], env=environment | ({"PREFECT_AUTH": auth} if auth else {})).returncode


@contextmanager
def running(folder, auth=None):
    try:
        assert manage(folder, "up", f"--api-port={free_port()}", f"--scheduler-port={free_port()}", auth=auth) == 0
        leaders = [psutil.Process(pid) for pid, _ in json.loads((folder / ".stack" / "processes.json").read_text())]
        processes = [*leaders, *(child for leader in leaders for child in leader.children(recursive=True))]
        listening = [c.laddr.ip for process in processes for c in process.net_connections() if c.status == "LISTEN"]
        assert set(listening) == {"127.0.0.1"}
        yield folder
    finally:
        assert manage(folder, "down") == 0
    assert not [process for process in processes if process.is_running() and process.status() != "zombie"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with running(tmp_path_factory.mktemp("stack")) as folder:
        yield folder


def browser(stack):
    api = tomllib.loads((stack / "prefect.toml").read_text())["api"]["url"]
    return httpx.Client(base_url=api.removesuffix("/api"), trust_env=False, follow_redirects=True, timeout=60)


def deployment_run(stack, name, **parameters):
    environment = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
    environment |= {"PREFECT_HOME": str(stack / "client"), "DO_NOT_TRACK": "1"}
    arguments = [part for key, value in parameters.items() for part in ("-p", f"{key}={value}")]
    call = [sys.executable, "-m", "prefect", "deployment", "run", f"{name}/cluster", "--watch", "--watch-interval=1"]
    return subprocess.run([*call, *arguments], cwd=stack, env=environment, capture_output=True, timeout=300).returncode


def all_that_was_kept(stack):
    with sqlite3.connect(stack / ".stack" / "prefect" / "prefect.db") as database:
        rows = "\n".join(database.iterdump())
    return rows + "".join(path.read_text() for path in (stack / ".stack").glob("*.log"))


def test_deployments_give_the_commands_values_and_keep_no_secret(stack, usual_blocks):
    spec = write_toml(stack / "release.toml", planted_spec(stack))
    assert deployment_run(stack, "census-release", spec="release.toml", out="by-prefect") == 0
    assert command("run", spec, "-o", stack / "by-command")[0] == 0
    xr.testing.assert_identical(stored(stack / "by-prefect"), stored(stack / "by-command"))

    query = {"estimator": "mean", "target": "income", "by": "region"}
    assert deployment_run(stack, "release-query", release="by-prefect/release", out="rows.json", **query) == 0
    printed = command("query", stack / "by-command" / "release", "mean", "income", "--by", "region", "--format", "json")
    assert json.loads((stack / "rows.json").read_text()) == json.loads(printed[1])

    batch = [query, {"estimator": "ratio", "target": ["income", "hours"], "by": "age > 50"}]
    assert deployment_run(stack, "release-query", release="by-prefect", out="batch.csv", queries=json.dumps(batch)) == 0
    table = pd.read_csv(stack / "batch.csv")
    assert table["query"].tolist() == [1, 1, 1, 2, 2]
    assert table.estimate[:3].tolist() == pytest.approx([row["estimate"] for row in json.loads(printed[1])])

    kept = all_that_was_kept(stack)
    assert all(word in kept for word in ("fit-replacements", "release-readme", "query-results"))
    assert [secret for secret in SECRETS if secret in kept] == []


def test_bad_input_fails_the_flow_without_its_confidential_words(stack):
    frame = people()
    frame.loc[0, "region"] = "HERMITAGE"
    spec = spec_for(stack, frame, sample={"strata": ["region"], "fraction": 0.1})
    assert deployment_run(stack, "census-release", spec=write_toml(stack / "bad.toml", spec), out="bad") != 0
    kept = all_that_was_kept(stack)
    assert "a stratum of one record" in kept
    assert "HERMITAGE" not in kept
    assert "Retry 1/" not in kept
    assert not (stack / "bad").exists()


def test_a_broken_limit_fails_the_flow_at_once_and_publishes_nothing(stack):
    spec = write_toml(stack / "risky.toml", spec_for(stack, assess={"limits": {"max_own_value": 0.001}}))
    assert deployment_run(stack, "census-release", spec=spec, out="risky") != 0
    kept = all_that_was_kept(stack)
    assert "are not met: max_own_value" in kept
    assert "Retry 1/" not in kept
    assert [path.name for path in (stack / "risky").iterdir() if path.is_dir()] == ["confidential"]
    assert (stack / "risky/confidential/report.html").exists()


def test_the_audit_gives_the_commands_cells_and_keeps_no_figure(stack):
    assert deployment_run(stack, "table-audit", tables=TABLE_1, out="audited", iterations=400) == 0
    assert command("audit", TABLE_1, "-o", stack / "audited-here", "--iterations", 400)[0] == 0
    assert (stack / "audited/cells.csv").read_text() == (stack / "audited-here/cells.csv").read_text()
    kept = all_that_was_kept(stack)
    assert "audit-counts" in kept
    assert str(pd.read_csv(stack / "audited/cells.csv").estimate[0])[:9] not in kept


def test_only_the_servers_own_pages_may_use_it(stack):
    with browser(stack) as client:
        assert "<html" in client.get("/", headers={"accept": "text/html"}).text
        own = {"origin": f"http://127.0.0.1:{client.base_url.port}"}
        assert client.get("/ui-settings").json()["api_url"] == f"{own['origin']}/api"
        assert client.post("/api/deployments/count", headers=own).json() == 3
        for headers in ({"origin": "https://elsewhere.example"}, {"host": "elsewhere.example"}):
            assert client.post("/api/deployments/count", headers=headers).status_code == 403
    assert manage(stack, "up", f"--api-port={client.base_url.port}", auth="user:too late") != 0


def test_one_setting_locks_the_server_and_the_commands_still_work(tmp_path):
    user, password = "agency", 'sesame "open" $1'
    with running(tmp_path, f"{user}:{password}"), browser(tmp_path) as client:
        assert client.post("/api/deployments/count").status_code == 401
        assert client.post("/api/deployments/count", auth=(user, password)).json() == 3
        assert (tmp_path / "prefect.toml").stat().st_mode & 0o077 == 0
        assert deployment_run(tmp_path, "table-audit", tables=TABLE_1, out="audited", iterations=400) == 0
        assert "sesame" not in all_that_was_kept(tmp_path)
        again = ["up", f"--api-port={client.base_url.port}"]
        assert manage(tmp_path, *again, auth=f"{user}:{password}") == 0
        assert manage(tmp_path, *again, auth=f"{user}:another") != 0
    assert not (tmp_path / "prefect.toml").exists()
