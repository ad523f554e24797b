"""Start or stop a Prefect server and worker, and a Dask scheduler with two workers, all on loopback.

Set PREFECT_AUTH=user:password to have Prefect ask for a password.
"""

import argparse
import base64
import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil

HOST = "127.0.0.1"
POOL = "censussyn"
DASK_WORKERS = 2
_HERE = Path(__file__).absolute().parent
_READY_SECONDS = 240
_STOP_SECONDS = 10
_PROFILE_HEADER = "# Written by `make up`, and removed by `make down`.\n"


class Stack:
    def __init__(self, workdir: Path, api_port: int, scheduler_port: int, auth: str | None) -> None:
        self._auth = auth
        self.workdir, self.state = workdir, workdir / ".stack"
        self.api_port, self.scheduler_port = api_port, scheduler_port
        self.api, self.scheduler = f"http://{HOST}:{api_port}/api", f"tcp://{HOST}:{scheduler_port}"
        self._record = self.state / "processes.json"
        self._profile = workdir / "prefect.toml"
        self._started: dict[str, subprocess.Popen[bytes]] = {}
        self._environment = os.environ | {
            "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}",
            "PREFECT_HOME": str(self.state / "prefect"),
            "PREFECT_API_URL": self.api,
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(self.state / "ui"),
            "PREFECT_WORKER_QUERY_SECONDS": "1",
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
            "DO_NOT_TRACK": "1",
            "DASK_DISTRIBUTED__NANNY__PRE_SPAWN_ENVIRON__MALLOC_TRIM_THRESHOLD_": "None",
            # Dask's usual pages show tasks and their errors to whoever asks.
            "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": "['distributed.http.health']",
            "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "['distributed.http.health']",
            "NO_PROXY": ",".join(filter(None, [HOST, os.environ.get("NO_PROXY")])),
            "CENSUSSYN_SCHEDULER": self.scheduler,
            "CENSUSSYN_WORKDIR": str(workdir),
        }
        if auth:
            self._environment |= {"PREFECT_SERVER_API_AUTH_STRING": auth, "PREFECT_API_AUTH_STRING": auth}

    def up(self) -> None:
        # Prefect's comparison of passwords fails on anything but ASCII.
        if self._auth is not None and not re.fullmatch(r"[ -~]+:[ -~]+", self._auth):
            raise SystemExit("PREFECT_AUTH must be user:password, in ASCII. Unset it for no password.")
        if self._recorded() and len(self._alive()) == len(self._recorded()):
            if self._auth and not self._has_password():
                raise SystemExit("The stack is already up, but not with this password. Run `make down` first.")
            print("The stack is already up.")
            return
        self.down()
        for port in (self.api_port, self.scheduler_port):
            if _listening(port):
                raise SystemExit(f"Port {port} is in use. Stop what holds it, or pick another: see --help.")
        self.state.mkdir(mode=0o700, exist_ok=True)
        try:
            self._start_all()
        except BaseException:
            self.down()
            raise
        if not self._profile.exists():
            self._profile.touch(mode=0o600)
            password = f"auth_string = {json.dumps(self._auth)}\n" if self._auth else ""
            self._profile.write_text(f'{_PROFILE_HEADER}[api]\nurl = "{self.api}"\n{password}')
        print(f"Prefect: http://{HOST}:{self.api_port}\nDask:    {self.scheduler}\nLogs:    {self.state}")
        also = " PREFECT_API_AUTH_STRING=user:password" if self._auth else ""
        print(f"From another folder, first: export PREFECT_API_URL={self.api}{also}")

    def _start_all(self) -> None:
        quiet = ["--host", HOST, "--no-dashboard", "--dashboard-address", f"{HOST}:0"]
        self._start("server", str(_HERE / "local_server.py"), str(self.api_port))
        self._start("scheduler", "-m", "dask", "scheduler", "--port", str(self.scheduler_port), *quiet)
        sizes = ["--nworkers", str(DASK_WORKERS), "--nthreads", "1", "--local-directory", str(self.state / "dask")]
        self._start("dask-workers", "-m", "dask", "worker", self.scheduler, *sizes, *quiet)
        self._wait("the Prefect server", lambda: self._ask("health"))

        # A worker makes its pool. `prefect work-pool create` would have the server contact GitHub.
        pool = ["--pool", POOL, "--type", "process", "--install-policy", "never"]
        self._start("worker", "-m", "prefect", "worker", "start", *pool)
        self._wait("the Prefect worker", lambda: self._ask(f"work_pools/{POOL}")["status"] == "READY")
        file = _HERE / "prefect.yaml"
        self._launch("deploy", "-m", "prefect", "--no-prompt", "deploy", "--all", "--prefect-file", str(file)).wait()
        for flow in ("census-release", "release-query", "table-audit"):
            self._wait(f"the deployment of {flow}", partial(self._ask, f"deployments/name/{flow}/cluster"), 10)

        from distributed import Client

        with Client(self.scheduler, timeout=_READY_SECONDS) as client:
            self._wait("the Dask workers", lambda: len(client.nthreads()) >= DASK_WORKERS)

    def down(self) -> None:
        processes = []
        for process in self._alive():
            with suppress(psutil.NoSuchProcess):
                processes += [*process.children(recursive=True), process]
        for stop in (psutil.Process.terminate, psutil.Process.kill):
            for process in processes:
                with suppress(psutil.NoSuchProcess):
                    stop(process)
            deadline = time.monotonic() + _STOP_SECONDS
            while any(map(_running, processes)) and time.monotonic() < deadline:
                time.sleep(0.1)
        self._record.unlink(missing_ok=True)
        if self._profile.is_file() and self._profile.read_text().startswith(_PROFILE_HEADER):
            self._profile.unlink()

    def _launch(self, name: str, *command: str) -> subprocess.Popen[bytes]:
        with (self.state / f"{name}.log").open("wb") as log:
            return subprocess.Popen(
                [sys.executable, *command],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=subprocess.STDOUT,
                cwd=self.state,
                env=self._environment,
                start_new_session=True,
            )

    def _start(self, name: str, *command: str) -> None:
        process = self._started[name] = self._launch(name, *command)
        self._record.write_text(
            json.dumps([*self._recorded(), [process.pid, psutil.Process(process.pid).create_time()]])
        )

    def _recorded(self) -> list[list[float]]:
        return json.loads(self._record.read_text()) if self._record.exists() else []

    def _alive(self) -> list[psutil.Process]:
        """The start time tells our process from another that has since been given its id."""
        alive = []
        for pid, started in self._recorded():
            with suppress(psutil.NoSuchProcess):
                process = psutil.Process(int(pid))
                if abs(process.create_time() - started) < 2 and _running(process):
                    alive.append(process)
        return alive

    def _has_password(self) -> bool:
        """Whether the running server takes our password, and turns away a request without it."""
        if not any(c.laddr.port == self.api_port for process in self._alive() for c in process.net_connections()):
            return False

        def accepts(signed: bool) -> bool:
            try:
                self._ask(f"work_pools/{POOL}", signed)
            except urllib.error.URLError:
                return False
            return True

        return accepts(signed=True) and not accepts(signed=False)

    def _ask(self, route: str, signed: bool = True) -> dict[str, object]:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        if self._auth and signed:
            direct.addheaders = [("Authorization", f"Basic {base64.b64encode(self._auth.encode()).decode()}")]
        with direct.open(f"{self.api}/{route}", timeout=10) as response:
            return json.load(response)

    def _wait(self, what: str, ready: Callable[[], object], seconds: float = _READY_SECONDS) -> None:
        print(f"Waiting for {what}", file=sys.stderr, flush=True)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            for name, process in self._started.items():
                if process.poll() is not None:
                    raise SystemExit(f"The {name} process stopped. See {self.state / name}.log.")
            with suppress(OSError):
                if ready():
                    return
            time.sleep(0.3)
        raise SystemExit(f"Gave up waiting for {what}. See the logs in {self.state}.")


def _running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _listening(port: int) -> bool:
    """Found by binding, so that whatever holds the port is never contacted."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError:
            return True
    return False


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=("up", "down"))
    parser.add_argument("--workdir", type=Path, default=Path(), help="where relative paths start, and .stack is kept")
    parser.add_argument("--api-port", type=int, default=4200)
    parser.add_argument("--scheduler-port", type=int, default=8786)
    options = parser.parse_args()
    stack = Stack(options.workdir.absolute(), options.api_port, options.scheduler_port, os.environ.get("PREFECT_AUTH"))
    getattr(stack, options.action)()


if __name__ == "__main__":
    main()
